//! The access log's entries.

pub mod days;

use sha2::{Digest, Sha256};
use sqlx::postgres::PgRow;
use sqlx::{Postgres, QueryBuilder, Row};

use crate::domain::audit::access::{AccessEntry, AccessOutcome, AccessRequest};
use crate::domain::common::id::{AgentId, IssuerId, UserId};
use crate::domain::common::uri;
use crate::domain::{StrEnum, Timestamp};
use crate::store::runtime::error::sqlstate;
use crate::store::runtime::listing::Conditions;
use crate::store::runtime::record::array_of;
use crate::store::{Db, Page, PageRequest, Result};

const NO_PARTITION: &str = "23514";

/// An entry's position in the log.
pub type AccessKey = (Timestamp, i64);

/// Inserts the entries, or raises their counts. Adds their days to the table if they are missing.
pub async fn save(db: &mut Db, entries: &[AccessEntry]) -> Result<()> {
    match upsert(db, entries).await {
        Err(error) if sqlstate(&error).as_deref() == Some(NO_PARTITION) => {
            days::add_missing(db, entries.iter().map(|entry| entry.at)).await?;
            Ok(upsert(db, entries).await?)
        }
        outcome => Ok(outcome?),
    }
}

async fn upsert(db: &mut Db, entries: &[AccessEntry]) -> sqlx::Result<()> {
    // `unnest` cannot take an array of arrays, so each list of actors is sent as text.
    let actors = |entry: &AccessEntry| {
        let ids: Vec<_> = entry.request.actors.iter().map(|id| id.0.to_string()).collect();
        (!ids.is_empty()).then(|| format!("{{{}}}", ids.join(",")))
    };
    let key = |entry: &AccessEntry| {
        entry.request.resource.as_deref().map_or(0, |it| resource_key(entry.issuer_id, it))
    };
    sqlx::query(
        "INSERT INTO access_log AS old (at, last_at, id, count, resource_key, issuer_id, agent_id,
             user_id, actors, action, grant_type, resource, scope, outcome, cause, address,
             listed_under, is_copy)
         SELECT at, last_at, id, count, key, issuer, agent, person, actors::uuid[], action,
                grant_type, resource, scope, outcome, cause, address,
                listed_under, listed_under <> coalesce(agent, issuer)
         FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)
              AS new (at, last_at, id, count, key, issuer, agent, person, actors, action,
                      grant_type, resource, scope, outcome, cause, address),
              LATERAL (SELECT coalesce(agent, issuer) UNION SELECT unnest(actors::uuid[]))
              AS lists (listed_under)
         ON CONFLICT (listed_under, outcome, at, id, resource_key) DO UPDATE
         SET count = greatest(old.count, excluded.count),
             last_at = greatest(old.last_at, excluded.last_at)",
    )
    .bind(array_of(entries, |it| it.at))
    .bind(array_of(entries, |it| it.last_at))
    .bind(array_of(entries, |it| it.id))
    .bind(array_of(entries, |it| it.count))
    .bind(array_of(entries, key))
    .bind(array_of(entries, |it| it.issuer_id))
    .bind(array_of(entries, |it| it.request.agent_id))
    .bind(array_of(entries, |it| it.request.user_id))
    .bind(array_of(entries, actors))
    .bind(array_of(entries, |it| it.request.action))
    .bind(array_of(entries, |it| it.request.grant_type))
    .bind(array_of(entries, |it| it.request.resource.as_deref()))
    .bind(array_of(entries, |it| it.request.scope.as_deref()))
    .bind(array_of(entries, |it| it.request.outcome))
    .bind(array_of(entries, |it| it.request.cause.as_deref()))
    .bind(array_of(entries, |it| it.request.address.map(|address| address.to_string())))
    .execute(db)
    .await
    .map(drop)
}

fn resource_key(issuer: IssuerId, resource: &str) -> i64 {
    let hash = Sha256::new().chain_update(issuer.0).chain_update(uri::canonical(resource));
    i64::from_be_bytes(*hash.finalize().first_chunk().expect("SHA-256 has 32 bytes"))
}

#[derive(Debug, Clone, Default)]
pub struct AccessFilter {
    /// Matches an agent anywhere in an entry's chain.
    pub agent: Option<AgentId>,
    pub user: Option<UserId>,
    pub resource: Option<String>,
    pub outcome: Option<AccessOutcome>,
    /// Matches an entry whose last request was at this time or later.
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
}

pub async fn list(
    db: &mut Db,
    issuer: IssuerId,
    filter: &AccessFilter,
    page: PageRequest<AccessKey>,
) -> Result<Page<AccessEntry>> {
    let request = PageRequest { limit: page.limit + 1, ..page };
    let mut query = newest("", issuer, filter, request);
    begin_reading_in_order(db).await?;
    let entries = query.build().persistent(false).try_map(read_entry).fetch_all(&mut *db).await?;
    db.commit().await?;
    Ok(Page::from_items(entries, page.limit, AccessEntry::key))
}

/// How a summary groups entries.
#[derive(Debug, Clone, Copy)]
pub enum Grouping {
    Resource,
    User,
    AgentAndUser,
    AgentAndResource,
}

/// The requests of one group. The fields that the group is not made by are `None`.
#[derive(Debug, sqlx::FromRow)]
pub struct AccessTotal {
    pub agent_id: Option<AgentId>,
    pub user_id: Option<UserId>,
    pub resource: Option<String>,
    pub count: i64,
    pub last_at: Timestamp,
}

/// A summary reads no more entries than this, so its cost is bounded.
pub const SUMMARIZED_ENTRIES: i64 = 5000;

/// Sums up the newest matching entries, and returns the `limit` groups that were seen last.
pub async fn summarize(
    db: &mut Db,
    issuer: IssuerId,
    filter: &AccessFilter,
    grouping: Grouping,
    limit: i64,
) -> Result<Vec<AccessTotal>> {
    let (agent, user, resource, required) = match grouping {
        Grouping::Resource => ("NULL", "NULL", "resource", "true"),
        Grouping::User => ("NULL", "user_id", "NULL", "user_id IS NOT NULL"),
        Grouping::AgentAndUser => ("agent_id", "user_id", "NULL", "true"),
        Grouping::AgentAndResource => ("agent_id", "NULL", "resource", "agent_id IS NOT NULL"),
    };
    let select = format!(
        "SELECT {agent}::uuid AS agent_id, {user}::uuid AS user_id, {resource}::text AS resource,
                sum(count)::bigint AS count, max(last_at) AS last_at FROM ("
    );
    let mut query = newest(&select, issuer, filter, PageRequest::first(SUMMARIZED_ENTRIES));
    query.push(format!(
        ") AS newest WHERE {required} GROUP BY 1, 2, 3 ORDER BY 5 DESC LIMIT {limit}"
    ));
    begin_reading_in_order(db).await?;
    let totals = query.build_query_as().persistent(false).fetch_all(&mut *db).await?;
    db.commit().await?;
    Ok(totals)
}

/// Makes Postgres walk an index in order and stop when the page is full. It takes filters to be
/// independent, so it would otherwise sort all the matches of a pair that it expects to be rare.
async fn begin_reading_in_order(db: &mut Db) -> Result<()> {
    db.begin().await?;
    sqlx::raw_sql("SET LOCAL enable_sort = off; SET LOCAL jit = off").execute(db).await?;
    Ok(())
}

/// Appends to `start` a query for the newest matching entries.
fn newest(
    start: &str,
    issuer: IssuerId,
    filter: &AccessFilter,
    page: PageRequest<AccessKey>,
) -> QueryBuilder<Postgres> {
    let order = format!(" ORDER BY at DESC, id DESC LIMIT {}", page.limit);
    let key = filter.resource.as_deref().map(|resource| resource_key(issuer, resource));
    // Each spelling rules out the partial indexes that would be slower for these filters.
    let without_copies = match (filter.agent, filter.user, key) {
        (Some(_), ..) => "true",
        (None, Some(_), _) => "listed_under = coalesce(agent_id, issuer_id)",
        (None, None, Some(_)) => "NOT is_copy AND resource IS NOT NULL",
        (None, None, None) => "NOT is_copy",
    };
    let own = if key.is_some() { "coalesce(issuer_id) = ?" } else { "issuer_id = ?" };
    let outcomes = AccessOutcome::ALL.iter().filter(|&&it| filter.outcome.is_none_or(|o| o == it));

    let mut query = Conditions(QueryBuilder::new(format!("{start}SELECT * FROM (")));
    for (index, outcome) in outcomes.enumerate() {
        query.0.push(if index == 0 { "" } else { " UNION ALL " });
        query.0.push(format!("(SELECT * FROM access_log WHERE {without_copies}"));
        query
            .and(own, Some(issuer))
            .and("outcome = ?", Some(outcome))
            .and("listed_under = ?", filter.agent)
            .and("user_id = ?", filter.user)
            .and("resource_key = ?", key)
            .and("at >= ?", filter.after.map(Timestamp::start_of_minute))
            .and("last_at >= ?", filter.after)
            .and("at < ?", filter.before);
        if let Some((at, id)) = page.after {
            query.and("at <= ?", Some(at));
            query.0.push(" AND (at < ").push_bind(at).push(" OR id < ").push_bind(id).push(")");
        }
        query.0.push(&order).push(")");
    }
    query.0.push(") AS outcomes").push(order);
    query.0
}

fn read_entry(row: PgRow) -> sqlx::Result<AccessEntry> {
    let address: Option<&str> = row.try_get("address")?;
    Ok(AccessEntry {
        issuer_id: row.try_get("issuer_id")?,
        id: row.try_get("id")?,
        at: row.try_get("at")?,
        last_at: row.try_get("last_at")?,
        count: row.try_get("count")?,
        request: AccessRequest {
            agent_id: row.try_get("agent_id")?,
            user_id: row.try_get("user_id")?,
            actors: row.try_get::<Option<_>, _>("actors")?.unwrap_or_default(),
            action: row.try_get("action")?,
            grant_type: row.try_get("grant_type")?,
            resource: row.try_get("resource")?,
            scope: row.try_get("scope")?,
            outcome: row.try_get("outcome")?,
            cause: row.try_get("cause")?,
            address: address.and_then(|address| address.parse().ok()),
        },
    })
}
