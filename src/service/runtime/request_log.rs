//! What a use case adds to the log line of its request, and to its access log entry.

use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::domain::audit::access::Caller;
use crate::domain::common::id::{AgentId, ApplicationId};

/// None of this is sent to the caller.
#[derive(Debug, Default)]
pub struct RequestLog {
    agent: OnceLock<AgentId>,
    application: OnceLock<ApplicationId>,
    cause: OnceLock<String>,
    caller: Mutex<Caller>,
}

impl RequestLog {
    /// Records the agent that the request names, whether or not it goes on to authenticate.
    pub fn set_agent(&self, agent: AgentId) {
        self.agent.get_or_init(|| agent);
    }

    /// Records the agent or application with this client id. Any other text may be a misplaced secret.
    pub fn set_client(&self, client_id: &str) {
        if let Some(agent) = AgentId::parse(client_id) {
            self.set_agent(agent);
        }
        if let Some(application) = ApplicationId::parse(client_id) {
            self.application.get_or_init(|| application);
        }
    }

    /// Records who is calling. Its agent must be one of the issuer's. A later call replaces this.
    pub fn set_caller(&self, caller: Caller) {
        if let Some(agent) = caller.agent {
            self.set_agent(agent);
        }
        *self.caller.lock() = caller;
    }

    pub fn caller(&self) -> Caller {
        self.caller.lock().clone()
    }

    pub fn application(&self) -> Option<ApplicationId> {
        self.application.get().copied()
    }

    /// Records why the request was refused, where the response does not say so. `cause` must not
    /// contain a credential.
    pub fn set_cause(&self, cause: impl Into<String>) {
        self.cause.get_or_init(|| cause.into());
    }

    pub fn agent(&self) -> Option<AgentId> {
        self.agent.get().copied()
    }

    pub fn cause(&self) -> Option<&str> {
        self.cause.get().map(String::as_str)
    }
}
