//! The audit log, its retention and its webhooks, and the access log.

mod access_log;
mod access_log_retention;
mod chain;
mod readable;
mod retention;
pub mod webhooks;
