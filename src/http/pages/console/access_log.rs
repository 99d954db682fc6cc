//! The access log, and the sums of it that the pages of agents, people and resources show.

use axum::response::{IntoResponse, Response};
use serde::Deserialize;

use super::context::Console;
use super::typed_filters::{Mistakes, TypedFilters};
use crate::domain::StrEnum;
use crate::domain::audit::access::{AccessAction, AccessEntry, AccessOutcome};
use crate::domain::audit::summary::Names;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::tenancy::permission::Area;
use crate::http::common::export::ListFormat;
use crate::http::common::extract::Query;
use crate::http::common::problem::Result;
use crate::http::management;
use crate::http::pages::view::*;
use crate::service::audit::access_log;
use crate::service::runtime::names;
use crate::store::PageRequest;
use crate::store::audit::access_log::{
    AccessFilter, AccessKey, AccessTotal, Grouping, SUMMARIZED_ENTRIES,
};

/// The rows of a sum on a record's page.
const MAX_TOTALS: i64 = 15;

#[derive(Deserialize)]
pub struct Search {
    resource: Option<String>,
    outcome: Option<AccessOutcome>,
}

pub async fn list(
    console: Console,
    Query(search): Query<Search>,
    Query(typed): Query<TypedFilters>,
    format: ListFormat,
    page: PageRequest<AccessKey>,
) -> Result<Response> {
    let mut filters = typed.resolve(&console).await?;
    let resource = names::resource(&console, "resource", search.resource.as_deref());
    let filter = AccessFilter {
        resource: filters.mistakes.note(resource)?,
        outcome: search.outcome,
        agent: filters.agent,
        user: filters.user,
        after: filters.after,
        before: filters.before,
    };
    if format != ListFormat::Json {
        filters.mistakes.refuse()?;
        return management::access_log::download(console.admin, filter, format).await;
    }

    let own = [
        Field::text("resource", "Resource").suggesting(Suggest::Resource).value(&search.resource),
        Field::select("outcome", "Outcome")
            .choice((), "Any")
            .plain_choices(AccessOutcome::ALL)
            .value(search.outcome),
    ];
    let fields = own.into_iter().chain(filters.name_fields()).chain(filters.time_fields());
    let form = console.filter_form::<Search>(fields).with_mistakes(&filters.mistakes.0);
    let table = match filters.mistakes.is_empty() {
        true => table(&console, &filter, page).await?,
        false => Mistakes::table(),
    };
    let lead = match console.tenant.settings().access_log_days.0 {
        0 => "It is off. Turn it on in Settings.".to_owned(),
        1 => "The tokens, forward-auth checks and executions of the last day.".to_owned(),
        days => format!("The tokens, forward-auth checks and executions of the last {days} days."),
    };
    let page = console.new_page("Access log").lead(lead).actions(console.export_links());
    Ok(page.with(Section::untitled(join![form, table])).into_response())
}

async fn table(
    console: &Console,
    filter: &AccessFilter,
    page: PageRequest<AccessKey>,
) -> Result<Table> {
    let (page, names) = access_log::list_with_names(console, filter, page).await?;
    let rows = page.items.iter().map(|entry| {
        let request = &entry.request;
        row![
            exact_time(entry.at),
            stacked(agent_link(console, &names, request.agent_id), origin(console, &names, entry)),
            user_link(console, &names, request.user_id),
            describe_request(console, entry),
            describe_outcome(entry)
        ]
    });
    Ok(Table::new(&["Time", "Agent", "For", "Request", "Outcome"], rows)
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text(
            "No request matches. A token may have been issued some minutes before it was used.",
        ))
}

/// The earlier agents of the chain, and the caller's address.
pub fn origin(console: &Console, names: &Names, AccessEntry { request, .. }: &AccessEntry) -> Html {
    let earlier = request.actors.split_last().map_or(&[][..], |(_, earlier)| earlier);
    let via = earlier.iter().rev().map(|&id| join!["via", agent_link(console, names, Some(id))]);
    via.chain(request.address.map(|address| text(format!("from {address}")))).collect()
}

pub fn describe_request(console: &Console, AccessEntry { request, .. }: &AccessEntry) -> Html {
    let action = match (request.action, &request.resource) {
        (AccessAction::Token, None) => "Token",
        (AccessAction::Token, Some(_)) => "Token for",
        (AccessAction::ForwardAuth, _) => "Call to",
        (AccessAction::Execution, None) => "Execution",
        (AccessAction::Execution, Some(_)) => "Execution at",
    };
    let resource = request.resource.as_deref().map(|it| resource_link(console, it));
    let scopes = request.scope.as_deref().map(|scope| chips(scope.split(' ')));
    stacked(join![action, Html::from_iter(resource)], Html::from_iter(scopes))
}

pub fn describe_outcome(entry: &AccessEntry) -> Html {
    let repeats = (entry.count > 1).then(|| muted(format!("×{}", grouped(&entry.count))));
    stacked(
        join![badge(entry.request.outcome), Html::from_iter(repeats)],
        entry.request.cause.as_deref().map(capitalised).unwrap_or_default(),
    )
}

pub fn agent_link(console: &Console, names: &Names, id: Option<AgentId>) -> Html {
    match (id, names.agent(id)) {
        (Some(id), Some(name)) => console.link(format!("/agents/{id}"), name),
        (Some(id), None) => code(id),
        (None, _) => muted("No agent"),
    }
}

pub fn user_link(console: &Console, names: &Names, id: Option<UserId>) -> Html {
    match (id, names.user(id)) {
        (Some(id), Some(name)) => console.link(format!("/people/{id}"), name),
        (id, _) => id.map(code).into(),
    }
}

fn resource_link(console: &Console, identifier: &str) -> Html {
    match console.tenant.resources.find(identifier) {
        Some(it) => console.link(format!("/resources/{}", it.id), &it.spec.name),
        None => code(identifier),
    }
}

/// A link to the access log with this filter.
pub fn href(console: &Console, filter: &AccessFilter) -> String {
    let pairs = [
        ("resource", filter.resource.clone()),
        ("agent_id", filter.agent.map(|id| id.to_string())),
        ("user_id", filter.user.map(|id| id.to_string())),
        ("after", filter.after.map(|at| at.rfc3339())),
        ("before", filter.before.map(|at| at.rfc3339())),
    ];
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(pairs.into_iter().filter_map(|(name, value)| Some((name, value?))));
    console.href(format!("/access-log?{}", query.finish()))
}

/// A table of the allowed requests that match, summed by `grouping`.
pub async fn totals(console: &Console, filter: &AccessFilter, grouping: Grouping) -> Result<Table> {
    let (mut totals, names) =
        access_log::summarize(console, filter, grouping, MAX_TOTALS + 1).await?;
    let more = (totals.len() as i64 > MAX_TOTALS).then(|| href(console, filter));
    totals.truncate(MAX_TOTALS as usize);
    let rows = totals.iter().map(|AccessTotal { agent_id, user_id, resource, count, last_at }| {
        let (agent, user) =
            (agent_link(console, &names, *agent_id), user_link(console, &names, *user_id));
        let resource = match resource {
            Some(identifier) => resource_link(console, identifier),
            None => muted("Tokens that name no resource"),
        };
        let mut row = match grouping {
            Grouping::Resource => row![resource],
            Grouping::User => row![user],
            Grouping::AgentAndUser => row![agent, user],
            Grouping::AgentAndResource => row![agent, resource],
        };
        row.extend(row![grouped(count), exact_time(*last_at)]);
        row
    });
    let headings: &[&str] = match grouping {
        Grouping::Resource => &["Resource", "Requests", "Last"],
        Grouping::User => &["Person", "Requests", "Last"],
        Grouping::AgentAndUser => &["Agent", "For", "Requests", "Last"],
        Grouping::AgentAndResource => &["Agent", "Resource", "Requests", "Last"],
    };
    Ok(Table::new(headings, rows).with_rest_at(more).empty_text("None in the access log."))
}

/// A section around [`totals`], or `None` if the administrator may not read the log.
pub async fn totals_section(
    console: &Console,
    title: &'static str,
    filter: &AccessFilter,
    grouping: Grouping,
) -> Result<Option<Section>> {
    if !console.may_read(Area::Events) {
        return Ok(None);
    }
    Ok(Some(Section::new(title, totals(console, filter, grouping).await?).note(totals_note())))
}

pub fn totals_note() -> String {
    format!("Allowed requests, from the latest {} entries.", grouped(&SUMMARIZED_ENTRIES))
}
