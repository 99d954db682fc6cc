//! The caches that snapshots are served from, and their sizes.

use std::sync::Arc;

use quick_cache::sync::Cache;

use super::cached_agent::CachedAgent;
use super::cached_issuer::CachedIssuer;
use super::revision_reader::RevisionReader;
use super::single_flight::SingleFlight;
use crate::domain::Timestamp;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::common::id::{AgentId, CapabilityId, IssuerId};
use crate::domain::common::json_schema::Schema;
use crate::service::Result;
use crate::service::runtime::cache::SizedCache;
use crate::service::runtime::shared_queries::SharedQuery;
use crate::store;

const ISSUER_CACHE_BYTES: usize = 32 << 20;

const AGENT_CACHE_BYTES: usize = 32 << 20;

const SCHEMA_CACHE_BYTES: usize = 8 << 20;

const MAX_LOOKUP_ENTRIES: usize = 20_000;

/// One node's caches of issuers, agents and compiled schemas.
pub struct Directory {
    pub(super) revision_reader: RevisionReader,
    /// A slug is never changed or reused, so these entries need no revision check.
    pub(super) slugs: Cache<String, IssuerId>,
    pub(super) tenants: SizedCache<IssuerId, CachedIssuer>,
    pub(super) agents: SizedCache<(IssuerId, AgentId), CachedAgent>,
    /// Keyed by the capability's id and the time of its last update.
    input_schemas: SizedCache<(CapabilityId, Timestamp), Result<Schema, String>>,
    /// Which agent last had each public key. Only a hint, to be checked against the agent's
    /// verifiers.
    pub(super) agents_by_key: Cache<(IssuerId, String), AgentId>,
    pub(super) agent_loader: SharedQuery<AgentId, Option<Arc<CachedAgent>>>,
    pub(super) loading: SingleFlight,
    pub(in crate::service) key_generation: SingleFlight,
}

impl Directory {
    pub(in crate::service) fn new(pool: store::Pool) -> Self {
        Self {
            revision_reader: RevisionReader::start(pool),
            slugs: Cache::new(MAX_LOOKUP_ENTRIES),
            tenants: SizedCache::new(ISSUER_CACHE_BYTES),
            agents: SizedCache::new(AGENT_CACHE_BYTES),
            input_schemas: SizedCache::new(SCHEMA_CACHE_BYTES),
            agents_by_key: Cache::new(MAX_LOOKUP_ENTRIES),
            agent_loader: SharedQuery::default(),
            loading: SingleFlight::default(),
            key_generation: SingleFlight::default(),
        }
    }

    /// A capability's input schema, compiled on first use. The error says why it does not compile.
    pub fn input_schema(&self, capability: &Capability) -> Option<Arc<Result<Schema, String>>> {
        let (input, key) =
            (capability.spec.input.as_ref()?, (capability.id, capability.timestamps.updated_at));
        Some(self.input_schemas.get(&key).unwrap_or_else(|| {
            let compiled = Arc::new(Schema::compile(&input.parse().into()));
            let bytes = (*compiled).as_ref().map_or_else(String::len, Schema::memory_usage);
            self.input_schemas.insert(key, &compiled, 500 + bytes);
            compiled
        }))
    }

    /// Checks that Postgres responds.
    pub async fn ping(&self) -> Result<()> {
        self.revision_reader.current(Vec::new()).await.map(drop)
    }
}
