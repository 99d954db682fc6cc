//! Buffers usage records in memory and flushes them in batches, so that token requests need not
//! write them to the database.

mod flush;
pub mod summaries;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use parking_lot::Mutex;
use serde_json::Value;
use uuid::Uuid;

pub use self::flush::flush;
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, DelegationId, IssuerId, VerifierId};
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::anomaly::AnomalyKind;
use crate::domain::oauth::grant_type::Grant;
use crate::service::runtime::directory::{CachedAgent, CachedIssuer};
use crate::store::fleet::activity::UsageIncrement;
use crate::store::fleet::histories::AgentKey;

/// The most buffered records. Reached only if Postgres serves reads but rejects writes for a long
/// time.
const MAX_PENDING: usize = 200_000;
/// The most distinct unregistered audiences that are recorded per agent, hour and node.
const MAX_AUDIENCES: usize = 20;

/// The usage record of one token request or Agent Auth request made in an agent's name.
pub struct UsageRecord {
    pub tenant: Arc<CachedIssuer>,
    pub agent: Arc<CachedAgent>,
    pub at: Timestamp,
    pub grant: Grant,
    pub audience: Option<String>,
    pub outcome: Outcome,
    pub verifier: Option<VerifierId>,
    pub delegation: Option<DelegationId>,
    pub anomaly: Option<AnomalyKind>,
    /// The audit event's data. Always set for a capability execution, and set for a token if the
    /// issuer has enabled token events.
    pub event: Option<Box<Value>>,
}

impl UsageRecord {
    fn is_execution(&self) -> bool {
        self.grant == Grant::AgentAuth && self.event.is_some()
    }

    /// The ids whose usage counters this record increments. The agent and its verifier count only
    /// if the outcome is `Issued`, so a device that merely claimed to be the agent does not count.
    fn counted_ids(&self) -> impl Iterator<Item = Uuid> {
        let agent = (self.outcome == Outcome::Issued).then_some(self.agent.agent.id.0);
        let verifier = agent.and(self.verifier).map(|id| id.0);
        [agent, verifier, self.delegation.map(|id| id.0)].into_iter().flatten()
    }
}

/// This node's buffer of usage records.
pub struct UsageMeter {
    pending: Mutex<Vec<UsageRecord>>,
    /// Uses of resources', applications' and API keys' credentials, summed by id.
    service_uses: Mutex<HashMap<Uuid, UsageIncrement>>,
    /// Agents whose histories have hours to add to their summaries.
    unsummarized: Mutex<BTreeSet<AgentKey>>,
    flush_lock: tokio::sync::Mutex<()>,
    audiences: Cache<(AgentId, Timestamp), Arc<Mutex<Vec<String>>>>,
}

impl Default for UsageMeter {
    fn default() -> Self {
        let audiences =
            Cache::builder().max_capacity(20_000).time_to_live(Duration::from_secs(3600));
        Self {
            pending: Mutex::default(),
            service_uses: Mutex::default(),
            unsummarized: Mutex::default(),
            flush_lock: Default::default(),
            audiences: audiences.build(),
        }
    }
}

impl UsageMeter {
    pub fn record(&self, usage_record: UsageRecord) {
        let mut pending = self.pending.lock();
        if pending.len() < MAX_PENDING || usage_record.is_execution() {
            pending.push(usage_record);
        }
    }

    /// An agent that does not fit is tried again when it is next loaded.
    pub fn summarize_later(&self, agent: AgentKey) {
        let mut agents = self.unsummarized.lock();
        if agents.len() < MAX_PENDING {
            agents.insert(agent);
        }
    }

    /// Records that a resource, an application or an issuer's API key has authenticated.
    pub fn record_service_use(&self, issuer: IssuerId, id: Uuid, at: Timestamp) {
        self.add_service_uses(UsageIncrement { issuer, id, count: 1, last_at: at });
    }

    fn add_service_uses(&self, uses: UsageIncrement) {
        let mut all = self.service_uses.lock();
        let sum = all.entry(uses.id).or_insert(UsageIncrement { count: 0, ..uses });
        (sum.count, sum.last_at) = (sum.count + uses.count, sum.last_at.max(uses.last_at));
    }

    /// Execution events are never dropped, so new executions must be rejected while the buffer is
    /// too full.
    pub fn has_room_for_execution(&self) -> bool {
        self.pending.lock().len() < MAX_PENDING / 2
    }

    /// The audience to record the activity under. An agent may request any URI, so unregistered
    /// audiences beyond [`MAX_AUDIENCES`] are grouped as `(other)` to bound the number of rows.
    fn audience_label<'a>(&self, usage_record: &'a UsageRecord) -> &'a str {
        let Some(audience) = &usage_record.audience else { return "" };
        if let Some(resource) = usage_record.tenant.resources.find(audience) {
            return &resource.spec.identifier;
        }
        let key = (usage_record.agent.agent.id, usage_record.at.start_of_hour());
        let seen = self.audiences.get_with(key, Arc::default);
        let mut seen = seen.lock();
        if !seen.contains(audience) {
            if seen.len() == MAX_AUDIENCES {
                return "(other)";
            }
            seen.push(audience.clone());
        }
        audience
    }
}
