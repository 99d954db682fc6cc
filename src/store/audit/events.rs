//! Audit events, and the heads and checkpoints of their hash chains.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Postgres, QueryBuilder, Row};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::Timestamp;
use crate::domain::audit::event::Event;
use crate::domain::common::id::{AccountId, AgentId, EventId, IssuerId, UserId};
use crate::store::runtime::listing::{Conditions, rows_that_fit};
use crate::store::runtime::record::array_of;
use crate::store::{Db, Page, PageRequest, Result};

const SELECT: &str =
    "SELECT id, account_id, issuer_id, seq, type, at, request_id, agent_id, user_id,
                             actor::text, subject::text, data::text, mac FROM events";

/// One row for each earlier agent of an exchange's chain, in the order of that agent's index.
const EXCHANGES: &str = "SELECT at, id FROM (
    SELECT a.at, a.event_id AS id, a.agent_id AS actor_id, account_id, issuer_id, user_id, type
    FROM event_actors a JOIN events ON events.id = a.event_id) AS exchanges";

const SIZE: &str = "octet_length(data::text)";

fn read_event(row: PgRow) -> sqlx::Result<Event> {
    Ok(Event {
        id: row.try_get("id")?,
        account_id: row.try_get("account_id")?,
        issuer_id: row.try_get("issuer_id")?,
        seq: row.try_get("seq")?,
        kind: row.try_get("type")?,
        at: row.try_get("at")?,
        request_id: row.try_get("request_id")?,
        agent_id: row.try_get("agent_id")?,
        user_id: row.try_get("user_id")?,
        actor: row.try_get("actor")?,
        subject: row.try_get("subject")?,
        data: row.try_get("data")?,
        mac: row.try_get("mac")?,
    })
}

/// The head of an audit chain: its length, and the link that the next event's MAC covers.
#[derive(Debug, Clone, Default, PartialEq, sqlx::FromRow)]
pub struct ChainHead {
    pub seq: i64,
    pub link: Vec<u8>,
}

/// Creates the chain if it does not exist, and locks its head until the transaction ends.
pub async fn lock_head(db: &mut Db, chain: Uuid) -> Result<ChainHead> {
    let sql = "INSERT INTO audit_chains (id, seq, link) VALUES ($1, 0, '')
               ON CONFLICT (id) DO UPDATE SET seq = audit_chains.seq RETURNING seq, link";
    Ok(sqlx::query_as(sql).bind(chain).fetch_one(db).await?)
}

/// Moves the head of the chain `$1` and inserts the events, unless `condition` is false for that head.
fn append_sql(condition: &str) -> String {
    format!(
        "WITH head AS (UPDATE audit_chains SET seq = $2, link = $3 WHERE id = $1 AND {condition} RETURNING id)
         INSERT INTO events (id, account_id, issuer_id, seq, type, at, request_id, agent_id,
                             user_id, actor, subject, data, mac)
         SELECT * FROM unnest($4, $5, $6, $7, $8, $9, $10, $11, $12,
                              $13::json[], $14::json[], $15::json[], $16)
         WHERE EXISTS (TABLE head)"
    )
}

/// The caller must have locked the chain's head.
pub async fn append(db: &mut Db, events: &[Event], head: &ChainHead) -> Result<()> {
    append_query(append_sql("true"), events, head).execute(db).await?;
    Ok(())
}

/// Appends in one statement, which needs no transaction. Writes nothing and returns false if the head is
/// not `expected`, or if a webhook subscribes to one of the events.
pub async fn try_append(
    db: &mut Db,
    events: &[Event],
    expected: &ChainHead,
    head: &ChainHead,
) -> Result<bool> {
    let condition = "seq = $17 AND link = $18 AND NOT EXISTS (
        SELECT FROM webhooks WHERE account_id = $19 AND (issuer_id IS NULL OR issuer_id = $1)
        AND status <> 'disabled' AND events && $8)";
    let query =
        append_query(append_sql(condition), events, head).bind(expected.seq).bind(&expected.link);
    Ok(query.bind(events[0].account_id).execute(db).await?.rows_affected() > 0)
}

fn append_query<'q>(
    sql: String,
    events: &[Event],
    head: &ChainHead,
) -> Query<'q, Postgres, PgArguments> {
    sqlx::query(AssertSqlSafe(sql))
        .bind(events[0].chain_id())
        .bind(head.seq)
        .bind(&head.link)
        .bind(array_of(events, |event| event.id))
        .bind(array_of(events, |event| event.account_id))
        .bind(array_of(events, |event| event.issuer_id))
        .bind(array_of(events, |event| event.seq))
        .bind(array_of(events, |event| &*event.kind))
        .bind(array_of(events, |event| event.at))
        .bind(array_of(events, |event| event.request_id.as_deref()))
        .bind(array_of(events, |event| event.agent_id))
        .bind(array_of(events, |event| event.user_id))
        .bind(array_of(events, |event| &*event.actor))
        .bind(array_of(events, |event| &*event.subject))
        .bind(array_of(events, |event| &*event.data))
        .bind(array_of(events, |event| &*event.mac))
}

pub async fn find(db: &mut Db, account: AccountId, id: EventId) -> Result<Option<Event>> {
    let query = sqlx::query(AssertSqlSafe(format!("{SELECT} WHERE account_id = $1 AND id = $2")));
    Ok(query.bind(account).bind(id).try_map(read_event).fetch_optional(db).await?)
}

#[derive(Debug, Clone)]
pub struct EventFilter {
    pub account: AccountId,
    pub issuer: Option<IssuerId>,
    /// Also matches the exchanges of tokens that passed through this agent.
    pub agent: Option<AgentId>,
    pub user: Option<UserId>,
    pub kinds: Option<Vec<String>>,
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
}

impl EventFilter {
    pub fn for_tenant(account: AccountId, issuer: Option<IssuerId>) -> Self {
        Self { account, issuer, agent: None, user: None, kinds: None, after: None, before: None }
    }

    /// `by_agent` is the condition for the agent, with `?` for its id.
    fn conditions(&self, select: &str, by_agent: &str) -> Conditions {
        let mut query = Conditions(QueryBuilder::new(format!("{select} WHERE true")));
        query
            .and("account_id = ?", Some(self.account))
            .and("issuer_id = ?", self.issuer)
            .and(by_agent, self.agent)
            .and("user_id = ?", self.user)
            .and("at >= ?", self.after)
            .and("at < ?", self.before);
        match self.kinds.as_deref() {
            // Only equality lets Postgres read the index in order.
            Some([kind]) => query.and("type = ?", Some(kind)),
            kinds => query.and("type = ANY (?)", kinds),
        };
        query
    }
}

pub async fn list(
    db: &mut Db,
    filter: &EventFilter,
    page: PageRequest<(Timestamp, EventId)>,
) -> Result<Page<Event>> {
    let own = filter.conditions("SELECT at, id FROM events", "agent_id = ?");
    let mut keys = newest_keys(db, own, page).await?;
    if filter.agent.is_some() {
        keys.extend(newest_keys(db, filter.conditions(EXCHANGES, "actor_id = ?"), page).await?);
        keys.sort_by_key(|&key| Reverse(key));
        keys.truncate(page.limit as usize + 1);
    }
    let ids = array_of(&keys, |&(_, id)| id);
    let fitting = rows_that_fit(db, ("events", "account_id", SIZE), filter.account, &ids).await?;
    let Page { items, next_cursor } = Page::from_items(keys, page.limit.min(fitting), |&key| key);
    Ok(Page { items: find_many(db, &ids[..items.len()]).await?, next_cursor })
}

async fn newest_keys(
    db: &mut Db,
    Conditions(mut query): Conditions,
    page: PageRequest<(Timestamp, EventId)>,
) -> Result<Vec<(Timestamp, EventId)>> {
    if let Some((at, id)) = page.after {
        query.push(" AND (at, id) < (").push_bind(at).push(", ").push_bind(id).push(")");
    }
    query.push(" ORDER BY at DESC, id DESC LIMIT ").push_bind(page.limit + 1);
    Ok(query.build_query_as().persistent(false).fetch_all(db).await?)
}

/// Loads events by id, newest first. This does not filter by tenant, so the ids must come from a
/// query that did.
pub(in crate::store) async fn find_many(db: &mut Db, ids: &[EventId]) -> Result<Vec<Event>> {
    let sql = format!("{SELECT} WHERE id = ANY ($1) ORDER BY at DESC, id DESC");
    Ok(sqlx::query(AssertSqlSafe(sql)).bind(ids).try_map(read_event).fetch_all(db).await?)
}

/// Returns the size in bytes of the event's data, or 0 if the event has been pruned.
pub async fn size(db: &mut Db, account: AccountId, id: EventId) -> Result<usize> {
    let sql = format!("SELECT {SIZE} FROM events WHERE account_id = $1 AND id = $2");
    let query = sqlx::query_scalar(AssertSqlSafe(sql)).bind(account).bind(id);
    Ok(query.fetch_optional(db).await?.map_or(0, |bytes: i32| bytes as usize))
}

/// A field by which events can be grouped, or whose distinct values can be counted.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    #[serde(alias = "event_type")]
    Type,
    IssuerId,
    #[serde(alias = "client_id")]
    AgentId,
    UserId,
}

impl Dimension {
    fn sql(this: Option<Self>) -> &'static str {
        match this {
            None => "NULL::text",
            Some(Self::Type) => "type",
            Some(Self::IssuerId) => "subject ->> 'issuer_id'",
            Some(Self::AgentId) => "subject ->> 'agent_id'",
            Some(Self::UserId) => "subject ->> 'user_id'",
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Interval {
    Hour,
    Day,
    Week,
    Month,
}

#[derive(Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct Bucket {
    /// The start of its interval.
    pub timestamp: Option<Timestamp>,
    /// Its value of `group_by`.
    pub key: Option<String>,
    pub count: i64,
    /// The number of distinct values of `count_unique`.
    pub unique: i64,
}

/// The newest `limit` buckets.
pub async fn aggregate(
    db: &mut Db,
    filter: &EventFilter,
    interval: Option<Interval>,
    (group_by, unique): (Option<Dimension>, Option<Dimension>),
    limit: i64,
) -> Result<Vec<Bucket>> {
    let (key, unique) = (Dimension::sql(group_by), Dimension::sql(unique));
    let by_agent =
        "agent_id = ? OR id = ANY (ARRAY(SELECT event_id FROM event_actors WHERE agent_id = ?))";
    let select = format!("WITH chosen AS (SELECT at, {key} AS key, {unique} AS other FROM events");
    let mut query = filter.conditions(&select, by_agent).0;
    query.push(") SELECT date_trunc(").push_bind(interval).push(
        r#", at, 'UTC') AS timestamp, key, count(*), count(DISTINCT other) AS "unique"
           FROM chosen GROUP BY 1, 2 ORDER BY 1 DESC, 3 DESC LIMIT "#,
    );
    Ok(query.push_bind(limit).build_query_as().fetch_all(db).await?)
}

/// An audit chain. Every account and issuer has one from its creation.
#[derive(Debug, sqlx::FromRow)]
pub struct AuditChain {
    pub id: Uuid,
    pub name: String,
    #[sqlx(flatten)]
    pub head: ChainHead,
}

/// Returns the chain of every account and issuer, and any other chain that a head, a checkpoint or
/// an event refers to.
pub async fn chains(db: &mut Db) -> Result<Vec<AuditChain>> {
    let sql = "SELECT id, coalesce(name, id::text) AS name, coalesce(seq, 0) AS seq,
                      coalesce(link, '') AS link
               FROM (SELECT id, 'issuer ' || slug AS name FROM issuers
                     UNION ALL
                     SELECT id, 'account acc_' || replace(id::text, '-', '') FROM accounts) AS owners
               FULL JOIN audit_chains USING (id)
               FULL JOIN (SELECT chain_id AS id FROM events
                          UNION SELECT id FROM audit_checkpoints) AS named USING (id)
               ORDER BY id";
    Ok(sqlx::query_as(sql).fetch_all(db).await?)
}

pub async fn list_in_chain(db: &mut Db, chain: Uuid, after: i64, limit: i64) -> Result<Vec<Event>> {
    let sql = format!("{SELECT} WHERE chain_id = $1 AND seq > $2 ORDER BY seq LIMIT $3");
    let query = sqlx::query(AssertSqlSafe(sql)).bind(chain).bind(after).bind(limit);
    Ok(query.try_map(read_event).fetch_all(db).await?)
}

/// Returns the number of events in a chain, and how many of them have a timestamp in whole
/// milliseconds.
pub async fn count(db: &mut Db, chain: Uuid) -> Result<(i64, i64)> {
    let sql = "SELECT count(*), count(*) FILTER (WHERE at = date_trunc('milliseconds', at))
               FROM events WHERE chain_id = $1";
    Ok(sqlx::query_as(sql).bind(chain).fetch_one(db).await?)
}

/// Makes a new transaction read-only, with one consistent snapshot of the database.
pub async fn use_read_only_snapshot(db: &mut Db) -> Result<()> {
    sqlx::raw_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY").execute(db).await?;
    Ok(())
}

/// Records the last event that was pruned from a chain. It stores that event's MAC and not the link
/// derived from it, because anyone with the link could truncate the chain to this point and forge a
/// matching head.
#[derive(Debug, sqlx::FromRow)]
pub struct Checkpoint {
    pub id: Uuid,
    pub seq: i64,
    pub last_mac: Vec<u8>,
    /// Every pruned event was older than this.
    pub cutoff: Timestamp,
    pub mac: Vec<u8>,
}

pub async fn checkpoint(db: &mut Db, chain: Uuid) -> Result<Option<Checkpoint>> {
    let sql = "SELECT id, seq, last_mac, cutoff, mac FROM audit_checkpoints WHERE id = $1";
    Ok(sqlx::query_as(sql).bind(chain).fetch_optional(db).await?)
}

/// Returns the chains whose first event is older than `cutoff`.
pub async fn chains_older_than(db: &mut Db, cutoff: Timestamp) -> Result<Vec<Uuid>> {
    let sql = "SELECT id FROM audit_chains c
               WHERE (SELECT at FROM events WHERE chain_id = c.id ORDER BY seq LIMIT 1) < $1";
    Ok(sqlx::query_scalar(sql).bind(cutoff).fetch_all(db).await?)
}

/// Takes the chain's pruning lock, or returns false if another node has it. The lock does not block
/// appends.
pub async fn claim_for_pruning(db: &mut Db, chain: Uuid) -> Result<bool> {
    let sql = "SELECT pg_try_advisory_xact_lock(hashtextextended('prune ' || $1::text, 0))";
    Ok(sqlx::query_scalar(sql).bind(chain).fetch_one(db).await?)
}

/// Deletes the events after sequence number `from` up to the checkpoint, and stores the checkpoint.
pub async fn prune(db: &mut Db, from: i64, to: &Checkpoint) -> Result<()> {
    sqlx::query(
        "WITH gone AS (DELETE FROM events WHERE chain_id = $1 AND seq > $6 AND seq <= $2)
         INSERT INTO audit_checkpoints (id, seq, last_mac, cutoff, mac) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (id) DO UPDATE SET (seq, last_mac, cutoff, mac) = ($2, $3, $4, $5)",
    )
    .bind(to.id)
    .bind(to.seq)
    .bind(&to.last_mac)
    .bind(to.cutoff)
    .bind(&to.mac)
    .bind(from)
    .execute(db)
    .await?;
    Ok(())
}

/// Whether the chain has an event at or before `seq`. Verification uses this to find events that
/// the checkpoint says were pruned, since no MAC check covers those.
pub async fn has_event_up_to(db: &mut Db, chain: Uuid, seq: i64) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM events WHERE chain_id = $1 AND seq <= $2)";
    Ok(sqlx::query_scalar(sql).bind(chain).bind(seq).fetch_one(db).await?)
}
