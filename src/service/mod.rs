//! Use cases, shared by the API, the pages and the command line. Each loads records, applies the
//! domain rules, and saves the result with its audit event.

pub mod agent_auth;
pub mod aid;
pub mod audit;
pub mod fleet;
pub mod oauth;
pub mod people;
pub mod runtime;
pub mod scim;
pub mod tenancy;

pub use audit::audited::Audited;
pub use audit::audited_tx::{AuditContext, AuditedTx, Edit};
pub use runtime::app::{App, AppOptions, PublicUrl, connect};
pub use runtime::error::{Error, OrNotFound, Result};
pub use tenancy::admin::{Admin, IssuerAdmin};
