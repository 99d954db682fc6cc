//! The token endpoint and the device authorization endpoint.

use axum::Json;
use axum::http::header::PRAGMA;
use axum::http::{HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::request::OAuthRequest;
use crate::domain::audit::access::{AccessAction, Caller};
use crate::domain::common::scope::Scopes;
use crate::domain::common::uri;
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::claims::Claims;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::approval::POLL_INTERVAL;
use crate::domain::{Invalid, StrEnum};
use crate::http::common::access_log;
use crate::http::common::problem::{Problem, Result};
use crate::service::audit::access_log::Attempt;
use crate::service::oauth::tokens::device::{self, DeviceAuthorization};
use crate::service::oauth::tokens::redemption::{self, Redeemable};
use crate::service::oauth::tokens::{
    IssuedToken, TokenRequest, agent_identity, client_credentials, exchange, jwt_bearer,
};

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

/// Client credentials may be in the form too: `client_id` with `client_secret` or `client_assertion`.
#[derive(Deserialize, ToSchema)]
pub struct TokenParams {
    #[schema(value_type = Grant)]
    grant_type: String,
    agent_identity: Option<String>,
    proof: Option<String>,
    /// AID: `access_token` or `api_key`.
    requested_credential_type: Option<String>,
    subject_token: Option<String>,
    subject_token_type: Option<String>,
    requested_token_type: Option<String>,
    actor_token: Option<String>,
    assertion: Option<String>,
    device_code: Option<String>,
    code: Option<String>,
    code_verifier: Option<String>,
    redirect_uri: Option<String>,
    refresh_token: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct ScopeAndResourceParams {
    scope: Option<String>,
    /// The API (RFC 8707) or the application that the token is for. `audience` means the same.
    resource: Option<String>,
    audience: Option<String>,
}

impl ScopeAndResourceParams {
    pub fn into_token_request(self) -> Result<TokenRequest> {
        let refuse = |code, message| Problem::new(StatusCode::BAD_REQUEST, message).code(code);
        if self
            .resource
            .as_ref()
            .zip(self.audience.as_ref())
            .is_some_and(|(a, b)| !uri::equivalent(a, b))
        {
            return Err(refuse("invalid_target", "resource and audience must not differ".into()));
        }
        let scopes = Scopes::parse(self.scope.as_deref().unwrap_or_default());
        let resource = self.resource.or(self.audience).map(AudienceId::try_from).transpose();
        Ok(TokenRequest {
            scopes: scopes.map_err(|why| refuse("invalid_scope", why))?,
            resource: resource
                .map_err(|why| refuse("invalid_target", format!("resource {why}")))?,
            ..TokenRequest::default()
        })
    }
}

#[derive(Serialize, ToSchema)]
pub struct TokenReply {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    issued_token_type: Option<&'static str>,
    /// For an ID-JAG: the resource that the token is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    resource: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    credential_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent_address: Option<String>,
}

pub async fn token(
    oauth_request: OAuthRequest,
) -> Result<([(HeaderName, &'static str); 1], Json<TokenReply>)> {
    let (form, grant) = match parse_grant(&oauth_request) {
        Ok(parsed) => parsed,
        Err(problem) => {
            log_access(&oauth_request, None, Err(&problem)).await;
            return Err(problem);
        }
    };
    let issued = issue(&oauth_request, grant, &form).await;
    let outcome = match issued.as_ref().map_err(Problem::status) {
        Ok(_) => "issued",
        Err(StatusCode::TOO_MANY_REQUESTS) => "throttled",
        Err(status) if status.is_server_error() => "failed",
        Err(_) => "refused",
    };
    oauth_request.call().app.metrics.record_token_request(grant.as_str(), outcome);
    log_access(&oauth_request, Some(grant), issued.as_ref().map(|issued| &issued.claims)).await;
    Ok(([(PRAGMA, "no-cache")], Json(TokenReply::new(issued?, grant, form.wants_api_key(grant)?))))
}

fn parse_grant(oauth_request: &OAuthRequest) -> Result<(TokenParams, Grant)> {
    let form: TokenParams = oauth_request.parse()?;
    let grant = Grant::oauth_grants().find(|grant| grant.as_str() == form.grant_type);
    Ok((form, grant.ok_or_else(unsupported_grant)?))
}

/// Leaves out applications, which are not agents, and polls that only say to wait.
async fn log_access(
    oauth_request: &OAuthRequest,
    grant_type: Option<Grant>,
    issued: std::result::Result<&Claims, &Problem>,
) {
    let context = oauth_request.call();
    let code = issued.err().and_then(|problem| problem.details().code);
    if context.log.application().is_some()
        || matches!(code, Some("authorization_pending" | "slow_down"))
    {
        return;
    }
    let requested;
    let (resource, scope) = match issued {
        Ok(claims) => {
            context.log.set_caller(Caller::holder_of(claims));
            (claims.resource(), claims.scope.clone())
        }
        Err(_) => {
            requested = parse_request(oauth_request).unwrap_or_default();
            (requested.resource.as_deref(), requested.scopes.to_scope_string())
        }
    };
    let attempt = Attempt { action: AccessAction::Token, grant_type, resource, scope };
    access_log::record(&context, attempt, issued.err()).await;
}

fn parse_request(oauth_request: &OAuthRequest) -> Result<TokenRequest> {
    oauth_request.parse::<ScopeAndResourceParams>()?.into_token_request()
}

async fn issue(
    oauth_request: &OAuthRequest,
    grant: Grant,
    form: &TokenParams,
) -> Result<IssuedToken> {
    let request = TokenRequest {
        opaque: form.wants_api_key(grant)?,
        dpop: oauth_request.verify_dpop()?,
        ..parse_request(oauth_request)?
    };
    dispatch_grant(oauth_request, grant, form, request).await
}

impl TokenReply {
    fn new(issued: IssuedToken, grant: Grant, is_opaque: bool) -> Self {
        let IssuedToken { token, claims, refresh_token, id_token } = issued;
        Self {
            access_token: token,
            token_type: claims.token_type(),
            expires_in: claims.exp - claims.iat,
            resource: claims.resource().filter(|_| grant == Grant::JwtBearer).map(String::from),
            scope: claims.scope,
            refresh_token,
            id_token,
            issued_token_type: (grant == Grant::TokenExchange).then_some(ACCESS_TOKEN),
            credential_type: claims
                .aid
                .as_ref()
                .map(|_| if is_opaque { "api_key" } else { "access_token" }),
            agent_address: claims.aid.map(|aid| aid.agent_address),
        }
    }
}

/// Every grant but client credentials is boxed, so that the client credentials path does not pay
/// for the others' large futures.
async fn dispatch_grant(
    oauth_request: &OAuthRequest,
    grant: Grant,
    form: &TokenParams,
    request: TokenRequest,
) -> Result<IssuedToken> {
    let context = oauth_request.call();
    let authenticate = || oauth_request.require_credentials();
    Ok(match grant {
        Grant::ClientCredentials => {
            client_credentials::grant(context, &authenticate().await?, request).await
        }
        Grant::AgentIdentity => {
            let identity = required("agent_identity", &form.agent_identity)?;
            let proof = required("proof", &form.proof)?;
            Box::pin(agent_identity::grant(context, identity, proof, request)).await
        }
        Grant::TokenExchange => {
            let client = authenticate().await?;
            let subject_token = form.subject_token()?;
            Box::pin(exchange::grant(context, &client, subject_token, request)).await
        }
        Grant::JwtBearer => {
            let client = authenticate().await?;
            let assertion = required("assertion", &form.assertion)?;
            Box::pin(jwt_bearer::grant(context, &client, assertion, request)).await
        }
        Grant::DeviceCode => {
            let client = authenticate().await?;
            let device_code = required("device_code", &form.device_code)?;
            Box::pin(device::grant(context, &client, device_code, request)).await
        }
        Grant::RefreshToken => {
            let client = authenticate().await?;
            let token = required("refresh_token", &form.refresh_token)?;
            Box::pin(redemption::redeem_refresh_token(context, &client, token, request)).await
        }
        Grant::AuthorizationCode => {
            let client = authenticate().await?;
            let code = required("code", &form.code)?;
            let terms = Redeemable::AuthorizationCode {
                verifier: form.code_verifier.as_deref().unwrap_or_default(),
                redirect_uri: form.redirect_uri.as_deref(),
            };
            Box::pin(redemption::redeem_code(context, &client, code, terms, request)).await
        }
        Grant::AgentAuth => return Err(unsupported_grant()),
    }?)
}

impl TokenParams {
    fn wants_api_key(&self, grant: Grant) -> Result<bool> {
        match self.requested_credential_type.as_deref().filter(|_| grant == Grant::AgentIdentity) {
            None | Some("access_token") => Ok(false),
            Some("api_key") => Ok(true),
            Some(_) => {
                Err(Invalid::new("requested_credential_type", "must be access_token or api_key")
                    .into())
            }
        }
    }

    /// The `subject_token` of a token exchange. An unsupported token type is an `invalid_request`
    /// (RFC 8693 §2.2.2). The types are optional, because Obexal's clients do not send them.
    fn subject_token(&self) -> Result<&str> {
        for (name, kind) in [
            ("subject_token_type", &self.subject_token_type),
            ("requested_token_type", &self.requested_token_type),
        ] {
            if kind.as_deref().is_some_and(|kind| kind != ACCESS_TOKEN && kind != JWT) {
                return Err(Invalid::new(name, format!("must be {ACCESS_TOKEN}")).into());
            }
        }
        if self.actor_token.is_some() {
            return Err(Invalid::new(
                "actor_token",
                "is not supported: the actor is the client that authenticates",
            )
            .into());
        }
        required("subject_token", &self.subject_token)
    }
}

fn required<'a>(name: &str, value: &'a Option<String>) -> Result<&'a str> {
    Ok(value.as_deref().ok_or_else(|| Invalid::required(name))?)
}

fn unsupported_grant() -> Problem {
    let known: Vec<_> = Grant::oauth_grants().map(|grant| grant.as_str()).collect();
    let message = format!("grant_type must be one of {}", known.join(", "));
    Problem::new(StatusCode::BAD_REQUEST, message).code("unsupported_grant_type")
}

#[derive(Serialize, ToSchema)]
pub struct DeviceReply {
    device_code: String,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: i64,
    interval: i64,
}

pub async fn device_code(oauth_request: OAuthRequest) -> Result<Json<DeviceReply>> {
    let start = async {
        let request = parse_request(&oauth_request)?;
        let credentials = oauth_request.require_credentials().await?;
        Ok(device::start(oauth_request.call(), &credentials, request).await?)
    };
    let started = start.await;
    if let Err(problem) = &started {
        log_access(&oauth_request, Some(Grant::DeviceCode), Err(problem)).await;
    }
    let DeviceAuthorization { device_code, approval, issuer_url } = started?;
    Ok(Json(DeviceReply {
        device_code,
        verification_uri: format!("{issuer_url}/device"),
        verification_uri_complete: format!("{issuer_url}/device?user_code={}", approval.user_code),
        expires_in: approval.question.lifetime().whole_seconds(),
        interval: POLL_INTERVAL.whole_seconds(),
        user_code: approval.user_code,
    }))
}
