//! `/Users`

use std::collections::{BTreeSet, HashMap};

use axum::response::Response;
use serde_json::{Value, json};

use super::request::{Body, Parameters, Search};
use super::response::{self, Scim};
use crate::domain::common::id::UserId;
use crate::domain::people::user::User;
use crate::domain::scim::group::ScimGroup;
use crate::domain::scim::projection::Projection;
use crate::domain::scim::schema::USER;
use crate::domain::scim::user::to_document;
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::http::common::reply::NoContent;
use crate::service::scim::{ScimClient, users};
use crate::store::runtime::record;
use crate::store::scim::search;

pub async fn list(client: ScimClient, search: Search) -> Result<Scim> {
    let search = search.parse(&USER)?;
    let listing = search::users(client.admin.issuer(), search.filter.as_ref());
    let (total, users) = listing
        .page_at(&mut *client.admin.app.db().await?, search.start_index - 1, search.count)
        .await?;
    Ok(response::list(total, search.start_index, views(&client, &users, &search.projection).await?))
}

pub async fn get(client: ScimClient, Id(id): Id<UserId>, parameters: Parameters) -> Result<Scim> {
    view(&client, client.admin.get(id).await?, &parameters.projection(&USER)?).await
}

pub async fn create(
    client: ScimClient,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Response> {
    let projection = parameters.projection(&USER)?;
    let user = users::create(&client, &body).await?;
    let location = response::location(&client, USER.endpoint, user.id);
    Ok(response::created(location, view(&client, user, &projection).await?))
}

pub async fn replace(
    client: ScimClient,
    Id(id): Id<UserId>,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Scim> {
    let projection = parameters.projection(&USER)?;
    view(&client, users::replace(&client, id, &body).await?, &projection).await
}

pub async fn patch(
    client: ScimClient,
    Id(id): Id<UserId>,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Scim> {
    let projection = parameters.projection(&USER)?;
    view(&client, users::patch(&client, id, &body).await?, &projection).await
}

pub async fn delete(client: ScimClient, Id(id): Id<UserId>) -> Result<NoContent> {
    users::delete(&client, id).await?;
    Ok(NoContent)
}

async fn view(client: &ScimClient, user: User, projection: &Projection) -> Result<Scim> {
    Ok(Scim(views(client, &[user], projection).await?.remove(0)))
}

async fn views(client: &ScimClient, users: &[User], projection: &Projection) -> Result<Vec<Value>> {
    let ids = users.iter().flat_map(|user| &user.provisioning.scim_group_ids).copied();
    let ids = Vec::from_iter(BTreeSet::from_iter(ids.filter(|_| projection.returns("groups"))));
    let db = &mut *client.admin.app.db().await?;
    let groups = record::find_many::<ScimGroup>(db, client.admin.issuer(), &ids).await?;
    let names: HashMap<_, _> = groups.iter().map(|group| (group.id, &group.name)).collect();
    let view = |user: &User| {
        let own = user.provisioning.scim_group_ids.iter();
        let own: Vec<_> =
            own.filter_map(|id| Some(json!({"value": id, "display": names.get(id)?}))).collect();
        let mut attributes = to_document(user);
        attributes.extend((!own.is_empty()).then(|| ("groups".into(), own.into())));
        response::resource(client, (&USER, user.id, user.timestamps), attributes, projection)
    };
    Ok(users.iter().map(view).collect())
}
