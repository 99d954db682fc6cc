//! Loads agents together with the related data that lists and reviews display.

use super::effective_status::{self, StateAndSession};
use crate::domain::agent_auth::session::{AgentAuthStatus, AgentSession};
use crate::domain::common::id::AgentId;
use crate::domain::fleet::activity::Usage;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::lifecycle::Lifecycle;
use crate::domain::fleet::trust::AgentTrust;
use crate::domain::fleet::verifier::{Verifier, VerifierKind};
use crate::domain::gate::status::EffectiveState;
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::service::runtime::directory::load_trust_inputs;
use crate::service::{Error, IssuerAdmin, Result};
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::sorting::Sort;
use crate::store::{self, Page, PageRequest};

pub struct AgentDetails {
    pub agent: Agent,
    pub owner: Option<User>,
    pub verifiers: Vec<Verifier>,
    pub usage: Usage,
    pub effective: EffectiveState,
    pub lifecycle: Lifecycle,
    pub needs_review: bool,
    pub open_anomalies: i64,
    /// For an Agent Auth agent, its session and the state derived from it.
    pub session: Option<(AgentSession, AgentAuthStatus)>,
}

impl AgentDetails {
    pub fn verifier_kinds(&self) -> Vec<VerifierKind> {
        let mut kinds: Vec<_> = self.verifiers.iter().map(|it| it.credential.kind()).collect();
        kinds.sort();
        kinds.dedup();
        kinds
    }
}

/// How many pages are searched for a first match before an empty one is returned with its cursor.
const MAX_PAGES_SEARCHED: usize = 50;

pub async fn list(
    admin: &IssuerAdmin,
    filter: &AgentFilter,
    request: PageRequest<AgentId>,
) -> Result<Page<AgentDetails>> {
    list_sorted(admin, filter, None, request).await
}

pub async fn list_sorted(
    admin: &IssuerAdmin,
    filter: &AgentFilter,
    sort: Option<Sort>,
    mut request: PageRequest<AgentId>,
) -> Result<Page<AgentDetails>> {
    let mut page = Page { items: Vec::new(), next_cursor: None };
    // Postgres cannot compute trust scores, so a filter on the effective status may empty a page.
    for _ in 0..MAX_PAGES_SEARCHED {
        let listing =
            store::fleet::agents::list(admin.issuer(), filter, admin.app.now()).sorted(sort)?;
        let Page { items, next_cursor } = admin.page(listing, request).await?;
        request.after = items.last().map(|agent| agent.id);
        page = Page { items: load_all_details(admin, items).await?, next_cursor };
        page.items.retain(|it| {
            filter.effective_status.is_none_or(|wanted| wanted == it.effective.status)
        });
        if !page.items.is_empty() || page.next_cursor.is_none() {
            break;
        }
    }
    Ok(page)
}

pub async fn get(admin: &IssuerAdmin, id: AgentId) -> Result<AgentDetails> {
    load_details(admin, admin.get(id).await?).await
}

pub async fn load_details(admin: &IssuerAdmin, agent: Agent) -> Result<AgentDetails> {
    load_all_details(admin, vec![agent]).await?.pop().ok_or(Error::NotFound("agent"))
}

/// Loads the agents' related data with one query for each kind of record.
pub async fn load_all_details(
    admin: &IssuerAdmin,
    agents: Vec<Agent>,
) -> Result<Vec<AgentDetails>> {
    let (db, issuer, now) = (&mut *admin.app.db().await?, admin.issuer(), admin.app.now());
    let ids: Vec<_> = agents.iter().map(|agent| agent.id).collect();
    let uuids: Vec<_> = ids.iter().map(|id| id.0).collect();
    let owner_ids: Vec<_> = agents.iter().filter_map(|agent| agent.spec.owner_id).collect();

    let mut verifiers = store::fleet::verifiers::list_for_agents(db, issuer, &ids).await?;
    let usage = store::fleet::activity::usage(db, issuer, &uuids).await?;
    let owners = store::runtime::record::find_many::<User>(db, issuer, &owner_ids).await?;
    let anomalies = store::fleet::anomalies::open_counts(db, issuer, &ids).await?;
    let states = effective_status::load_all(db, &admin.tenant.issuer, &agents, now).await?;

    let entry = |(agent, (effective, session)): (Agent, StateAndSession)| {
        let usage = usage.get(&agent.id.0).copied().unwrap_or_default();
        AgentDetails {
            owner: owners.iter().find(|user| Some(user.id) == agent.spec.owner_id).cloned(),
            verifiers: verifiers.extract_if(.., |it| it.agent_id == agent.id).collect(),
            usage,
            lifecycle: agent.lifecycle(usage.last_used_at, now),
            needs_review: agent.needs_review(now),
            open_anomalies: anomalies.get(&agent.id).copied().unwrap_or_default(),
            session: session.map(|session| (session, effective.status.phase())),
            effective,
            agent,
        }
    };
    Ok(agents.into_iter().zip(states).map(entry).collect())
}

pub async fn load_trust(admin: &IssuerAdmin, agent: &Agent) -> Result<AgentTrust> {
    let now = admin.app.now();
    let (history, owner) =
        load_trust_inputs(&mut *admin.db_for_read(Area::Agents).await?, agent, now).await?;
    Ok(AgentTrust::new(agent.timestamps.created_at, &history, owner, now))
}
