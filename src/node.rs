//! One Deputy process: from its settings to an open [`App`], and serving until told to stop.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use sqlx::postgres::PgConnectOptions;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::config::{Config, secret_file};
use crate::crypto::MasterKey;
use crate::postgres::{PostgresError, PrivatePostgres};
use crate::service::{App, Options, PublicUrl};
use crate::{http, jobs, store};

const LAST_FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Node {
    pub app: App,
    /// Set if the database is the private one.
    pub data_dir: Option<PathBuf>,
    /// Last, so that it stops after everything that uses it.
    _postgres: Option<PrivatePostgres>,
}

/// What a process is for, which decides how it gets at the private Postgres.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Serving on this port. It must own the data folder.
    Serve(u16),
    /// One command, beside a running server or without one.
    Command,
}

impl Node {
    pub async fn open(config: &Config, clock: Clock, purpose: Purpose) -> Result<Self> {
        let (database, master_key, private) = match (&config.database, &config.master_key) {
            (Some(database), Some(key)) => (database.clone(), key.clone(), None),
            (Some(_), None) => bail!(
                "an outside database needs DEPUTY_MASTER_KEY. For a new one, make a key with \
                 `openssl rand -base64 32` and keep it safe"
            ),
            (None, key) => {
                let folder = config.data_dir.clone()?;
                let postgres = private_postgres(&folder, purpose)?;
                let key = key.clone().map_or_else(|| kept_master_key(&folder), Ok)?;
                (
                    postgres.url("postgres").parse::<PgConnectOptions>()?,
                    key,
                    Some((folder, postgres)),
                )
            }
        };
        let local = |port| format!("http://localhost:{port}");
        let public_url = match (config.public_url.clone(), purpose) {
            (Some(url), _) => PublicUrl::Given(url),
            (None, Purpose::Serve(port)) => PublicUrl::Given(local(port)),
            (None, Purpose::Command) => PublicUrl::LastServedOr(local(config.listen.port())),
        };
        let app = App::open(Options {
            database: database.application_name("deputy"),
            connections: config.database_connections,
            is_patient: purpose == Purpose::Command,
            master_key,
            public_url,
            trusted_proxies: config.trusted_proxies.clone(),
            allow_outbound: config.allow_outbound.clone(),
            clock,
        });
        let (data_dir, _postgres) = private.unzip();
        let app = app.await?;
        if purpose != Purpose::Command {
            store::accounts::note_start(&mut *app.db().await?, &app.public_url).await?;
        }
        Ok(Self { app, data_dir, _postgres })
    }

    /// After `stop`, requests under way finish and what they counted is written.
    pub async fn serve(&self, listener: TcpListener, stop: CancellationToken) {
        let jobs = jobs::start(&self.app);
        let drained = CancellationToken::new();
        let flushing = {
            let (app, drained) = (self.app.clone(), drained.clone());
            tokio::spawn(async move { jobs::flush_until(&app, drained.cancelled()).await })
        };
        http::serve(self.app.clone(), listener, stop).await;
        drop(jobs);
        drained.cancel();
        if tokio::time::timeout(LAST_FLUSH_TIMEOUT, flushing).await.is_err() {
            tracing::warn!("the last usage counts could not be written");
        }
    }
}

fn private_postgres(folder: &Path, purpose: Purpose) -> Result<PrivatePostgres> {
    if purpose == Purpose::Command && !folder.join("postgres").exists() {
        bail!("{} holds no database; set DEPUTY_DATA_DIR or DEPUTY_DATABASE_URL", folder.display());
    }
    match PrivatePostgres::start(folder, &[]) {
        Err(PostgresError::InUse) if purpose == Purpose::Command => PrivatePostgres::attach(folder),
        started => started,
    }
    .map_err(|error| match error {
        PostgresError::Io(_) | PostgresError::InUse => anyhow!("{}: {error}", folder.display()),
        _ => error.into(),
    })
}

/// The key in the data folder, made on first use.
fn kept_master_key(folder: &Path) -> Result<MasterKey> {
    let path = folder.join("master.key");
    let text = secret_file::read_or_create(&path, || Ok(MasterKey::generate_encoded()))?;
    MasterKey::decode(&text).map_err(|why| anyhow!("{}: {why}", path.display()))
}
