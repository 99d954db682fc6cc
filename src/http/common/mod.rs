//! What the routes of all dialects share: extractors, responses, errors and OpenAPI.

pub mod access_log;
pub mod auth;
pub mod dialect;
pub mod export;
pub mod extract;
pub mod field_aliases;
pub mod ignored;
pub mod openapi;
pub mod problem;
pub mod query;
pub mod reply;
pub mod response_doc;
pub mod routes;
