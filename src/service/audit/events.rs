//! Reads events together with their summaries.

use std::collections::BTreeSet;

use serde::{Serialize, Serializer};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use crate::domain::Timestamp;
use crate::domain::audit::changes::is_stop_event;
use crate::domain::audit::event::{Event, EventDocument};
use crate::domain::audit::summary::{Names, ParsedEvent};
use crate::domain::common::id::{AgentId, EventId, IssuerId, UserId};
use crate::domain::tenancy::permission::Area;
use crate::service::{Admin, Error, Result};
use crate::store::audit::events::{self, EventFilter};
use crate::store::{self, Db, Page, PageRequest};

/// An event's position in a list.
pub type EventKey = (Timestamp, EventId);

/// Serializes as an [`EventDocument`].
pub struct SummarizedEvent {
    pub event: Event,
    pub summary: String,
    /// Whether it only repeats an `agent.updated`, so that a list for people can leave it out.
    pub is_repetition: bool,
}

pub async fn list(
    admin: &Admin,
    filter: &EventFilter,
    page: PageRequest<EventKey>,
) -> Result<Page<SummarizedEvent>> {
    let db = &mut *admin.db_for_read(Area::Events).await?;
    let Page { items, next_cursor } = events::list(db, filter, page).await?;
    Ok(Page { items: summarize_all(db, items).await?, next_cursor })
}

pub async fn get(admin: &Admin, id: EventId) -> Result<SummarizedEvent> {
    let db = &mut *admin.db_for_read(Area::Events).await?;
    let event = events::find(db, admin.account(), id).await?;
    let event = event.filter(|event| admin.audit_context.can_access(event.issuer_id));
    summarize_all(db, Vec::from_iter(event)).await?.pop().ok_or(Error::NotFound("event"))
}

pub async fn summarize(db: &mut Db, event: &Event) -> Result<String> {
    let parsed = [ParsedEvent::new(event)];
    Ok(parsed[0].summary(&names_in(db, &parsed).await?))
}

async fn summarize_all(db: &mut Db, events: Vec<Event>) -> Result<Vec<SummarizedEvent>> {
    let parsed: Vec<_> = events.iter().map(ParsedEvent::new).collect();
    let names = names_in(db, &parsed).await?;
    let describe = |it: ParsedEvent| {
        (it.summary(&names), it.kind.is_some_and(|kind| is_stop_event(kind, &it.data)))
    };
    let described: Vec<_> = parsed.into_iter().map(describe).collect();
    let pair =
        |(event, (summary, is_repetition))| SummarizedEvent { event, summary, is_repetition };
    Ok(events.into_iter().zip(described).map(pair).collect())
}

async fn names_in(db: &mut Db, parsed: &[ParsedEvent<'_>]) -> Result<Names> {
    let mut names = Names::default();
    for issuer in parsed.iter().filter_map(|it| it.event.issuer_id).collect::<BTreeSet<_>>() {
        let own = parsed.iter().filter(|it| it.event.issuer_id == Some(issuer));
        let agents = own.clone().filter_map(|it| it.event.agent_id).collect();
        let users = own.filter_map(ParsedEvent::user_id).collect();
        let found = load_names(db, issuer, agents, users).await?;
        names.agents.extend(found.agents);
        names.users.extend(found.users);
    }
    Ok(names)
}

pub async fn load_names(
    db: &mut Db,
    issuer: IssuerId,
    agents: Vec<AgentId>,
    users: Vec<UserId>,
) -> Result<Names> {
    let mut names = Names::default();
    if !agents.is_empty() {
        names.agents = store::fleet::agent_lookups::all_names(db, issuer, &agents).await?;
    }
    if !users.is_empty() {
        names.users = store::people::users::usernames(db, issuer, &users).await?;
    }
    Ok(names)
}

impl SummarizedEvent {
    pub fn document(&self) -> EventDocument<'_> {
        self.event.document(&self.summary)
    }
}

impl Serialize for SummarizedEvent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.document().serialize(serializer)
    }
}

impl PartialSchema for SummarizedEvent {
    fn schema() -> RefOr<Schema> {
        EventDocument::schema()
    }
}

impl ToSchema for SummarizedEvent {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        EventDocument::schemas(schemas);
    }
}
