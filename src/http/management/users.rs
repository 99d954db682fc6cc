//! `…/users`

use serde::Serialize;
use utoipa::ToSchema;

use super::paths::issuer_routes;
use crate::domain::Fields;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::{IssuerId, UserId};
use crate::domain::common::scope::Scopes;
use crate::domain::common::state::StateChange;
use crate::domain::fleet::role::RoleId;
use crate::domain::people::user::{User, UserSpec, UserStatus, normalize_name};
use crate::http::common::extract::{Id, Query};
use crate::http::common::field_aliases;
use crate::http::common::openapi::{Api, doc};
use crate::http::common::problem::Result;
use crate::http::common::reply::{self, Created, Data, NoContent, Paged};
use crate::service::IssuerAdmin;
use crate::service::people::users;
use crate::store::people::users::UserFilter;
use crate::store::{self, PageRequest};

pub fn api() -> Api {
    let write = |summary| doc(summary).body::<UserSpec>().body::<StateChange<UserStatus>>();
    issuer_routes("/users", "Users")
        .get("", list, doc("List users").query::<UserFilter>())
        .post("", create, write("Create a user"))
        .get("/{user}", get, doc("Get a user"))
        .patch("/{user}", update, write("Change a user or their status"))
        .delete("/{user}", delete, doc("Delete a user; their agents become orphans"))
}

async fn list(
    admin: IssuerAdmin,
    Query(filter): Query<UserFilter>,
    page: PageRequest<UserId>,
) -> Result<Paged<UserView>> {
    reply::page(
        admin
            .page(store::people::users::list(admin.issuer(), &filter), page)
            .await?
            .map(|user| view(&admin, user)),
    )
}

async fn create(admin: IssuerAdmin, fields: Fields) -> Result<Created<UserView>> {
    let user = users::create(&admin, &field_aliases::normalize_status(fields, "disabled")?).await?;
    reply::created(user.timestamps, view(&admin, user))
}

async fn get(admin: IssuerAdmin, Id(id): Id<UserId>) -> Result<Data<UserView>> {
    let user: User = admin.get(id).await?;
    reply::item(user.timestamps, view(&admin, user))
}

async fn update(admin: IssuerAdmin, Id(id): Id<UserId>, fields: Fields) -> Result<Data<UserView>> {
    let user =
        users::update(&admin, id, &field_aliases::normalize_status(fields, "disabled")?).await?;
    reply::item(user.timestamps, view(&admin, user))
}

async fn delete(admin: IssuerAdmin, Id(id): Id<UserId>) -> Result<NoContent> {
    users::delete(&admin, id).await?;
    Ok(NoContent)
}

#[derive(Serialize, ToSchema)]
struct UserView {
    #[serde(flatten)]
    user: User,
    /// The roles that the user's groups give them.
    role_ids: Vec<RoleId>,
    /// The user's own scopes and their roles'.
    effective_scopes: Scopes,
    // AuthPI's SDK requires the rest in a list item.
    user_id: UserId,
    username_hash: String,
    store_id: IssuerId,
    region: Option<String>,
}

fn view(admin: &IssuerAdmin, user: User) -> UserView {
    let username_hash = hex::encode(SecretHash::of(normalize_name(&user.spec.username)).0);
    UserView {
        role_ids: admin.tenant.user_roles(&user).map(|role| role.id).collect(),
        effective_scopes: admin.tenant.user_scopes(&user).scopes,
        user_id: user.id,
        username_hash,
        store_id: user.issuer_id,
        region: None,
        user,
    }
}
