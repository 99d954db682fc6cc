//! AID registrations: agents as the AID routes present them.
//!
//! The registration permissions apply only to agents that have an AID address.

use crate::domain::aid::Registration;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::agent::{Agent, AgentSpec, AgentStatus, Provenance, TransitionSource};
use crate::domain::fleet::role::RoleId;
use crate::domain::fleet::verifier::{Credential, VerifierSpec};
use crate::domain::people::approval::{Approval, Question};
use crate::domain::tenancy::permission::{Access, Area};
use crate::domain::{Fields, Invalid};
use crate::service::fleet::{agents, verifiers};
use crate::service::people::approvals;
use crate::service::{AuditedTx, Edit, Error, IssuerAdmin, Result};
use crate::store::runtime::record;
use crate::store::{self, Db};

pub(in crate::service) const REGISTRATION_NOT_FOUND: Error = Error::NotFound("agent registration");

/// An agent and its newest AID key, if it has any.
pub struct RegisteredAgent {
    pub agent: Agent,
    pub key: Option<Credential>,
}

pub async fn register(admin: &IssuerAdmin, body: &Fields) -> Result<RegisteredAgent> {
    let mut tx = admin.begin_write(Area::Registrations).await?;
    let registration = Registration::from_body(body)?;
    registration.role_id.ok_or_else(|| Invalid::required("role_id"))?;
    let key = registration.credential();
    let spec = AgentSpec { owner_id: tx.audit_context.user(), ..registration.into_spec() };
    let agent = agents::build(&tx, admin.issuer(), spec, Provenance::Aid);
    let agent = agents::insert(&mut tx, agent).await?;
    verifiers::attach(&mut tx, &agent, VerifierSpec::default(), key.clone()).await?;
    tx.commit().await?;
    Ok(RegisteredAgent { agent, key: Some(key) })
}

pub async fn find(db: &mut Db, issuer: IssuerId, id: AgentId) -> Result<RegisteredAgent> {
    let agent = record::find::<Agent>(db, issuer, id).await?;
    with_key(db, agent.filter(|agent| agent.spec.address.is_some()).ok_or(REGISTRATION_NOT_FOUND)?)
        .await
}

/// Finds the pending registration for a long approval code or a user code.
pub async fn find_by_code(admin: &IssuerAdmin, code: &str) -> Result<RegisteredAgent> {
    admin.require(Area::Registrations, Access::Read)?;
    match approvals::find_open(&admin.app, admin.issuer(), code, &admin.audit_context.actor.id)
        .await?
    {
        Approval { question: Question::Registration { .. }, agent_id: Some(id), .. } => {
            find(&mut *admin.app.db().await?, admin.issuer(), id).await
        }
        _ => Err(REGISTRATION_NOT_FOUND),
    }
}

/// The decision on an agent's registration request.
#[derive(Clone, Copy)]
pub enum RegistrationDecision {
    Approve(Option<RoleId>),
    Reject,
}

pub async fn decide(
    admin: &IssuerAdmin,
    id: AgentId,
    decision: RegistrationDecision,
) -> Result<RegisteredAgent> {
    admin.reject_browser_session()?;
    let (mut tx, issuer) = (admin.begin_write(Area::Registrations).await?, admin.issuer());
    find(tx.db(), issuer, id).await?;
    let approval = store::people::approvals::find_registration(tx.db(), issuer, id).await?;
    let approval =
        approval.ok_or_else(|| Error::Conflict("the agent is not waiting for approval".into()))?;
    let approval = approvals::lock_open(&mut tx, issuer, approval.id).await?;
    apply_decision(&mut tx, &approval, decision).await?;
    approvals::close(&mut tx, approval, matches!(decision, RegistrationDecision::Approve(_)))
        .await?;
    let registered = find(tx.db(), issuer, id).await?;
    tx.commit().await?;
    Ok(registered)
}

/// Approves or rejects the pending agent. It gets its address and key only on approval, which fails
/// if another agent has taken either.
pub(in crate::service) async fn apply_decision(
    tx: &mut AuditedTx<'_>,
    approval: &Approval,
    decision: RegistrationDecision,
) -> Result<()> {
    let (Question::Registration { key }, Some(id)) = (&approval.question, approval.agent_id) else {
        return Err(REGISTRATION_NOT_FOUND);
    };
    let mut agent = Edit::new(tx.lock::<Agent>(approval.issuer_id, id).await?);
    let RegistrationDecision::Approve(role_id) = decision else {
        agents::set_status(tx, &mut agent, AgentStatus::Rejected, TransitionSource::Approval)?;
        return tx.save(agent).await.map(drop);
    };
    let old = agent.spec.clone();
    agent.spec.role_id = role_id.or(old.role_id);
    agent.spec.owner_id = old.owner_id.or(tx.audit_context.user());
    agent.sponsor = tx.audit_context.actor.name.clone();
    agents::validate(tx, Some(&old), &mut agent).await?;
    agents::set_status(tx, &mut agent, AgentStatus::Active, TransitionSource::Approval)?;
    let agent = tx.save(agent).await?;
    verifiers::attach(tx, &agent, VerifierSpec::default(), key.clone()).await.map(drop)
}

pub async fn set_status(
    admin: &IssuerAdmin,
    id: AgentId,
    to: AgentStatus,
) -> Result<RegisteredAgent> {
    let mut tx = admin.begin_write_without_reauth(Area::Registrations).await?;
    let mut agent = edit(&mut tx, admin, id).await?;
    if to == AgentStatus::Active {
        admin.require_recent_sign_in()?;
    }
    let agent = if to == AgentStatus::Deleted {
        agents::soft_delete(&mut tx, agent).await?
    } else {
        agents::set_status(&tx, &mut agent, to, TransitionSource::Protocol)?;
        tx.save(agent).await?
    };
    let registered = with_key(tx.db(), agent).await?;
    tx.commit().await?;
    Ok(registered)
}

async fn edit(tx: &mut AuditedTx<'_>, admin: &IssuerAdmin, id: AgentId) -> Result<Edit<Agent>> {
    match tx.edit::<Agent>(admin.issuer(), id).await {
        Ok(agent) if agent.spec.address.is_some() => Ok(agent),
        Ok(_) | Err(Error::NotFound(_)) => Err(REGISTRATION_NOT_FOUND),
        Err(error) => Err(error),
    }
}

async fn with_key(db: &mut Db, agent: Agent) -> Result<RegisteredAgent> {
    with_keys(db, vec![agent]).await?.pop().ok_or(REGISTRATION_NOT_FOUND)
}

/// Loads each agent's AID key. The agents must all belong to the same issuer.
pub async fn with_keys(db: &mut Db, agents: Vec<Agent>) -> Result<Vec<RegisteredAgent>> {
    let Some(issuer) = agents.first().map(|agent| agent.issuer_id) else { return Ok(Vec::new()) };
    let ids: Vec<_> = agents.iter().map(|agent| agent.id).collect();
    let verifiers = store::fleet::verifiers::list_for_agents(db, issuer, &ids).await?;
    let mut registered = Vec::new();
    for agent in agents {
        let mut own =
            verifiers.iter().filter(|it| it.agent_id == agent.id).map(|it| &it.credential);
        let mut key = own.rfind(|key| matches!(key, Credential::AidKey { .. })).cloned();
        // Until the agent is approved, its key is stored only in the approval request.
        if matches!(agent.state.status, AgentStatus::Pending | AgentStatus::Rejected)
            && let Some(approval) =
                store::people::approvals::find_registration(db, issuer, agent.id).await?
            && let Question::Registration { key: requested } = approval.question
        {
            key = Some(requested);
        }
        registered.push(RegisteredAgent { agent, key });
    }
    Ok(registered)
}
