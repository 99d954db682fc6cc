//! Actions on many agents: their records, and reading and writing the agents in batches.

use crate::domain::common::id::{AgentActionId, AgentId, IssuerId};
use crate::domain::common::text::{FreeObject, Note};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::agent_action::AgentAction;
use crate::store::runtime::listing::rows_that_fit;
use crate::store::runtime::record::{array_of, columns, read_all, record, select};
use crate::store::{Db, Listing, Result};

const MAX_BATCH: usize = 1000;

record!(AgentAction, "agent action" in "agent_actions", issuer_id: IssuerId, AgentActionId);
columns!(AgentAction {
    id, issuer_id, action, filter, reason, owner_id, count, skipped, created_by, undone_at;
    timestamps: Timestamps
});

pub fn agents_with_ids(issuer: IssuerId, ids: &[AgentId]) -> Listing<Agent> {
    Listing::for_tenant(issuer).and("id = ANY (?)", Some(ids))
}

/// The agents that the action suspended, and whose status nobody has touched since. If agents stop
/// with their owner, the owner's deletion counts as a later stop.
pub fn agents_suspended_by(action: &AgentAction, stops_with_owner: bool) -> Listing<Agent> {
    Listing::for_tenant(action.issuer_id)
        .and("suspended_by_action = ?", Some(action.id))
        .and_sql(stops_with_owner.then_some("owner_status <> 'deleted'"))
}

/// Keeps an undo from reactivating these agents, because somebody has suspended them again. If an
/// action does so, `repeat` has its filter and reason: the same as the first's make it only a retry.
pub async fn keep_suspended(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[AgentId],
    repeat: Option<(Option<&FreeObject>, Option<&Note>)>,
) -> Result<()> {
    let (filter, reason) = repeat.unwrap_or_default();
    sqlx::query(
        "UPDATE agents SET suspended_by_action = NULL
         WHERE issuer_id = $1 AND id = ANY ($2) AND suspended_by_action IS NOT NULL
           AND suspended_by_action NOT IN (
               SELECT id FROM agent_actions
               WHERE issuer_id = $1 AND $3 AND (filter, reason) IS NOT DISTINCT FROM ($4, $5)
                 AND (filter IS NOT NULL OR count + skipped = cardinality($2)))",
    )
    .persistent(false)
    .bind(issuer)
    .bind(ids)
    .bind(repeat.is_some())
    .bind(filter)
    .bind(reason)
    .execute(db)
    .await?;
    Ok(())
}

/// Loads as many of the first `ids` as fit in a page of memory, and removes them from `ids`.
pub async fn load_batch(db: &mut Db, issuer: IssuerId, ids: &mut &[AgentId]) -> Result<Vec<Agent>> {
    let candidates = &ids[..ids.len().min(MAX_BATCH)];
    let table = ("agents", "issuer_id", "octet_length(it::text)");
    let batch;
    (batch, *ids) = ids.split_at(rows_that_fit(db, table, issuer, candidates).await? as usize);
    let query = sqlx::query(select::<Agent>("AND id = ANY ($2) ORDER BY id")).persistent(false);
    read_all(&query.bind(issuer).bind(batch).fetch_all(db).await?)
}

/// Writes the columns that an action can change. `suspension` is the action, if it suspends them.
pub async fn save_batch(
    db: &mut Db,
    issuer: IssuerId,
    agents: &[Agent],
    suspension: Option<AgentActionId>,
) -> Result<()> {
    sqlx::query(
        "UPDATE agents SET status = new.status, status_at = new.status_at,
             status_reason = new.reason, status_by = new.author, token_epoch = new.epoch,
             reviewed_at = new.reviewed_at, owner_id = new.owner, updated_at = new.updated_at,
             suspended_by_action = coalesce($2, suspended_by_action),
             suspended_with_owner = new.with_owner
         FROM unnest($3, $4, $5, $6, $7, $8, $9, $10, $11, $12) AS new (
             id, status, status_at, reason, author, epoch, reviewed_at, owner, updated_at, with_owner)
         WHERE issuer_id = $1 AND agents.id = ANY ($3) AND agents.id = new.id",
    )
    .persistent(false)
    .bind(issuer)
    .bind(suspension)
    .bind(array_of(agents, |it| it.id))
    .bind(array_of(agents, |it| it.state.status))
    .bind(array_of(agents, |it| it.state.status_at))
    .bind(array_of(agents, |it| it.state.status_reason.as_deref()))
    .bind(array_of(agents, |it| it.state.status_by.as_deref()))
    .bind(array_of(agents, |it| it.token_epoch))
    .bind(array_of(agents, |it| it.reviewed_at))
    .bind(array_of(agents, |it| it.spec.owner_id))
    .bind(array_of(agents, |it| it.timestamps.updated_at))
    .bind(array_of(agents, |it| it.suspended_with_owner))
    .execute(db)
    .await?;
    Ok(())
}
