//! Changes many agents in one transaction, and undoes a suspension of many.

use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::effective_status;
use crate::crypto::random;
use crate::domain::Invalid;
use crate::domain::common::id::{AgentActionId, AgentId, UserId};
use crate::domain::common::text::{FreeObject, Note};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::{Agent, AgentStatus};
use crate::domain::fleet::agent_action::{ActionKind, AgentAction, AgentChange, count_agents};
use crate::domain::fleet::role::RoleId;
use crate::domain::gate::status::EffectiveStatus;
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::service::audit::audited_tx::update_data;
use crate::service::{Audited, AuditedTx, Error, IssuerAdmin, Result};
use crate::store;
use crate::store::fleet::agent_actions;
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::record;

/// Keeps an action well within a request's time limit.
pub const MAX_AGENTS: usize = 25_000;

pub enum Selection {
    Ids(Vec<AgentId>),
    Filter(Box<AgentFilter>),
}

#[derive(Serialize, ToSchema)]
pub struct ActionResult {
    /// Null in a dry run.
    pub id: Option<AgentActionId>,
    pub action: ActionKind,
    /// How many agents were changed or, in a dry run, would be.
    pub count: i64,
    /// How many were left out, because they are already in that state or cannot be put into it.
    pub skipped: i64,
    pub dry_run: bool,
}

pub async fn run(
    admin: &IssuerAdmin,
    change: &AgentChange,
    selection: &Selection,
    dry_run: bool,
) -> Result<ActionResult> {
    let mut tx = admin.begin_write_without_reauth(Area::Agents).await?;
    if !change.action.is_stop() && !dry_run {
        admin.require_recent_sign_in()?;
    }
    validate(admin, &mut tx, change, dry_run).await?;
    let ids = select(admin, &mut tx, selection, !dry_run).await?;
    let filter = match selection {
        Selection::Ids(_) => None,
        Selection::Filter(filter) => Some(&**filter),
    };
    let pass = Pass {
        id: (!dry_run).then(random::id),
        change,
        effective_status: filter.and_then(|it| it.effective_status),
        // A block is never lifted by a filter that merely happens to match a blocked agent.
        lifts_blocks: filter.is_none_or(|it| {
            it.status == Some(AgentStatus::Blocked)
                || it.effective_status == Some(EffectiveStatus::Blocked)
        }),
    };
    let filter = filter.map(set_fields).transpose()?;
    if change.action == ActionKind::Suspend && !dry_run {
        let repeat = Some((filter.as_ref(), change.reason.as_ref()));
        agent_actions::keep_suspended(tx.db(), admin.issuer(), &ids, repeat).await?;
    }
    let (count, skipped) = pass.run(admin, &mut tx, &ids).await?;
    if change.at_most.is_some_and(|confirmed| count > confirmed) {
        return Err(Error::Conflict(format!(
            "{} match by now, so nothing was changed",
            count_agents(count)
        )));
    }
    if let Some(id) = pass.id {
        let action = AgentAction {
            id,
            issuer_id: admin.issuer(),
            action: change.action,
            filter,
            reason: change.reason.clone(),
            owner_id: change.owner_id,
            count,
            skipped,
            created_by: tx.audit_context.actor.label(),
            undone_at: None,
            timestamps: Timestamps::new(tx.now),
        };
        match count {
            0 => record::insert(tx.db(), &action).await?,
            _ => tx.create(&action).await?,
        }
        tx.commit().await?;
    }
    Ok(ActionResult { id: pass.id, action: change.action, count, skipped, dry_run })
}

/// Reactivates the agents that the action suspended, unless somebody has stopped them again since.
pub async fn undo(
    admin: &IssuerAdmin,
    id: AgentActionId,
    reason: Option<Note>,
) -> Result<ActionResult> {
    let mut tx = admin.begin_write(Area::Agents).await?;
    let mut action = tx.edit::<AgentAction>(admin.issuer(), id).await?;
    if action.action != ActionKind::Suspend {
        return Err(Error::Conflict(format!("only suspend can be undone, not {}", action.action)));
    }
    let stops_with_owner = admin.tenant.settings().stop_agents_with_owner;
    let suspended = agent_actions::agents_suspended_by(&action, stops_with_owner);
    let ids = suspended.ids(tx.db(), MAX_AGENTS, true).await?;
    let change =
        &AgentChange { action: ActionKind::Reactivate, reason, owner_id: None, at_most: None };
    let pass = Pass { id: Some(id), change, effective_status: None, lifts_blocks: false };
    let (count, _) = pass.run(admin, &mut tx, &ids).await?;
    let skipped = action.count - count;
    if action.undone_at.is_none() {
        action.undone_at = Some(tx.now);
        action.timestamps.touch(tx.now);
        record::update(tx.db(), &*action).await?;
    }
    if count > 0 {
        let data = json!({"id": id, "count": count, "skipped": skipped, "reason": change.reason});
        tx.record_event(AgentAction::UPDATED, action.subject(), data);
    }
    tx.commit().await?;
    Ok(ActionResult { id: Some(id), action: change.action, count, skipped, dry_run: false })
}

async fn validate(
    admin: &IssuerAdmin,
    tx: &mut AuditedTx<'_>,
    change: &AgentChange,
    dry_run: bool,
) -> Result<()> {
    match (change.action, change.owner_id) {
        (ActionKind::SetOwner, None) if !dry_run => Err(Invalid::required("owner_id").into()),
        // The lock keeps the user from being deleted before their new agents are visible.
        (ActionKind::SetOwner, Some(owner)) => record::lock::<User>(tx.db(), admin.issuer(), owner)
            .await?
            .map(drop)
            .ok_or_else(|| Error::invalid("owner_id", "is not a user of this issuer")),
        (_, Some(_)) => Err(Error::invalid("owner_id", "is only for set_owner")),
        (_, None) => Ok(()),
    }
}

async fn select(
    admin: &IssuerAdmin,
    tx: &mut AuditedTx<'_>,
    selection: &Selection,
    lock: bool,
) -> Result<Vec<AgentId>> {
    let (field, listing) = match selection {
        Selection::Ids(ids) if ids.is_empty() => {
            return Err(Error::invalid("ids", "must not be empty"));
        }
        Selection::Ids(ids) => ("ids", agent_actions::agents_with_ids(admin.issuer(), ids)),
        Selection::Filter(filter) => {
            check_filter(filter)?;
            check_names(admin, tx, filter).await?;
            ("filter", store::fleet::agents::list(admin.issuer(), filter, tx.now))
        }
    };
    let found = listing.ids(tx.db(), MAX_AGENTS + 1, lock).await?;
    if found.len() > MAX_AGENTS {
        let message = format!("selects more than {MAX_AGENTS} agents; act on them in parts");
        return Err(Error::invalid(field, message));
    }
    if let Selection::Ids(ids) = selection
        && let Some(index) = ids.iter().position(|id| found.binary_search(id).is_err())
    {
        let message = format!("is not an agent of this issuer: {}", ids[index]);
        return Err(Error::invalid(&format!("ids[{index}]"), message));
    }
    Ok(found)
}

/// Refuses a filter that would select far more than was meant, as when a script's variable is unset.
fn check_filter(filter: &AgentFilter) -> Result<()> {
    let fields = set_fields(filter)?.parse();
    if fields.is_empty() {
        return Err(Error::invalid("filter", "must not be empty"));
    }
    match fields.iter().find(|(_, value)| value.as_str().is_some_and(|it| it.trim().is_empty())) {
        Some((name, _)) => Err(Error::invalid(&format!("filter.{name}"), "must not be empty")),
        None => Ok(()),
    }
}

/// Refuses a mistyped owner or role, which would otherwise look like a success with no agents.
async fn check_names(
    admin: &IssuerAdmin,
    tx: &mut AuditedTx<'_>,
    filter: &AgentFilter,
) -> Result<()> {
    let is_role = |text: &str| {
        admin
            .tenant
            .roles
            .iter()
            .any(|role| *role.spec.name == *text || Some(role.id) == RoleId::parse(text))
    };
    if filter.role.as_deref().is_some_and(|role| !is_role(role)) {
        return Err(Error::invalid("filter.role", "is not a role of this issuer"));
    }
    if let Some(name) = filter.owner.as_deref().filter(|owner| UserId::parse(owner).is_none())
        && store::people::users::find_by_username(tx.db(), admin.issuer(), name).await?.is_none()
    {
        return Err(Error::invalid("filter.owner", "is not a user of this issuer"));
    }
    Ok(())
}

/// The filter without the fields that are not set.
pub fn set_fields(filter: &AgentFilter) -> Result<FreeObject> {
    let mut fields = json!(filter);
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    serde_json::from_value(fields).map_err(|error| Error::invalid("filter", error.to_string()))
}

/// One pass over the selected agents, a batch at a time.
struct Pass<'a> {
    /// `None` in a dry run, which only counts.
    id: Option<AgentActionId>,
    change: &'a AgentChange,
    /// SQL can only narrow a list down by this filter, so each agent is checked here.
    effective_status: Option<EffectiveStatus>,
    lifts_blocks: bool,
}

impl Pass<'_> {
    /// Returns how many agents were changed, and how many skipped.
    async fn run(
        &self,
        admin: &IssuerAdmin,
        tx: &mut AuditedTx<'_>,
        ids: &[AgentId],
    ) -> Result<(i64, i64)> {
        let (mut count, mut skipped, mut rest) = (0, 0, ids);
        // Authorizations must be locked before the audit chain, and so before any batch is saved.
        if self.change.action == ActionKind::RevokeTokens && self.id.is_some() {
            let mut matching = Vec::new();
            while !rest.is_empty() {
                matching
                    .extend(self.next_batch(admin, tx, &mut rest).await?.iter().map(|it| it.id));
            }
            store::oauth::applications::revoke_for_agents(tx.db(), admin.issuer(), &matching)
                .await?;
            rest = ids;
        }
        while !rest.is_empty() {
            let mut batch = self.next_batch(admin, tx, &mut rest).await?;
            let matching = batch.len();
            batch.retain(|agent| self.change.applies_to(agent, self.lifts_blocks));
            count += batch.len() as i64;
            skipped += (matching - batch.len()) as i64;
            if let Some(id) = self.id {
                self.save(admin, tx, id, batch).await?;
            }
        }
        Ok((count, skipped))
    }

    async fn next_batch(
        &self,
        admin: &IssuerAdmin,
        tx: &mut AuditedTx<'_>,
        ids: &mut &[AgentId],
    ) -> Result<Vec<Agent>> {
        let agents = agent_actions::load_batch(tx.db(), admin.issuer(), ids).await?;
        let (Some(wanted), now) = (self.effective_status, tx.now) else { return Ok(agents) };
        let states =
            effective_status::load_all(tx.db(), &admin.tenant.issuer, &agents, now).await?;
        let matching =
            agents.into_iter().zip(states).filter(|(_, (state, _))| state.status == wanted);
        Ok(matching.map(|(agent, _)| agent).collect())
    }

    async fn save(
        &self,
        admin: &IssuerAdmin,
        tx: &mut AuditedTx<'_>,
        id: AgentActionId,
        mut agents: Vec<Agent>,
    ) -> Result<()> {
        let AgentChange { action, reason, .. } = self.change;
        for agent in &mut agents {
            let before = agent.clone();
            self.change.apply(agent, &tx.audit_context.actor.id, tx.now);
            let mut data = update_data(&before, agent);
            if let Some(reason) = reason {
                data["reason"] = json!(reason);
            }
            tx.record_update(action.event(), agent.subject().with_id("agent_action_id", id), data);
        }
        let suspension = (*action == ActionKind::Suspend).then_some(id);
        agent_actions::save_batch(tx.db(), admin.issuer(), &agents, suspension).await?;
        tx.write_events_if_large().await
    }
}
