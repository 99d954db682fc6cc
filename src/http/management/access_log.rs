//! `…/access-log`

use axum::response::Response;
use serde::Deserialize;
use utoipa::IntoParams;

use super::paths::issuer_routes;
use crate::domain::audit::access::AccessOutcome;
use crate::domain::tenancy::permission::{Access, Area};
use crate::domain::{IgnoredTracker, Timestamp};
use crate::http::common::export::{self, Export, FormatQuery, ListFormat, PageOrFile};
use crate::http::common::extract::Query;
use crate::http::common::openapi::{Api, doc};
use crate::http::common::problem::Result;
use crate::http::common::reply::{self, Paged};
use crate::service::IssuerAdmin;
use crate::service::audit::access_log::{self, NamedEntry};
use crate::service::runtime::names;
use crate::store::PageRequest;
use crate::store::audit::access_log::{AccessFilter, AccessKey};

const EXPORT: Export = Export {
    name: "access-log",
    columns: &[
        ("at", "/at"),
        ("last_at", "/last_at"),
        ("agent_id", "/agent_id"),
        ("agent_name", "/agent_name"),
        ("user_id", "/user_id"),
        ("username", "/username"),
        ("actors", "/actors"),
        ("action", "/action"),
        ("grant_type", "/grant_type"),
        ("resource", "/resource"),
        ("scope", "/scope"),
        ("outcome", "/outcome"),
        ("cause", "/cause"),
        ("address", "/address"),
        ("count", "/count"),
    ],
    times: &["/at", "/last_at"],
};

pub fn api() -> Api {
    let list_doc = doc("List what agents asked for and did");
    issuer_routes("/access-log", "Events").get(
        "",
        list,
        list_doc.query::<AccessQuery>().query::<FormatQuery>(),
    )
}

#[derive(Deserialize, IntoParams)]
struct AccessQuery {
    /// The id or name of an agent anywhere in the chain.
    agent_id: Option<String>,
    /// A user's id or username.
    user_id: Option<String>,
    /// A resource's identifier, id or name.
    resource: Option<String>,
    #[param(inline)]
    outcome: Option<AccessOutcome>,
    #[param(inline)]
    after: Option<Timestamp>,
    #[param(inline)]
    before: Option<Timestamp>,
}

async fn list(
    admin: IssuerAdmin,
    Query(query): Query<AccessQuery>,
    format: ListFormat,
    page: PageRequest<AccessKey>,
    ignored: IgnoredTracker,
) -> Result<PageOrFile<Paged<NamedEntry>>> {
    admin.require(Area::Events, Access::Read)?;
    let filter = AccessFilter {
        agent: names::agent(&admin, "agent_id", query.agent_id.as_deref()).await?,
        user: names::user(&admin, "user_id", query.user_id.as_deref()).await?,
        resource: names::resource(&admin, "resource", query.resource.as_deref())?,
        outcome: query.outcome,
        after: query.after,
        before: query.before,
    };
    if format != ListFormat::Json {
        export::report_paging_as_ignored(&ignored);
        return Ok(PageOrFile::File(download(admin, filter, format).await?));
    }
    reply::page(access_log::list(&admin, &filter, page).await?).map(PageOrFile::Page)
}

pub async fn download(
    admin: IssuerAdmin,
    filter: AccessFilter,
    format: ListFormat,
) -> Result<Response> {
    let fetch = move |page| {
        let (admin, filter) = (admin.clone(), filter.clone());
        async move { access_log::list(&admin, &filter, page).await }
    };
    Ok(EXPORT.download(format, fetch).await?)
}
