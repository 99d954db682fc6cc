//! Audit events, their delivery to webhooks, and the access log.

pub mod access;
pub mod access_tally;
pub mod changes;
pub mod event;
pub mod event_kind;
mod phrases;
pub mod summary;
pub mod webhook;
