//! Which protocol a path belongs to, and how that protocol formats an error response.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::problem::{ProblemDetails, sanitize_error_description};
use crate::domain::StrEnum;
use crate::domain::scim::ScimType;

pub const SCIM_MEDIA_TYPE: &str = "application/scim+json";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    OAuth,
    /// Like `OAuth`, but without CORS: a proxy would read a 204 to a preflight as "allow".
    ForwardAuth,
    Aid,
    AgentAuth,
    Governance,
    Scim,
    /// Errors are HTML for a `GET`. Form submissions get the management API's JSON errors.
    Pages,
    /// Also covers every path that is not under an issuer's URL.
    Management,
}

impl Dialect {
    /// An unknown path under an issuer gets OAuth's 404, which browsers can read when they probe
    /// `.well-known` paths. `Routes` refuses a route of any other dialect that is not listed here.
    pub fn from_path(path: &str) -> Self {
        let mut segments = path.split('/').skip(1);
        match (segments.next(), segments.next(), segments.next()) {
            (Some("v1"), ..) | (_, None, _) => Self::Management,
            (_, Some("v1"), _) => Self::Governance,
            (_, Some("scim"), _) => Self::Scim,
            (_, Some("agent_registrations"), _) => Self::Aid,
            (_, Some("agent" | "host" | "capability"), _)
            | (_, Some(".well-known"), Some("agent-configuration")) => Self::AgentAuth,
            (_, Some("forward-auth"), _) => Self::ForwardAuth,
            (
                _,
                Some(
                    "console" | "account" | "sign-in" | "sign-out" | "enroll" | "approve"
                    | "authorize" | "agents",
                ),
                _,
            )
            | (_, Some("device"), None)
            | (_, Some("oauth"), Some("authorize")) => Self::Pages,
            _ => Self::OAuth,
        }
    }

    pub fn render_error(self, problem: &ProblemDetails, request_id: &str) -> Response {
        let status = match (self, problem.status) {
            // AID's conformance suite wants 422 for bad input and for duplicates.
            (Self::Aid, StatusCode::BAD_REQUEST | StatusCode::CONFLICT)
                if problem.code.is_none() =>
            {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            (_, status) => status,
        };
        let code = problem.code.unwrap_or_else(|| self.default_error_code(problem.status));
        let mut body = self.error_body(problem, status, code, request_id);
        for (name, value) in &problem.extra {
            body[name] = value.clone();
        }
        let challenge = challenge(status, code)
            .map(|start| [(WWW_AUTHENTICATE, start + &self.challenge_hints(problem))]);
        let retry_after = problem.retry_after.map(|seconds| [(RETRY_AFTER, seconds)]);
        let media_type = (self == Self::Scim).then_some([(CONTENT_TYPE, SCIM_MEDIA_TYPE)]);
        (status, challenge, retry_after, media_type, Json(body)).into_response()
    }

    /// Repeats in the challenge the members that tell a client which token to get (RFC 6750 §3 and
    /// RFC 9728 §5.1). `scope` is first, because some clients take the first `scope=` that they see,
    /// even inside the URL.
    fn challenge_hints(self, problem: &ProblemDetails) -> String {
        let names =
            ["scope", "resource_metadata"].into_iter().filter(|_| self == Self::ForwardAuth);
        let hint = |name| {
            let value = problem.extra.get(name)?.as_str()?;
            Some(format!(r#", {name}="{}""#, value.replace('\\', r"\\").replace('"', r#"\""#)))
        };
        names.filter_map(hint).collect()
    }

    /// The error as a JSON object, for one item of a batch response.
    pub fn batch_error(self, problem: &ProblemDetails) -> Value {
        let mut member = Value::Object(problem.extra.clone());
        member["code"] =
            problem.code.unwrap_or_else(|| self.default_error_code(problem.status)).into();
        member["message"] = problem.message.clone().into();
        member
    }

    fn error_body(
        self,
        problem: &ProblemDetails,
        status: StatusCode,
        code: &str,
        request_id: &str,
    ) -> Value {
        let message = &problem.message;
        match self {
            Self::OAuth | Self::ForwardAuth => {
                json!({"error": code, "error_description": sanitize_error_description(message)})
            }
            Self::Aid => json!({
                "error": code,
                "error_description": message,
                "errors": [{"status": status.as_str(), "code": code, "detail": message}],
            }),
            Self::AgentAuth => json!({"error": code, "message": message}),
            Self::Governance => json!({"error": {"code": code, "message": message}}),
            Self::Scim => {
                let schema = "urn:ietf:params:scim:api:messages:2.0:Error";
                let mut body =
                    json!({"schemas": [schema], "status": status.as_str(), "detail": message});
                if let Some(scim_type) = ScimType::parse(code) {
                    body["scimType"] = json!(scim_type);
                }
                body
            }
            Self::Management | Self::Pages => {
                let mut body = json!({
                    "error": code,
                    "error_description": message,
                    "retryable": problem.retry_after.is_some(),
                    "reference": request_id,
                });
                if let Some(seconds) = problem.retry_after {
                    body["retry_after"] = seconds.into();
                }
                if let Some(field) = &problem.field {
                    body["fields"] = json!([field]);
                }
                body
            }
        }
    }

    fn default_error_code(self, status: StatusCode) -> &'static str {
        match (self, status.as_u16()) {
            (Self::Scim, 400) => ScimType::InvalidValue.as_str(),
            (Self::OAuth, 401) => "invalid_client",
            (Self::OAuth, 400 | 405 | 408 | 413 | 415) | (_, 400) => "invalid_request",
            (Self::AgentAuth, 401) => "authentication_required",
            (Self::AgentAuth, 403) => "unauthorized",
            (Self::AgentAuth, 500) => "internal_error",
            (Self::Management, 401) => "unauthorized_client",
            (_, 401) => "unauthorized",
            (_, 403) => "insufficient_scope",
            (_, 404) => "not_found",
            (_, 405) => "method_not_allowed",
            (_, 408) => "request_timeout",
            (_, 409) => "conflict",
            (_, 412) => "precondition_failed",
            (_, 413) => "payload_too_large",
            (_, 415) => "invalid_content_type",
            (_, 429) => "rate_limited",
            (_, 502 | 503) => "temporarily_unavailable",
            _ => "server_error",
        }
    }
}

/// The `WWW-Authenticate` value for an error (RFC 6749 §5.2, RFC 6750 §3 and RFC 9449 §7.1).
fn challenge(status: StatusCode, code: &str) -> Option<String> {
    let scheme = match (status.as_u16(), code) {
        (401, "invalid_client") => "Basic",
        (401, "invalid_dpop_proof") => "DPoP",
        (401, "invalid_token") | (403, "insufficient_scope") => "Bearer",
        (401, _) => return Some(r#"Bearer realm="deputy""#.into()),
        _ => return None,
    };
    Some(format!(r#"{scheme} realm="deputy", error="{code}""#))
}
