//! One agent's events and access log entries in one list.

use super::context::Console;
use super::{access_log, audit};
use crate::domain::audit::access::AccessEntry;
use crate::domain::audit::summary::Names;
use crate::domain::common::id::AgentId;
use crate::domain::tenancy::permission::Area;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::audit::access_log::list_with_names;
use crate::service::audit::events::{self, EventKey};
use crate::store::PageRequest;
use crate::store::audit::access_log::{AccessFilter, AccessKey};
use crate::store::runtime::listing::cursor_after;

const PAGE_SIZE: i64 = 20;

/// The last event and the last entry that earlier pages showed.
pub type TimelineKey = (Option<EventKey>, Option<AccessKey>);

/// `None` if the administrator may not read the logs.
pub async fn section(
    console: &Console,
    agent: AgentId,
    after: Option<TimelineKey>,
) -> Result<Option<Section>> {
    if !console.may_read(Area::Events) {
        return Ok(None);
    }
    let (mut last_event, mut last_entry) = after.unwrap_or_default();
    let (event_filter, limit) = (audit::about(console, Some(agent), None), PAGE_SIZE);
    let events =
        events::list(console, &event_filter, PageRequest { limit, after: last_event }).await?;
    let access_filter = AccessFilter { agent: Some(agent), ..Default::default() };
    let (entries, names) =
        list_with_names(console, &access_filter, PageRequest { limit, after: last_entry }).await?;

    let (more_events, more_entries) = (events.next_cursor.is_some(), entries.next_cursor.is_some());
    let (mut events, mut entries) = (&events.items[..], &entries.items[..]);
    let mut rows = Vec::new();
    // Stops where one list's page runs out, because that list's next row could be the newest.
    while (rows.len() as i64) < limit
        && !(events.is_empty() && more_events)
        && !(entries.is_empty() && more_entries)
    {
        let is_newest = |at| entries.first().is_none_or(|entry| entry.at <= at);
        if let Some((it, rest)) = events.split_first().filter(|(it, _)| is_newest(it.event.at)) {
            (events, last_event) = (rest, Some((it.event.at, it.event.id)));
            rows.extend(
                (!it.is_repetition).then(|| row![exact_time(it.event.at), audit::describe(it), ""]),
            );
        } else if let Some((entry, rest)) = entries.split_first() {
            (entries, last_entry) = (rest, Some(entry.key()));
            rows.push(entry_row(console, &names, agent, entry));
        } else {
            break;
        }
    }
    let has_more = more_events || more_entries || !events.is_empty() || !entries.is_empty();
    let next = console.next_page_href(cursor_after((last_event, last_entry)).filter(|_| has_more));
    let table = Table::new(&["Time", "What happened", "Outcome"], rows)
        .with_next_page(next.map(|href| href + "#timeline"));
    let logs = join![
        button_link(access_log::href(console, &access_filter), "Access log"),
        button_link(console.href(format!("/audit?agent_id={agent}")), "Audit log")
    ];
    Ok(Some(Section::new("Timeline", table).actions(logs)))
}

fn entry_row(console: &Console, names: &Names, agent: AgentId, entry: &AccessEntry) -> Vec<Html> {
    let request = &entry.request;
    let holder = request.agent_id.filter(|&id| id != agent);
    let holder = holder.map(|id| join!["by", access_log::agent_link(console, names, Some(id))]);
    let user =
        request.user_id.map(|id| join!["for", access_log::user_link(console, names, Some(id))]);
    let who: Html =
        holder.into_iter().chain(user).chain([access_log::origin(console, names, entry)]).collect();
    row![
        exact_time(entry.at),
        stacked(access_log::describe_request(console, entry), who),
        access_log::describe_outcome(entry)
    ]
}
