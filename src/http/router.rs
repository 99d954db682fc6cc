//! Joins the routes of all dialects, and adds the health checks and the OpenAPI document.

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_http::catch_panic::CatchPanicLayer;

use crate::http::common::dialect::Dialect;
use crate::http::common::extract::RequestContext;
use crate::http::common::problem::{Problem, Result};
use crate::http::common::routes::Routes;
use crate::http::{agent_auth, aid, governance, management, oauth, pages, scim};
use crate::service::runtime::rate_limits::{self, AnonymousRequest};
use crate::service::{App, Error};

pub fn router(app: App) -> Router {
    let (documented, document) = oauth::api()
        .merge(aid::api())
        .merge(agent_auth::api())
        .merge(governance::api())
        .merge(management::api(&app))
        .finish(&app.public_url);
    let document = axum::body::Bytes::from(document.to_string());
    let openapi = async move |State(app): State<App>, context: RequestContext| -> Result<_> {
        rate_limits::charge_address(&app, None, context.client_ip, AnonymousRequest::Document)?;
        Ok(([(CONTENT_TYPE, "application/json")], document))
    };
    Routes::new(Dialect::Management, "")
        .route("/healthz", get(async || Json(json!({"status": "ok"}))))
        .route("/readyz", get(ready))
        .route("/openapi.json", get(openapi))
        .merge(documented)
        .merge(scim::routes())
        .merge(pages::routes())
        .into_router()
        .fallback(async || Problem::from(Error::NotFound("route")))
        .method_not_allowed_fallback(async || Problem::method_not_allowed())
        .layer(CatchPanicLayer::custom(Problem::from_panic))
        .with_state(app)
}

async fn ready(State(app): State<App>) -> Result<Json<Value>> {
    app.directory.ping().await?;
    Ok(Json(json!({"status": "ready"})))
}
