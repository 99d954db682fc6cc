//! Use cases, shared by the API, the pages and the command line: load, ask the domain, and save
//! with the event that describes the change.

pub mod admin;
pub mod agents;
pub mod anomalies;
pub mod api_keys;
mod app;
pub mod applications;
pub mod approvals;
pub mod audit;
mod audited;
pub mod authorizations;
mod change;
pub mod delegations;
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
pub mod registration_requests;
pub mod registrations;
mod remote;
pub mod resources;
pub mod roles;
pub mod self_registration;
pub mod sign_in;
pub mod signing_keys;
pub mod tokens;
pub mod trusted_issuers;
pub mod users;
pub mod verifiers;
pub mod webhooks;

pub use admin::{Admin, Manager};
pub use app::{App, Options, PublicUrl};
pub use audited::Audited;
pub use change::{Change, Edit, Origin};
pub use error::{Error, Found, Result};
