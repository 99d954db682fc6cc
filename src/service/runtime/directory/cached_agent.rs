//! A cached agent with its verifiers and activity history, loaded once for each revision.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use time::Duration;
use uuid::Uuid;

use super::{CachedIssuer, HostedSession};
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::agent::{Agent, Provenance};
use crate::domain::fleet::history::ActivityHistory;
use crate::domain::fleet::trust::{AgentTrust, Score};
use crate::domain::fleet::verifier::Verifier;
use crate::domain::gate::AgentPrincipal;
use crate::service::runtime::cache::estimate_size;
use crate::service::{App, Result};
use crate::store::fleet::agent_loading::{self, LoadedAgent};
use crate::store::{self, Db};

/// The history changes with every token and has no revision, so it is reloaded after this long.
const HISTORY_MAX_AGE: Duration = Duration::minutes(5);

pub struct CachedAgent {
    pub agent: Agent,
    pub verifiers: Vec<Verifier>,
    pub history: ActivityHistory,
    pub hosted_session: Option<Arc<HostedSession>>,
    owner_trust: Score,
    revision: Uuid,
    loaded_at: Timestamp,
}

impl CachedAgent {
    /// Loads the agents into the cache, and returns them in the order of `ids`.
    pub(super) async fn load_all(
        app: App,
        issuer: IssuerId,
        ids: Vec<AgentId>,
    ) -> Result<Vec<Option<Arc<Self>>>> {
        let distinct = Vec::from_iter(BTreeSet::from_iter(ids.iter().copied()));
        let (mut db, now) = (app.db().await?, app.now());
        let loaded = agent_loading::load(&mut db, issuer, &distinct, now).await?;
        let records: Vec<_> = loaded.iter().map(|it| &it.agent).collect();
        let mut sessions = HostedSession::load_all(&mut db, issuer, &records).await?;
        drop(db);

        let mut agents = HashMap::with_capacity(loaded.len());
        for LoadedAgent { agent, revision, verifiers, history, owner } in loaded {
            let id = agent.id;
            if history.has_hours_to_summarize(id, now) {
                app.meter.summarize_later((issuer, id));
            }
            let hosted_session = sessions.remove(&id).map(Arc::new);
            // It was pruned between the two reads.
            if agent.origin == Provenance::AgentAuth && hosted_session.is_none() {
                continue;
            }
            let cached = Arc::new(Self {
                agent,
                verifiers,
                history: history.totals(now),
                hosted_session,
                owner_trust: owner.map(|owner| owner.score(now)).unwrap_or_default(),
                revision,
                loaded_at: now,
            });
            app.directory.agents.insert((issuer, id), &cached, cached.approximate_bytes());
            agents.insert(id, cached);
        }
        Ok(ids.iter().map(|id| agents.get(id).cloned()).collect())
    }

    pub(super) fn is_current(&self, revision: Uuid, now: Timestamp) -> bool {
        // Jitter, so that agents that were loaded together are not all reloaded together.
        let jitter = Duration::milliseconds((self.revision.as_u128() % 120_000) as i64);
        self.revision == revision && now - self.loaded_at < HISTORY_MAX_AGE - jitter
    }

    pub fn principal<'a>(&'a self, tenant: &'a CachedIssuer, now: Timestamp) -> AgentPrincipal<'a> {
        let created_at = self.agent.timestamps.created_at;
        AgentPrincipal {
            agent: &self.agent,
            role: tenant.role(self.agent.spec.role_id),
            agent_auth: self
                .hosted_session
                .as_ref()
                .map(|hosted_session| hosted_session.for_gate(now)),
            trust: AgentTrust::new(created_at, &self.history, self.owner_trust, now),
        }
    }

    /// The approximate size in memory, in bytes.
    pub(super) fn approximate_bytes(&self) -> usize {
        let verifiers = self
            .verifiers
            .iter()
            .map(|verifier| 200 + estimate_size(&(&verifier.spec, &verifier.credential)));
        let hosted_session = self
            .hosted_session
            .as_ref()
            .map_or(0, |it| estimate_size(&(&it.session, &it.host, &it.user)));
        200 + hosted_session + estimate_size(&self.agent) + verifiers.sum::<usize>()
    }
}

/// Loads the inputs of an agent's trust score: its activity history and its owner's score.
pub async fn load_trust_inputs(
    db: &mut Db,
    agent: &Agent,
    now: Timestamp,
) -> Result<(ActivityHistory, Score)> {
    let stored = store::fleet::histories::load(db, &[(agent.issuer_id, agent.id)], now).await?;
    let history = stored.first().map(|stored| stored.totals(now)).unwrap_or_default();
    let owner = match agent.spec.owner_id {
        Some(owner) => store::people::users::history(db, agent.issuer_id, owner).await?,
        None => None,
    };
    Ok((history, owner.map(|owner| owner.score(now)).unwrap_or_default()))
}
