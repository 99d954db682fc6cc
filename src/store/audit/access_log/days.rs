//! The access log's partitions, one for each UTC day, and the removal of old entries.

use std::collections::BTreeSet;

use sqlx::AssertSqlSafe;
use time::Duration;

use crate::domain::audit::access::{AccessLogDays, AccessOutcome};
use crate::domain::common::id::IssuerId;
use crate::domain::{StrEnum, Timestamp};
use crate::store::runtime::error::sqlstate;
use crate::store::runtime::prune::BATCH_SIZE;
use crate::store::{Db, Result};

const PREFIX: &str = "access_log_";
const LOCK_TIMEOUT: &str = "55P03";

fn table_name(day: Timestamp) -> String {
    format!("{PREFIX}{}", day.rfc3339()[..10].replace('-', ""))
}

pub fn is_partition(table: &str) -> bool {
    table
        .strip_prefix(PREFIX)
        .is_some_and(|date| date.len() == 8 && date.bytes().all(|byte| byte.is_ascii_digit()))
}

pub(super) async fn add_missing(db: &mut Db, times: impl Iterator<Item = Timestamp>) -> Result<()> {
    let days: BTreeSet<_> = times.map(Timestamp::start_of_day).collect();
    db.begin().await?;
    sqlx::raw_sql("SELECT pg_advisory_xact_lock(hashtext('deputy access log days'))")
        .execute(&mut *db)
        .await?;
    let existing = partitions(db).await?;
    for day in days.into_iter().filter(|&day| !existing.contains(&table_name(day))) {
        let (table, from, to) = (table_name(day), day.rfc3339(), (day + Duration::DAY).rfc3339());
        // Unlike `CREATE TABLE … PARTITION OF`, this waits for no reader, such as a backup.
        let sql = format!(
            "CREATE TABLE {table} (LIKE access_log);
             ALTER TABLE access_log ATTACH PARTITION {table} FOR VALUES FROM ('{from}') TO ('{to}')"
        );
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *db).await?;
    }
    Ok(db.commit().await?)
}

async fn partitions(db: &mut Db) -> Result<Vec<String>> {
    let sql = "SELECT relname::text FROM pg_inherits JOIN pg_class ON pg_class.oid = inhrelid
               WHERE inhparent = 'access_log'::regclass";
    Ok(sqlx::query_scalar(sql).fetch_all(db).await?)
}

/// Drops the days that ended by `cutoff`. Gives up if the table is in use, as during a backup,
/// because new entries would have to wait behind it.
pub async fn drop_before(db: &mut Db, cutoff: Timestamp) -> Result<()> {
    let mut old = partitions(db).await?;
    old.retain(|table| is_partition(table) && *table < table_name(cutoff));
    if old.is_empty() {
        return Ok(());
    }
    let sql = format!("SET LOCAL lock_timeout = 500; DROP TABLE IF EXISTS {}", old.join(", "));
    db.begin().await?;
    match sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *db).await {
        Ok(_) => Ok(db.commit().await?),
        Err(error) if sqlstate(&error).as_deref() == Some(LOCK_TIMEOUT) => Ok(db.reset().await?),
        Err(error) => Err(error.into()),
    }
}

/// Every issuer's `access_log_days`. A deleted issuer has 0.
pub async fn retention_of_issuers(db: &mut Db) -> Result<Vec<(IssuerId, AccessLogDays)>> {
    let sql = "SELECT id, CASE WHEN status = 'deleted' THEN 0
                               ELSE coalesce((added_settings ->> 'access_log_days')::bigint, $1) END
               FROM issuers";
    Ok(sqlx::query_as(sql).bind(AccessLogDays::DEFAULT).fetch_all(db).await?)
}

/// Deletes one batch of an issuer's entries from before `cutoff`, with their copies. Returns false
/// if there were none that another node is not deleting.
pub async fn delete_batch(db: &mut Db, issuer: IssuerId, cutoff: Timestamp) -> Result<bool> {
    let sql = format!(
        "WITH old AS (SELECT actors || listed_under AS lists, outcome, at, id FROM access_log
                      WHERE issuer_id = $1 AND NOT is_copy AND outcome = ANY ($3) AND at < $2
                      LIMIT {BATCH_SIZE} FOR UPDATE SKIP LOCKED)
         DELETE FROM access_log l USING old, unnest(lists) AS list
         WHERE l.issuer_id = $1 AND l.at < $2
           AND (l.listed_under, l.outcome, l.at, l.id) = (list, old.outcome, old.at, old.id)"
    );
    let query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
    let deleted = query.bind(issuer).bind(cutoff).bind(AccessOutcome::ALL).execute(db).await?;
    Ok(deleted.rows_affected() > 0)
}
