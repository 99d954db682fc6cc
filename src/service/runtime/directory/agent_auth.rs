//! Cached Agent Auth data: an agent's host and session, and an issuer's capabilities.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};

use tokio::sync::Semaphore;

use crate::domain::Timestamp;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::agent_auth::host::Host;
use crate::domain::agent_auth::session::AgentSession;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::common::uri;
use crate::domain::fleet::agent::{Agent, Provenance};
use crate::domain::gate::AgentAuthContext;
use crate::domain::people::user::User;
use crate::service::{OrNotFound, Result};
use crate::store::runtime::record;
use crate::store::{Db, Pool};

/// The most concurrent calls from one node to one capability's upstream.
const MAX_CONCURRENT_CALLS: usize = 128;

/// The session, host and user of an Agent Auth agent.
pub struct HostedSession {
    pub session: AgentSession,
    pub host: Host,
    pub user: Option<User>,
    /// When the session's idle timeout expires, in Unix milliseconds. This is a lower bound,
    /// because requests to other nodes extend the stored deadline without changing the revision.
    idle_until: AtomicI64,
}

impl HostedSession {
    /// Returns an entry for each of the agents that is an Agent Auth agent.
    pub async fn load_all(
        db: &mut Db,
        issuer: IssuerId,
        agents: &[&Agent],
    ) -> Result<HashMap<AgentId, Self>> {
        let hosted = agents.iter().filter(|agent| agent.origin == Provenance::AgentAuth);
        let ids: Vec<_> = hosted.map(|agent| agent.id).collect();
        let sessions = record::find_many::<AgentSession>(db, issuer, &ids).await?;
        let ids: Vec<_> = sessions.iter().map(|session| session.host_id).collect();
        let hosts = record::find_many::<Host>(db, issuer, &ids).await?;
        let ids: Vec<_> = sessions.iter().filter_map(|session| session.user_id).collect();
        let users = record::find_many::<User>(db, issuer, &ids).await?;
        let with_host_and_user = |session: AgentSession| {
            let host =
                hosts.iter().find(|host| host.id == session.host_id).cloned().or_not_found()?;
            let user = users.iter().find(|user| Some(user.id) == session.user_id).cloned();
            Ok((
                session.id,
                Self { idle_until: session.idle_until.millis().into(), session, host, user },
            ))
        };
        sessions.into_iter().map(with_host_and_user).collect()
    }

    pub fn idle_until(&self) -> Timestamp {
        Timestamp::from_millis(self.idle_until.load(Ordering::Relaxed))
    }

    pub fn extend_idle_deadline(&self, idle_until: Timestamp) {
        self.idle_until.fetch_max(idle_until.millis(), Ordering::Relaxed);
    }

    /// Rereads the idle deadline from Postgres if the cached one has passed or is about to, because
    /// another node may have extended it.
    pub(super) async fn refresh_idle_deadline(&self, pool: &Pool, now: Timestamp) -> Result<()> {
        if now + time::Duration::SECOND >= self.idle_until() {
            let stored = record::find::<AgentSession>(
                &mut *pool.acquire().await?,
                self.session.issuer_id,
                self.session.id,
            )
            .await?;
            self.extend_idle_deadline(
                stored.map_or(self.session.idle_until, |session| session.idle_until),
            );
        }
        Ok(())
    }

    pub fn for_gate(&self, now: Timestamp) -> AgentAuthContext<'_> {
        AgentAuthContext {
            session: &self.session,
            host: &self.host,
            user: self.user.as_ref(),
            idle_until: self.idle_until(),
            now,
        }
    }
}

/// A capability of an issuer, with the state that this node keeps for it.
pub struct CachedCapability {
    pub capability: Capability,
    /// The capability's `location`, normalized for comparison.
    pub canonical_location: Option<String>,
    /// Limits concurrent calls, so that a slow upstream cannot tie up the whole node.
    pub concurrency_limit: Semaphore,
}

impl CachedCapability {
    pub(super) fn new(capability: Capability) -> Self {
        let canonical_location = capability.spec.location.as_deref().map(uri::canonical);
        Self {
            capability,
            canonical_location,
            concurrency_limit: Semaphore::new(MAX_CONCURRENT_CALLS),
        }
    }
}
