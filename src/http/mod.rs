//! The HTTP layer, with one folder per dialect. A handler parses the request, calls a service
//! function and renders the result.

mod agent_auth;
mod aid;
mod common;
mod governance;
mod management;
mod oauth;
mod pages;
mod router;
mod runtime;
mod scim;

pub use self::runtime::certificate::Certificates;
pub use self::runtime::metrics::serve as serve_metrics;
pub use self::runtime::server::{ServerOptions, serve};
