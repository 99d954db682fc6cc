//! An agent's lifecycle state for access reviews. It is computed on read and not stored.

use time::Duration;

use super::agent::Agent;
use super::agent::Provenance;
use crate::domain::Timestamp;
use crate::domain::common::str_enum::str_enum;

pub const DORMANT_AFTER: Duration = Duration::days(30);
pub const REVIEW_INTERVAL: Duration = Duration::days(90);

str_enum! {
    /// An agent's lifecycle state. If several apply, the first listed wins.
    Lifecycle { Expired = "expired", Orphan = "orphan", Dormant = "dormant", Active = "active" }
}

impl Agent {
    pub fn lifecycle(&self, last_used_at: Option<Timestamp>, now: Timestamp) -> Lifecycle {
        if self.is_expired(now) {
            Lifecycle::Expired
        } else if self.spec.owner_id.is_none() {
            Lifecycle::Orphan
        } else if now - last_used_at.unwrap_or(self.timestamps.created_at) > DORMANT_AFTER {
            Lifecycle::Dormant
        } else {
            Lifecycle::Active
        }
    }

    /// Agent Auth agents are exempt, because they expire long before a review would be due.
    pub fn needs_review(&self, now: Timestamp) -> bool {
        self.origin != Provenance::AgentAuth
            && self.reviewed_at.is_none_or(|at| now - at > REVIEW_INTERVAL)
    }

    /// Like [`Self::needs_review`], but gives a new agent a whole interval first.
    pub fn is_review_due(&self, now: Timestamp) -> bool {
        self.needs_review(now) && now - self.timestamps.created_at > REVIEW_INTERVAL
    }
}
