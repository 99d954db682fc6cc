//! How a user signs in: `…/users/{user}/enrollment-links`, `passkeys` and `links`.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::in_issuer;
use crate::domain::id::{LinkId, PasskeyId, UserId};
use crate::domain::passkey::Passkey;
use crate::domain::permission::Area;
use crate::domain::text::Name;
use crate::domain::trusted_issuer::UserLink;
use crate::domain::user::User;
use crate::domain::{Fields, Timestamp};
use crate::http::extract::Id;
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::Manager;
use crate::service::sign_in::enrolment::{self, EnrolmentLink};
use crate::service::trusted_issuers::{self, NewLink};
use crate::store;

pub fn api() -> Api {
    in_issuer("/users/{user}", "Users")
        .post(
            "/enrollment-links",
            invite,
            doc("Make a one-time link that enrols a passkey").created::<EnrolmentLink>(),
        )
        .get("/passkeys", passkeys, doc("List a user's passkeys").list::<PasskeyView>())
        .delete(
            "/passkeys/{passkey}",
            remove_passkey,
            doc("Remove a passkey, and sign the user out"),
        )
        .get("/links", links, doc("List a user's identities at trusted issuers").list::<UserLink>())
        .post(
            "/links",
            link,
            doc("Link a trusted issuer's subject to the user")
                .body::<NewLink>()
                .created::<UserLink>(),
        )
        .delete("/links/{link}", unlink, doc("Remove a link, and sign the user out"))
}

async fn invite(manager: Manager, Id(user): Id<UserId>) -> Reply {
    Ok((StatusCode::CREATED, reply::data(enrolment::link(&manager, user).await?)?).into_response())
}

#[derive(Serialize, ToSchema)]
struct PasskeyView {
    id: PasskeyId,
    name: Name,
    last_used_at: Option<Timestamp>,
    created_at: Timestamp,
}

async fn passkeys(manager: Manager, Id(id): Id<UserId>) -> Reply {
    let user: User = manager.get(id).await?;
    let passkeys =
        store::passkeys::of_user(&mut *manager.read(Area::Users).await?, user.issuer_id, id)
            .await?;
    reply::whole(passkeys.into_iter().map(
        |Passkey { id, name, last_used_at, created_at, .. }| PasskeyView {
            id,
            name,
            last_used_at,
            created_at,
        },
    ))
}

async fn remove_passkey(manager: Manager, Id(user): Id<UserId>, Id(id): Id<PasskeyId>) -> Reply {
    enrolment::remove(&manager, user, id).await?;
    reply::no_content()
}

async fn links(manager: Manager, Id(id): Id<UserId>) -> Reply {
    let user: User = manager.get(id).await?;
    reply::whole(
        store::trusted_issuers::links_of_user(
            &mut *manager.read(Area::Users).await?,
            user.issuer_id,
            id,
        )
        .await?,
    )
}

async fn link(manager: Manager, Id(user): Id<UserId>, fields: Fields) -> Reply {
    manager.get::<User>(user).await?;
    let link = trusted_issuers::link(&manager, user, fields.parse()?).await?;
    reply::created(link.stamps, link)
}

async fn unlink(manager: Manager, Id(user): Id<UserId>, Id(id): Id<LinkId>) -> Reply {
    trusted_issuers::unlink(&manager, user, id).await?;
    reply::no_content()
}
