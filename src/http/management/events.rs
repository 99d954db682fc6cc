//! `…/events`

use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::paths::account_routes;
use crate::domain::common::id::{AgentId, EventId, IssuerId, UserId};
use crate::domain::tenancy::permission::Area;
use crate::domain::{IgnoredTracker, Timestamp};
use crate::http::common::export::{self, Export, FormatQuery, ListFormat, PageOrFile};
use crate::http::common::extract::{Id, Query};
use crate::http::common::ignored::report_unknown_event_types;
use crate::http::common::openapi::{Api, doc};
use crate::http::common::problem::Result;
use crate::http::common::reply::{self, Data, Paged};
use crate::service::audit::events::{EventKey, SummarizedEvent};
use crate::service::{Admin, audit};
use crate::store::PageRequest;
use crate::store::audit::events::{self, Bucket, Dimension, EventFilter, Interval};

const EXPORT: Export = Export {
    name: "audit-log",
    columns: &[
        ("timestamp", "/timestamp"),
        ("type", "/type"),
        ("summary", "/summary"),
        ("actor_type", "/auth/type"),
        ("actor_id", "/auth/id"),
        ("actor_name", "/auth/name"),
        ("issuer_id", "/subject/issuer_id"),
        ("agent_id", "/subject/agent_id"),
        ("user_id", "/subject/user_id"),
        ("id", "/id"),
        ("sequence", "/sequence"),
        ("trace", "/trace"),
        ("data", "/data"),
    ],
    times: &["/timestamp"],
};
const MAX_BUCKETS: i64 = 1000;

pub fn api() -> Api {
    let count = doc("Count events").query::<EventQuery>().query::<Grouping>();
    account_routes("/events", "Events")
        .get("", list, doc("List events").query::<EventQuery>().query::<FormatQuery>())
        .get("/aggregate", aggregate, count)
        .get("/{event}", get, doc("Get an event"))
}

#[derive(Deserialize, IntoParams)]
struct EventQuery {
    /// An id or a slug.
    issuer_id: Option<String>,
    /// Also matches exchanges of tokens that passed through this agent. `client_id` is accepted as an alias.
    #[serde(alias = "client_id")]
    #[param(inline)]
    agent_id: Option<AgentId>,
    #[param(inline)]
    user_id: Option<UserId>,
    /// Exact event type names, separated by commas.
    event_types: Option<String>,
    #[param(inline)]
    after: Option<Timestamp>,
    #[param(inline)]
    before: Option<Timestamp>,
}

impl EventQuery {
    async fn into_filter(self, admin: &Admin, ignored: &IgnoredTracker) -> Result<EventFilter> {
        let issuer = match self.issuer_id.as_deref().map(|name| (name, IssuerId::parse(name))) {
            None => admin.audit_context.confined_to,
            // An id is not looked up, so that the events of a deleted issuer can still be read.
            Some((_, Some(id))) if admin.audit_context.can_access(Some(id)) => Some(id),
            Some((name, _)) => Some(admin.for_issuer(name).await?.issuer()),
        };
        let kinds: Option<Vec<String>> =
            self.event_types.map(|kinds| kinds.split(',').map(|kind| kind.trim().into()).collect());
        report_unknown_event_types(ignored, kinds.iter().flatten().map(String::as_str));
        let Self { agent_id: agent, user_id: user, after, before, .. } = self;
        Ok(EventFilter { account: admin.account(), issuer, agent, user, kinds, after, before })
    }
}

async fn list(
    admin: Admin,
    ignored: IgnoredTracker,
    Query(query): Query<EventQuery>,
    format: ListFormat,
    page: PageRequest<EventKey>,
) -> Result<PageOrFile<Paged<SummarizedEvent>>> {
    let filter = query.into_filter(&admin, &ignored).await?;
    if format != ListFormat::Json {
        export::report_paging_as_ignored(&ignored);
        return Ok(PageOrFile::File(download(admin, filter, format).await?));
    }
    reply::page(audit::events::list(&admin, &filter, page).await?).map(PageOrFile::Page)
}

pub async fn download(admin: Admin, filter: EventFilter, format: ListFormat) -> Result<Response> {
    let fetch = move |page| {
        let (admin, filter) = (admin.clone(), filter.clone());
        async move { audit::events::list(&admin, &filter, page).await }
    };
    Ok(EXPORT.download(format, fetch).await?)
}

async fn get(admin: Admin, Id(id): Id<EventId>) -> Result<Data<SummarizedEvent>> {
    reply::data(audit::events::get(&admin, id).await?)
}

#[derive(Deserialize, IntoParams)]
struct Grouping {
    #[param(inline)]
    interval: Option<Interval>,
    #[param(inline)]
    group_by: Option<Dimension>,
    #[param(inline)]
    count_unique: Option<Dimension>,
}

#[derive(Serialize, ToSchema)]
struct Aggregate {
    interval: Option<Interval>,
    group_by: Option<Dimension>,
    /// Newest first, and at most 1,000.
    buckets: Vec<Bucket>,
}

async fn aggregate(
    admin: Admin,
    ignored: IgnoredTracker,
    Query(query): Query<EventQuery>,
    Query(by): Query<Grouping>,
) -> Result<Data<Aggregate>> {
    let (filter, Grouping { interval, group_by, count_unique }) =
        (query.into_filter(&admin, &ignored).await?, by);
    let db = &mut *admin.db_for_read(Area::Events).await?;
    let buckets =
        events::aggregate(db, &filter, interval, (group_by, count_unique), MAX_BUCKETS).await?;
    reply::data(Aggregate { interval, group_by, buckets })
}
