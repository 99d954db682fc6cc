//! SCIM 2.0, under `{issuer}/scim/v2`. It describes itself at `/Schemas`, so the OpenAPI document
//! leaves it out.

mod discovery;
mod groups;
mod request;
mod response;
mod users;

use axum::http::StatusCode;
use axum::middleware::from_fn;
use axum::routing::{get, post};

use crate::http::common::dialect::Dialect;
use crate::http::common::ignored;
use crate::http::common::problem::Problem;
use crate::http::common::routes::Routes;
use crate::service::scim::{BASE_PATH, ScimClient};

pub fn routes() -> Routes {
    Routes::new(Dialect::Scim, format!("/{{issuer}}{BASE_PATH}"))
        .route("/ServiceProviderConfig", get(discovery::configuration))
        .route("/ResourceTypes", get(discovery::resource_types))
        .route("/ResourceTypes/{id}", get(discovery::resource_type))
        .route("/Schemas", get(discovery::schemas))
        .route("/Schemas/{id}", get(discovery::schema))
        .route("/Users", get(users::list).post(users::create))
        .route("/Users/.search", post(users::list))
        .route(
            "/Users/{user}",
            get(users::get).put(users::replace).patch(users::patch).delete(users::delete),
        )
        .route("/Groups", get(groups::list).post(groups::create))
        .route("/Groups/.search", post(groups::list))
        .route(
            "/Groups/{group}",
            get(groups::get).put(groups::replace).patch(groups::patch).delete(groups::delete),
        )
        .route("/.search", post(search_everything))
        .layer(from_fn(ignored::layer))
}

/// RFC 7644 §3.12 has 501 for an optional feature that a server lacks.
async fn search_everything(_: ScimClient) -> Problem {
    Problem::new(StatusCode::NOT_IMPLEMENTED, "search /Users/.search or /Groups/.search instead")
}
