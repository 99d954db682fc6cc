//! An issuer's public documents. They alone are served from memory while Postgres is away.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::extract::State;
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::domain::Word;
use crate::domain::agent::Grant;
use crate::domain::signing_key::JWKS_MAX_AGE;
use crate::http::extract::{Context, IssuerName};
use crate::http::{Problem, Result};
use crate::service::directory::{self, Tenant};
use crate::service::limits::{self, Anonymous};
use crate::service::{App, Error, signing_keys};

pub struct Published(pub Arc<Tenant>);

impl FromRequestParts<App> for Published {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let IssuerName(name) = IssuerName::from_request_parts(parts, app).await?;
        let Context { from, .. } = Context::from_request_parts(parts, app).await?;
        let tenant = match directory::tenant(app, &name).await {
            Err(away @ Error::Unavailable(_)) => directory::last_seen(app, &name).ok_or(away),
            found => found,
        };
        limits::charge_address(app, tenant.as_deref().ok(), from, Anonymous::Document)?;
        Ok(Self(tenant?))
    }
}

pub async fn metadata(Published(tenant): Published) -> Response {
    let url = |path| format!("{}{path}", tenant.url);
    let by_secret = ["client_secret_basic", "client_secret_post"];
    cacheable(json!({
        "issuer": tenant.url,
        "token_endpoint": url("/oauth/token"),
        "introspection_endpoint": url("/oauth/introspect"),
        "revocation_endpoint": url("/oauth/revoke"),
        "jwks_uri": url("/.well-known/jwks.json"),
        "scopes_supported": tenant.issuer.spec.available_scopes,
        "grant_types_supported": Grant::ALL,
        "response_types_supported": [],
        "token_endpoint_auth_methods_supported": by_secret,
        "introspection_endpoint_auth_methods_supported": by_secret,
        "revocation_endpoint_auth_methods_supported": by_secret,
        "aid_grant": {
            "aid_version": "1.0",
            "registration_endpoint": url("/agent_registrations"),
            "key_algorithms_supported": ["Ed25519"],
            "credential_types_supported": ["access_token"],
        },
    }))
}

pub async fn jwks(State(app): State<App>, Published(tenant): Published) -> Result<Response> {
    let tenant = match signing_keys::with_usual_keys(&app, tenant.clone()).await {
        Err(Error::Unavailable(_)) if tenant.all_keys().next().is_some() => tenant,
        outcome => outcome?,
    };
    let keys: Vec<_> = tenant.published_keys(app.now()).map(|key| &key.jwk).collect();
    Ok(cacheable(json!({"keys": keys})))
}

/// A shared cache may hand it to a page, so it allows every origin whoever asked.
pub fn cacheable(document: Value) -> Response {
    let max_age = format!("public, max-age={}", JWKS_MAX_AGE.whole_seconds());
    ([(CACHE_CONTROL, max_age), (ACCESS_CONTROL_ALLOW_ORIGIN, "*".into())], Json(document))
        .into_response()
}
