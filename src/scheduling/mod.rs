//! Shares a node's concurrency slots, CPU, memory and database connections fairly between issuers.

mod batcher;
mod fair_share;
mod offload;

pub use self::batcher::Batcher;
pub use self::fair_share::{FairShare, SharePermit};
pub use self::offload::{build_runtime, in_background, offload, offload_if};
use crate::domain::common::id::IssuerId;

/// Classes of request that have separate capacity, so that one cannot starve another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Workload {
    /// Tokens, introspection and signed requests.
    Protocol,
    /// Management requests. Separate so that an administrator can stop an agent that floods the
    /// node.
    Management,
    /// Pages that need no authentication.
    SignIn,
    /// Capability executions, which mostly wait for an upstream server.
    Execution,
    /// Requests whose bodies take megabytes of memory once parsed.
    LargeBody,
}

/// The scheduling class of a request: its workload and its issuer. `issuer` is `None` if the
/// request has no issuer or this node has not loaded it, so all such requests share lanes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lane {
    pub workload: Workload,
    pub issuer: Option<IssuerId>,
}

tokio::task_local! {
    static LANE: Lane;
}

impl Lane {
    /// The lane of the request that this task is handling. Jobs and CLI commands have none.
    pub fn current() -> Option<Self> {
        LANE.try_get().ok()
    }

    pub fn run<F: Future>(self, request: F) -> impl Future<Output = F::Output> {
        LANE.scope(self, request)
    }
}
