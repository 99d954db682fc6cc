//! Creating, changing, stopping and deleting agents.

use super::{anomalies, verifiers};
use crate::crypto::random;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::common::state::{State, StateChange};
use crate::domain::common::text::Note;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::{Agent, AgentSpec, AgentStatus, Provenance, TransitionSource};
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::fleet::role::Role;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::organization::MemberId;
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::domain::{EventKind, Fields, Invalid};
use crate::service::people::sign_in::SignedInUser;
use crate::service::people::{approvals, emoji, members};
use crate::service::{AuditedTx, Edit, Error, IssuerAdmin, OrNotFound, Result};
use crate::store;
use crate::store::runtime::record;

pub async fn create(admin: &IssuerAdmin, fields: &Fields) -> Result<Agent> {
    let mut tx = admin.begin_write(Area::Agents).await?;
    let mut agent = build(&tx, admin.issuer(), fields.parse()?, Provenance::Managed);
    let state: StateChange<AgentStatus> = fields.parse()?;
    let is_valid_initial_status = |to| {
        to != AgentStatus::Deleted
            && AgentStatus::Active.check_transition(to, TransitionSource::Management).is_ok()
    };
    if !state.status.is_none_or(is_valid_initial_status) {
        return Err(Error::invalid("status", "must be active, suspended, blocked or revoked"));
    }
    agent.state.apply(state, &tx.audit_context.actor.id, tx.now);
    let agent = insert(&mut tx, agent).await?;
    tx.commit().await?;
    Ok(agent)
}

/// Builds a new active agent without storing it. Its sponsor is the transaction's actor.
pub(in crate::service) fn build(
    tx: &AuditedTx<'_>,
    issuer_id: IssuerId,
    spec: AgentSpec,
    origin: Provenance,
) -> Agent {
    Agent {
        id: random::id(),
        issuer_id,
        spec,
        state: State::new(AgentStatus::Active, tx.now),
        origin,
        client_url: None,
        sponsor: tx.audit_context.actor.name.clone(),
        reviewed_at: None,
        token_epoch: 0,
        owner_status: OwnerStatus::Active,
        suspended_with_owner: false,
        timestamps: Timestamps::new(tx.now),
    }
}

pub(in crate::service) async fn insert(tx: &mut AuditedTx<'_>, mut agent: Agent) -> Result<Agent> {
    validate(tx, None, &mut agent).await?;
    tx.create(&agent).await?;
    Ok(agent)
}

pub async fn update(admin: &IssuerAdmin, id: AgentId, fields: &Fields) -> Result<Agent> {
    let mut tx = admin.begin_write_without_reauth(Area::Agents).await?;
    let mut agent = tx.edit::<Agent>(admin.issuer(), id).await?;
    let old = agent.spec.clone();
    agent.spec = fields.merge_patch(&old)?;
    if agent.spec.security_fields_differ_from(&old) {
        admin.require_recent_sign_in()?;
    }
    validate(&mut tx, Some(&old), &mut agent).await?;

    let state: StateChange<AgentStatus> = fields.parse()?;
    // Going from blocked to suspended loosens access, because there are more ways to lift a
    // suspension than a block.
    let unblocks =
        agent.state.status == AgentStatus::Blocked && state.status == Some(AgentStatus::Suspended);
    if state.status == Some(AgentStatus::Active) || unblocks {
        admin.require_recent_sign_in()?;
    }
    if state.status == Some(AgentStatus::Suspended) {
        store::fleet::agent_actions::keep_suspended(tx.db(), agent.issuer_id, &[id], None).await?;
    }
    apply_status_change(&tx, &mut agent, state)?;
    tx.save_and_commit(agent).await
}

/// Validates and applies a status change that an administrator requested.
pub(in crate::service) fn apply_status_change(
    tx: &AuditedTx<'_>,
    agent: &mut Agent,
    state: StateChange<AgentStatus>,
) -> Result<()> {
    let gives_reason = state.status_reason.as_ref().is_some_and(|reason| !reason.trim().is_empty());
    match state.status.filter(|&status| status != agent.state.status) {
        Some(AgentStatus::Suspended) if !gives_reason => {
            return Err(Invalid::required("status_reason").into());
        }
        Some(AgentStatus::Deleted) => {
            return Err(Error::invalid("status", "cannot be set to deleted; use DELETE instead"));
        }
        Some(status) => {
            agent.state.status.check_transition(status, TransitionSource::Management)?
        }
        None => {}
    }
    agent.suspended_with_owner &= state.status.is_none();
    agent.state.apply(state, &tx.audit_context.actor.id, tx.now);
    Ok(())
}

/// Validates the agent's spec and the records that it refers to, reserves its emoji id, and takes
/// note of a new owner. `old` is the previous spec, if the agent already exists.
pub(in crate::service) async fn validate(
    tx: &mut AuditedTx<'_>,
    old: Option<&AgentSpec>,
    agent: &mut Agent,
) -> Result<()> {
    if agent.spec.owner_id != old.and_then(|old| old.owner_id) {
        apply_new_owner(tx, agent).await?;
    }
    let (db, issuer, spec) = (tx.db(), agent.issuer_id, &mut agent.spec);
    let role = match spec.role_id {
        Some(id) => {
            let role = record::find::<Role>(db, issuer, id).await?;
            Some(role.ok_or_else(|| Error::invalid("role_id", "is not a role of this issuer"))?)
        }
        None => None,
    };
    if spec.grant_types.contains(&Grant::AgentIdentity) && spec.address.is_none() {
        return Err(Error::invalid("address", "is required for the AID grant"));
    }
    if spec.grant_types.contains(&Grant::AgentAuth) {
        return Err(Error::invalid(
            "grant_types",
            "cannot list agent_auth; such an agent is registered by its host",
        ));
    }
    // An unchanged ceiling is not validated again, so that an outdated one cannot make a
    // kill-switch update fail.
    let ceiling = &spec.policy.scope_ceiling;
    if matches!(agent.origin, Provenance::Managed | Provenance::Aid)
        && old.is_none_or(|old| old.policy.scope_ceiling != *ceiling)
    {
        let role_has_scope =
            |scope: &str| role.as_ref().is_some_and(|role| role.spec.scopes.contains(scope));
        let excess_scopes =
            ceiling.filtered(|scope| !spec.scopes.contains(scope) && !role_has_scope(scope));
        if !excess_scopes.is_empty() {
            let message = format!("has scopes that the agent does not hold: {excess_scopes}");
            return Err(Error::invalid("policy.scope_ceiling", message));
        }
    }
    emoji::assign(db, issuer, old.and_then(|old| old.emoji_id.as_ref()), &mut spec.emoji_id).await
}

async fn apply_new_owner(tx: &mut AuditedTx<'_>, agent: &mut Agent) -> Result<()> {
    let id = agent.spec.owner_id;
    let owner = record::find_many::<User>(tx.db(), agent.issuer_id, id.as_slice()).await?.pop();
    if id.is_some() && owner.is_none() {
        return Err(Error::invalid("owner_id", "is not a user of this issuer"));
    }
    agent.owner_status = OwnerStatus::of(owner.as_ref());
    agent.lift_suspension_with_owner(&tx.audit_context.actor.id, tx.now);
    Ok(())
}

/// Records that a person has reviewed the agent's purpose, owner and permissions.
pub async fn review(admin: &IssuerAdmin, id: AgentId) -> Result<Agent> {
    let mut tx = admin.begin_write(Area::Agents).await?;
    let mut agent = tx.edit::<Agent>(admin.issuer(), id).await?;
    agent.reviewed_at = Some(tx.now);
    tx.save_as_and_commit(EventKind::AgentReviewed, agent).await
}

/// Permanently revokes every token issued to the agent so far, including refresh tokens. The agent
/// can still obtain new ones.
pub async fn revoke_tokens(admin: &IssuerAdmin, id: AgentId) -> Result<Agent> {
    let mut tx = admin.begin_write_without_reauth(Area::Agents).await?;
    let mut agent = tx.edit::<Agent>(admin.issuer(), id).await?;
    agent.token_epoch += 1;
    store::oauth::applications::revoke_for_agents(tx.db(), agent.issuer_id, &[id]).await?;
    tx.save_as_and_commit(EventKind::AgentTokensRevoked, agent).await
}

/// Lets an owner suspend their own agent, or revoke it if it is an Agent Auth agent. This needs no
/// management permission.
pub async fn stop_as_owner(person: &SignedInUser, id: AgentId) -> Result<()> {
    let mut tx = person.begin_tx().await?;
    let agent = tx.lock::<Agent>(person.tenant.id(), id).await?;
    let mut agent = Edit::new(
        Some(agent).filter(|it| it.spec.owner_id == Some(person.user.id)).or_not_found()?,
    );
    let to = if agent.origin == Provenance::AgentAuth {
        AgentStatus::Revoked
    } else {
        AgentStatus::Suspended
    };
    agent.state.status.check_transition(to, TransitionSource::Protocol)?;
    let state = StateChange::to(to, Some(Note::trusted("Its owner stopped it.")));
    agent.state.apply(state, &tx.audit_context.actor.id, tx.now);
    tx.save_and_commit(agent).await.map(drop)
}

pub async fn delete(admin: &IssuerAdmin, id: AgentId) -> Result<()> {
    let mut tx = admin.begin_write_without_reauth(Area::Agents).await?;
    let agent = tx.edit::<Agent>(admin.issuer(), id).await?;
    // Deleting a client that is identified by a metadata URL can loosen access: it can register
    // again immediately, without its previous restrictions.
    if agent.client_url.is_some() {
        admin.require_recent_sign_in()?;
    }
    soft_delete(&mut tx, agent).await?;
    tx.commit().await
}

/// Soft-deletes the agent. The tombstone keeps no verifier, membership, delegation, role, owner or
/// emoji id.
pub(in crate::service) async fn soft_delete(
    tx: &mut AuditedTx<'_>,
    mut agent: Edit<Agent>,
) -> Result<Agent> {
    let (issuer, id, now) = (agent.issuer_id, agent.id, tx.now);
    for verifier in store::fleet::verifiers::list_for_agents(tx.db(), issuer, &[id]).await? {
        verifiers::delete(tx, &verifier).await?;
    }
    members::remove_from_all_organizations(tx, issuer, MemberId::Agent(id)).await?;
    store::fleet::histories::delete_summaries(tx.db(), &[(issuer, id)]).await?;
    anomalies::resolve_all(tx, &agent).await?;
    approvals::withdraw(tx, issuer, &[id]).await?;
    store::people::delegations::revoke_for_agent(tx.db(), issuer, id, now).await?;
    store::people::emoji_ids::release(tx.db(), issuer, agent.spec.emoji_id.take().as_ref()).await?;
    (agent.spec.role_id, agent.spec.owner_id) = (None, None);
    set_status(tx, &mut agent, AgentStatus::Deleted, TransitionSource::Management)?;
    tx.save_as(EventKind::AgentDeleted, agent).await
}

pub(in crate::service) fn set_status(
    tx: &AuditedTx<'_>,
    agent: &mut Agent,
    to: AgentStatus,
    source: TransitionSource,
) -> Result<()> {
    agent.state.status.check_transition(to, source)?;
    agent.state.apply(StateChange::to(to, None), &tx.audit_context.actor.id, tx.now);
    Ok(())
}
