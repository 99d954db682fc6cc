//! One Deputy process: builds an [`App`] from the settings, and serves until it is stopped.

mod database;
mod key_file;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::unistd::{Uid, User};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::database::contains_database;
pub use self::database::{Database, RunMode, existing_data_dir};
pub use self::key_file::MasterKeyFile;
use crate::clock::Clock;
use crate::config::Config;
use crate::crypto::MasterKey;
use crate::domain::audit::event::Actor;
use crate::http::{Certificates, ServerOptions};
use crate::service::fleet::meter;
use crate::service::{App, AppOptions, PublicUrl, connect};
use crate::{http, jobs, store};

const SUMMARY_HEAD_START: Duration = Duration::from_secs(20);
const LAST_FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Node {
    pub app: App,
    pub server: ServerOptions,
    /// Declared last, so that the private Postgres is dropped after everything that uses it.
    pub database: Database,
}

impl Node {
    pub async fn open(config: &Config, clock: Clock, mode: RunMode) -> Result<Self> {
        if let (None, None, RunMode::Serve(_)) = (&config.database, &config.master_key, mode) {
            // Generate a key only for a new database, and before creating it, so that a crash
            // cannot leave a database without its key.
            let folder = config.data_dir.clone()?;
            if !contains_database(&folder) {
                MasterKeyFile::in_dir(&folder).create_if_missing()?;
            }
        }
        let database = Database::open(config, mode).await?;
        let master_keys = master_keys(config)?;
        if mode == RunMode::Command {
            // Do not migrate an empty database: it could then not be the target of a restore or
            // move.
            let (_, mut db) = connect(database.url.target.clone()).await?;
            ensure!(
                store::runtime::server::has_deputy_schema(&mut db).await?,
                "Deputy has never run on this database; `deputy serve` sets it up"
            );
        }
        Self::open_with_database(database, master_keys, config, clock, mode).await
    }

    pub async fn open_with_database(
        database: Database,
        master_keys: Vec<MasterKey>,
        config: &Config,
        clock: Clock,
        mode: RunMode,
    ) -> Result<Self> {
        let local = |port| format!("http://localhost:{port}");
        let tls = config.tls.clone().filter(|_| mode != RunMode::Command);
        let certificates = tls.map(|files| Certificates::load(files, clock.clone())).transpose()?;
        let public_url = match (config.public_url.clone(), mode) {
            (Some(url), _) => PublicUrl::Given(url),
            (None, RunMode::Serve(port)) => PublicUrl::Given(match &certificates {
                Some(certificates) => certificates.default_url(port)?,
                None => local(port),
            }),
            (None, RunMode::Command) => PublicUrl::LastServedOr(local(config.listen.port())),
        };
        let app = App::open(AppOptions {
            database: database.url.target.clone(),
            connections: config.database_connections,
            disable_statement_timeout: mode == RunMode::Command,
            master_keys,
            event_retention: config.event_retention,
            operator: match mode {
                RunMode::Command => Actor::command_line(system_user_name()),
                RunMode::Serve(_) => Actor::system(),
            },
            public_url,
            trusted_proxies: config.trusted_proxies.clone(),
            allow_outbound: config.allow_outbound.clone(),
            outbound_proxy: config.outbound_proxy.clone(),
            clock,
        });
        let app = app.await?;
        if mode != RunMode::Command {
            store::tenancy::accounts::record_server_start(&mut *app.db().await?, &app.public_url)
                .await?;
            // An agent without a summary is slow to load. A job goes on with any that are left.
            let summarize = meter::summaries::work_off_backlog(&app);
            if let Ok(Err(error)) = tokio::time::timeout(SUMMARY_HEAD_START, summarize).await {
                tracing::warn!(%error, "earlier activity will be summarized in the background");
            }
        }
        let certificates = certificates.map(Arc::new);
        let server = ServerOptions { idle_timeout: config.idle_timeout, certificates };
        Ok(Self { app, server, database })
    }

    /// Serves until `stop` is cancelled, then finishes in-flight requests and flushes usage counts.
    pub async fn serve(&self, listener: TcpListener, stop: CancellationToken) {
        let jobs = jobs::start(&self.app);
        let drained = CancellationToken::new();
        let flushing = {
            let (app, drained) = (self.app.clone(), drained.clone());
            tokio::spawn(async move { jobs::flush_until(&app, &drained).await })
        };
        http::serve(self.app.clone(), listener, self.server.clone(), stop).await;
        drop(jobs);
        drained.cancel();
        if tokio::time::timeout(LAST_FLUSH_TIMEOUT, flushing).await.is_err() {
            tracing::warn!("the last usage counts or access log entries could not be written");
        }
    }
}

/// The user who started this process. Under `sudo`, also the one who called that.
fn system_user_name() -> String {
    let uid = Uid::current();
    let user = User::from_uid(uid).ok().flatten();
    let name = user.map_or_else(|| format!("uid {uid}"), |user| user.name);
    match std::env::var("SUDO_USER") {
        Ok(caller) if !caller.is_empty() && caller != name => format!("{caller} as {name}"),
        _ => name,
    }
}

/// Returns the master keys to try. There are two during a rotation.
pub fn master_keys(config: &Config) -> Result<Vec<MasterKey>> {
    match (config.master_keys(), &config.database) {
        (Some(keys), _) => Ok(keys),
        (None, None) => MasterKeyFile::in_dir(&config.data_dir.clone()?).read(),
        (None, Some(_)) => bail!(
            "an outside database needs DEPUTY_MASTER_KEY. For a new one, make a key with \
             `openssl rand -base64 32` and keep it safe"
        ),
    }
}
