//! The search box's results: agents, people and resources.

use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;

use super::context::Console;
use super::{agents, people, resources};
use crate::domain::common::id::{AgentId, ResourceId, UserId};
use crate::domain::common::text::with_query;
use crate::domain::fleet::agent_action::count_agents;
use crate::domain::oauth::resource::Resource;
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::Query;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::fleet::inventory;
use crate::store::fleet::agent_lookups;
use crate::store::fleet::agents::AgentFilter;
use crate::store::people::users;
use crate::store::{self, Listing, PageRequest};

/// How many of each kind are shown.
const LIMIT: i64 = 8;

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
}

pub async fn page(console: Console, Query(Search { q }): Query<Search>) -> Result<Response> {
    let text = q.trim();
    if let Some(page) = page_of_id(text) {
        return Ok(Redirect::to(&console.href(page)).into_response());
    }
    let mut sections = Vec::new();
    if console.may_read(Area::Resources) {
        let found: Vec<_> = find_resources(&console, text).take(LIMIT as usize + 1).collect();
        let more = (found.len() as i64 > LIMIT).then(|| console.href("/resources"));
        let table = resources::table(&console, found.iter().copied().take(LIMIT as usize));
        sections.extend(
            (!found.is_empty()).then(|| Section::new("Resources", table.with_rest_at(more))),
        );
    }
    if console.may_read(Area::Agents) {
        sections.extend(agents_by_name(&console, text).await?);
        sections.extend(agents_by_model(&console, text).await?);
    }
    if console.may_read(Area::Users) {
        let found = find_people(&console, text, LIMIT).await?;
        let more = found.next_cursor.map(|_| list_href(&console, "/people", ("q", text)));
        let table = people::table(&console, &found.items).with_rest_at(more);
        sections.extend((!found.items.is_empty()).then(|| Section::new("People", table)));
    }
    let nothing =
        Table::new(&[], []).empty_text("Nothing matches. Search by name, email, model or id.");
    sections.extend(sections.is_empty().then(|| Section::untitled(nothing)));
    let page =
        console.new_page("Search").searched_for(text).lead(join!["Results for", strong(text)]);
    Ok(sections.into_iter().fold(page, Page::with).into_response())
}

fn page_of_id(text: &str) -> Option<String> {
    (AgentId::parse(text).map(|id| format!("/agents/{id}")))
        .or(UserId::parse(text).map(|id| format!("/people/{id}")))
        .or(ResourceId::parse(text).map(|id| format!("/resources/{id}")))
}

pub fn list_href(console: &Console, list: &str, filter: (&str, &str)) -> String {
    with_query(&console.href(list), [filter])
}

pub fn find_resources<'a>(console: &'a Console, text: &str) -> impl Iterator<Item = &'a Resource> {
    let text = text.to_lowercase();
    console.tenant.resources.iter().filter(move |it| {
        [&*it.spec.name, &*it.spec.identifier].iter().any(|it| it.to_lowercase().contains(&text))
    })
}

pub async fn find_people(console: &Console, text: &str, limit: i64) -> Result<store::Page<User>> {
    let listing = users::search(Listing::for_tenant(console.issuer()), Some(text));
    Ok(console.page(listing, PageRequest::first(limit)).await?)
}

async fn agents_by_name(console: &Console, text: &str) -> Result<Option<Section>> {
    let filter = AgentFilter { q: Some(text.into()), ..Default::default() };
    let found = inventory::list(console, &filter, PageRequest::first(LIMIT)).await?;
    let more = found.next_cursor.map(|_| list_href(console, "/agents", ("q", text)));
    let table = agents::table(console, &found.items).with_rest_at(more);
    Ok((!found.items.is_empty()).then(|| Section::new("Agents", table)))
}

/// The models that match, and the first agents of the best match.
async fn agents_by_model(console: &Console, text: &str) -> Result<Option<Section>> {
    let models =
        agent_lookups::search_models(&mut *console.app.db().await?, console.issuer(), text, LIMIT)
            .await?;
    let Some((best, _)) = models.first() else { return Ok(None) };
    let filter = AgentFilter { model: Some(best.clone()), ..Default::default() };
    let found = inventory::list(console, &filter, PageRequest::first(LIMIT)).await?;
    let lists = models.iter().map(|(model, count)| {
        let label = format!("{} on {model}", count_agents(*count));
        button_link(list_href(console, "/agents", ("model", model)), &label)
    });
    let body = join![buttons(Html::from_iter(lists)), agents::table(console, &found.items)];
    Ok(Some(Section::new("Agents by model", body)))
}
