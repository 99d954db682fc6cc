//! `/Groups`

use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::request::{Body, Parameters, Search};
use super::response::{self, Scim};
use crate::domain::common::id::ScimGroupId;
use crate::domain::scim::ScimType;
use crate::domain::scim::group::ScimGroup;
use crate::domain::scim::projection::Projection;
use crate::domain::scim::schema::GROUP;
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::http::common::reply::NoContent;
use crate::service::scim::{ScimClient, groups};
use crate::store::{self, scim::search};

/// The most members in one response. A page of groups ends before the group that would pass it.
const MAX_MEMBERS_SHOWN: usize = 50_000;

pub async fn list(client: ScimClient, search: Search) -> Result<Scim> {
    let search = search.parse(&GROUP)?;
    let listing = search::groups(client.admin.issuer(), search.filter.as_ref());
    let (total, groups) = listing
        .page_at(&mut *client.admin.app.db().await?, search.start_index - 1, search.count)
        .await?;
    Ok(response::list(
        total,
        search.start_index,
        views(&client, &groups, &search.projection).await?,
    ))
}

pub async fn get(
    client: ScimClient,
    Id(id): Id<ScimGroupId>,
    parameters: Parameters,
) -> Result<Scim> {
    view(&client, client.admin.get(id).await?, &parameters.projection(&GROUP)?).await
}

pub async fn create(
    client: ScimClient,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Response> {
    let projection = parameters.projection(&GROUP)?;
    let group = groups::create(&client, &body).await?;
    let location = response::location(&client, GROUP.endpoint, group.id);
    Ok(response::created(location, view(&client, group, &projection).await?))
}

pub async fn replace(
    client: ScimClient,
    Id(id): Id<ScimGroupId>,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Scim> {
    let projection = parameters.projection(&GROUP)?;
    view(&client, groups::replace(&client, id, &body).await?, &projection).await
}

/// Answers without a body unless attributes are named, so that a change of one member does not read
/// all the others.
pub async fn patch(
    client: ScimClient,
    Id(id): Id<ScimGroupId>,
    parameters: Parameters,
    Body(body): Body,
) -> Result<Response> {
    let projection = parameters.projection(&GROUP)?;
    let group = groups::patch(&client, id, &body).await?;
    if projection.is_default() {
        return Ok(NoContent.into_response());
    }
    Ok(view(&client, group, &projection).await?.into_response())
}

pub async fn delete(client: ScimClient, Id(id): Id<ScimGroupId>) -> Result<NoContent> {
    groups::delete(&client, id).await?;
    Ok(NoContent)
}

async fn view(client: &ScimClient, group: ScimGroup, projection: &Projection) -> Result<Scim> {
    Ok(Scim(views(client, &[group], projection).await?.remove(0)))
}

async fn views(
    client: &ScimClient,
    groups: &[ScimGroup],
    projection: &Projection,
) -> Result<Vec<Value>> {
    let db = &mut *client.admin.app.db().await?;
    let (mut views, mut room) = (Vec::new(), MAX_MEMBERS_SHOWN);
    for group in groups {
        let mut attributes = group.to_document();
        if projection.returns("members") {
            let members = store::scim::groups::members(db, group, room + 1).await?;
            match room.checked_sub(members.len()) {
                Some(rest) => room = rest,
                None if !views.is_empty() => break,
                None => {
                    let advice = format!(
                        "{} has over {MAX_MEMBERS_SHOWN} members; send excludedAttributes=members",
                        group.name
                    );
                    return Err(ScimType::TooMany.because(advice).into());
                }
            }
            let member = |(id, username)| json!({"value": id, "display": username});
            attributes.insert("members".into(), members.into_iter().map(member).collect());
        }
        views.push(response::resource(
            client,
            (&GROUP, group.id, group.timestamps),
            attributes,
            projection,
        ));
    }
    Ok(views)
}
