//! The audit log.

use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::Value;

use super::access_log::{agent_link, user_link};
use super::context::Console;
use super::typed_filters::{Mistakes, TypedFilters};
use crate::domain::audit::changes::{Change, changes};
use crate::domain::audit::summary::Names;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::common::text::shorten;
use crate::domain::tenancy::permission::Area;
use crate::domain::{EventKind, StrEnum, Timestamp};
use crate::http::common::export::ListFormat;
use crate::http::common::extract::Query;
use crate::http::common::problem::Result;
use crate::http::management;
use crate::http::pages::view::*;
use crate::service::audit::events::{self, EventKey, SummarizedEvent, load_names};
use crate::store::PageRequest;
use crate::store::audit::events::EventFilter;

const MAX_VALUE_CHARS: usize = 200;

#[derive(Deserialize)]
pub struct Search {
    kind: Option<String>,
}

pub async fn list(
    console: Console,
    Query(Search { kind }): Query<Search>,
    Query(typed): Query<TypedFilters>,
    format: ListFormat,
    page: PageRequest<EventKey>,
) -> Result<Response> {
    let filters = typed.resolve(&console).await?;
    let filter = EventFilter {
        kinds: kind.as_ref().map(|kind| vec![kind.trim().to_owned()]),
        after: filters.after,
        before: filters.before,
        ..about(&console, filters.agent, filters.user)
    };
    if format != ListFormat::Json {
        filters.mistakes.refuse()?;
        return management::events::download((*console.admin).clone(), filter, format).await;
    }

    let kind =
        Field::select("kind", "Event").choice((), "Any").plain_choices(event_types()).value(kind);
    let fields = [kind].into_iter().chain(filters.name_fields()).chain(filters.time_fields());
    let form = console.filter_form::<Search>(fields).with_mistakes(&filters.mistakes.0);
    let table = match filters.mistakes.is_empty() {
        true => {
            let (table, cursor) = table(&console, &filter, page).await?;
            table.with_next_page(console.next_page_href(cursor))
        }
        false => Mistakes::table(),
    };
    let lead = join![
        "Every change, and who made it. To check that none was altered, run",
        code("deputy audit verify")
    ];
    let page = console.new_page("Audit log").lead(lead).actions(console.export_links());
    Ok(page.with(Section::untitled(join![form, table])).into_response())
}

pub fn event_types() -> Vec<&'static str> {
    let mut names: Vec<_> = EventKind::ALL.iter().map(|kind| kind.as_str()).collect();
    names.sort_unstable();
    names
}

pub fn about(console: &Console, agent: Option<AgentId>, user: Option<UserId>) -> EventFilter {
    EventFilter {
        agent,
        user,
        ..EventFilter::for_tenant(console.account(), Some(console.issuer()))
    }
}

/// A section with the newest events, or `None` if the administrator may not read events.
pub async fn recent(console: &Console, user: Option<UserId>) -> Result<Option<Section>> {
    if !console.may_read(Area::Events) {
        return Ok(None);
    }
    let (table, _) = table(console, &about(console, None, user), PageRequest::first(8)).await?;
    let query = user.map(|id| format!("?user_id={id}")).unwrap_or_default();
    let all = button_link(console.href(format!("/audit{query}")), "See all");
    Ok(Some(Section::new("Recent events", table).actions(all)))
}

async fn table(
    console: &Console,
    filter: &EventFilter,
    page: PageRequest<EventKey>,
) -> Result<(Table, Option<String>)> {
    let mut page = events::list(console, filter, page).await?;
    page.items.retain(|it| filter.kinds.is_some() || !it.is_repetition);
    let agents = page.items.iter().filter_map(|it| it.event.agent_id).collect();
    let users = page.items.iter().filter_map(|it| it.event.user_id).collect();
    let names = load_names(&mut *console.app.db().await?, console.issuer(), agents, users).await?;
    let rows = page
        .items
        .iter()
        .map(|it| row![exact_time(it.event.at), describe(it), subject_link(console, &names, it)]);
    let table = Table::new(&["Time", "Event", "About"], rows).empty_text("No event matches.");
    Ok((table, page.next_cursor))
}

fn subject_link(console: &Console, names: &Names, it: &SummarizedEvent) -> Html {
    match (it.event.agent_id, it.event.user_id) {
        (agent @ Some(_), _) => agent_link(console, names, agent),
        (None, user) => user_link(console, names, user),
    }
}

/// The event's summary, what it changed, and its type, which opens all of its data.
pub fn describe(SummarizedEvent { event, summary, .. }: &SummarizedEvent) -> Html {
    let data: Value = serde_json::from_str(&event.data).unwrap_or_default();
    let changed = changes(&data).into_iter().map(|Change { field, before, after }| {
        let [before, after] = [before, after].map(|value| describe_value(&field, value));
        change(field, before, after)
    });
    stacked(join![text(summary), Html::from_iter(changed)], collapsible_json(&event.kind, &data))
}

fn describe_value(field: &str, value: &Value) -> String {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let text = match (value, value.as_i64()) {
        (_, Some(millis)) if field.ends_with("_at") => Timestamp::from_millis(millis).rfc3339(),
        (Value::Null, _) => String::new(),
        (Value::Array(items), _) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        _ => plain(value),
    };
    if text.is_empty() { "none".into() } else { shorten(&text, MAX_VALUE_CHARS) }
}
