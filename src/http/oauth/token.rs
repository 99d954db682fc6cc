//! The token endpoint.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::PRAGMA;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::request::Posted;
use crate::domain::agent::Grant;
use crate::domain::scope::Scopes;
use crate::domain::text::AbsoluteUri;
use crate::domain::{Invalid, Word};
use crate::http::{Problem, Result};
use crate::service::tokens::{Ask, Issued, agent_identity, client, client_credentials};

/// Client credentials may be in the form too, as `client_id` and `client_secret`.
#[derive(Deserialize, ToSchema)]
pub struct TokenRequest {
    #[schema(value_type = Grant)]
    grant_type: String,
    scope: Option<String>,
    /// The API that the token is for (RFC 8707).
    resource: Option<String>,
    /// AID: the signed identity.
    agent_identity: Option<String>,
    /// AID: the proof of possession.
    proof: Option<String>,
    /// AID: `access_token`.
    requested_credential_type: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct TokenReply {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    credential_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent_address: Option<String>,
}

pub async fn token(posted: Posted) -> Result<impl IntoResponse> {
    let request: TokenRequest = posted.parse()?;
    let grant = Grant::parse(&request.grant_type).ok_or_else(unsupported_grant)?;
    let (call, ask) = (posted.call(), request.ask()?);
    let issued = match grant {
        Grant::ClientCredentials => {
            let credentials = posted.credentials()?.ok_or(client::MISSING)?;
            client_credentials::grant(call, &credentials, ask).await?
        }
        Grant::AgentIdentity => {
            if request.requested_credential_type.is_some_and(|kind| kind != "access_token") {
                return Err(
                    Invalid::new("requested_credential_type", "must be access_token").into()
                );
            }
            let identity = required("agent_identity", &request.agent_identity)?;
            agent_identity::grant(call, identity, required("proof", &request.proof)?, ask).await?
        }
    };
    Ok(([(PRAGMA, "no-cache")], Json(TokenReply::from(issued))))
}

impl TokenRequest {
    fn ask(&self) -> Result<Ask> {
        let refuse = |code, message| Problem::new(StatusCode::BAD_REQUEST, message).code(code);
        let scopes = Scopes::parse(self.scope.as_deref().unwrap_or_default());
        let resource = self.resource.clone().map(AbsoluteUri::try_from).transpose();
        Ok(Ask {
            scopes: scopes.map_err(|why| refuse("invalid_scope", why))?,
            resource: resource
                .map_err(|why| refuse("invalid_target", format!("resource {why}")))?,
        })
    }
}

fn required<'a>(name: &str, value: &'a Option<String>) -> Result<&'a str> {
    Ok(value.as_deref().ok_or_else(|| Invalid::required(name))?)
}

fn unsupported_grant() -> Problem {
    let known: Vec<_> = Grant::ALL.iter().map(|grant| grant.as_str()).collect();
    let message = format!("grant_type must be one of {}", known.join(", "));
    Problem::new(StatusCode::BAD_REQUEST, message).code("unsupported_grant_type")
}

impl From<Issued> for TokenReply {
    fn from(Issued { token, claims }: Issued) -> Self {
        Self {
            access_token: token,
            token_type: "Bearer",
            expires_in: claims.exp - claims.iat,
            scope: claims.scope,
            credential_type: claims.aid.as_ref().map(|_| "access_token"),
            agent_address: claims.aid.map(|aid| aid.agent_address),
        }
    }
}
