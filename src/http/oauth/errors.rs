//! Maps each token request failure to its HTTP status and error code (RFC 6749 §5.2, and AID).

use axum::http::StatusCode;

use crate::domain::fleet::agent::AgentStatus;
use crate::domain::gate::Refusal;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::approval::POLL_INTERVAL;
use crate::http::common::problem::Problem;
use crate::service::oauth::tokens::TokenError;
use crate::service::oauth::tokens::access::AccessDenied;

const BAD_REQUEST: StatusCode = StatusCode::BAD_REQUEST;
const INVALID_CLIENT: (StatusCode, &str) = (StatusCode::UNAUTHORIZED, "invalid_client");

impl From<TokenError> for Problem {
    fn from(error: TokenError) -> Self {
        let message = error.to_string();
        let (status, code) = match error {
            TokenError::Service(error) => return error.into(),
            TokenError::WithHiddenCause { error, cause } => {
                return Self::from(*error).caused_by(cause);
            }
            TokenError::InvalidClient(_) => INVALID_CLIENT,
            TokenError::NotApproved(poll) => return Self::from_poll(poll, BAD_REQUEST),
            TokenError::Refused(Grant::AgentIdentity, Refusal::Pending) => {
                return Self::new(BAD_REQUEST, message)
                    .code("registration_pending")
                    .with("interval", POLL_INTERVAL.whole_seconds());
            }
            TokenError::Refused(grant, refusal) => refusal_status_and_code(grant, &refusal),
            TokenError::NeedsConsent { refusal, url } => {
                let code = if matches!(refusal, Refusal::ScopeNotAllowed(_)) {
                    "invalid_scope"
                } else {
                    "consent_required"
                };
                return Self::new(BAD_REQUEST, message).code(code).with("consent_uri", url);
            }
            TokenError::InvalidGrant(_) => (BAD_REQUEST, "invalid_grant"),
            // RFC 8693 §2.2.2
            TokenError::InvalidSubjectToken(_) => (BAD_REQUEST, "invalid_request"),
            TokenError::InvalidDpopProof(_) => (BAD_REQUEST, "invalid_dpop_proof"),
            TokenError::Identity(_) => (BAD_REQUEST, "invalid_grant"),
            TokenError::Proof(_) => (BAD_REQUEST, "invalid_proof"),
            TokenError::NotRegistered => (BAD_REQUEST, "agent_not_registered"),
            TokenError::TooLarge => (BAD_REQUEST, "invalid_scope"),
            TokenError::WrongClient(_) => (BAD_REQUEST, "unauthorized_client"),
        };
        Self::new(status, message).code(code)
    }
}

fn refusal_status_and_code(grant: Grant, refusal: &Refusal) -> (StatusCode, &'static str) {
    use Refusal::*;
    let in_aid = |status, code| match grant {
        Grant::AgentIdentity => (status, code),
        Grant::ClientCredentials
        | Grant::TokenExchange
        | Grant::DeviceCode
        | Grant::AuthorizationCode
        | Grant::JwtBearer
        | Grant::RefreshToken
        | Grant::AgentAuth => INVALID_CLIENT,
    };
    match refusal {
        IssuerInactive | Stopped(_) | DisabledByPolicy | OwnerInactive | TrustScoreTooLow(_) => {
            in_aid(StatusCode::FORBIDDEN, "agent_suspended")
        }
        Pending => in_aid(BAD_REQUEST, "registration_pending"),
        Terminated(AgentStatus::Deleted) => in_aid(BAD_REQUEST, "agent_not_registered"),
        Terminated(_) => in_aid(StatusCode::FORBIDDEN, "access_denied"),
        Expired
        | SessionExpired
        | AbsoluteLifetimeExceeded
        | HostInactive(_)
        | TokensRevoked
        | NoRole
        | UserInactive
        | NoDelegation
        | AncestorInactive
        | ChainTooDeep(_) => (BAD_REQUEST, "invalid_grant"),
        ApplicationDisabled => INVALID_CLIENT,
        DpopRequired => (BAD_REQUEST, "invalid_dpop_proof"),
        GrantNotAllowed(_) => (BAD_REQUEST, "unauthorized_client"),
        ScopeNotAllowed(_) | NoScope => (BAD_REQUEST, "invalid_scope"),
        InvalidTarget(_) | ResourceDisabled => (BAD_REQUEST, "invalid_target"),
    }
}

/// RFC 6750 §3.1 and RFC 9449 §7.1.
impl From<AccessDenied> for Problem {
    fn from(denied: AccessDenied) -> Self {
        let code = match denied {
            AccessDenied::InactiveToken(_) => "invalid_token",
            AccessDenied::InvalidDpopProof(_) => "invalid_dpop_proof",
        };
        Self::new(StatusCode::UNAUTHORIZED, denied.to_string()).code(code)
    }
}
