//! The reasons for which the gate refuses a request.

use crate::domain::agent_auth::host::HostStatus;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::fleet::trust::Score;
use crate::domain::oauth::grant_type::Grant;

/// Why the gate refused a request. Only a caller that has authenticated as the agent may be told
/// the reason.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the issuer is suspended")]
    IssuerInactive,
    #[error("the agent is waiting for approval")]
    Pending,
    #[error("the agent is {0}")]
    Stopped(AgentStatus),
    #[error("the agent is {0}")]
    Terminated(AgentStatus),
    #[error("the agent is switched off by its policy")]
    DisabledByPolicy,
    #[error("the agent is past its expiry date")]
    Expired,
    #[error("the agent has expired; its host can reactivate it")]
    SessionExpired,
    #[error("the agent is past its absolute lifetime; register a new one")]
    AbsoluteLifetimeExceeded,
    #[error("the host is {0}")]
    HostInactive(HostStatus),
    #[error("the agent's owner is not active")]
    OwnerInactive,
    #[error("the agent's trust score is below its policy's minimum of {0}")]
    TrustScoreTooLow(Score),
    #[error("the agent's tokens have been revoked")]
    TokensRevoked,
    #[error("the agent's grant_types do not include {0}")]
    GrantNotAllowed(Grant),
    #[error("this token must be bound to a key: send a DPoP proof")]
    DpopRequired,
    #[error("the agent has no role with scopes")]
    NoRole,
    #[error("Requested scopes not permitted: {}", .0.to_string().replace(' ', ", "))]
    ScopeNotAllowed(Scopes),
    #[error("the ceilings of the agent's policy and the resource leave none of its role's scopes")]
    NoScope,
    #[error("the resource {0}")]
    InvalidTarget(&'static str),
    #[error("the resource is disabled")]
    ResourceDisabled,
    #[error("the user is not active")]
    UserInactive,
    #[error("the application is disabled")]
    ApplicationDisabled,
    #[error("the user has not approved this agent, or the approval has ended")]
    NoDelegation,
    #[error("an agent earlier in the chain may no longer act")]
    AncestorInactive,
    #[error("a chain may have at most {0} agents")]
    ChainTooDeep(i64),
}

impl Refusal {
    /// Whether the agent may not act at all, as opposed to this particular request being
    /// disallowed.
    pub fn is_agent_inactive(&self) -> bool {
        use Refusal::*;
        match self {
            IssuerInactive
            | Pending
            | Stopped(_)
            | Terminated(_)
            | DisabledByPolicy
            | OwnerInactive
            | Expired
            | TrustScoreTooLow(_)
            | SessionExpired
            | AbsoluteLifetimeExceeded
            | HostInactive(_) => true,
            TokensRevoked | GrantNotAllowed(_) | DpopRequired | NoRole | ScopeNotAllowed(_)
            | NoScope | InvalidTarget(_) | ResourceDisabled | UserInactive
            | ApplicationDisabled | NoDelegation | AncestorInactive | ChainTooDeep(_) => false,
        }
    }
}

impl From<&Refusal> for Outcome {
    fn from(refusal: &Refusal) -> Self {
        use Refusal::*;
        match refusal {
            GrantNotAllowed(_) | ScopeNotAllowed(_) | InvalidTarget(_) | ChainTooDeep(_)
            | DpopRequired => Self::Overreached,
            IssuerInactive
            | Pending
            | Stopped(_)
            | Terminated(_)
            | DisabledByPolicy
            | OwnerInactive
            | Expired
            | TrustScoreTooLow(_)
            | TokensRevoked
            | NoRole
            | NoScope
            | UserInactive
            | ApplicationDisabled
            | ResourceDisabled
            | NoDelegation
            | AncestorInactive
            | SessionExpired
            | AbsoluteLifetimeExceeded
            | HostInactive(_) => Self::Stopped,
        }
    }
}
