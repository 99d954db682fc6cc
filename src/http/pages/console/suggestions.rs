//! What `pickers.js` asks for: suggestions for a field, and the ids that typed names stand for.

use std::collections::BTreeSet;

use axum::Json;
use serde::Deserialize;
use serde_json::json;

use super::context::Console;
use super::search;
use crate::domain::Fields;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::common::text::{Label, deserialize_bounded_list};
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Result;
use crate::http::pages::form_response::FormResponse;
use crate::http::pages::view::Suggest;
use crate::service::runtime::names;
use crate::service::{self, Error};
use crate::store::fleet::agent_lookups;
use crate::store::fleet::agents::AgentFilter;
use crate::store::{self, PageRequest};

const MAX_NAMES: i64 = 10;
const MAX_CHOICES: usize = 60;

#[derive(Deserialize)]
struct Typed {
    kind: Suggest,
    q: String,
}

/// Offers only what the administrator may read.
pub async fn suggest(console: Console, fields: Fields) -> FormResponse {
    let Typed { kind, q } = fields.parse()?;
    let (console, text) = (&console, q.trim());
    let suggestions = match kind {
        Suggest::Agent => agents(console, text).await?,
        Suggest::User => people(console, text).await?,
        Suggest::Member => [people(console, text).await?, agents(console, text).await?].concat(),
        Suggest::Scope => matching(known_scopes(console).await?, text),
        Suggest::Resource if console.may_read(Area::Resources) => matching(
            search::find_resources(console, text).map(|it| it.spec.identifier.to_string()),
            "",
        ),
        Suggest::Capability if console.may_read(Area::Capabilities) => {
            let all = console.tenant.capabilities.iter();
            matching(all.map(|it| it.capability.spec.name.to_string()), text)
        }
        Suggest::Model if console.may_read(Area::Agents) => {
            let db = &mut *console.app.db().await?;
            let models =
                agent_lookups::search_models(db, console.issuer(), text, MAX_NAMES).await?;
            models.into_iter().map(|(model, _)| model).collect()
        }
        Suggest::Resource | Suggest::Capability | Suggest::Model => Vec::new(),
    };
    Ok(Json(json!({"suggestions": suggestions})))
}

fn matching(all: impl IntoIterator<Item = String>, text: &str) -> Vec<String> {
    let text = text.to_lowercase();
    let found: BTreeSet<_> =
        all.into_iter().filter(|it| it.to_lowercase().contains(&text)).collect();
    found.into_iter().take(MAX_CHOICES).collect()
}

async fn agents(console: &Console, text: &str) -> Result<Vec<String>> {
    if !console.may_read(Area::Agents) {
        return Ok(Vec::new());
    }
    let filter = AgentFilter { q: Some(text.into()), ..Default::default() };
    let listing = store::fleet::agents::list(console.issuer(), &filter, console.app.now());
    let found = console.page(listing, PageRequest::first(MAX_NAMES)).await?.items;
    Ok(found.iter().map(|agent| names::with_id(&agent.spec.name, agent.id)).collect())
}

async fn people(console: &Console, text: &str) -> Result<Vec<String>> {
    if !console.may_read(Area::Users) {
        return Ok(Vec::new());
    }
    let found = search::find_people(console, text, MAX_NAMES).await?.items;
    Ok(found.iter().map(|user| user.spec.username.to_string()).collect())
}

/// The scopes that the issuer publishes, or that its resources, roles and newest agents have.
async fn known_scopes(console: &Console) -> Result<Vec<String>> {
    let tenant = &console.tenant;
    let resources = tenant.resources.iter().filter(|_| console.may_read(Area::Resources));
    let roles = tenant.roles.iter().filter(|_| console.may_read(Area::Roles));
    let lists = (resources.map(|it| &it.spec.scopes))
        .chain(roles.map(|it| &it.spec.scopes))
        .chain([&tenant.issuer.spec.available_scopes]);
    let mut scopes: Vec<_> = lists.flat_map(|list| list.iter().map(ToString::to_string)).collect();
    if console.may_read(Area::Agents) {
        scopes.extend(
            agent_lookups::recent_scopes(&mut *console.app.db().await?, tenant.id(), 1000).await?,
        );
    }
    Ok(scopes)
}

#[derive(Deserialize)]
struct Named {
    kind: Suggest,
    /// The form's field, beside which a mistake is shown.
    field: Label,
    #[serde(deserialize_with = "deserialize_bounded_list")]
    names: Vec<String>,
}

pub async fn ids(console: Console, fields: Fields) -> FormResponse {
    let Named { kind, field, names } = fields.parse()?;
    let mut ids = Vec::new();
    for name in &names {
        let (agent, user) =
            (|| agent_id(&console, &field, name), || user_id(&console, &field, name));
        ids.push(match kind {
            _ if AgentId::parse(name).is_some() || UserId::parse(name).is_some() => {
                Some(name.clone())
            }
            Suggest::Agent => agent().await?,
            Suggest::User => user().await?,
            Suggest::Member => match (user().await, agent().await) {
                (Ok(_), Ok(_)) => {
                    Err(Error::invalid(&field, "matches a person and an agent; use an id"))?
                }
                (Ok(id), Err(_)) | (Err(_), Ok(id)) => id,
                (Err(error), Err(_)) if name.contains('@') => Err(error)?,
                (Err(_), Err(error)) => Err(error)?,
            },
            Suggest::Resource | Suggest::Model | Suggest::Scope | Suggest::Capability => {
                Err(Error::invalid("kind", "must be agent, user or member"))?
            }
        });
    }
    Ok(Json(json!({"ids": ids})))
}

async fn agent_id(console: &Console, field: &str, name: &str) -> service::Result<Option<String>> {
    console.require(Area::Agents, Access::Read)?;
    Ok(names::agent(console, field, Some(name)).await?.map(|id| id.to_string()))
}

async fn user_id(console: &Console, field: &str, name: &str) -> service::Result<Option<String>> {
    console.require(Area::Users, Access::Read)?;
    Ok(names::user(console, field, Some(name)).await?.map(|id| id.to_string()))
}
