//! `…/roles`

use super::in_issuer;
use crate::domain::Fields;
use crate::domain::role::{Role, RoleId, RoleSpec};
use crate::http::extract::Id;
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::{Manager, roles};
use crate::store::{Listing, PageRequest};

pub fn api() -> Api {
    in_issuer("/roles", "Roles")
        .get("", list, doc("List roles").page::<Role>())
        .post("", create, doc("Create a role").body::<RoleSpec>().created::<Role>())
        .get("/{role}", get, doc("Get a role").data::<Role>())
        .patch("/{role}", update, doc("Change a role").body::<RoleSpec>().data::<Role>())
        .delete("/{role}", delete, doc("Delete a role that no agent has"))
}

async fn list(manager: Manager, page: PageRequest<RoleId>) -> Reply {
    reply::page(manager.page(Listing::<Role>::of(manager.issuer()), page).await?)
}

async fn create(manager: Manager, fields: Fields) -> Reply {
    let role = roles::create(&manager, &fields).await?;
    reply::created(role.stamps, role)
}

async fn get(manager: Manager, Id(id): Id<RoleId>) -> Reply {
    let role: Role = manager.get(id).await?;
    reply::item(role.stamps, role)
}

async fn update(manager: Manager, Id(id): Id<RoleId>, fields: Fields) -> Reply {
    let role = roles::update(&manager, id, &fields).await?;
    reply::item(role.stamps, role)
}

async fn delete(manager: Manager, Id(id): Id<RoleId>) -> Reply {
    roles::delete(&manager, id).await?;
    reply::no_content()
}
