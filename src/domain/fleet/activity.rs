//! Agent activity: token requests and capability executions, counted per hour and outcome.

use serde::Serialize;
use time::Duration;
use utoipa::ToSchema;

use crate::domain::Timestamp;
use crate::domain::common::str_enum::str_enum;
use crate::domain::oauth::grant_type::Grant;

/// How long hourly counts are kept.
pub const RETENTION: Duration = Duration::days(90);

str_enum! {
    /// The result of a token request or a capability execution.
    Outcome {
        Issued = "issued",
        /// Issued with a user's approval to a device that did not authenticate as the agent.
        Unproven = "unproven",
        /// The caller failed to authenticate as the agent.
        Failed = "failed",
        /// The agent requested a grant, scope or audience that it is not allowed.
        Overreached = "overreached",
        /// The agent may not act at all.
        Stopped = "stopped",
        RateLimited = "rate_limited",
        /// The agent may execute the capability, but the arguments were not valid.
        Invalid = "invalid",
        /// An execution that Deputy could not carry out.
        Error = "error",
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Activity {
    pub hour: Timestamp,
    pub grant_type: Grant,
    /// Empty if the request specified no audience.
    pub audience: String,
    pub outcome: Outcome,
    pub count: i64,
}

/// The number of uses and the time of the last use.
#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
pub struct Usage {
    pub usage_count: i64,
    pub last_used_at: Option<Timestamp>,
}
