//! AID registrations: agents as that protocol's routes see them.
//!
//! Rights over registrations reach only agents that have an AID address.

use super::{Change, Edit, Error, Manager, Result, agents, verifiers};
use crate::domain::agent::{Agent, AgentStatus, Door};
use crate::domain::aid::Registration;
use crate::domain::id::AgentId;
use crate::domain::permission::Area;
use crate::domain::verifier::{Credential, VerifierSpec};
use crate::domain::{Fields, Invalid};
use crate::store::{self, Db, record};

const NO_REGISTRATION: Error = Error::NotFound("agent registration");

/// An agent with its AID key, unless that was removed.
pub struct Registered {
    pub agent: Agent,
    pub key: Option<Credential>,
}

pub async fn register(manager: &Manager, body: &Fields) -> Result<Registered> {
    let mut change = manager.change(Area::Registrations).await?;
    let registration = Registration::from_body(body)?;
    registration.role_id.ok_or_else(|| Invalid::required("role_id"))?;
    let key = registration.credential();
    let spec = registration.into_spec();
    let agent = agents::insert(&mut change, manager.issuer(), spec, AgentStatus::Active).await?;
    verifiers::attach(&mut change, &agent, VerifierSpec::default(), key.clone()).await?;
    change.commit().await?;
    Ok(Registered { agent, key: Some(key) })
}

pub async fn get(manager: &Manager, id: AgentId) -> Result<Registered> {
    let db = &mut *manager.read(Area::Registrations).await?;
    let agent = record::find::<Agent>(db, manager.issuer(), id).await?;
    with_key(db, agent.filter(|agent| agent.spec.address.is_some()).ok_or(NO_REGISTRATION)?).await
}

pub async fn set_status(manager: &Manager, id: AgentId, to: AgentStatus) -> Result<Registered> {
    let mut change = manager.change(Area::Registrations).await?;
    let mut agent = edit(&mut change, manager, id).await?;
    let agent = if to == AgentStatus::Deleted {
        agents::remove(&mut change, agent).await?
    } else {
        agents::set_status(&change, &mut agent, to, Door::Protocol)?;
        change.save(agent).await?
    };
    let registered = with_key(change.db(), agent).await?;
    change.commit().await?;
    Ok(registered)
}

async fn edit(change: &mut Change<'_>, manager: &Manager, id: AgentId) -> Result<Edit<Agent>> {
    match change.edit::<Agent>(manager.issuer(), id).await {
        Ok(agent) if agent.spec.address.is_some() => Ok(agent),
        Ok(_) | Err(Error::NotFound(_)) => Err(NO_REGISTRATION),
        Err(error) => Err(error),
    }
}

async fn with_key(db: &mut Db, agent: Agent) -> Result<Registered> {
    with_keys(db, vec![agent]).await?.pop().ok_or(NO_REGISTRATION)
}

/// The agents must be of one issuer.
pub async fn with_keys(db: &mut Db, agents: Vec<Agent>) -> Result<Vec<Registered>> {
    let Some(issuer) = agents.first().map(|agent| agent.issuer_id) else { return Ok(Vec::new()) };
    let ids: Vec<_> = agents.iter().map(|agent| agent.id).collect();
    let verifiers = store::verifiers::of_agents(db, issuer, &ids).await?;
    let key_of = |id| {
        let own = verifiers.iter().filter(|it| it.agent_id == id).map(|it| &it.credential);
        own.into_iter().find(|key| matches!(key, Credential::AidKey { .. })).cloned()
    };
    Ok(agents.into_iter().map(|agent| Registered { key: key_of(agent.id), agent }).collect())
}
