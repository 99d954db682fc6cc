//! Deleting what has run out, a bounded batch at a time.

use sqlx::AssertSqlSafe;
use time::Duration;

use super::record::Bind;
use super::{Db, Result};
use crate::domain::id::IssuerId;
use crate::domain::{Timestamp, activity, signing_key};

pub const BATCH: u64 = 5000;

/// Covers the difference between nodes' clocks.
const LEEWAY: Duration = Duration::minutes(1);

/// A table, the condition for rows that ended before `$1`, and how long they are kept after.
pub type Expiring = (&'static str, &'static str, Duration);

pub const EXPIRING: &[Expiring] = &[
    ("spent", "expires_at < $1", LEEWAY),
    ("revoked_tokens", "expires_at < $1", LEEWAY),
    ("idempotency_keys", "expires_at < $1", LEEWAY),
    ("signing_keys", "signs_until < $1", signing_key::OVERLAP),
    ("activity", "hour < $1", activity::RETENTION),
    ("issuer_activity", "hour < $1", activity::RETENTION),
    ("deliveries", "status <> 'pending' AND updated_at < $1", Duration::days(30)),
];

/// Everything of an issuer but its events, each table before those that it refers to.
pub const OF_ISSUER: &[&str] = &[
    "signing_keys",
    "api_keys",
    "webhooks",
    "memberships",
    "groups",
    "organizations",
    "verifiers",
    "agents",
    "users",
    "roles",
    "resources",
    "emoji_ids",
    "anomalies",
    "usage",
    "activity",
];

pub async fn expired(db: &mut Db, (table, ended, kept): Expiring, now: Timestamp) -> Result<u64> {
    delete_batch(db, table, ended, now - kept).await
}

pub async fn of_issuer(db: &mut Db, table: &'static str, issuer: IssuerId) -> Result<u64> {
    delete_batch(db, table, "issuer_id = $1", issuer).await
}

async fn delete_batch(db: &mut Db, table: &str, condition: &str, value: impl Bind) -> Result<u64> {
    let sql = format!(
        "DELETE FROM {table} WHERE ctid = ANY (ARRAY(
             SELECT ctid FROM {table} WHERE {condition} LIMIT {BATCH} FOR UPDATE SKIP LOCKED))"
    );
    Ok(sqlx::query(AssertSqlSafe(sql)).bind(value).execute(db).await?.rows_affected())
}

/// Takes a deleted issuer that still has rows, for the length of the transaction.
pub async fn claim_deleted_issuer(db: &mut Db) -> Result<Option<IssuerId>> {
    let sql = "SELECT id FROM issuers WHERE status = 'deleted' AND NOT purged
               LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED";
    Ok(sqlx::query_scalar(sql).fetch_optional(db).await?)
}

pub async fn mark_purged(db: &mut Db, issuer: IssuerId) -> Result<()> {
    sqlx::query("UPDATE issuers SET purged = true WHERE id = $1").bind(issuer).execute(db).await?;
    Ok(())
}
