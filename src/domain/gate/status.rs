//! Whether an agent may act at all, and the effective status that follows from it.
//!
//! The gate, the management API, Agent Auth's states and AID's status events all use these checks,
//! so an agent is shown as active exactly when it is not refused as inactive.

use serde::Serialize;
use utoipa::ToSchema;

use super::input::AgentAuthContext;
use super::refusal::Refusal;
use crate::domain::Timestamp;
use crate::domain::agent_auth::host::HostStatus;
use crate::domain::agent_auth::session::{AgentAuthStatus, Mode};
use crate::domain::common::str_enum::str_enum;
use crate::domain::fleet::agent::{Agent, AgentStatus};
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::fleet::trust::Score;
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::{Issuer, IssuerStatus};

pub fn check_issuer(issuer: &Issuer) -> Result<(), Refusal> {
    match issuer.state.status {
        IssuerStatus::Active => Ok(()),
        IssuerStatus::Suspended | IssuerStatus::Deleted => Err(Refusal::IssuerInactive),
    }
}

/// Checks everything about the agent but its issuer. Permanent causes come first. `trust` is called
/// only if the agent's policy has a minimum score.
pub fn check_agent(
    agent: &Agent,
    agent_auth: Option<&AgentAuthContext<'_>>,
    stops_with_owner: bool,
    trust: impl FnOnce() -> Score,
    now: Timestamp,
) -> Result<(), Refusal> {
    let (status, spec) = (agent.state.status, &agent.spec);
    if let Some(context) = agent_auth.filter(|_| !status.is_final()) {
        check_session_not_ended(context)?;
    }
    check_record(status, spec.policy.enabled, spec.expires_at, now)?;
    agent_auth.map_or(Ok(()), check_session_usable)?;
    if stops_with_owner && agent.owner_status == OwnerStatus::Stopped {
        return Err(Refusal::OwnerInactive);
    }
    match spec.policy.min_trust_score {
        Some(minimum) if trust() < minimum => Err(Refusal::TrustScoreTooLow(minimum)),
        Some(_) | None => Ok(()),
    }
}

/// The checks that need only the agent's own record: its status, kill switch and expiry date.
pub fn check_record(
    status: AgentStatus,
    enabled: bool,
    expires_at: Option<Timestamp>,
    now: Timestamp,
) -> Result<(), Refusal> {
    use AgentStatus::*;
    match status {
        Rejected | Revoked | Claimed | Deleted => Err(Refusal::Terminated(status)),
        Pending => Err(Refusal::Pending),
        Suspended | Blocked => Err(Refusal::Stopped(status)),
        Active if !enabled => Err(Refusal::DisabledByPolicy),
        Active if expires_at.is_some_and(|expiry| now >= expiry) => Err(Refusal::Expired),
        Active => Ok(()),
    }
}

fn check_session_not_ended(context: &AgentAuthContext<'_>) -> Result<(), Refusal> {
    if context.host.state.status == HostStatus::Revoked {
        return Err(Refusal::HostInactive(HostStatus::Revoked));
    }
    if context.now >= context.session.ends_at {
        return Err(Refusal::AbsoluteLifetimeExceeded);
    }
    Ok(())
}

fn check_session_usable(context: &AgentAuthContext<'_>) -> Result<(), Refusal> {
    let AgentAuthContext { session, host, user, idle_until, now } = *context;
    if host.state.status != HostStatus::Active {
        return Err(Refusal::HostInactive(host.state.status));
    }
    if now >= idle_until.min(session.active_until) {
        return Err(Refusal::SessionExpired);
    }
    if session.mode == Mode::Delegated && !user.is_some_and(User::is_active) {
        return Err(Refusal::UserInactive);
    }
    Ok(())
}

str_enum! {
    /// An agent's stored status, unless something else keeps it from acting.
    EffectiveStatus {
        Pending = "pending",
        Active = "active",
        Suspended = "suspended",
        Blocked = "blocked",
        Expired = "expired",
        Rejected = "rejected",
        Revoked = "revoked",
        Claimed = "claimed",
        Deleted = "deleted",
    }
}

impl From<AgentStatus> for EffectiveStatus {
    fn from(stored: AgentStatus) -> Self {
        match stored {
            AgentStatus::Pending => Self::Pending,
            AgentStatus::Active => Self::Active,
            AgentStatus::Suspended => Self::Suspended,
            AgentStatus::Blocked => Self::Blocked,
            AgentStatus::Rejected => Self::Rejected,
            AgentStatus::Revoked => Self::Revoked,
            AgentStatus::Claimed => Self::Claimed,
            AgentStatus::Deleted => Self::Deleted,
        }
    }
}

impl EffectiveStatus {
    /// The status of an agent whose check had this outcome. A refusal that concerns only one request
    /// leaves the agent active.
    pub fn of(outcome: Result<(), &Refusal>) -> Self {
        use Refusal::*;
        let Err(refusal) = outcome else { return Self::Active };
        match refusal {
            Pending => Self::Pending,
            Stopped(stored) | Terminated(stored) => Self::from(*stored),
            AbsoluteLifetimeExceeded | HostInactive(HostStatus::Revoked) => Self::Revoked,
            Expired | SessionExpired => Self::Expired,
            IssuerInactive | DisabledByPolicy | HostInactive(_) | UserInactive | OwnerInactive
            | TrustScoreTooLow(_) => Self::Suspended,
            TokensRevoked | GrantNotAllowed(_) | DpopRequired | NoRole | ScopeNotAllowed(_)
            | NoScope | InvalidTarget(_) | ResourceDisabled | ApplicationDisabled
            | NoDelegation | AncestorInactive | ChainTooDeep(_) => Self::Active,
        }
    }

    /// The status in the Agent Auth protocol's words.
    pub fn phase(self) -> AgentAuthStatus {
        match self {
            Self::Pending => AgentAuthStatus::Pending,
            Self::Active => AgentAuthStatus::Active,
            Self::Suspended | Self::Blocked => AgentAuthStatus::Suspended,
            Self::Expired => AgentAuthStatus::Expired,
            Self::Rejected => AgentAuthStatus::Rejected,
            Self::Revoked | Self::Deleted => AgentAuthStatus::Revoked,
            Self::Claimed => AgentAuthStatus::Claimed,
        }
    }
}

/// Whether an agent can act now, and if not, why.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct EffectiveState {
    #[serde(rename = "effective_status")]
    pub status: EffectiveStatus,
    /// The reason that the agent is given when it is refused. Null while it is active.
    #[serde(rename = "effective_status_reason")]
    pub reason: Option<String>,
}

impl From<Result<(), Refusal>> for EffectiveState {
    fn from(outcome: Result<(), Refusal>) -> Self {
        let status = EffectiveStatus::of(outcome.as_ref().copied());
        Self { status, reason: outcome.err().map(|refusal| refusal.to_string()) }
    }
}
