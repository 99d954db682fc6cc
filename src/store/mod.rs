//! SQL, one file per aggregate. Functions take a connection and return domain types.
//!
//! Plain reads and writes of whole records go through [`record`] and [`listing`], which put the
//! tenant into every statement.

pub mod agent_auth;
pub mod audit;
pub mod fleet;
pub mod oauth;
pub mod people;
pub mod runtime;
pub mod scim;
pub mod tenancy;

use std::time::Duration;

use sqlx::migrate::MigrateError;

pub use runtime::connect::{ConnectConfig, ConnectTarget};
pub use runtime::db::Db;
pub use runtime::error::{Result, StoreError};
pub use runtime::listing::{Listing, Page, PageRequest};
pub use runtime::pool::{Pool, PooledConnection, Transaction};
pub use runtime::record::Record;

/// Applies all pending migrations or none, one node at a time.
///
/// This uses a transaction-level advisory lock. sqlx's own lock is session-level, which does not
/// work through a pooler in transaction mode.
///
/// The requests of running nodes queue behind a migration that waits for a table, and may deadlock with
/// it. So it gives up quickly and starts again.
pub async fn migrate(db: &mut Db) -> std::result::Result<(), MigrateError> {
    const LOCK_NOT_AVAILABLE: &str = "55P03";
    const DEADLOCK: &str = "40P01";
    loop {
        let mut tx = sqlx::Connection::begin(&mut db.connection).await?;
        let prepare = "SET LOCAL client_min_messages = warning;
                       SELECT pg_advisory_xact_lock(hashtext('deputy migrations'));
                       SET LOCAL lock_timeout = '500ms'";
        sqlx::raw_sql(prepare).execute(&mut *tx).await?;
        match sqlx::migrate!().set_locking(false).run(&mut *tx).await {
            Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _))
                if matches!(
                    runtime::error::sqlstate(&error).as_deref(),
                    Some(LOCK_NOT_AVAILABLE | DEADLOCK)
                ) =>
            {
                tx.rollback().await?;
                tracing::warn!(
                    "the migration is waiting for tables that are in use, as by a backup"
                );
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Err(error) => return Err(error),
            Ok(()) => return Ok(tx.commit().await?),
        }
    }
}
