//! The access log's entries: what agents asked for and did.

use std::net::IpAddr;

use serde::Serialize;
use utoipa::ToSchema;

use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId, UserId};
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::bounded_integer;
use crate::domain::oauth::claims::Claims;
use crate::domain::oauth::grant_type::Grant;

bounded_integer!(
    /// For how many days the access log is kept. 0 turns it off.
    AccessLogDays, 0, 90
);

impl AccessLogDays {
    pub const DEFAULT: Self = Self(7);

    /// The time of the oldest entry that is still shown, or `None` if the log is off.
    pub fn cutoff(self, now: Timestamp) -> Option<Timestamp> {
        (self.0 > 0).then(|| now - time::Duration::days(self.0))
    }
}

/// One or more equal requests that reached one node within one minute.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct AccessEntry {
    #[serde(skip)]
    pub issuer_id: IssuerId,
    /// Orders the entries of one millisecond.
    #[serde(skip)]
    pub id: i64,
    /// The time of the first request.
    pub at: Timestamp,
    /// The time of the last request.
    pub last_at: Timestamp,
    #[serde(flatten)]
    pub request: AccessRequest,
    pub count: i64,
}

impl AccessEntry {
    /// The entry's position in the log.
    pub fn key(&self) -> (Timestamp, i64) {
        (self.at, self.id)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, ToSchema)]
pub struct AccessRequest {
    pub agent_id: Option<AgentId>,
    /// The person for whom the agent acted, or whose own token was checked.
    pub user_id: Option<UserId>,
    /// The chain of agents from the person down to `agent_id`. Empty if the agent acted as itself.
    pub actors: Vec<AgentId>,
    pub action: AccessAction,
    pub grant_type: Option<Grant>,
    /// For an execution, the upstream's URL.
    pub resource: Option<String>,
    /// What was granted or, in a refusal, asked for. For an execution, the capability.
    pub scope: Option<String>,
    pub outcome: AccessOutcome,
    pub cause: Option<String>,
    #[schema(value_type = Option<String>)]
    pub address: Option<IpAddr>,
}

impl AccessRequest {
    /// Cuts the texts that a caller can make long.
    pub fn truncate(&mut self) {
        let scope_bytes = if self.outcome == AccessOutcome::Refused { 200 } else { 1000 };
        for (text, max_bytes) in
            [(&mut self.resource, 2000), (&mut self.scope, scope_bytes), (&mut self.cause, 200)]
        {
            if let Some(text) = text.as_mut().filter(|text| text.len() > max_bytes) {
                *text = format!("{}…", &text[..text.floor_char_boundary(max_bytes)]);
            }
        }
        // A cause may quote a claim of the caller's JWT, and Postgres cannot store NUL.
        if let Some(cause) = &mut self.cause {
            cause.retain(|c| c != '\0');
        }
    }
}

str_enum! {
    AccessAction { Token = "token", ForwardAuth = "forward_auth", Execution = "execution" }
}

str_enum! {
    AccessOutcome {
        #[serde(alias = "issued")]
        Allowed = "allowed",
        #[serde(alias = "denied")]
        Refused = "refused",
        /// Deputy or an upstream failed.
        Error = "error",
    }
}

/// Who made a request, as far as Deputy has found out.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub agent: Option<AgentId>,
    pub user: Option<UserId>,
    pub actors: Vec<AgentId>,
    /// False if the caller may be anybody, even though it named an agent.
    pub is_authenticated: bool,
}

impl Caller {
    pub fn claiming_to_be(agent: AgentId) -> Self {
        Self { agent: Some(agent), ..Self::default() }
    }

    pub fn agent(agent: AgentId) -> Self {
        Self { is_authenticated: true, ..Self::claiming_to_be(agent) }
    }

    /// `ancestors` are the earlier agents of the chain, starting with the one nearest the user.
    pub fn acting_for(
        self,
        user: Option<UserId>,
        ancestors: impl IntoIterator<Item = AgentId>,
    ) -> Self {
        let holder = self.agent.filter(|_| user.is_some());
        Self { user, actors: ancestors.into_iter().chain(holder).collect(), ..self }
    }

    /// The holder of a token whose signature has been verified.
    pub fn holder_of(claims: &Claims) -> Self {
        let ancestors = claims.lineage.links.split_last().map_or(&[][..], |(_, earlier)| earlier);
        Self { agent: claims.agent_id(), is_authenticated: true, ..Self::default() }
            .acting_for(claims.user_id(), ancestors.iter().map(|link| link.agent))
    }
}
