//! The integration tests: the real server on loopback, a real Postgres, and a test-driven clock.

#![allow(clippy::unwrap_used)]

mod agent_auth;
mod aid;
mod audit;
mod cli;
mod delegation;
mod fleet;
mod management;
mod oauth;
mod people;
mod providers;
mod provisioning;
mod releases;
mod runtime;
mod secretless;
mod sources;
mod stops;
mod support;
mod tenancy;
