//! `deputy access-log`, `deputy events` and `deputy delegations`

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use super::args::{IssuerArg, Paging, parse_validated};
use super::output::{Column, Format, warn};
use super::times::TimeRange;
use crate::domain::audit::access::AccessOutcome;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::people::delegation::DelegationStatus;
use crate::domain::{EventKind, StrEnum, Timestamp};
use crate::service::audit::{access_log, events};
use crate::service::fleet::delegation_list::{self, DelegationDetails};
use crate::service::runtime::names;
use crate::service::{App, IssuerAdmin};
use crate::store::audit::access_log::AccessFilter;
use crate::store::audit::events::EventFilter;
use crate::store::fleet::agent_lookups;
use crate::store::people::delegations::DelegationFilter;

const ACCESS_COLUMNS: &[Column] = &[
    ("time", "/time"),
    ("agent", "/agent"),
    ("model", "/model"),
    ("for", "/user"),
    ("action", "/action"),
    ("resource", "/resource"),
    ("scope", "/scope"),
    ("outcome", "/outcome"),
    ("count", "/count"),
    ("address", "/address"),
    ("cause", "/cause"),
];
const EVENT_COLUMNS: &[Column] = &[("time", "/time"), ("type", "/type"), ("summary", "/summary")];
const DELEGATION_COLUMNS: &[Column] = &[
    ("id", "/id"),
    ("agent", "/agent_name"),
    ("for", "/username"),
    ("status", "/status"),
    ("scopes", "/scopes"),
    ("given", "/time"),
    ("ends", "/ends"),
];

/// The flags that all three commands take.
#[derive(Args)]
struct Common {
    /// An agent's name or id
    #[arg(long)]
    agent: Option<String>,
    /// A person's username or id
    #[arg(long)]
    user: Option<String>,
    #[command(flatten)]
    times: TimeRange,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    issuer: IssuerArg,
    #[command(flatten)]
    format: Format,
}

impl Common {
    async fn resolve(&self, app: &App) -> Result<(IssuerAdmin, Option<AgentId>, Option<UserId>)> {
        let admin = self.issuer.admin(app).await?;
        let agent = names::agent(&admin, "--agent", self.agent.as_deref()).await?;
        let user = names::user(&admin, "--user", self.user.as_deref()).await?;
        Ok((admin, agent, user))
    }
}

#[derive(Args)]
pub struct AccessLogCommand {
    /// A resource's name, identifier or id
    #[arg(long)]
    resource: Option<String>,
    /// allowed, refused or error
    #[arg(long, value_parser = parse_validated::<AccessOutcome>)]
    outcome: Option<AccessOutcome>,
    #[command(flatten)]
    common: Common,
}

pub async fn access_log(app: &App, command: AccessLogCommand) -> Result<()> {
    let AccessLogCommand { resource, outcome, common } = command;
    let ((admin, agent, user), (after, before)) =
        (common.resolve(app).await?, common.times.resolve(app.now())?);
    let resource = names::resource(&admin, "--resource", resource.as_deref())?;
    let filter = AccessFilter { agent, user, resource, outcome, after, before };
    if admin.tenant.settings().access_log_days.0 == 0 {
        warn("this issuer's access log is off; its setting access_log_days turns it on");
    }
    let entries =
        Paging::items_of(access_log::list(&admin, &filter, common.paging.request()?).await?);
    if common.format.json {
        return common.format.print_list(&entries, ACCESS_COLUMNS);
    }
    let ids: Vec<_> = entries.iter().filter_map(|it| it.entry.request.agent_id).collect();
    let models = agent_lookups::models(&mut *app.db().await?, admin.issuer(), &ids).await?;
    let rows = entries.iter().map(|named| {
        let (request, mut row) = (&named.entry.request, json!(named));
        row["time"] = printed_time(named.entry.at);
        row["agent"] =
            json!(named.agent_name.clone().or(request.agent_id.map(|id| id.to_string())));
        row["model"] = json!(request.agent_id.and_then(|id| models.get(&id)));
        row["user"] = json!(named.username.clone().or(request.user_id.map(|id| id.to_string())));
        row
    });
    common.format.print_list(&rows.collect::<Vec<_>>(), ACCESS_COLUMNS)
}

#[derive(Args)]
pub struct EventsCommand {
    /// An event type, such as agent.suspended; repeat the flag, or separate several with commas
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<String>,
    #[command(flatten)]
    common: Common,
}

pub async fn events(app: &App, EventsCommand { kinds, common }: EventsCommand) -> Result<()> {
    if let Some(unknown) = kinds.iter().find(|kind| EventKind::parse(kind).is_none()) {
        bail!("--type {unknown:?} is not an event type, such as agent.suspended");
    }
    let ((admin, agent, user), (after, before)) =
        (common.resolve(app).await?, common.times.resolve(app.now())?);
    let (account, issuer) = (admin.account(), Some(admin.issuer()));
    let kinds = Some(kinds).filter(|kinds| !kinds.is_empty());
    let filter = EventFilter { account, issuer, agent, user, kinds, after, before };
    let events = Paging::items_of(events::list(&admin, &filter, common.paging.request()?).await?);
    if common.format.json {
        return common.format.print_list(&events, EVENT_COLUMNS);
    }
    let shown = events.iter().filter(|it| filter.kinds.is_some() || !it.is_repetition);
    let rows = shown.map(|it| {
        json!({"time": printed_time(it.event.at), "type": it.event.kind, "summary": it.summary})
    });
    common.format.print_list(&rows.collect::<Vec<_>>(), EVENT_COLUMNS)
}

#[derive(Args)]
pub struct DelegationsCommand {
    /// active, expired or revoked
    #[arg(long, value_parser = parse_validated::<DelegationStatus>)]
    status: Option<DelegationStatus>,
    #[command(flatten)]
    common: Common,
}

pub async fn delegations(app: &App, command: DelegationsCommand) -> Result<()> {
    let DelegationsCommand { status, common } = command;
    let ((admin, agent_id, user_id), (after, before)) =
        (common.resolve(app).await?, common.times.resolve(app.now())?);
    let filter = DelegationFilter { agent_id, user_id, status, after, before, chained: None };
    let page = delegation_list::list(&admin, &filter, common.paging.request()?).await?;
    let row = |DelegationDetails { delegation, agent_name, username, .. }| {
        let mut row = json!(delegation);
        row["status"] = json!(delegation.status(app.now()));
        (row["agent_name"], row["username"]) = (json!(agent_name), json!(username));
        if !common.format.json {
            row["time"] = printed_time(delegation.timestamps.created_at);
            row["ends"] = printed_time(delegation.expires_at);
        }
        row
    };
    common.format.print_list(&Paging::items_of(page.map(row)), DELEGATION_COLUMNS)
}

fn printed_time(at: Timestamp) -> Value {
    Timestamp::from_seconds(at.seconds()).rfc3339().into()
}
