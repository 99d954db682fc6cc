//! The admin console. Its pages read through the same services as the API, and their forms are
//! submitted to the management API itself, authenticated by the administrator's session.

mod access_log;
mod agent;
mod agent_credentials;
mod agents;
mod anomalies;
mod api_keys;
mod applications;
pub mod approvals;
mod audit;
mod bulk_actions;
mod capabilities;
mod context;
pub mod delegations;
mod hosts;
mod lists;
mod organizations;
mod overview;
pub mod people;
mod resources;
mod roles;
mod search;
pub mod sections;
mod settings;
mod suggestions;
mod timeline;
mod trusted_issuers;
mod typed_filters;
mod webhooks;

use axum::Extension;
use axum::routing::{MethodRouter, get, post};

use self::sections::ConsoleSection;
use crate::domain::StrEnum;
use crate::http::common::dialect::Dialect;
use crate::http::common::routes::Routes;
use crate::service::App;

pub fn routes() -> Routes {
    let mut routes = Routes::new(Dialect::Pages, "/{issuer}");
    for &section in ConsoleSection::ALL {
        for (suffix, handlers) in pages(section) {
            let path = format!("{}{suffix}", section.path());
            routes = routes.route(&path, handlers.layer(Extension(section)));
        }
    }
    routes
}

/// A section's pages, each with what follows the section's path.
fn pages(section: ConsoleSection) -> Vec<(&'static str, MethodRouter<App>)> {
    use ConsoleSection::*;
    match section {
        Overview => vec![
            ("", get(overview::page)),
            ("/search", get(search::page)),
            ("/suggestions", post(suggestions::suggest)),
            ("/ids", post(suggestions::ids)),
        ],
        BulkActions => vec![("", get(bulk_actions::list))],
        AccessLog => vec![("", get(access_log::list))],
        Agents => vec![
            ("", get(agents::list).post(agents::create)),
            (".csv", get(agents::download)),
            ("/{agent}", get(agent::page)),
        ],
        Approvals => vec![("", get(approvals::list))],
        Delegations => vec![("", get(delegations::list))],
        Anomalies => vec![("", get(anomalies::list))],
        Hosts => vec![("", get(hosts::list)), ("/{host}", get(hosts::page))],
        Capabilities => vec![("", get(capabilities::list))],
        People => vec![("", get(people::list)), ("/{user}", get(people::page))],
        Organizations => {
            vec![("", get(organizations::list)), ("/{organization}", get(organizations::page))]
        }
        Roles => vec![("", get(roles::list))],
        Resources => vec![("", get(resources::list)), ("/{resource}", get(resources::page))],
        Applications => vec![("", get(applications::list))],
        TrustedIssuers => vec![
            ("", get(trusted_issuers::list)),
            ("/{trusted_issuer}", get(trusted_issuers::page)),
            ("/{trusted_issuer}/group-roles", post(trusted_issuers::change_group_role)),
        ],
        Webhooks => vec![("", get(webhooks::list)), ("/{webhook}", get(webhooks::page))],
        ApiKeys => vec![("", get(api_keys::list))],
        Audit => vec![("", get(audit::list))],
        Settings => vec![("", get(settings::page))],
    }
}
