//! Connections, transactions, generic record access and pruning.

pub mod connect;
pub mod db;
pub mod error;
pub mod expiring_records;
pub mod idempotency;
pub mod listing;
pub mod pool;
pub mod prune;
pub mod record;
pub mod revisions;
pub mod schema;
pub mod server;
pub mod sorting;
pub mod types;
