//! Use cases, shared by the API, the pages and the command line: load, ask the domain, and save
//! with the event that describes the change.

pub mod admin;
pub mod agents;
pub mod anomalies;
pub mod api_keys;
mod app;
pub mod audit;
mod audited;
mod change;
pub mod deliveries;
pub mod directory;
mod emoji;
mod error;
pub mod idempotency;
pub mod install;
pub mod inventory;
pub mod issuers;
pub mod limits;
pub mod members;
pub mod meter;
pub mod organizations;
pub mod registrations;
pub mod resources;
pub mod roles;
pub mod signing_keys;
pub mod tokens;
pub mod users;
pub mod verifiers;
pub mod webhooks;

pub use admin::{Admin, Manager};
pub use app::{App, Options};
pub use change::{Change, Edit, Origin};
pub use error::{Error, Found, Result};
