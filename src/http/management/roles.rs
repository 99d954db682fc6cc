//! `…/roles`

use super::{get, in_issuer, list};
use crate::domain::Fields;
use crate::domain::role::{Role, RoleId, RoleSpec};
use crate::http::extract::Id;
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::{Manager, roles};

pub fn api() -> Api {
    in_issuer("/roles", "Roles")
        .get("", list::<Role>, doc("List roles").page::<Role>())
        .post("", create, doc("Create a role").body::<RoleSpec>().created::<Role>())
        .get("/{role}", get::<Role>, doc("Get a role").data::<Role>())
        .patch("/{role}", update, doc("Change a role").body::<RoleSpec>().data::<Role>())
        .delete("/{role}", delete, doc("Delete a role that no agent has"))
}

async fn create(manager: Manager, fields: Fields) -> Reply {
    let role = roles::create(&manager, &fields).await?;
    reply::created(role.stamps, role)
}

async fn update(manager: Manager, Id(id): Id<RoleId>, fields: Fields) -> Reply {
    let role = roles::update(&manager, id, &fields).await?;
    reply::item(role.stamps, role)
}

async fn delete(manager: Manager, Id(id): Id<RoleId>) -> Reply {
    roles::delete(&manager, id).await?;
    reply::no_content()
}
