//! What happens to an agent when its owner is deleted or replaced.

use super::agent::{Agent, AgentStatus};
use crate::domain::Timestamp;
use crate::domain::common::state::StateChange;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::Note;
use crate::domain::people::user::User;

str_enum! {
    OwnerStatus {
        /// Also for an agent that was left without an owner on purpose.
        Active = "active",
        Stopped = "stopped",
        Deleted = "deleted",
    }
}

impl OwnerStatus {
    pub fn of(owner: Option<&User>) -> Self {
        if owner.is_none_or(User::is_active) { Self::Active } else { Self::Stopped }
    }
}

impl Agent {
    /// Makes the agent an orphan, because its owner is being deleted.
    pub fn lose_owner(&mut self, stops_with_owner: bool, by: &str, now: Timestamp) {
        (self.spec.owner_id, self.owner_status) = (None, OwnerStatus::Deleted);
        if stops_with_owner && self.state.status == AgentStatus::Active {
            let reason = Some(Note::trusted("Its owner was deleted."));
            self.state.apply(StateChange::to(AgentStatus::Suspended, reason), by, now);
            self.suspended_with_owner = true;
        }
    }

    /// Lifts the suspension that [`Self::lose_owner`] made, unless somebody has repeated it since.
    pub fn lift_suspension_with_owner(&mut self, by: &str, now: Timestamp) {
        if std::mem::take(&mut self.suspended_with_owner) {
            self.state.apply(StateChange::to(AgentStatus::Active, None), by, now);
        }
    }
}
