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
pub async fn migrate(db: &mut Db) -> std::result::Result<(), sqlx::migrate::MigrateError> {
    let mut tx = sqlx::Connection::begin(&mut db.connection).await?;
    let prepare = "SET LOCAL client_min_messages = warning;
                   SELECT pg_advisory_xact_lock(hashtext('deputy migrations'))";
    sqlx::raw_sql(prepare).execute(&mut *tx).await?;
    sqlx::migrate!().set_locking(false).run(&mut *tx).await?;
    Ok(tx.commit().await?)
}
