//! The application state that all use cases share, and its initialization.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use sqlx::migrate::MigrateError;
use tokio::sync::Notify;

use super::directory::Directory;
use super::document_cache::RemoteDocuments;
use super::rate_buckets::RateLimiter;
use super::replay_guard::ReplayGuard;
use super::shared_queries::SharedQueries;
use super::verified_tokens::VerifiedTokenCache;
use crate::clock::Clock;
use crate::crypto::{Keyring, MasterKey};
use crate::domain::Timestamp;
use crate::domain::audit::event::Actor;
use crate::domain::common::id::{AccountId, IssuerId};
use crate::domain::common::text::HttpUrl;
use crate::domain::tenancy::issuer::Issuer;
use crate::metrics::Metrics;
use crate::outbound::{AllowedNetwork, OutboundClient, OutboundProxy};
use crate::scheduling::FairShare;
use crate::service::audit::access_log::AccessLogBuffer;
use crate::service::fleet::meter::UsageMeter;
use crate::service::{Error, Result};
use crate::store::{self, ConnectConfig, ConnectTarget, Db, Pool, PooledConnection};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(5);

/// A cheaply cloneable handle to this node's shared state.
#[derive(Clone)]
pub struct App(Arc<AppState>);

pub struct AppState {
    pub pool: Pool,
    pub keyring: Keyring,
    /// Has no trailing slash.
    pub public_url: String,
    pub trusted_proxies: Vec<IpNet>,
    /// `None` keeps events forever.
    pub event_retention: Option<time::Duration>,
    /// Who is named in the events of what this process does without a request.
    pub operator: Actor,
    pub directory: Directory,
    pub(in crate::service) shared: SharedQueries,
    pub(in crate::service) verified_tokens: VerifiedTokenCache,
    pub meter: UsageMeter,
    pub access_log: AccessLogBuffer,
    pub metrics: Metrics,
    pub limits: RateLimiter,
    pub outbound: OutboundClient,
    pub remote: RemoteDocuments,
    /// The memory budget for upstream responses that have not yet been sent to their callers.
    pub(in crate::service) result_memory: FairShare<IssuerId>,
    /// The memory budget for events that are being delivered.
    pub(in crate::service) delivery_memory: FairShare<AccountId>,
    pub replay_guard: ReplayGuard,
    /// Notified when this node has queued a delivery.
    pub deliveries_due: Notify,
    clock: Clock,
}

pub struct AppOptions {
    pub database: ConnectTarget,
    pub connections: u32,
    /// Disables the SQL statement timeout. Set for CLI commands.
    pub disable_statement_timeout: bool,
    /// One of these must decrypt the database's root key. A new database uses the first.
    pub master_keys: Vec<MasterKey>,
    pub event_retention: Option<time::Duration>,
    pub operator: Actor,
    pub public_url: PublicUrl,
    pub trusted_proxies: Vec<IpNet>,
    pub allow_outbound: Vec<AllowedNetwork>,
    pub outbound_proxy: Option<OutboundProxy>,
    pub clock: Clock,
}

pub enum PublicUrl {
    Given(String),
    /// The URL of the most recently started server, or this fallback if none has ever started.
    LastServedOr(String),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot connect to Postgres: {0}")]
    Connect(String),
    #[error("{0}")]
    Schema(String),
    #[error("cannot migrate the database: {0}")]
    Migrate(MigrateError),
    #[error("a newer Deputy has migrated this database; run that one, or restore an older backup")]
    Newer,
    #[error(
        "the master key is not the one that this database was set up with; check DEPUTY_MASTER_KEY"
    )]
    WrongMasterKey,
    #[error(transparent)]
    Service(#[from] Error),
}

impl App {
    /// Connects to Postgres, runs migrations and decrypts the root key. Several nodes can safely do
    /// this concurrently.
    pub async fn open(options: AppOptions) -> Result<Self, OpenError> {
        let (mut connect_config, mut db) = connect(options.database).await?;
        store::migrate(&mut db).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => OpenError::Newer,
            other => OpenError::Migrate(other),
        })?;
        let first = options.master_keys.first().ok_or(OpenError::WrongMasterKey)?;
        let sealed = load_or_create_root_key(&mut db, first).await?;
        let keyring = options.master_keys.iter().find_map(|key| Keyring::unlock(key, &sealed).ok());
        let public_url = match options.public_url {
            PublicUrl::Given(url) => url,
            PublicUrl::LastServedOr(url) => store::tenancy::accounts::last_public_url(&mut db)
                .await
                .map_err(Error::from)?
                .unwrap_or(url),
        };

        if !options.disable_statement_timeout {
            tracing::info!(through_pooler = connect_config.is_pooled(), "connected to Postgres");
            connect_config = connect_config.with_statement_timeout(STATEMENT_TIMEOUT);
        }
        let pool = Pool::new(connect_config, options.connections);
        Ok(Self(Arc::new(AppState {
            replay_guard: ReplayGuard::start(pool.clone()),
            pool: pool.clone(),
            keyring: keyring.ok_or(OpenError::WrongMasterKey)?,
            public_url,
            trusted_proxies: options.trusted_proxies,
            event_retention: options.event_retention,
            operator: options.operator,
            directory: Directory::new(pool),
            shared: SharedQueries::default(),
            verified_tokens: VerifiedTokenCache::default(),
            meter: UsageMeter::default(),
            access_log: AccessLogBuffer::default(),
            metrics: Metrics::default(),
            limits: RateLimiter::default(),
            outbound: OutboundClient::new(options.allow_outbound, options.outbound_proxy),
            remote: RemoteDocuments::default(),
            // The per-issuer limit fits one batch of maximum-size results.
            result_memory: FairShare::new(100 << 20, 116 << 20),
            delivery_memory: FairShare::new(16 << 20, 32 << 20),
            deliveries_due: Notify::new(),
            clock: options.clock,
        })))
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The first segment of the public URL's path. A proxy may or may not strip that path, so a
    /// request for an issuer with this slug could be read in two ways.
    pub fn public_path_segment(&self) -> Option<&str> {
        self.public_url.split('/').nth(3)
    }

    /// Rejects a URL up front if the outbound address guard is certain to block requests to it.
    pub fn validate_outbound_url(
        &self,
        issuer: &Issuer,
        field: &str,
        url: Option<&HttpUrl>,
    ) -> Result<()> {
        let checked = url.map_or(Ok(()), |url| self.outbound.check(Some(&issuer.slug), url));
        checked.map_err(|why| Error::invalid(field, format!("cannot be called: {why}")))
    }

    /// Acquires a pooled connection. Never acquire a second one while holding the first: that
    /// deadlocks when the pool is exhausted.
    pub async fn db(&self) -> Result<PooledConnection> {
        Ok(self.pool.acquire().await?)
    }
}

impl std::ops::Deref for App {
    type Target = AppState;

    fn deref(&self) -> &AppState {
        &self.0
    }
}

pub async fn connect(database: ConnectTarget) -> Result<(ConnectConfig, Db), OpenError> {
    let search_path = database.search_path.clone();
    let connect_config = ConnectConfig::new(database);
    let connected = connect_config.connect().await;
    let mut db =
        connected.map_err(|why| OpenError::Connect(store::runtime::error::describe(&why)))?;
    let problem = store::runtime::schema::find_problem(&mut db, search_path.as_deref()).await;
    match problem.map_err(Error::from)? {
        Some(problem) => Err(OpenError::Schema(problem)),
        None => Ok((connect_config, db)),
    }
}

async fn load_or_create_root_key(db: &mut Db, master: &MasterKey) -> Result<Vec<u8>> {
    loop {
        if let Some(sealed) = store::tenancy::accounts::sealed_root_key(db).await? {
            return Ok(sealed);
        }
        store::tenancy::accounts::insert_root_key_if_absent(db, &master.seal_new_root_key()?)
            .await?;
    }
}
