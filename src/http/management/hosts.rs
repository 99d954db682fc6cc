//! `…/hosts`

use serde::Serialize;
use utoipa::ToSchema;

use super::{get, in_issuer};
use crate::domain::Fields;
use crate::domain::agent_auth::host::{Host, HostSpec};
use crate::domain::id::HostId;
use crate::http::extract::{Id, Query};
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::Manager;
use crate::service::hosts::{self, HostKeyChoice};
use crate::store::hosts::HostFilter;
use crate::store::{self, PageRequest};

pub fn api() -> Api {
    let write = |summary| doc(summary).body::<HostSpec>();
    in_issuer("/hosts", "Hosts")
        .get("", list, doc("List hosts").query::<HostFilter>().page::<Host>())
        .post(
            "",
            create,
            write("Pre-register a host").body::<HostKeyChoice>().created::<HostView>(),
        )
        .get("/{host}", get::<Host>, doc("Get a host").data::<Host>())
        .patch("/{host}", update, write("Change, link or unlink a host").data::<Host>())
        .post(
            "/{host}/revoke",
            revoke,
            doc("Revoke a host and all its agents, for good").data::<HostView>(),
        )
}

#[derive(Serialize, ToSchema)]
struct HostView {
    #[serde(flatten)]
    host: Host,
    /// For a host that was just made without a key. It works once, within an hour.
    #[serde(skip_serializing_if = "Option::is_none")]
    enrollment_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agents_revoked: Option<usize>,
}

async fn list(
    manager: Manager,
    Query(filter): Query<HostFilter>,
    page: PageRequest<HostId>,
) -> Reply {
    reply::page(manager.page(store::hosts::list(manager.issuer(), &filter), page).await?)
}

async fn create(manager: Manager, fields: Fields) -> Reply {
    let (host, enrollment_token) = hosts::create(&manager, &fields).await?;
    reply::created(host.stamps, HostView { host, enrollment_token, agents_revoked: None })
}

async fn update(manager: Manager, Id(id): Id<HostId>, fields: Fields) -> Reply {
    let host = hosts::update(&manager, id, &fields).await?;
    reply::item(host.stamps, host)
}

async fn revoke(manager: Manager, Id(id): Id<HostId>) -> Reply {
    let (host, count) = hosts::revoke(&manager, id).await?;
    reply::item(host.stamps, HostView { host, enrollment_token: None, agents_revoked: Some(count) })
}
