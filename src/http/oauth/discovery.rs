//! An issuer's discovery documents and JWKS. These are the only routes that are served from the
//! cache while Postgres is unavailable.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::HeaderName;
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL};
use axum::http::request::Parts;

use super::metadata::{AidMetadata, PublishedKeys, ResourceMetadata, ServerMetadata};
use crate::crypto::external_keys::ALGORITHMS;
use crate::domain::gate::user::OIDC_SCOPES;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::logout::REVOCATION_JWT_TYPE;
use crate::domain::oauth::signing_key::JWKS_MAX_AGE;
use crate::domain::people::approval::POLL_INTERVAL;
use crate::domain::tenancy::issuer::ClientRegistration;
use crate::http::common::extract::{IssuerName, RequestContext};
use crate::http::common::problem::{Problem, Result};
use crate::service::oauth::signing_keys;
use crate::service::people::provider_logout::REVOCATION_PATH;
use crate::service::runtime::directory::{self, CachedIssuer};
use crate::service::runtime::rate_limits::{self, AnonymousRequest};
use crate::service::{App, Error};

/// The claims of ID tokens and access tokens that a relying party may use.
const CLAIMS: &str = "iss sub aud exp iat jti auth_time nonce client_id scope cnf act name preferred_username \
    given_name family_name email email_verified agent dat auth_method emoji_id trust_score delegator";

/// The issuer whose public document is requested. Falls back to the cached issuer if Postgres is
/// unavailable, and applies the anonymous rate limit.
pub struct DiscoveryIssuer(pub Arc<CachedIssuer>);

impl FromRequestParts<App> for DiscoveryIssuer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let IssuerName(name) = IssuerName::from_request_parts(parts, app).await?;
        let RequestContext { client_ip: from, .. } =
            RequestContext::from_request_parts(parts, app).await?;
        let tenant = match directory::current_issuer(app, &name).await {
            Err(unavailable @ Error::Unavailable(_)) => {
                directory::last_cached_issuer(app, &name).ok_or(unavailable)
            }
            found => found,
        };
        rate_limits::charge_address(app, tenant.as_deref().ok(), from, AnonymousRequest::Document)?;
        Ok(Self(tenant?))
    }
}

pub async fn metadata(DiscoveryIssuer(tenant): DiscoveryIssuer) -> Cacheable<ServerMetadata> {
    let url = |path| format!("{}{path}", tenant.url);
    let confidential_auth_methods =
        ["client_secret_basic", "client_secret_post", "private_key_jwt"];
    let all_auth_methods = [&confidential_auth_methods[..], &["none"]].concat();
    let is_open = tenant.settings().client_registration == ClientRegistration::Open;
    let listed = tenant.issuer.spec.available_scopes.iter().map(|scope| &**scope);
    let scopes: Vec<_> = OIDC_SCOPES
        .into_iter()
        .chain(listed.filter(|scope| !OIDC_SCOPES.contains(scope)))
        .collect();
    let aid_grant = AidMetadata {
        aid_version: "1.0",
        registration_endpoint: url("/agent_registrations"),
        registration_request_endpoint: url("/agent_registrations/request"),
        code_resolution_endpoint: url("/agent_registrations/resolve"),
        agent_authorization_uri: url("/agents/authorize"),
        key_algorithms_supported: vec!["Ed25519"],
        credential_types_supported: vec!["access_token", "api_key"],
        polling_interval: POLL_INTERVAL.whole_seconds(),
    };
    cacheable(ServerMetadata {
        issuer: tenant.url.clone(),
        authorization_endpoint: url("/oauth/authorize"),
        token_endpoint: url("/oauth/token"),
        introspection_endpoint: url("/oauth/introspect"),
        revocation_endpoint: url("/oauth/revoke"),
        global_token_revocation_endpoint: url(REVOCATION_PATH),
        global_token_revocation_endpoint_auth_methods_supported: vec![REVOCATION_JWT_TYPE],
        device_authorization_endpoint: url("/device/code"),
        userinfo_endpoint: url("/userinfo"),
        jwks_uri: url("/.well-known/jwks.json"),
        scopes_supported: scopes.into_iter().map(String::from).collect(),
        grant_types_supported: Grant::oauth_grants().collect(),
        authorization_grant_profiles_supported: vec!["urn:ietf:params:oauth:grant-profile:id-jag"],
        response_types_supported: vec!["code"],
        response_modes_supported: vec!["query"],
        code_challenge_methods_supported: vec!["S256"],
        authorization_response_iss_parameter_supported: true,
        request_uri_parameter_supported: false,
        subject_types_supported: vec!["public"],
        id_token_signing_alg_values_supported: vec![tenant.settings().signing_alg],
        token_endpoint_auth_methods_supported: all_auth_methods.clone(),
        token_endpoint_auth_signing_alg_values_supported: ALGORITHMS.to_vec(),
        introspection_endpoint_auth_methods_supported: confidential_auth_methods.to_vec(),
        introspection_endpoint_auth_signing_alg_values_supported: ALGORITHMS.to_vec(),
        revocation_endpoint_auth_methods_supported: all_auth_methods.clone(),
        revocation_endpoint_auth_signing_alg_values_supported: ALGORITHMS.to_vec(),
        dpop_signing_alg_values_supported: ALGORITHMS.to_vec(),
        claims_supported: CLAIMS.split(' ').collect(),
        client_id_metadata_document_supported: is_open,
        management_audience: tenant.management_audience.clone(),
        aid_grant,
        registration_endpoint: is_open.then(|| url("/oauth/register")),
    })
}

/// Protected resource metadata (RFC 9728). An API normally serves this document, but AID's clients
/// can start their discovery from this one.
pub async fn protected_resource(
    DiscoveryIssuer(tenant): DiscoveryIssuer,
) -> Cacheable<ResourceMetadata> {
    cacheable(ResourceMetadata {
        resource: tenant.url.clone(),
        authorization_servers: vec![tenant.url.clone()],
        scopes_supported: tenant.issuer.spec.available_scopes.clone(),
        bearer_methods_supported: vec!["header"],
    })
}

pub async fn jwks(
    State(app): State<App>,
    DiscoveryIssuer(tenant): DiscoveryIssuer,
) -> Result<Cacheable<PublishedKeys>> {
    let tenant = match signing_keys::ensure_default_keys(&app, tenant.clone()).await {
        Err(Error::Unavailable(_)) if tenant.all_keys().next().is_some() => tenant,
        outcome => outcome?,
    };
    let keys: Vec<_> = tenant.published_keys(app.now()).map(|key| key.jwk.clone()).collect();
    Ok(cacheable(PublishedKeys { keys }))
}

type Cacheable<T> = ([(HeaderName, String); 2], Json<T>);

/// A shared cache may serve this response to a browser, so it allows every origin even if the
/// request had no `Origin` header.
fn cacheable<T>(document: T) -> Cacheable<T> {
    let max_age = format!("public, max-age={}", JWKS_MAX_AGE.whole_seconds());
    ([(CACHE_CONTROL, max_age), (ACCESS_CONTROL_ALLOW_ORIGIN, "*".into())], Json(document))
}
