//! Extractors for bodies, paths and paging. They enforce size and time limits, and reject with a
//! [`Problem`].

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::error::Elapsed;
use utoipa::IntoParams;

use super::problem::{Problem, Result};
pub use super::query::Query;
use crate::domain::common::id::*;
use crate::domain::common::text::bounded_integer;
use crate::domain::fleet::role::RoleId;
use crate::domain::people::organization::MemberId;
use crate::domain::{Fields, IgnoredTracker, Invalid};
use crate::service::oauth::tokens::OAuthContext;
use crate::service::people::sign_in::BrowserRequest;
use crate::service::runtime::directory::{self, CachedIssuer};
use crate::service::runtime::request_log::RequestLog;
use crate::service::{App, Error};
use crate::store::PageRequest;

const MAX_BODY_BYTES: usize = 1 << 20;
pub const BODY_TIMEOUT: Duration = Duration::from_secs(5);

/// The request id and client address, which the edge attaches to every request.
#[derive(Debug, Clone)]
pub struct RequestContext {
    pub request_id: Arc<str>,
    pub client_ip: IpAddr,
    pub log: Arc<RequestLog>,
}

impl RequestContext {
    pub fn call<'a>(&'a self, app: &'a App, issuer: IssuerId) -> OAuthContext<'a> {
        OAuthContext {
            app,
            issuer,
            client_ip: self.client_ip,
            request_id: &self.request_id,
            log: &self.log,
        }
    }
}

impl FromRequestParts<App> for RequestContext {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self> {
        let context = parts.extensions.get().cloned();
        Ok(context.ok_or_else(|| Error::Internal("the request context is missing".into()))?)
    }
}

pub async fn read_body(mut body: Body) -> Result<Bytes> {
    let too_large =
        || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body must be at most 1 MiB");
    let is_declared_too_large = body.size_hint().lower() > MAX_BODY_BYTES as u64;
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(&mut body, MAX_BODY_BYTES).collect())
        .await
    {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            tokio::spawn(discard(body));
            Err(too_large())
        }
        Ok(Err(error)) if is_timeout(&*error) => Err(body_timeout_error()),
        Ok(Err(_)) => Err(Invalid::new("body", "was cut off or badly framed").into()),
        Err(_) if is_declared_too_large => Err(too_large()),
        Err(_) => Err(body_timeout_error()),
    }
}

/// A body that was partly read before its request queued has a shorter time limit of its own.
fn is_timeout(error: &(dyn std::error::Error + 'static)) -> bool {
    std::iter::successors(Some(error), |error| error.source()).any(|error| error.is::<Elapsed>())
}

pub fn body_timeout_error() -> Problem {
    Problem::new(StatusCode::REQUEST_TIMEOUT, "the body must arrive within 5 seconds")
}

/// Drains a rejected body. Closing the connection while the client is still writing would reset it,
/// and the client would lose the error response.
async fn discard(mut body: Body) {
    let drain = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(Duration::from_secs(2), drain).await;
}

/// The media type, in lower case and without parameters.
pub fn media_type(headers: &HeaderMap) -> Option<String> {
    let value = String::from_utf8_lossy(headers.get(CONTENT_TYPE)?.as_bytes());
    Some(value.split(';').next()?.trim().to_ascii_lowercase())
}

/// Extracts a JSON object. An empty body counts as an empty object.
impl FromRequest<App> for Fields {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let is_json = media_type(request.headers())
            .is_none_or(|kind| kind == "application/json" || kind.ends_with("+json"));
        let ignored = request.extensions().get::<IgnoredTracker>().cloned();
        let fields = match read_body(request.into_body()).await? {
            body if body.is_empty() => Self::default(),
            body if is_json => Self::from_json(&body)?,
            _ => {
                let advice = "send Content-Type: application/json";
                return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, advice));
            }
        };
        Ok(match ignored {
            Some(ignored) => fields.reporting_to(ignored),
            None => fields,
        })
    }
}

bounded_integer!(PageSize, 1, 100);

#[derive(Deserialize, IntoParams)]
pub struct Paging {
    /// 50 if absent.
    #[param(inline)]
    limit: Option<PageSize>,
    /// The `next_cursor` of the previous page.
    cursor: Option<String>,
}

impl<K: DeserializeOwned> FromRequestParts<App> for PageRequest<K> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let Query(Paging { limit, cursor }) = Query::from_request_parts(parts, app).await?;
        Ok(Self::new(limit.map_or(50, |size| size.0), cursor.as_deref())?)
    }
}

/// The value of the route's path parameter `name`.
pub async fn path_param(parts: &mut Parts, name: &str) -> Result<Option<String>> {
    let not_found = || Error::NotFound("route");
    let segments = RawPathParams::from_request_parts(parts, &()).await.map_err(|_| not_found())?;
    match segments.iter().find(|(key, _)| *key == name) {
        Some((_, value)) if value.contains('\0') => Err(not_found().into()),
        found => Ok(found.map(|(_, value)| value.to_owned())),
    }
}

/// An id in the path. A malformed id cannot match any record, so it gives a 404.
pub struct Id<T>(pub T);

macro_rules! path_ids {
    ($($name:ty = $segment:literal),+ $(,)?) => {$(
        impl FromRequestParts<App> for Id<$name> {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self> {
                let text = path_param(parts, $segment).await?.unwrap_or_default();
                Ok(Self(<$name>::parse(&text).ok_or(Error::NotFound($segment))?))
            }
        }
    )+};
}

path_ids! {
    AgentActionId = "agent_action",
    AgentId = "agent",
    AnomalyId = "anomaly",
    ApplicationId = "application",
    ApprovalId = "approval",
    CapabilityId = "capability",
    HostId = "host",
    DelegationId = "delegation",
    DeliveryId = "delivery",
    EventId = "event",
    GroupId = "group",
    KeyId = "key",
    LinkId = "link",
    MemberId = "member",
    OrganizationId = "organization",
    PasskeyId = "passkey",
    ResourceId = "resource",
    RoleId = "role",
    ScimGroupId = "group",
    TrustedIssuerId = "trusted_issuer",
    UserId = "user",
    VerifierId = "verifier",
    WebhookId = "webhook",
}

/// The issuer's slug or id, exactly as it appears in the path.
pub struct IssuerName(pub String);

impl FromRequestParts<App> for IssuerName {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self> {
        Ok(Self(path_param(parts, "issuer").await?.ok_or(Error::NotFound("issuer"))?))
    }
}

/// The issuer named in the path, checked against its current revision in Postgres.
pub struct CurrentIssuer(pub Arc<CachedIssuer>);

impl FromRequestParts<App> for CurrentIssuer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let IssuerName(name) = IssuerName::from_request_parts(parts, app).await?;
        Ok(Self(directory::current_issuer(app, &name).await?))
    }
}

impl FromRequestParts<App> for BrowserRequest {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let CurrentIssuer(tenant) = CurrentIssuer::from_request_parts(parts, app).await?;
        let RequestContext { request_id, client_ip, log } =
            RequestContext::from_request_parts(parts, app).await?;
        Ok(Self { app: app.clone(), tenant, client_ip, request_id, log })
    }
}
