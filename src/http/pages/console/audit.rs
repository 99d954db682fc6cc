//! The audit log.

use serde::Deserialize;
use serde_json::Value;

use super::Console;
use crate::domain::Timestamp;
use crate::domain::event::Event;
use crate::domain::id::{AgentId, EventId, UserId};
use crate::domain::permission::{Access, Area};
use crate::http::extract::Query;
use crate::http::pages::view::*;
use crate::http::problem::Result;
use crate::store::PageRequest;
use crate::store::events::{self, EventFilter};

#[derive(Default, Deserialize)]
pub struct Search {
    kind: Option<String>,
    agent_id: Option<AgentId>,
    user_id: Option<UserId>,
}

pub async fn list(
    console: Console,
    Query(search): Query<Search>,
    page: PageRequest<(Timestamp, EventId)>,
) -> Result<Page> {
    let filters = console.filter().fields([
        Field::text("kind", "Event, such as agent.updated").value(&search.kind),
        Field::text("agent_id", "Agent id").value(search.agent_id),
        Field::text("user_id", "User id").value(search.user_id),
    ]);
    let (table, cursor) = table(&console, search, page).await?;
    let lead =
        join!["Every change, in a keyed hash chain. Check it with", code("deputy audit verify")];
    Ok(console
        .screen("Audit log")
        .lead(lead)
        .with(Section::untitled(join![filters, table.continued(console.next(cursor))])))
}

/// The newest events, for whoever may read them.
pub async fn recent(
    console: &Console,
    agent_id: Option<AgentId>,
    user_id: Option<UserId>,
) -> Result<Option<Section>> {
    if !console.may(Area::Events, Access::Read) {
        return Ok(None);
    }
    let (table, _) =
        table(console, Search { kind: None, agent_id, user_id }, PageRequest::first(8)).await?;
    let query = agent_id
        .map(|id| format!("?agent_id={id}"))
        .or(user_id.map(|id| format!("?user_id={id}")))
        .unwrap_or_default();
    Ok(Some(
        Section::new("Recent events", table)
            .actions(button_link(console.href(format!("/audit{query}")), "See all")),
    ))
}

async fn table(
    console: &Console,
    search: Search,
    page: PageRequest<(Timestamp, EventId)>,
) -> Result<(Table, Option<String>)> {
    let filter = EventFilter {
        agent: search.agent_id,
        user: search.user_id,
        kinds: search.kind.map(|kind| vec![kind.trim().to_owned()]),
        ..EventFilter::within(console.account(), Some(console.issuer()))
    };
    let page = events::list(&mut *console.read(Area::Events).await?, &filter, page).await?;
    let rows = page.items.iter().map(|event| row(console, event));
    Ok((
        Table::new(&["Event", "About", "By", "When", "Data"], rows).or("No event matches."),
        page.next_cursor,
    ))
}

fn row(console: &Console, event: &Event) -> Vec<Html> {
    let [actor, data] = [&event.actor, &event.data]
        .map(|json| serde_json::from_str::<Value>(json).unwrap_or_default());
    let name = |members: &[&str]| members.iter().find_map(|member| data[member].as_str());
    let is_about = |noun: &str| {
        event.kind.strip_prefix(noun).is_some_and(|verb| verb.matches('.').count() == 1)
    };
    let about = match (event.agent_id, event.user_id) {
        (Some(id), _) => Some(console.link(
            format!("/agents/{id}"),
            name(if is_about("agent") { &["name"] } else { &["agent_name"] }).unwrap_or("An agent"),
        )),
        (_, Some(id)) => {
            Some(console.link(format!("/people/{id}"), name(&["username"]).unwrap_or("A user")))
        }
        _ => name(&["name"]).map(text),
    };
    row![code(&event.kind), about, actor["name"].as_str(), event.at, folded("Show", &data)]
}
