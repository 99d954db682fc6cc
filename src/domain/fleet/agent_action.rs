//! One change made to many agents at once.

use serde::Serialize;
use utoipa::ToSchema;

use super::agent::{Agent, AgentStatus};
use crate::domain::common::id::{AgentActionId, IssuerId, UserId};
use crate::domain::common::state::StateChange;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::{FreeObject, Note};
use crate::domain::common::time::Timestamps;
use crate::domain::{EventKind, Timestamp};

/// The record of an action that was carried out.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct AgentAction {
    pub id: AgentActionId,
    pub issuer_id: IssuerId,
    pub action: ActionKind,
    /// Null if the agents were given by id.
    pub filter: Option<FreeObject>,
    pub reason: Option<Note>,
    pub owner_id: Option<UserId>,
    /// How many agents it changed.
    pub count: i64,
    /// How many it left as they were.
    pub skipped: i64,
    pub created_by: String,
    pub undone_at: Option<Timestamp>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

str_enum! {
    ActionKind {
        Suspend = "suspend",
        Reactivate = "reactivate",
        RevokeTokens = "revoke_tokens",
        Review = "review",
        SetOwner = "set_owner",
    }
}

impl ActionKind {
    /// The event that each changed agent gets, which is the same as when it is changed alone.
    pub fn event(self) -> EventKind {
        match self {
            Self::Suspend | Self::Reactivate | Self::SetOwner => EventKind::AgentUpdated,
            Self::RevokeTokens => EventKind::AgentTokensRevoked,
            Self::Review => EventKind::AgentReviewed,
        }
    }

    /// What was done, such as "Suspended 30 agents".
    pub fn describe(self, count: i64) -> String {
        let verb = match self {
            Self::Suspend => "Suspended",
            Self::Reactivate => "Reactivated",
            Self::RevokeTokens => "Revoked the tokens of",
            Self::Review => "Reviewed",
            Self::SetOwner => "Changed the owner of",
        };
        format!("{verb} {}", count_agents(count))
    }

    /// Whether it only takes access away, so that it needs no recent sign-in.
    pub fn is_stop(self) -> bool {
        match self {
            Self::Suspend | Self::RevokeTokens => true,
            Self::Reactivate | Self::Review | Self::SetOwner => false,
        }
    }
}

pub fn count_agents(count: i64) -> String {
    format!("{count} {}", if count == 1 { "agent" } else { "agents" })
}

/// What to do to each agent.
#[derive(Debug, Clone)]
pub struct AgentChange {
    pub action: ActionKind,
    pub reason: Option<Note>,
    /// The new owner, for [`ActionKind::SetOwner`]. A dry run may leave it out.
    pub owner_id: Option<UserId>,
    /// How many agents a person has agreed to change.
    pub at_most: Option<i64>,
}

impl AgentChange {
    /// False for an agent that is already in that state, has ended for good, or is waiting for
    /// approval and so has no status to change. A block is lifted only if `lifts_blocks`.
    pub fn applies_to(&self, agent: &Agent, lifts_blocks: bool) -> bool {
        let status = agent.state.status;
        match self.action {
            ActionKind::Suspend => status == AgentStatus::Active || agent.suspended_with_owner,
            ActionKind::Reactivate => {
                status == AgentStatus::Suspended || (status == AgentStatus::Blocked && lifts_blocks)
            }
            ActionKind::RevokeTokens | ActionKind::Review => !status.is_final(),
            ActionKind::SetOwner => {
                !status.is_final()
                    && self.owner_id.is_none_or(|new| agent.spec.owner_id != Some(new))
            }
        }
    }

    pub fn apply(&self, agent: &mut Agent, by: &str, now: Timestamp) {
        let to = |status| StateChange::to(status, self.reason.clone());
        match self.action {
            ActionKind::Suspend => {
                agent.state.apply(to(AgentStatus::Suspended), by, now);
                agent.suspended_with_owner = false;
            }
            ActionKind::Reactivate => agent.state.apply(to(AgentStatus::Active), by, now),
            ActionKind::RevokeTokens => agent.token_epoch += 1,
            ActionKind::Review => agent.reviewed_at = Some(now),
            ActionKind::SetOwner => {
                agent.spec.owner_id = self.owner_id;
                agent.lift_suspension_with_owner(by, now);
            }
        }
        agent.timestamps.touch(now);
    }
}
