//! Audit events and their delivery to webhooks.

pub mod access_log;
pub mod deliveries;
pub mod events;
pub mod webhooks;
