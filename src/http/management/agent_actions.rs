//! `…/agent-actions`

use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::paths::issuer_routes;
use super::records;
use crate::domain::common::id::{AgentActionId, AgentId, UserId};
use crate::domain::common::text::{Note, shorten};
use crate::domain::fleet::agent_action::{ActionKind, AgentAction, AgentChange};
use crate::domain::tenancy::permission::Area;
use crate::domain::{Fields, IgnoredTracker, Invalid};
use crate::http::common::extract::Id;
use crate::http::common::field_aliases;
use crate::http::common::openapi::{Api, doc};
use crate::http::common::problem::Result;
use crate::http::common::query::QueryParams;
use crate::http::common::reply::{self, Data};
use crate::service::IssuerAdmin;
use crate::service::fleet::agent_actions::{self, ActionResult, Selection};
use crate::store::fleet::agents::AgentFilter;

pub fn api() -> Api {
    issuer_routes("/agent-actions", "Agents")
        .get("", records::list::<AgentAction>, doc("List actions on many agents"))
        .post("", create, doc("Act on many agents at once").body::<ActionRequest>())
        .get("/{agent_action}", records::get::<AgentAction>, doc("Get an action"))
        .post("/{agent_action}/undo", undo, doc("Undo a suspension").body::<UndoRequest>())
}

/// An unknown field is refused, because a misspelt `dry_run` would carry the action out.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ActionRequest {
    action: ActionKind,
    ids: Option<Vec<AgentId>>,
    #[schema(value_type = Option<AgentFilter>)]
    filter: Option<Map<String, Value>>,
    /// Required to suspend.
    reason: Option<Note>,
    /// The new owner, for `set_owner`. `owner` takes a username instead.
    owner_id: Option<UserId>,
    /// Only count the agents that would be changed.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct UndoRequest {
    reason: Option<Note>,
}

async fn create(
    admin: IssuerAdmin,
    query: QueryParams,
    fields: Fields,
) -> Result<Data<ActionResult>> {
    refuse_query(&query)?;
    let fields = field_aliases::resolve_user(&admin, Area::Agents, fields, "owner").await?;
    let ActionRequest { action, ids, filter, reason, owner_id, dry_run } = fields.parse()?;
    let reason = reason.filter(|reason| !reason.trim().is_empty());
    if action == ActionKind::Suspend && reason.is_none() && !dry_run {
        return Err(Invalid::required("reason").into());
    }
    // Parsing drops nulls, and one that is dropped here would widen the selection.
    let selection = match (ids, filter.and(fields.peek("filter").and_then(Value::as_object))) {
        (Some(ids), None) => Selection::Ids(ids),
        (None, Some(filter)) => Selection::Filter(Box::new(parse_filter(filter)?)),
        (Some(_), Some(_)) => return Err(Invalid::new("filter", "cannot be sent with ids").into()),
        (None, None) => return Err(Invalid::new("filter", "or ids is required").into()),
    };
    let change = AgentChange { action, reason, owner_id, at_most: None };
    reply::data(agent_actions::run(&admin, &change, &selection, dry_run).await?)
}

async fn undo(
    admin: IssuerAdmin,
    Id(id): Id<AgentActionId>,
    query: QueryParams,
    fields: Fields,
) -> Result<Data<ActionResult>> {
    refuse_query(&query)?;
    reply::data(agent_actions::undo(&admin, id, fields.parse::<UndoRequest>()?.reason).await?)
}

/// Ignoring `?dry_run=true` or `?model=m1` would do more than was meant.
fn refuse_query(query: &QueryParams) -> Result<()> {
    match query.is_empty() {
        true => Ok(()),
        false => Err(Invalid::new("query", "must be empty; send everything in the body").into()),
    }
}

/// Reads the filter as the agent list reads its query, but refuses whatever that would ignore.
fn parse_filter(filter: &Map<String, Value>) -> Result<AgentFilter> {
    let field = |name: &str| format!("filter.{}", shorten(name, 100));
    let mut pairs = Vec::new();
    for (name, value) in filter {
        let text = match value {
            Value::String(text) if !text.is_empty() => text.clone(),
            Value::Bool(_) | Value::Number(_) => value.to_string(),
            _ => return Err(Invalid::new(field(name), "must be one value, and not empty").into()),
        };
        pairs.push((name.clone(), text));
    }
    let unused = IgnoredTracker::default();
    let parsed = field_aliases::parse_agent_filter(QueryParams::from_pairs(pairs, unused.clone()));
    if let Some(invalid) = parsed.as_ref().err().and_then(|it| it.details().field.clone()) {
        return Err(Invalid { field: field(&invalid.field), ..invalid }.into());
    }
    match unused.names(filter.keys().cloned()).first() {
        Some(name) => {
            let message = "is not a filter of the agent list, or repeats one".into();
            Err(Invalid { field: field(name), code: "unknown", message }.into())
        }
        None => parsed,
    }
}
