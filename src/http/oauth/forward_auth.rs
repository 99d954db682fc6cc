//! Forward auth: a reverse proxy asks whether to allow a request, and receives the caller's
//! identity in response headers.
//!
//! nginx and Traefik pass the required resource and scopes in the query. Envoy appends the client's
//! own path and query to this endpoint's URL, so for Envoy the requirements are in the path and the
//! query is never read.

use axum::Json;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::{IntoParams, ToSchema};

use super::DiscoveryIssuer;
use crate::domain::Invalid;
use crate::domain::audit::access::AccessAction;
use crate::domain::common::id::ResourceId;
use crate::domain::common::scope::Scopes;
use crate::http::common::access_log;
use crate::http::common::auth::PresentedToken;
use crate::http::common::extract::{CurrentIssuer, Query, RequestContext, path_param};
use crate::http::common::problem::{Problem, Result};
use crate::http::runtime::edge::ReceivedUri;
use crate::service::App;
use crate::service::audit::access_log::Attempt;
use crate::service::oauth::tokens::OAuthContext;
use crate::service::oauth::tokens::access::{self, AccessDenied};
use crate::service::oauth::tokens::validation::{ActiveToken, InactiveReason};
use crate::service::runtime::directory::CachedIssuer;

#[derive(Deserialize, IntoParams)]
pub struct Requirements {
    /// The identifier or the id of the resource that the token must be for.
    resource: String,
    /// The token must have all of these scopes.
    scope: Option<String>,
}

/// The caller's identity in headers, and no body.
type Allowed = ([(&'static str, String); 5], ());

pub async fn by_query(
    State(app): State<App>,
    Query(required): Query<Requirements>,
    request: Request,
) -> Result<Allowed> {
    let (parts, _) = request.into_parts();
    let forwarded = |name| header(&parts.headers, name).map(String::from).unwrap_or_default();
    let original = (forwarded("x-forwarded-method"), forwarded("x-forwarded-uri"));
    authorize_request(&app, parts, required, original).await
}

pub async fn by_path(State(app): State<App>, request: Request) -> Result<Allowed> {
    let (mut parts, _) = request.into_parts();
    let resource = path_param(&mut parts, "resource").await?.unwrap_or_default();
    let scope = path_param(&mut parts, "scope").await?.filter(|scope| scope != "-");
    let original = (parts.method.to_string(), appended_path(&parts));
    authorize_request(&app, parts, Requirements { resource, scope }, original).await
}

/// The client's path, which Envoy appends to ours. A DPoP proof names it as it was sent, with any
/// doubled or final slash.
fn appended_path(parts: &Parts) -> String {
    let received = parts.extensions.get().map_or(&parts.uri, |ReceivedUri(uri)| uri).path();
    let ours: Vec<_> = parts.uri.path().split('/').skip(2).take(3).collect();
    match received.split_once(&ours.join("/")) {
        Some((_, path)) if !path.is_empty() => path.into(),
        _ => "/".into(),
    }
}

/// RFC 9728 §2.
#[derive(Serialize, ToSchema)]
pub struct ProxiedResourceMetadata {
    resource: String,
    authorization_servers: [String; 1],
    #[serde(skip_serializing_if = "Option::is_none")]
    scopes_supported: Option<Scopes>,
    bearer_methods_supported: [&'static str; 1],
}

#[derive(Deserialize, IntoParams)]
pub struct MetadataQuery {
    /// The API's identifier.
    resource: String,
    /// The scopes that its proxy requires.
    scope: Option<String>,
}

/// The document that a challenge points to, since an API that cannot be changed serves none. It
/// only repeats its query, so a stranger cannot use it to learn which resources are registered.
pub async fn metadata(
    DiscoveryIssuer(tenant): DiscoveryIssuer,
    Query(MetadataQuery { resource, scope }): Query<MetadataQuery>,
) -> Result<Json<ProxiedResourceMetadata>> {
    Url::parse(&resource).map_err(|_| Invalid::new("resource", "must be an absolute URI"))?;
    Ok(Json(ProxiedResourceMetadata {
        resource,
        authorization_servers: [tenant.url.clone()],
        scopes_supported: Some(parse_scopes(scope)?).filter(|scopes| !scopes.is_empty()),
        bearer_methods_supported: ["header"],
    }))
}

fn parse_scopes(scope: Option<String>) -> Result<Scopes> {
    Ok(Scopes::parse(&scope.unwrap_or_default()).map_err(|why| Invalid::new("scope", why))?)
}

async fn authorize_request(
    app: &App,
    mut parts: Parts,
    required: Requirements,
    original: (String, String),
) -> Result<Allowed> {
    let CurrentIssuer(tenant) = CurrentIssuer::from_request_parts(&mut parts, app).await?;
    let identifier = resource_identifier(&tenant, &required.resource)?;
    let scopes = parse_scopes(required.scope)?;
    let request = RequestContext::from_request_parts(&mut parts, app).await?;
    let context = request.call(app, tenant.id());
    let checked = check_token(&context, parts, (identifier, &scopes), original).await;

    let attempt = Attempt {
        action: AccessAction::ForwardAuth,
        grant_type: None,
        resource: Some(identifier),
        scope: checked.as_ref().map_or(&scopes, |token| &token.scopes).to_scope_string(),
    };
    access_log::record(&context, attempt, checked.as_ref().err()).await;
    let token = checked.map_err(|refusal| with_hints(refusal, &tenant, identifier, &scopes))?;
    Ok((identity_headers(&token), ()))
}

/// Tells a refused client which token to get, and where.
fn with_hints(
    mut refusal: Problem,
    tenant: &CachedIssuer,
    resource: &str,
    scopes: &Scopes,
) -> Problem {
    if !matches!(refusal.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
        return refusal;
    }
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.append_pair("resource", resource);
    if let Some(scope) = scopes.to_scope_string() {
        query.append_pair("scope", &scope);
        refusal = refusal.with("scope", scope);
    }
    refusal
        .with("resource_metadata", format!("{}/resource-metadata?{}", tenant.url, query.finish()))
}

async fn check_token(
    context: &OAuthContext<'_>,
    mut parts: Parts,
    (identifier, scopes): (&str, &Scopes),
    (method, path): (String, String),
) -> Result<ActiveToken> {
    // A DPoP proof names the URL that the client called, which is the API's URL and not Deputy's.
    let url = format!("{}{path}", resource_origin(identifier, &parts.headers));
    let presented_token = PresentedToken {
        method,
        url,
        ..PresentedToken::from_request_parts(&mut parts, context.app).await?
    };

    let active_token =
        access::validate_access_token(context, &presented_token.as_presented(), Some(identifier))
            .await??;
    if active_token.claims.resource().is_none() {
        context.log.set_cause("the token has no audience");
        return Err(AccessDenied::InactiveToken(InactiveReason::Invalid).into());
    }
    let missing = scopes.filtered(|scope| !active_token.scopes.contains(scope));
    if !missing.is_empty() {
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("the token lacks {missing}"))
            .code("insufficient_scope"));
    }
    Ok(active_token)
}

fn resource_identifier<'a>(tenant: &'a CachedIssuer, named: &'a str) -> Result<&'a str> {
    let Some(id) = ResourceId::parse(named) else { return Ok(named) };
    Ok(&tenant
        .resource(id)
        .ok_or_else(|| Invalid::new("resource", "is not a resource of this issuer"))?
        .spec
        .identifier)
}

/// The origin that a DPoP proof must name. It comes from the resource's identifier, because a
/// client can influence forwarded headers. Those are used only if the identifier is not a web URL.
fn resource_origin(identifier: &str, headers: &HeaderMap) -> String {
    match Url::parse(identifier).map(|url| url.origin()) {
        Ok(origin) if origin.is_tuple() => origin.ascii_serialization(),
        _ => {
            let host = header(headers, "x-forwarded-host").or(header(headers, "host"));
            format!(
                "{}://{}",
                header(headers, "x-forwarded-proto").unwrap_or("https"),
                host.unwrap_or_default()
            )
        }
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Every header is always sent, even if empty, so that the proxy overwrites any that a client
/// forged. Caddy skips empty headers, so its recipe in `docs/forward-auth.md` strips the client's
/// first.
fn identity_headers(active_token: &ActiveToken) -> [(&'static str, String); 5] {
    let agent = active_token.agent.as_ref().map(|cached| &cached.agent);
    let actors: Vec<_> =
        active_token.claims.lineage.links.iter().map(|link| link.agent.to_string()).collect();
    let name =
        agent.map(|agent| utf8_percent_encode(&agent.spec.name, NON_ALPHANUMERIC).to_string());
    [
        ("x-deputy-agent", agent.map(|agent| agent.id.to_string()).unwrap_or_default()),
        ("x-deputy-agent-name", name.unwrap_or_default()),
        (
            "x-deputy-user",
            active_token.user.as_ref().map(|user| user.id.to_string()).unwrap_or_default(),
        ),
        ("x-deputy-actors", actors.join(" ")),
        ("x-deputy-scope", active_token.scopes.to_string()),
    ]
}
