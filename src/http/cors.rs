//! Which pages on other origins may call which routes. None of these routes takes a cookie.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use url::Url;

use super::dialect::Dialect;
use crate::service::{App, directory};

/// OAuth's routes are open to all. An issuer's management routes are open to the dashboards that
/// its settings name.
pub async fn allowed_origin(
    app: &App,
    dialect: Dialect,
    path: &str,
    origin: HeaderValue,
) -> Option<HeaderValue> {
    let segments: Vec<_> = path.split('/').skip(1).take(5).collect();
    let issuer = match (dialect, segments.as_slice()) {
        (Dialect::OAuth, _) => return Some(HeaderValue::from_static("*")),
        (Dialect::Aid | Dialect::Governance, [issuer, ..])
        | (Dialect::Management, ["v1", "accounts", _, "issuers", issuer]) => issuer,
        _ => return None,
    };
    let tenant = directory::tenant(app, issuer).await.ok()?;
    let mut dashboards =
        tenant.settings().allowed_origins.iter().chain(&tenant.settings().frontend_url);
    dashboards
        .any(|url| Url::parse(url).is_ok_and(|url| origin == url.origin().ascii_serialization()))
        .then_some(origin)
}

pub fn preflight() -> Response {
    let headers = [
        (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, PATCH, DELETE"),
        (ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
        (ACCESS_CONTROL_MAX_AGE, "7200"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

pub fn allow(headers: &mut HeaderMap, origin: HeaderValue) {
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
}
