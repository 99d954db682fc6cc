//! Audit events, their delivery to webhooks, and the access log.

pub mod access_log;
pub mod audited;
pub mod audited_tx;
pub mod chain;
pub mod deliveries;
pub mod events;
pub mod webhooks;
