//! Deletes expired rows, stale agents and the rows of deleted issuers, in bounded batches.

use sqlx::AssertSqlSafe;
use time::Duration;

use super::record::Bind;
use crate::domain::Timestamp;
use crate::domain::agent_auth::session;
use crate::domain::common::id::{AccountId, AgentId, IssuerId};
use crate::domain::fleet::activity;
use crate::domain::oauth::signing_key;
use crate::domain::people::approval;
use crate::store::{Db, Result};

pub const BATCH_SIZE: u64 = 5000;
pub const AGENT_BATCH_SIZE: usize = 500;

/// Allows for clock skew between nodes.
const LEEWAY: Duration = Duration::minutes(1);

/// A table, the condition for its rows that expired before `$1`, and their retention after that.
pub type ExpiryRule = (&'static str, &'static str, Duration);

pub const EXPIRY_RULES: &[ExpiryRule] = &[
    ("spent", "expires_at < $1", LEEWAY),
    ("revoked_tokens", "expires_at < $1", LEEWAY),
    ("idempotency_keys", "expires_at < $1", LEEWAY),
    ("tickets", "expires_at < $1", LEEWAY),
    ("authorizations", "expires_at < $1", LEEWAY),
    ("approvals", "expires_at < $1", approval::RETENTION),
    ("delegations", "NOT bars_agent AND expires_at < $1", Duration::days(90)),
    ("hosts", "status IN ('pending', 'pending_enrollment') AND updated_at < $1
         AND NOT EXISTS (SELECT FROM tenures t WHERE t.issuer_id = hosts.issuer_id AND t.host_id = hosts.id)", session::RETENTION),
    ("agent_actions", "created_at < $1", Duration::days(90)),
    ("signing_keys", "signs_until < $1", signing_key::RETIREMENT_PERIOD),
    ("activity", "hour < $1", activity::RETENTION),
    ("activity_errors", "hour < $1", activity::RETENTION),
    ("issuer_activity", "hour < $1", activity::RETENTION),
    ("deliveries", "status <> 'pending' AND updated_at < $1", Duration::days(30)),
];

/// The tables to purge for a deleted issuer. Events are kept. Each table comes before the tables
/// that it references.
pub const ISSUER_TABLES: &[&str] = &[
    "signing_keys",
    "tickets",
    "approvals",
    "authorizations",
    "delegations",
    "applications",
    "trusted_issuers",
    "api_keys",
    "webhooks",
    "memberships",
    "groups",
    "organizations",
    "verifiers",
    "agent_actions",
    "agents",
    "hosts",
    "capabilities",
    "users",
    "scim_groups",
    "scim_syncs",
    "roles",
    "resources",
    "applied_records",
    "emoji_ids",
    "anomalies",
    "usage",
    "activity",
    "activity_errors",
    "activity_summaries",
];

pub async fn delete_expired(
    db: &mut Db,
    (table, condition, retention): ExpiryRule,
    now: Timestamp,
) -> Result<u64> {
    delete_batch(db, table, condition, now - retention).await
}

pub async fn delete_issuer_rows(db: &mut Db, table: &'static str, issuer: IssuerId) -> Result<u64> {
    delete_batch(db, table, "issuer_id = $1", issuer).await
}

async fn delete_batch(db: &mut Db, table: &str, condition: &str, value: impl Bind) -> Result<u64> {
    let sql = format!(
        "DELETE FROM {table} WHERE ctid = ANY (ARRAY(
             SELECT ctid FROM {table} WHERE {condition} LIMIT {BATCH_SIZE} FOR UPDATE SKIP LOCKED))"
    );
    Ok(sqlx::query(AssertSqlSafe(sql)).bind(value).execute(db).await?.rows_affected())
}

/// Finds a deleted issuer that is not yet purged, and locks it until the transaction ends.
pub async fn claim_deleted_issuer(db: &mut Db) -> Result<Option<IssuerId>> {
    let sql = "SELECT id FROM issuers WHERE status = 'deleted' AND NOT purged
               LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED";
    Ok(sqlx::query_scalar(sql).fetch_optional(db).await?)
}

pub async fn mark_purged(db: &mut Db, issuer: IssuerId) -> Result<()> {
    sqlx::query("UPDATE issuers SET purged = true WHERE id = $1").bind(issuer).execute(db).await?;
    Ok(())
}

/// Conditions for agents that registered themselves, by any protocol, and are abandoned, rejected
/// or terminated. Each has its retention period.
pub const STALE_AGENT_RULES: &[(&str, Duration)] = &[
    ("status IN ('pending', 'rejected') AND updated_at < $1", approval::RETENTION),
    (
        "origin = 'agent_auth' AND status IN ('revoked', 'claimed', 'deleted') AND status_at < $1",
        session::RETENTION,
    ),
    (
        "(issuer_id, id) IN (SELECT issuer_id, id FROM tenures WHERE ends_at < $1)",
        session::RETENTION,
    ),
    // An agent that an administrator stopped is kept, or it could simply register again.
    (
        "origin = 'self_registered' AND status = 'active' AND enabled AND created_at < $1
         AND NOT EXISTS (SELECT FROM delegations d WHERE d.issuer_id = a.issuer_id
                         AND d.agent_id = a.id AND (d.bars_agent OR d.expires_at >= $1))",
        Duration::days(7),
    ),
];

/// Deletes a batch of agents with their related rows, except events. Returns the account, issuer
/// and id of each.
pub async fn delete_stale_agents(
    db: &mut Db,
    (condition, retention): (&'static str, Duration),
    now: Timestamp,
) -> Result<Vec<(AccountId, IssuerId, AgentId)>> {
    let sql = format!(
        "WITH gone AS (
             DELETE FROM agents WHERE (issuer_id, id) IN (
                 SELECT issuer_id, id FROM agents a WHERE {condition} LIMIT {AGENT_BATCH_SIZE} FOR UPDATE SKIP LOCKED)
             RETURNING issuer_id, id, emoji_id),
         emoji AS (DELETE FROM emoji_ids e USING gone
                   WHERE e.issuer_id = gone.issuer_id AND e.emoji_id = gone.emoji_id),
         used AS (DELETE FROM usage u USING gone WHERE u.issuer_id = gone.issuer_id AND u.id = gone.id),
         summaries AS (DELETE FROM activity_summaries s USING gone
                       WHERE s.issuer_id = gone.issuer_id AND s.agent_id = gone.id),
         odd AS (DELETE FROM anomalies n USING gone
                 WHERE n.issuer_id = gone.issuer_id AND n.agent_id = gone.id),
         members AS (DELETE FROM memberships m USING gone WHERE m.issuer_id = gone.issuer_id
                     AND m.member_id = 'agt_' || replace(gone.id::text, '-', ''))
         SELECT account_id, issuer_id, gone.id FROM gone JOIN issuers ON issuers.id = issuer_id"
    );
    Ok(sqlx::query_as(AssertSqlSafe(sql)).bind(now - retention).fetch_all(db).await?)
}
