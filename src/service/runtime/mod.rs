//! The node's shared state: caches, rate limits, replay protection and errors.

pub mod app;
pub mod cache;
pub mod directory;
mod document_cache;
pub mod error;
pub mod idempotency;
pub mod names;
mod rate_buckets;
pub mod rate_limits;
pub mod remote_documents;
pub mod replay_guard;
pub mod request_log;
pub mod shared_queries;
pub mod verified_tokens;
