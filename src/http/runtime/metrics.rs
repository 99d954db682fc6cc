//! The metrics listener, and the route labels under which requests are counted.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::service::App;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn serve(app: App, listener: TcpListener) {
    let page = async move || ([(CONTENT_TYPE, OPENMETRICS)], app.metrics.render(&app.pool));
    if let Err(error) = axum::serve(listener, Router::new().route("/metrics", get(page))).await {
        tracing::error!(%error, "metrics are no longer served");
    }
}

/// The metrics label for a normalized path. Labels come from a fixed set, so that no caller's input
/// ends up in one.
pub(in crate::http) fn route_class(path: &str) -> &'static str {
    let mut segments = path.split('/').skip(1);
    let (first, second) = (segments.next(), segments.next());
    match (first, if second == Some("oauth") { segments.next() } else { second }) {
        (Some("healthz" | "readyz"), None) => "health",
        (Some("v1"), _) | (_, Some("v1")) => "management",
        (_, Some("token")) => "token",
        (_, Some("introspect")) => "introspect",
        (_, Some("forward-auth")) => "forward_auth",
        (_, Some(".well-known" | "jwks.json")) => "discovery",
        (_, Some("agent_registrations")) => "aid",
        (_, Some("agent" | "host" | "capability")) => "agent_auth",
        (_, Some("scim")) => "scim",
        (_, Some("console" | "account")) => "console",
        _ => "other",
    }
}
