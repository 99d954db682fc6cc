//! The status and code of each way in which a token request fails (RFC 6749 §5.2, and AID).

use axum::http::StatusCode;

use crate::domain::agent::{AgentStatus, Grant};
use crate::domain::gate::Refusal;
use crate::http::Problem;
use crate::service::tokens::TokenError;

const BAD: StatusCode = StatusCode::BAD_REQUEST;
const INVALID_CLIENT: (StatusCode, &str) = (StatusCode::UNAUTHORIZED, "invalid_client");

impl From<TokenError> for Problem {
    fn from(error: TokenError) -> Self {
        let message = error.to_string();
        let (status, code) = match error {
            TokenError::Service(error) => return error.into(),
            TokenError::Client(_) => INVALID_CLIENT,
            TokenError::Refused(grant, refusal) => of_refusal(grant, &refusal),
            TokenError::Identity(_) => (BAD, "invalid_grant"),
            TokenError::Proof(_) => (BAD, "invalid_proof"),
            TokenError::NotRegistered => (BAD, "agent_not_registered"),
            TokenError::TooLarge => (BAD, "invalid_scope"),
            TokenError::NotYours => (BAD, "unauthorized_client"),
        };
        Self::new(status, message).code(code)
    }
}

fn of_refusal(grant: Grant, refusal: &Refusal) -> (StatusCode, &'static str) {
    use Refusal::*;
    let in_aid = |status, code| match grant {
        self::Grant::AgentIdentity => (status, code),
        _ => INVALID_CLIENT,
    };
    match refusal {
        IssuerStopped | Stopped(_) | SwitchedOff | Untrusted(_) => {
            in_aid(StatusCode::FORBIDDEN, "agent_suspended")
        }
        Pending => in_aid(BAD, "registration_pending"),
        Gone(AgentStatus::Deleted) => in_aid(BAD, "agent_not_registered"),
        Gone(_) => in_aid(StatusCode::FORBIDDEN, "access_denied"),
        Expired | Revoked | NoRole => (BAD, "invalid_grant"),
        Grant(_) => (BAD, "unauthorized_client"),
        Scope(_) | NoScope => (BAD, "invalid_scope"),
        Target(_) => (BAD, "invalid_target"),
    }
}
