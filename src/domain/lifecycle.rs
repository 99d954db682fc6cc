//! What an access review wants to know about an agent, computed when read.

use time::Duration;

use super::Timestamp;
use super::agent::Agent;
use super::agent::Provenance;
use super::word::words;

pub const DORMANT_AFTER: Duration = Duration::days(30);
pub const REVIEW_EVERY: Duration = Duration::days(90);

words! {
    /// The first of these that holds.
    Lifecycle { Expired = "expired", Orphan = "orphan", Dormant = "dormant", Active = "active" }
}

impl Agent {
    pub fn lifecycle(&self, last_used_at: Option<Timestamp>, now: Timestamp) -> Lifecycle {
        if self.is_expired(now) {
            Lifecycle::Expired
        } else if self.spec.owner_id.is_none() {
            Lifecycle::Orphan
        } else if now - last_used_at.unwrap_or(self.stamps.created_at) > DORMANT_AFTER {
            Lifecycle::Dormant
        } else {
            Lifecycle::Active
        }
    }

    /// An Agent Auth agent is over long before a review would be due.
    pub fn needs_review(&self, now: Timestamp) -> bool {
        self.origin != Provenance::AgentAuth
            && self.reviewed_at.is_none_or(|at| now - at > REVIEW_EVERY)
    }
}
