//! Loads all that a node caches about some agents, in one statement.

use std::sync::LazyLock;

use sqlx::Row;
use sqlx::postgres::PgRow;
use uuid::Uuid;

use super::histories::{JOIN_HISTORY, read_history};
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::history::{HISTORY_WINDOW, StoredHistory};
use crate::domain::fleet::trust::UserHistory;
use crate::domain::fleet::verifier::{Verifier, VerifierSpec};
use crate::store::people::users::{read_history as read_owner, select_history};
use crate::store::runtime::record::{Columns, select_by_id};
use crate::store::{Db, Result};

pub struct LoadedAgent {
    pub agent: Agent,
    pub revision: Uuid,
    /// Oldest first.
    pub verifiers: Vec<Verifier>,
    pub history: StoredHistory,
    /// `None` unless the agent has an active owner.
    pub owner: Option<UserHistory>,
}

static SQL: LazyLock<String> = LazyLock::new(|| {
    // Deleted agents are loaded too, because their tokens may still be presented.
    let agent = select_by_id::<Agent>(
        &format!("{}, revision", Agent::column_list()),
        "true",
        "wanted.agent",
    );
    format!(
        "SELECT found.*, summary, later_hours,
                CASE WHEN found.owner_id IS NOT NULL THEN ({}) END AS user_history,
                ARRAY(SELECT (v.id, v.credential, v.created_at, v.name, v.description, v.expires_at)
                      FROM verifiers v WHERE v.issuer_id = wanted.issuer
                      AND v.agent_id BETWEEN wanted.agent AND wanted.agent ORDER BY v.agent_id) AS verifiers
         FROM (SELECT (SELECT $1) AS issuer, unnest((SELECT $2)) AS agent) AS wanted
         CROSS JOIN LATERAL ({agent}) AS found {JOIN_HISTORY}",
        select_history("found.owner_id")
    )
});

/// Returns the agents that exist, in no particular order.
pub async fn load(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[AgentId],
    now: Timestamp,
) -> Result<Vec<LoadedAgent>> {
    let query = sqlx::query(SQL.as_str()).bind(issuer).bind(ids).bind(now - HISTORY_WINDOW);
    Ok(query.try_map(read).fetch_all(db).await?)
}

fn read(row: PgRow) -> sqlx::Result<LoadedAgent> {
    let agent = Agent::read(&row)?;
    let verifier = |(id, credential, created_at, name, description, expires_at)| Verifier {
        id,
        issuer_id: agent.issuer_id,
        agent_id: agent.id,
        credential,
        created_at,
        spec: VerifierSpec { name, description, expires_at },
    };
    let mut verifiers: Vec<_> =
        row.try_get::<Vec<_>, _>("verifiers")?.into_iter().map(verifier).collect();
    verifiers.sort_by_key(|verifier| verifier.id);
    Ok(LoadedAgent {
        agent,
        revision: row.try_get("revision")?,
        verifiers,
        history: read_history(&row)?,
        owner: read_owner(&row)?,
    })
}
