//! The model and its rules. Nothing here does I/O or reads a clock: time comes in as an argument.

pub mod agent_auth;
pub mod aid;
pub mod audit;
pub mod common;
pub mod fleet;
pub mod gate;
pub mod oauth;
pub mod people;
pub mod scim;
pub mod tenancy;

#[cfg(test)]
pub mod samples;

pub use audit::event_kind::EventKind;
pub use common::fields::{Fields, Invalid};
pub use common::ignored::IgnoredTracker;
pub use common::str_enum::StrEnum;
pub use common::time::Timestamp;
