//! The management API, compatible with AuthPI's formats and conventions.

pub mod access_log;
mod agent_actions;
mod agents;
mod anomalies;
mod api_keys;
mod applications;
mod approvals;
mod capabilities;
mod client;
mod delegations;
pub mod events;
mod hosts;
mod idempotency;
mod issuers;
mod me;
mod members;
mod organizations;
mod paths;
mod records;
mod resources;
mod roles;
mod sign_in;
mod signing_keys;
mod trusted_issuers;
mod users;
mod verifiers;
mod webhooks;

use axum::middleware::from_fn_with_state;

use crate::http::common::openapi::Api;
use crate::service::App;

pub fn api(app: &App) -> Api {
    let parts = [
        issuers::api(),
        agents::api(),
        agent_actions::api(),
        verifiers::api(),
        roles::api(),
        resources::api(),
        signing_keys::api(),
        users::api(),
        sign_in::api(),
        applications::api(),
        trusted_issuers::api(),
        delegations::api(),
        approvals::api(),
        hosts::api(),
        capabilities::api(),
        organizations::api(),
        members::api(),
        anomalies::api(),
        api_keys::api(),
        events::api(),
        access_log::api(),
        webhooks::api(),
    ];
    let api = parts.into_iter().fold(me::api(), Api::merge).with_ignored_header();
    api.map_routes(|routes| routes.layer(from_fn_with_state(app.clone(), idempotency::layer)))
}
