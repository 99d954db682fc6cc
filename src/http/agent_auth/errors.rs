//! Maps each Agent Auth failure to its HTTP status and error code.

use axum::http::StatusCode;
use serde_json::json;

use crate::domain::agent_auth::constraints::ConstraintError;
use crate::domain::agent_auth::host::HostStatus;
use crate::domain::agent_auth::jwt::KeyError;
use crate::domain::agent_auth::session::AgentAuthStatus;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::gate::Refusal;
use crate::http::common::problem::Problem;
use crate::outbound::OutboundError;
use crate::service::agent_auth::{AgentAuthError, UpstreamError};

impl From<AgentAuthError> for Problem {
    fn from(failure: AgentAuthError) -> Self {
        use AgentAuthError::*;
        let message = failure.to_string();
        let problem = |status, code| {
            Self::new(StatusCode::from_u16(status).unwrap_or_default(), message).code(code)
        };
        match failure {
            Service(error) => error.into(),
            InvalidMode(_) => problem(400, "unsupported_mode"),
            Key(KeyError::UnsupportedAlgorithm(_)) => problem(400, "unsupported_algorithm"),
            Key(KeyError::Unusable(_)) => problem(400, "invalid_public_key"),
            UnknownCapabilities(names) => {
                problem(400, "invalid_capabilities").with("invalid_capabilities", names)
            }
            Constraint(ConstraintError::UnknownOperators(names)) => {
                problem(400, "unknown_constraint_operator").with("unknown_operators", names)
            }
            Constraint(ConstraintError::InvalidOperand(_)) | UnusableSchema(_) => {
                problem(400, "invalid_request")
            }
            ServedElsewhere(location) => problem(400, "invalid_request").with("location", location),
            InvalidJwt(_) => problem(401, "invalid_jwt"),
            Replay => problem(401, "jti_replay"),
            InvalidEnrollmentToken { is_expired: false } => {
                problem(401, "enrollment_token_invalid")
            }
            InvalidEnrollmentToken { is_expired: true } => problem(401, "enrollment_token_expired"),
            Refused(refusal) => problem(403, refusal_code(&refusal)),
            WrongPhase(phase) => problem(403, phase_code(phase)),
            AbsoluteLifetimeExceeded => problem(403, "absolute_lifetime_exceeded"),
            HostNotActive(status) => problem(403, host_status_code(status)),
            WrongHost => problem(403, "unauthorized"),
            LimitExceeded(_) => problem(403, "limit_exceeded"),
            NotGranted => problem(403, "capability_not_granted"),
            ConstraintsViolated(violations) => {
                problem(403, "constraint_violated").with("violations", json!(violations))
            }
            UnknownHost => problem(404, "host_not_found"),
            UnknownAgent => problem(404, "agent_not_found"),
            UnknownCapability => problem(404, "capability_not_found"),
            AlreadyRegistered => problem(409, "agent_exists"),
            AlreadyClaimed => problem(409, "agent_claimed"),
            AlreadyLinked => problem(409, "host_already_linked"),
            AlreadyGranted => problem(409, "already_granted"),
            Upstream(UpstreamError::Busy) => problem(503, "upstream_busy").retry_after(2),
            Upstream(UpstreamError::Unreachable(OutboundError::Timeout)) => {
                problem(504, "upstream_timeout")
            }
            Upstream(UpstreamError::ErrorStatus(status, _)) => {
                problem(502, "upstream_error").with("upstream_status", status)
            }
            Upstream(
                UpstreamError::Unreachable(OutboundError::Forbidden | OutboundError::Failed(_))
                | UpstreamError::NotJson
                | UpstreamError::ResultMemoryExhausted,
            ) => problem(502, "upstream_error"),
        }
    }
}

fn refusal_code(refusal: &Refusal) -> &'static str {
    use Refusal::*;
    phase_code(match refusal {
        HostInactive(status) => return host_status_code(*status),
        ScopeNotAllowed(_) | InvalidTarget(_) | ResourceDisabled => return "capability_not_granted",
        Pending => AgentAuthStatus::Pending,
        Terminated(AgentStatus::Rejected) => AgentAuthStatus::Rejected,
        Terminated(AgentStatus::Claimed) => AgentAuthStatus::Claimed,
        Terminated(_) | AbsoluteLifetimeExceeded => AgentAuthStatus::Revoked,
        SessionExpired | Expired => AgentAuthStatus::Expired,
        IssuerInactive | Stopped(_) | DisabledByPolicy | OwnerInactive | TrustScoreTooLow(_)
        | UserInactive => AgentAuthStatus::Suspended,
        TokensRevoked | GrantNotAllowed(_) | DpopRequired | NoRole | NoScope
        | ApplicationDisabled | NoDelegation | AncestorInactive | ChainTooDeep(_) => {
            return "unauthorized";
        }
    })
}

fn phase_code(phase: AgentAuthStatus) -> &'static str {
    match phase {
        AgentAuthStatus::Pending => "agent_pending",
        AgentAuthStatus::Expired => "agent_expired",
        AgentAuthStatus::Revoked => "agent_revoked",
        AgentAuthStatus::Rejected => "agent_rejected",
        AgentAuthStatus::Claimed => "agent_claimed",
        AgentAuthStatus::Suspended => "agent_suspended",
        AgentAuthStatus::Active => "unauthorized",
    }
}

fn host_status_code(status: HostStatus) -> &'static str {
    match status {
        HostStatus::Revoked => "host_revoked",
        HostStatus::Pending | HostStatus::PendingEnrollment | HostStatus::Active => "host_pending",
    }
}
