//! An in-memory cache of issuers and agents that never serves stale data.
//!
//! A request first queries Postgres for the current revisions of the records it needs
//! ([`snapshot`]), and uses a cached value only if its revision matches. There are no invalidation
//! messages, so none can be lost.

mod agent_auth;
mod cached_agent;
mod cached_issuer;
mod caches;
mod revision_reader;
mod single_flight;
mod snapshot;

pub use self::agent_auth::{CachedCapability, HostedSession};
pub use self::cached_agent::{CachedAgent, load_trust_inputs};
pub use self::cached_issuer::CachedIssuer;
pub use self::caches::Directory;
pub use self::snapshot::{
    Snapshot, current_issuer, last_cached_issuer, recent_issuer, resolve_issuer_id, snapshot,
    snapshot_for_key,
};
pub use crate::store::runtime::revisions::RevisionKey;
