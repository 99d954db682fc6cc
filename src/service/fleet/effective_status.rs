//! Loads what the gate's status checks need, for agents that were read from the database.

use crate::domain::Timestamp;
use crate::domain::agent_auth::host::Host;
use crate::domain::agent_auth::session::AgentSession;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::fleet::trust::{AgentTrust, Score};
use crate::domain::gate::status::{EffectiveState, check_agent, check_issuer};
use crate::domain::gate::{AgentAuthContext, Refusal};
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::Issuer;
use crate::service::Result;
use crate::service::runtime::directory::{HostedSession, load_trust_inputs};
use crate::store::runtime::record;
use crate::store::{self, Db};

/// An agent's effective status, and its session if it is an Agent Auth agent.
pub type StateAndSession = (EffectiveState, Option<AgentSession>);

/// Returns one entry for each agent, in the same order.
pub async fn load_all(
    db: &mut Db,
    issuer: &Issuer,
    agents: &[Agent],
    now: Timestamp,
) -> Result<Vec<StateAndSession>> {
    let mut sessions = HostedSession::load_all(db, issuer.id, &Vec::from_iter(agents)).await?;
    let stops_with_owner = issuer.settings().stop_agents_with_owner;
    let mut states = Vec::with_capacity(agents.len());
    for agent in agents {
        let hosted = sessions.remove(&agent.id);
        let context = hosted.as_ref().map(|hosted| hosted.for_gate(now));
        let outcome = check(db, agent, context.as_ref(), stops_with_owner, now).await?;
        states
            .push((outcome.and(check_issuer(issuer)).into(), hosted.map(|hosted| hosted.session)));
    }
    Ok(states)
}

/// The effective status of an Agent Auth agent whose records may have unsaved changes. The caller
/// checks the issuer.
pub async fn of_hosted_agent(
    db: &mut Db,
    agent: &Agent,
    session: &AgentSession,
    host: &Host,
    now: Timestamp,
) -> Result<EffectiveState> {
    let user = record::find_many::<User>(db, agent.issuer_id, session.user_id.as_slice()).await?;
    let stops_with_owner = agent.owner_status == OwnerStatus::Stopped && {
        let issuer = store::tenancy::issuers::find_with_revision(db, agent.issuer_id).await?;
        issuer.is_some_and(|(issuer, _)| issuer.settings().stop_agents_with_owner)
    };
    let context =
        AgentAuthContext { session, host, user: user.first(), idle_until: session.idle_until, now };
    Ok(check(db, agent, Some(&context), stops_with_owner, now).await?.into())
}

/// Reads the agent's history only if its policy has a minimum trust score.
async fn check(
    db: &mut Db,
    agent: &Agent,
    context: Option<&AgentAuthContext<'_>>,
    stops_with_owner: bool,
    now: Timestamp,
) -> Result<Result<(), Refusal>> {
    let mut score = Score::default();
    if agent.spec.policy.min_trust_score.is_some() {
        let (history, owner) = load_trust_inputs(db, agent, now).await?;
        let trust = AgentTrust::new(agent.timestamps.created_at, &history, owner, now);
        score = trust.score_without_failed_attempts();
    }
    Ok(check_agent(agent, context, stops_with_owner, || score, now))
}
