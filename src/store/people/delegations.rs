//! Delegations.

use serde::Deserialize;
use sqlx::Row;
use utoipa::IntoParams;

use crate::domain::Timestamp;
use crate::domain::agent_auth::session::AgentSession;
use crate::domain::common::id::{AgentId, DelegationId, IssuerId, UserId};
use crate::domain::common::time::Timestamps;
use crate::domain::people::delegation::{Delegation, DelegationStatus};
use crate::domain::people::user::User;
use crate::store::runtime::record::{Columns, array_of, columns, read_all, record, select};
use crate::store::{Db, Listing, Result};

record!(Delegation, "delegation" in "delegations", issuer_id: IssuerId, DelegationId);
columns!(Delegation {
    id, issuer_id, user_id, agent_id, parent_id, basis, scopes, status, bars_agent, expires_at;
    timestamps: Timestamps
});

#[derive(Debug, Default, Deserialize, IntoParams)]
pub struct DelegationFilter {
    #[serde(alias = "agent")]
    #[param(inline)]
    pub agent_id: Option<AgentId>,
    #[serde(alias = "user")]
    #[param(inline)]
    pub user_id: Option<UserId>,
    #[param(inline)]
    pub status: Option<DelegationStatus>,
    /// Whether it was sub-delegated by another agent.
    pub chained: Option<bool>,
    /// Only those that had not ended before this time.
    #[param(inline)]
    pub after: Option<Timestamp>,
    /// Only those that were given before this time.
    #[param(inline)]
    pub before: Option<Timestamp>,
}

pub fn list(issuer: IssuerId, filter: &DelegationFilter, now: Timestamp) -> Listing<Delegation> {
    let listing = Listing::for_tenant(issuer)
        .and("agent_id = ?", filter.agent_id)
        .and("user_id = ?", filter.user_id)
        .and("expires_at >= ? AND (status = 'active' OR updated_at >= ?)", filter.after)
        .and("created_at < ?", filter.before)
        .and("? = (parent_id IS NOT NULL)", filter.chained);
    match filter.status {
        Some(DelegationStatus::Active) => {
            listing.and("status = 'active' AND expires_at > ?", Some(now))
        }
        Some(DelegationStatus::Expired) => {
            listing.and("status = 'active' AND expires_at <= ?", Some(now))
        }
        status => listing.and("status = ?", status),
    }
}

/// Like [`list`], for the Agent Auth agents that act for users. See [`AgentSession::as_delegation`].
pub fn list_agent_sessions(
    issuer: IssuerId,
    filter: &DelegationFilter,
    now: Timestamp,
) -> Listing<AgentSession> {
    const OF_AGENT: &str =
        "FROM agents a WHERE (a.issuer_id, a.id) = (tenures.issuer_id, tenures.id)";
    const EXPIRY: &str = "least(idle_until, active_until, ends_at)";
    let is_revoked = format!("(SELECT status {OF_AGENT}) IN ('rejected', 'revoked', 'claimed')");
    let listing = Listing::for_tenant(issuer)
        .and_sql(Some("user_id IS NOT NULL AND mode = 'delegated'"))
        .and_sql(Some(&format!("(SELECT status {OF_AGENT}) <> 'deleted'")))
        .and("id = ?", filter.agent_id)
        .and("user_id = ?", filter.user_id)
        .and(
            &format!("{EXPIRY} >= ? AND (NOT {is_revoked} OR (SELECT status_at {OF_AGENT}) >= ?)"),
            filter.after,
        )
        .and(&format!("(SELECT created_at {OF_AGENT}) < ?"), filter.before)
        .and("NOT ?", filter.chained);
    match filter.status {
        None => listing,
        Some(DelegationStatus::Active) => {
            listing.and(&format!("{EXPIRY} > ? AND NOT {is_revoked}"), Some(now))
        }
        Some(DelegationStatus::Expired) => {
            listing.and(&format!("{EXPIRY} <= ? AND NOT {is_revoked}"), Some(now))
        }
        Some(DelegationStatus::Revoked) => listing.and_sql(Some(&is_revoked)),
    }
}

/// Matches the user's delegations that still have an effect: active ones, and those that bar an
/// agent.
const IN_FORCE: &str = "user_id = $2 AND (bars_agent OR (status = 'active' AND expires_at > $3))";

/// Returns the user's delegations in force to one agent, or to all if `agent` is `None`.
pub async fn list_in_force(
    db: &mut Db,
    user: &User,
    agent: Option<AgentId>,
    now: Timestamp,
) -> Result<Vec<Delegation>> {
    let rest = format!("AND {IN_FORCE} AND ($4 IS NULL OR agent_id = $4) ORDER BY id");
    let query = sqlx::query(select::<Delegation>(rest)).bind(user.issuer_id).bind(user.id);
    read_all(&query.bind(now).bind(agent).fetch_all(db).await?)
}

/// Returns the delegations in force for each pair of a user and an agent, in the pairs' order.
pub async fn list_in_force_for_each(
    db: &mut Db,
    issuer: IssuerId,
    pairs: &[(UserId, AgentId)],
    now: Timestamp,
) -> Result<Vec<Vec<Delegation>>> {
    // The range and its order rule out the index by agent, which has all of that agent's users.
    let sql = format!(
        "SELECT place, found.*
         FROM unnest((SELECT $2), (SELECT $4)) WITH ORDINALITY AS wanted (person, agent, place),
         LATERAL (SELECT {} FROM delegations
                  WHERE issuer_id = (SELECT $1) AND user_id BETWEEN person AND person AND agent_id = agent
                    AND (bars_agent OR (status = 'active' AND expires_at > (SELECT $3)))
                  ORDER BY user_id OFFSET 0) AS found",
        Delegation::column_list()
    );
    let query = sqlx::query(sqlx::AssertSqlSafe(sql)).bind(issuer).bind(array_of(pairs, |it| it.0));
    let mut found = vec![Vec::new(); pairs.len()];
    for row in query.bind(now).bind(array_of(pairs, |it| it.1)).fetch_all(db).await? {
        found[row.try_get::<i64, _>("place")? as usize - 1].push(Delegation::read(&row)?);
    }
    found.iter_mut().for_each(|own| own.sort_by_key(|delegation| delegation.id));
    Ok(found)
}

pub async fn count_in_force(db: &mut Db, user: &User, now: Timestamp) -> Result<i64> {
    let sql = format!("SELECT count(*) FROM delegations WHERE issuer_id = $1 AND {IN_FORCE}");
    let query = sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).bind(user.issuer_id).bind(user.id);
    Ok(query.bind(now).fetch_one(db).await?)
}

/// Returns the delegations to revoke with `target`: `target` itself, the user's active delegations
/// to `agent`, and their active descendants. Descendants of an expired delegation are included.
pub async fn list_to_revoke(
    db: &mut Db,
    target: &Delegation,
    agent: Option<AgentId>,
    now: Timestamp,
) -> Result<Vec<Delegation>> {
    let rest = "AND user_id = $2 AND status = 'active' AND (id = $3 OR expires_at > $5) AND id IN (
                    WITH RECURSIVE below AS (
                        SELECT id FROM delegations
                        WHERE issuer_id = $1 AND user_id = $2 AND (id = $3 OR agent_id = $4)
                        UNION SELECT d.id FROM delegations d JOIN below
                        ON d.issuer_id = $1 AND d.user_id = $2 AND d.parent_id = below.id)
                    SELECT id FROM below)
                ORDER BY id";
    let query = sqlx::query(select::<Delegation>(rest)).bind(target.issuer_id).bind(target.user_id);
    read_all(&query.bind(target.id).bind(agent).bind(now).fetch_all(db).await?)
}

/// Revokes the agent's delegations and all their descendants.
pub async fn revoke_for_agent(
    db: &mut Db,
    issuer: IssuerId,
    agent: AgentId,
    now: Timestamp,
) -> Result<()> {
    let sql = "WITH RECURSIVE below AS (
                   SELECT id, user_id FROM delegations WHERE issuer_id = $1 AND agent_id = $2
                   UNION SELECT d.id, d.user_id FROM delegations d JOIN below
                   ON d.issuer_id = $1 AND d.user_id = below.user_id AND d.parent_id = below.id)
               UPDATE delegations SET status = 'revoked', bars_agent = bars_agent AND agent_id <> $2,
                   updated_at = CASE status WHEN 'active' THEN greatest(updated_at, $3) ELSE updated_at END
               WHERE issuer_id = $1 AND id IN (SELECT id FROM below)";
    sqlx::query(sql).bind(issuer).bind(agent).bind(now).execute(db).await?;
    Ok(())
}
