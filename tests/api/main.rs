//! The integration tests: the real server on loopback, a real Postgres, and a clock moved by hand.

#![allow(clippy::unwrap_used)]

mod agent_auth;
mod agents;
mod aid;
mod anomalies;
mod api_keys;
mod apply;
mod audit;
mod bad_input;
mod cli;
mod cli_token;
mod client_credentials;
mod conventions;
mod directory;
mod governance;
mod introspection;
mod limits;
mod overload;
mod metrics;
mod process;
mod signing_keys;
mod stops;
mod support;
mod tenancy;
mod webhooks;
