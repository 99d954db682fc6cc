//! Usage counters and hourly activity.
//!
//! Each batch is written in key order, so that nodes that flush concurrently cannot deadlock.

use std::collections::HashMap;

use sqlx::Row;
use uuid::Uuid;

use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::activity::{Activity, Usage};
use crate::store::runtime::record::{Columns, array_of, columns, read_all};
use crate::store::{Db, Result};

columns!(Activity { hour, grant_type, audience, outcome, count });
columns!(Usage { usage_count, last_used_at });

/// Uses to add to the usage counter of one record, such as an agent or a verifier.
#[derive(Debug, Clone, Copy)]
pub struct UsageIncrement {
    pub issuer: IssuerId,
    pub id: Uuid,
    pub count: i64,
    pub last_at: Timestamp,
}

/// The state of a usage counter after [`add_usage`].
#[derive(Debug, sqlx::FromRow)]
pub struct UpdatedUsage {
    pub id: Uuid,
    pub previous_used_at: Option<Timestamp>,
    pub hour_count: i64,
}

pub async fn add_usage(db: &mut Db, uses: &[UsageIncrement]) -> Result<Vec<UpdatedUsage>> {
    let sql = "INSERT INTO usage AS old (issuer_id, id, last_used_at, usage_count, hour_count)
               SELECT *, count FROM unnest($1, $2, $3, $4) AS new (issuer, id, at, count) ORDER BY 1, 2
               ON CONFLICT (issuer_id, id) DO UPDATE
               SET usage_count = old.usage_count + excluded.usage_count,
                   previous_used_at = old.last_used_at,
                   last_used_at = greatest(old.last_used_at, excluded.last_used_at),
                   hour_count = excluded.hour_count + CASE
                       WHEN old.last_used_at >= date_trunc('hour', excluded.last_used_at, 'UTC')
                       THEN old.hour_count ELSE 0 END
               RETURNING id, previous_used_at, hour_count";
    let query = sqlx::query_as(sql)
        .bind(array_of(uses, |uses| uses.issuer))
        .bind(array_of(uses, |uses| uses.id))
        .bind(array_of(uses, |uses| uses.last_at))
        .bind(array_of(uses, |uses| uses.count));
    Ok(query.fetch_all(db).await?)
}

/// Returns the usage counters of `ids`. Records that were never used are omitted.
pub async fn usage(db: &mut Db, issuer: IssuerId, ids: &[Uuid]) -> Result<HashMap<Uuid, Usage>> {
    let sql =
        "SELECT id, usage_count, last_used_at FROM usage WHERE issuer_id = $1 AND id = ANY ($2)";
    let read = |row| Ok((Row::try_get(&row, "id")?, Usage::read(&row)?));
    let rows = sqlx::query(sql).bind(issuer).bind(ids).try_map(read).fetch_all(db).await?;
    Ok(rows.into_iter().collect())
}

/// Deletes a usage counter. Skips the row if a flush has locked it, because waiting while holding
/// other locks could deadlock.
pub async fn delete_usage(db: &mut Db, issuer: IssuerId, id: Uuid) -> Result<()> {
    let sql = "DELETE FROM usage WHERE (issuer_id, id) IN (
                   SELECT issuer_id, id FROM usage WHERE issuer_id = $1 AND id = $2
                   FOR UPDATE SKIP LOCKED)";
    sqlx::query(sql).bind(issuer).bind(id).execute(db).await?;
    Ok(())
}

pub async fn add(db: &mut Db, rows: &[(IssuerId, AgentId, Activity)]) -> Result<()> {
    sqlx::query(
        "WITH new AS (
             SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7)
             AS new (issuer_id, agent_id, hour, grant_type, audience, outcome, count)
         ), per_agent AS (
             INSERT INTO activity AS old
             SELECT * FROM new WHERE outcome NOT IN ('invalid', 'error') ORDER BY 1, 2, 3, 4, 5, 6
             ON CONFLICT (issuer_id, agent_id, hour, grant_type, audience, outcome)
             DO UPDATE SET count = old.count + excluded.count
         ), errors AS (
             INSERT INTO activity_errors AS old
             SELECT * FROM new WHERE outcome IN ('invalid', 'error') ORDER BY 1, 2, 3, 4, 5, 6
             ON CONFLICT (issuer_id, agent_id, hour, grant_type, audience, outcome)
             DO UPDATE SET count = old.count + excluded.count
         )
         INSERT INTO issuer_activity AS old
         SELECT issuer_id, hour, coalesce(sum(count) FILTER (WHERE outcome IN ('issued', 'unproven')), 0),
                coalesce(sum(count) FILTER (WHERE outcome NOT IN ('issued', 'unproven')), 0)
         FROM new GROUP BY 1, 2 ORDER BY 1, 2
         ON CONFLICT (issuer_id, hour) DO UPDATE
         SET issued = old.issued + excluded.issued, refused = old.refused + excluded.refused",
    )
    .bind(array_of(rows, |row| row.0))
    .bind(array_of(rows, |row| row.1))
    .bind(array_of(rows, |row| row.2.hour))
    .bind(array_of(rows, |row| row.2.grant_type))
    .bind(array_of(rows, |row| &*row.2.audience))
    .bind(array_of(rows, |row| row.2.outcome))
    .bind(array_of(rows, |row| row.2.count))
    .execute(db)
    .await?;
    Ok(())
}

/// Returns the agent's activity in the hours that overlap `after..before`, newest first, or `None`
/// if the result would exceed `max_bytes`.
pub async fn list_for_agent(
    db: &mut Db,
    issuer: IssuerId,
    agent: AgentId,
    (after, before): (Timestamp, Timestamp),
    max_bytes: i64,
) -> Result<Option<Vec<Activity>>> {
    const ROWS: &str = "FROM (TABLE activity UNION ALL TABLE activity_errors) AS all_activity
                        WHERE issuer_id = $1 AND agent_id = $2 AND hour >= $3 AND hour < $4";
    let query = |sql: String| {
        let query = sqlx::query(sqlx::AssertSqlSafe(sql)).bind(issuer).bind(agent);
        query.bind(after.start_of_hour()).bind(before)
    };
    let size = query(format!("SELECT coalesce(sum(150 + octet_length(audience)), 0) {ROWS}"));
    if size.fetch_one(&mut *db).await?.try_get::<i64, _>(0)? > max_bytes {
        return Ok(None);
    }
    let order = "ORDER BY hour DESC, count DESC, grant_type, audience, outcome";
    read_all(
        &query(format!("SELECT {} {ROWS} {order}", Activity::column_list())).fetch_all(db).await?,
    )
    .map(Some)
}

/// Returns `(hour, issued, refused)` token counts for each hour since `after` in which the agent
/// was active.
pub async fn hourly_totals_for_agent(
    db: &mut Db,
    issuer: IssuerId,
    agent: AgentId,
    after: Timestamp,
) -> Result<Vec<(Timestamp, i64, i64)>> {
    let sql = "SELECT hour, coalesce(sum(count) FILTER (WHERE outcome IN ('issued', 'unproven')), 0)::bigint,
                      coalesce(sum(count) FILTER (WHERE outcome NOT IN ('issued', 'unproven')), 0)::bigint
               FROM (TABLE activity UNION ALL TABLE activity_errors) AS all_activity
               WHERE issuer_id = $1 AND agent_id = $2 AND hour >= $3 GROUP BY hour";
    Ok(sqlx::query_as(sql)
        .bind(issuer)
        .bind(agent)
        .bind(after.start_of_hour())
        .fetch_all(db)
        .await?)
}

/// Returns `(hour, issued, refused)` token counts for each hour since `after` in which the issuer
/// had activity.
pub async fn hourly_totals_for_issuer(
    db: &mut Db,
    issuer: IssuerId,
    after: Timestamp,
) -> Result<Vec<(Timestamp, i64, i64)>> {
    let sql =
        "SELECT hour, issued, refused FROM issuer_activity WHERE issuer_id = $1 AND hour >= $2";
    Ok(sqlx::query_as(sql).bind(issuer).bind(after).fetch_all(db).await?)
}

/// Whether any of the issuer's agents has asked for anything within the retention period.
pub async fn issuer_has_any(db: &mut Db, issuer: IssuerId) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM issuer_activity WHERE issuer_id = $1)";
    Ok(sqlx::query_scalar(sql).bind(issuer).fetch_one(db).await?)
}
