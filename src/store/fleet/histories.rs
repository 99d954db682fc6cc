//! Agents' histories: their summaries, and the hourly activity that follows them.

use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, Row};

use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::history::{HISTORY_WINDOW, HourlyCounts, StoredHistory, hour_number};
use crate::store::runtime::record::array_of;
use crate::store::{Db, Result};

pub type AgentKey = (IssuerId, AgentId);

/// How many hourly rows one step through the backlog covers.
const BACKLOG_STEP: i64 = 50_000;

/// Joins the history since `$3` to the row `wanted`, which has `issuer` and `agent`.
pub(super) const JOIN_HISTORY: &str = "
    LEFT JOIN LATERAL (SELECT through, hours AS summary FROM activity_summaries
                       WHERE issuer_id = wanted.issuer AND agent_id = wanted.agent LIMIT 1) AS summarized ON true,
    LATERAL (SELECT ARRAY(
        SELECT (hour, coalesce(sum(count) FILTER (WHERE outcome = 'issued'), 0)::bigint,
                coalesce(sum(count) FILTER (WHERE outcome = 'overreached'), 0)::bigint,
                coalesce(sum(count) FILTER (WHERE outcome = 'failed'), 0)::bigint)
        FROM activity
        WHERE issuer_id = wanted.issuer AND agent_id = wanted.agent AND hour >= greatest(through, $3)
        GROUP BY hour ORDER BY hour) AS later_hours) AS recent";

/// Reads the columns `summary` and `later_hours`.
pub(super) fn read_history(row: &PgRow) -> sqlx::Result<StoredHistory> {
    let hours: Vec<(Timestamp, i64, i64, i64)> = row.try_get("later_hours")?;
    let counts = |(hour, issued, overreached, failed)| HourlyCounts {
        hour: hour_number(hour),
        issued,
        overreached,
        failed,
    };
    Ok(StoredHistory {
        summary: row.try_get::<Option<_>, _>("summary")?.unwrap_or_default(),
        later_hours: hours.into_iter().map(counts).collect(),
    })
}

/// Returns each agent's history, in their order.
pub async fn load(db: &mut Db, agents: &[AgentKey], now: Timestamp) -> Result<Vec<StoredHistory>> {
    let sql = format!(
        "SELECT summary, later_hours
         FROM unnest($1, $2) WITH ORDINALITY AS wanted (issuer, agent, place) {JOIN_HISTORY} ORDER BY place"
    );
    let query = sqlx::query(AssertSqlSafe(sql))
        .bind(array_of(agents, |it| it.0))
        .bind(array_of(agents, |it| it.1));
    let query = query.bind(now - HISTORY_WINDOW).try_map(|row| read_history(&row));
    Ok(query.fetch_all(db).await?)
}

/// Keeps a summary that already reaches further. Writes in key order, so that nodes cannot deadlock.
pub async fn save_summaries(
    db: &mut Db,
    summaries: &[(AgentKey, Vec<u8>)],
    through: Timestamp,
) -> Result<()> {
    sqlx::query(
        "INSERT INTO activity_summaries AS old
         SELECT issuer, agent, $4, hours FROM unnest($1, $2, $3) AS new (issuer, agent, hours) ORDER BY 1, 2
         ON CONFLICT (issuer_id, agent_id) DO UPDATE SET through = $4, hours = excluded.hours
         WHERE old.through < $4",
    )
    .bind(array_of(summaries, |((issuer, _), _)| issuer))
    .bind(array_of(summaries, |((_, agent), _)| agent))
    .bind(array_of(summaries, |(_, hours)| &hours[..]))
    .bind(through)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn delete_summaries(db: &mut Db, agents: &[AgentKey]) -> Result<()> {
    let sql = "DELETE FROM activity_summaries WHERE (issuer_id, agent_id) IN (SELECT * FROM unnest($1, $2))";
    let query = sqlx::query(sql).persistent(false).bind(array_of(agents, |it| it.0));
    query.bind(array_of(agents, |it| it.1)).execute(db).await?;
    Ok(())
}

/// Takes the next agents whose activity is from before summaries existed, for the length of a
/// transaction. Returns none if none are left, or if another node is at work.
pub async fn take_from_backlog(db: &mut Db) -> Result<Vec<AgentKey>> {
    let cursor = sqlx::query_as(
        "DELETE FROM summary_backlog WHERE ctid = (SELECT ctid FROM summary_backlog FOR UPDATE SKIP LOCKED) RETURNING *",
    );
    let Some((issuer, agent)): Option<AgentKey> = cursor.fetch_optional(&mut *db).await? else {
        return Ok(Vec::new());
    };
    let sql = format!(
        "WITH next AS (
             SELECT DISTINCT * FROM (SELECT issuer_id, agent_id FROM activity
                                     WHERE (issuer_id, agent_id) > ($1, $2) ORDER BY 1, 2 LIMIT {BACKLOG_STEP}) AS step
             ORDER BY 1, 2 LIMIT 2000),
         moved AS (INSERT INTO summary_backlog SELECT * FROM next ORDER BY 1 DESC, 2 DESC LIMIT 1)
         TABLE next"
    );
    let query = sqlx::query_as(AssertSqlSafe(sql)).persistent(false);
    Ok(query.bind(issuer).bind(agent).fetch_all(db).await?)
}
