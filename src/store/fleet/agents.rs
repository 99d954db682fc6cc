//! Agents.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use time::Duration;
use utoipa::{IntoParams, ToSchema};

use super::histories::AgentKey;
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, HostId, IssuerId, UserId};
use crate::domain::common::state::State;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::{Agent, AgentSpec, AgentStatus, Policy, Provenance};
use crate::domain::fleet::lifecycle::{DORMANT_AFTER, Lifecycle, REVIEW_INTERVAL};
use crate::domain::fleet::role::RoleId;
use crate::domain::gate::status::EffectiveStatus;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::user::normalize_name;
use crate::store::runtime::listing::contains_pattern;
use crate::store::runtime::record::{columns, read_optional, record, select};
use crate::store::{Db, Listing, Result};

/// SQL for the size in bytes of the related rows that a list loads with the agent `it`.
const RELATED_ROWS_SIZE: &str = "(SELECT coalesce(sum(octet_length(part)), 0) FROM (
    SELECT v::text FROM verifiers v WHERE v.issuer_id = it.issuer_id AND v.agent_id = it.id
    UNION ALL SELECT u::text FROM users u WHERE u.issuer_id = it.issuer_id AND u.id = it.owner_id
    UNION ALL SELECT t::text FROM tenures t WHERE t.issuer_id = it.issuer_id AND t.id = it.id
) AS parts (part))";

record!(Agent, "agent" in "agents", issuer_id: IssuerId, AgentId, "status <> 'deleted'", RELATED_ROWS_SIZE);
columns!(Agent {
    id, issuer_id, origin, client_url, sponsor, reviewed_at, token_epoch, owner_status, suspended_with_owner;
    spec: AgentSpec, state: State<AgentStatus>, timestamps: Timestamps
});
columns!(AgentSpec {
    name, description, model, provider, version, scopes, role_id, grant_types, address,
    token_lifetime, owner_id, expires_at, emoji_id, metadata, require_consent, redirect_uris, public_client, claims; policy: Policy
} => folded_address = |spec: &AgentSpec| spec.address.as_deref().map(normalize_name));
columns!(Policy {
    enabled,
    max_token_ttl_seconds,
    scope_ceiling,
    allowed_audiences,
    min_trust_score,
    requests_per_minute,
    require_dpop
});

#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams, ToSchema)]
pub struct AgentFilter {
    /// Part of the name or address, or a whole id or emoji id.
    pub q: Option<String>,
    #[param(inline)]
    pub status: Option<AgentStatus>,
    /// What the agent's status amounts to now, given its kill switch, expiry, host and user.
    #[param(inline)]
    pub effective_status: Option<EffectiveStatus>,
    #[param(inline)]
    pub lifecycle: Option<Lifecycle>,
    pub needs_review: Option<bool>,
    /// Like `needs_review`, but an agent's first 90 days count as reviewed.
    pub review_due: Option<bool>,
    /// False for agents that are stopped by their kill switch.
    pub enabled: Option<bool>,
    #[param(inline)]
    pub origin: Option<Provenance>,
    /// Whether it is a long-lived agent that a person created or approved, unlike an MCP client or
    /// an Agent Auth agent.
    pub lasting: Option<bool>,
    pub model: Option<String>,
    pub provider: Option<String>,
    pub has_verifiers: Option<bool>,
    #[param(inline)]
    pub grant_type: Option<Grant>,
    /// Its owner's username or id.
    pub owner: Option<String>,
    #[param(inline)]
    pub owner_id: Option<UserId>,
    /// Whether its owner is not active, or was deleted.
    pub owner_stopped: Option<bool>,
    /// Its role's name or id.
    pub role: Option<String>,
    #[param(inline)]
    pub role_id: Option<RoleId>,
    #[param(inline)]
    pub host_id: Option<HostId>,
}

/// Must match the partial index's predicate exactly, so that Postgres uses the index.
const LONG_LIVED: &str = "origin IN ('managed', 'aid')";

pub fn list(issuer: IssuerId, filter: &AgentFilter, now: Timestamp) -> Listing<Agent> {
    let id = filter.q.as_deref().and_then(AgentId::parse);
    let text = filter.q.as_deref().filter(|_| id.is_none());
    let owner_id = filter.owner.as_deref().and_then(UserId::parse);
    let username = filter.owner.as_deref().filter(|_| owner_id.is_none()).map(normalize_name);
    let reviewed = |wanted| (filter.needs_review == Some(wanted)).then_some(now - REVIEW_INTERVAL);
    let listing = Listing::for_tenant(issuer)
        .and("id = ?", id)
        .and(&name_matches(text), contains_pattern(text))
        .and("status = ?", filter.status)
        .and(
            &may_have_effective_status(filter.effective_status),
            filter.effective_status.map(|_| now),
        )
        .and("origin = ?", filter.origin)
        .and_sql(
            filter.lasting.map(|lasting| {
                if lasting { LONG_LIVED } else { "origin NOT IN ('managed', 'aid')" }
            }),
        )
        .and("enabled = ?", filter.enabled)
        .and("model = ?", filter.model.as_deref())
        .and("provider = ?", filter.provider.as_deref())
        .and("? = ANY (grant_types)", filter.grant_type)
        .and("owner_id = ?", filter.owner_id)
        .and("owner_id = ?", owner_id)
        .and(
            "(issuer_id, owner_id) IN (SELECT issuer_id, id FROM users WHERE folded_username = ?)",
            username,
        )
        .and_sql(filter.owner_stopped.map(|is_stopped| {
            if is_stopped { "owner_status <> 'active'" } else { "owner_status = 'active'" }
        }))
        .and("role_id = ?", filter.role_id)
        .and(
            "(issuer_id, role_id) IN (SELECT issuer_id, id FROM roles WHERE ? IN (name, id::text))",
            filter.role.as_deref(),
        )
        .and(
            "(issuer_id, id) IN (SELECT issuer_id, id FROM tenures WHERE host_id = ?)",
            filter.host_id,
        )
        .and("origin <> 'agent_auth' AND (reviewed_at IS NULL OR reviewed_at < ?)", reviewed(true))
        .and("origin = 'agent_auth' OR reviewed_at >= ?", reviewed(false))
        .and(
            &format!(
                "{} (origin <> 'agent_auth' AND coalesce(reviewed_at, created_at) < ?)",
                if filter.review_due == Some(false) { "NOT" } else { "" }
            ),
            filter.review_due.map(|_| now - REVIEW_INTERVAL),
        )
        .and(
            "? = EXISTS (SELECT FROM verifiers v
                         WHERE v.issuer_id = agents.issuer_id AND v.agent_id = agents.id)",
            filter.has_verifiers,
        );
    match filter.lifecycle {
        Some(lifecycle) => filter_by_lifecycle(listing, lifecycle, now),
        None => listing,
    }
}

/// An emoji id has no letters, so a search with a letter needs only what `agents_for_search` holds.
fn name_matches(text: Option<&str>) -> String {
    // The same as `ILIKE`, but ASCII text is folded in a fraction of the time.
    let [by_name, by_address] = ["name", "address"].map(|column| {
        format!(
            r#"CASE WHEN octet_length({column}) > length({column}) THEN {column} ILIKE ?
                    ELSE lower({column} COLLATE "C") LIKE lower(?) END"#
        )
    });
    let has_letter = text.is_some_and(|text| text.contains(|c: char| c.is_ascii_alphabetic()));
    let by_emoji = if has_letter { "" } else { " OR emoji_id LIKE ?" };
    format!("{by_name} OR {by_address}{by_emoji}")
}

/// A condition that narrows a list to the agents that may have this effective status at the time
/// `?`. It follows [`check_agent`](crate::domain::gate::status::check_agent), but cannot compute a
/// trust score, so the caller must still check each agent.
fn may_have_effective_status(wanted: Option<EffectiveStatus>) -> String {
    let Some(wanted) = wanted else { return String::new() };
    let session = |cases: &str| {
        format!(
            "CASE WHEN origin = 'agent_auth' THEN (
                 SELECT CASE {cases} END FROM tenures t
                 JOIN hosts h ON (h.issuer_id, h.id) = (t.issuer_id, t.host_id)
                 LEFT JOIN users u ON (u.issuer_id, u.id) = (t.issuer_id, t.user_id)
                 WHERE (t.issuer_id, t.id) = (agents.issuer_id, agents.id)) END"
        )
    };
    let ended = session("WHEN h.status = 'revoked' OR t.ends_at <= ? THEN 'revoked'");
    let unusable = session(
        "WHEN h.status <> 'active' THEN 'suspended'
         WHEN least(t.idle_until, t.active_until) <= ? THEN 'expired'
         WHEN t.mode = 'delegated' AND u.status IS DISTINCT FROM 'active' THEN 'suspended'",
    );
    let by_trust = if wanted == EffectiveStatus::Suspended { "suspended" } else { "active" };
    format!(
        "'{wanted}' = coalesce(
             CASE WHEN status IN ('rejected', 'revoked', 'claimed') THEN status END,
             {ended},
             CASE WHEN status <> 'active' THEN status
                  WHEN NOT enabled THEN 'suspended'
                  WHEN expires_at <= ? THEN 'expired' END,
             {unusable},
             CASE WHEN owner_status = 'stopped' THEN (
                 SELECT 'suspended' FROM issuers WHERE id = agents.issuer_id
                 AND added_settings -> 'stop_agents_with_owner' = 'true') END,
             CASE WHEN min_trust_score IS NOT NULL THEN '{by_trust}' END,
             (SELECT CASE status WHEN 'active' THEN 'active' ELSE 'suspended' END
              FROM issuers WHERE id = agents.issuer_id))"
    )
}

/// Filters by lifecycle. This is the SQL equivalent of [`Agent::lifecycle`].
fn filter_by_lifecycle(
    listing: Listing<Agent>,
    lifecycle: Lifecycle,
    now: Timestamp,
) -> Listing<Agent> {
    const UNEXPIRED: &str = "(expires_at IS NULL OR expires_at > ?)";
    const LAST_USE: &str = "coalesce((SELECT last_used_at FROM usage u
        WHERE u.issuer_id = agents.issuer_id AND u.id = agents.id), created_at)";
    let last_use = match lifecycle {
        Lifecycle::Expired => return listing.and("expires_at <= ?", Some(now)),
        Lifecycle::Orphan => {
            return listing.and(&format!("owner_id IS NULL AND {UNEXPIRED}"), Some(now));
        }
        Lifecycle::Dormant => format!("coalesce(known_use_at, created_at) < ? AND {LAST_USE} < ?"),
        Lifecycle::Active => format!("{LAST_USE} >= ?"),
    };
    listing
        .and(&format!("owner_id IS NOT NULL AND {UNEXPIRED}"), Some(now))
        .and(&last_use, Some(now - DORMANT_AFTER))
}

/// Moves `known_use_at` on for the agents that would otherwise soon count as possibly dormant, among
/// the next few after `after`. Returns the last of those, or `None` at the end.
pub async fn note_recent_uses(
    db: &mut Db,
    after: AgentKey,
    now: Timestamp,
) -> Result<Option<AgentKey>> {
    let sql = "WITH step AS (SELECT issuer_id, id, coalesce(known_use_at, created_at) AS known FROM agents
                             WHERE (issuer_id, id) > ($1, $2) ORDER BY 1, 2 LIMIT 2000),
               used AS (SELECT locked.*, last_used_at FROM step,
                        LATERAL (SELECT last_used_at FROM usage WHERE issuer_id = step.issuer_id
                                 AND id = step.id AND last_used_at > known LIMIT 1) AS last_use,
                        LATERAL (SELECT ctid AS place FROM agents WHERE issuer_id = step.issuer_id
                                 AND id = step.id AND last_used_at IS NOT NULL
                                 FOR NO KEY UPDATE SKIP LOCKED) AS locked
                        WHERE known < $3),
               noted AS (UPDATE agents SET known_use_at = last_used_at FROM used WHERE agents.ctid = place)
               SELECT issuer_id, id FROM step ORDER BY 1 DESC, 2 DESC LIMIT 1";
    let query = sqlx::query_as(sql).persistent(false).bind(after.0).bind(after.1);
    Ok(query.bind(now - DORMANT_AFTER + Duration::DAY).fetch_optional(db).await?)
}

pub async fn names(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[AgentId],
) -> Result<HashMap<AgentId, String>> {
    let sql = "SELECT id, name FROM agents WHERE issuer_id = $1 AND id = ANY ($2) AND status <> 'deleted'";
    Ok(sqlx::query_as(sql).bind(issuer).bind(ids).fetch_all(db).await?.into_iter().collect())
}

/// Returns the name and id of each agent that was created through management and has one of these
/// names.
pub async fn find_managed_by_names(
    db: &mut Db,
    issuer: IssuerId,
    names: &[&str],
) -> Result<Vec<(String, AgentId)>> {
    let sql = "SELECT name, id FROM agents WHERE issuer_id = $1 AND name = ANY ($2)
               AND origin = 'managed' AND status <> 'deleted' ORDER BY id";
    Ok(sqlx::query_as(sql).bind(issuer).bind(names).fetch_all(db).await?)
}

pub async fn find_by_client_url(db: &mut Db, issuer: IssuerId, url: &str) -> Result<Option<Agent>> {
    let query = sqlx::query(select::<Agent>("AND client_url = $2"));
    read_optional(query.bind(issuer).bind(url).fetch_optional(db).await?)
}

pub async fn address_is_taken(db: &mut Db, issuer: IssuerId, address: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM agents WHERE issuer_id = $1 AND folded_address = $2
                              AND status IN ('active', 'suspended', 'blocked'))";
    Ok(sqlx::query_scalar(sql).bind(issuer).bind(normalize_name(address)).fetch_one(db).await?)
}

/// Counts the self-registered clients that no user has delegated to.
pub async fn count_unused_self_registered(db: &mut Db, issuer: IssuerId) -> Result<i64> {
    let sql = "SELECT count(*) FROM agents a
               WHERE issuer_id = $1 AND origin = 'self_registered' AND status <> 'deleted'
                 AND NOT EXISTS (SELECT FROM delegations d WHERE d.issuer_id = $1 AND d.agent_id = a.id)";
    Ok(sqlx::query_scalar(sql).bind(issuer).fetch_one(db).await?)
}
