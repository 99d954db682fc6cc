//! `/capability/…`

use std::sync::Arc;

use axum::Json;
use axum::http::header::{CACHE_CONTROL, VARY};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};

use super::request::Sent;
use super::views::without_nulls;
use crate::domain::Invalid;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::text::bounded;
use crate::http::dialect::Dialect;
use crate::http::extract::Query;
use crate::http::problem::{Problem, Result};
use crate::service::agent_auth::agent::SignedAgent;
use crate::service::agent_auth::{Failure, execution};
use crate::service::directory::{self, Tenant};
use crate::service::limits::{self, Anonymous};

/// Whoever looks at the catalogue. A host that nobody has approved sees what anybody does.
struct Reader<'a> {
    tenant: Arc<Tenant>,
    sees_all: bool,
    agent: Option<SignedAgent<'a>>,
}

impl<'a> Reader<'a> {
    async fn of(sent: &'a Sent) -> Result<Self> {
        if sent.is_from_agent() {
            let agent = sent.agent().await?;
            return Ok(Self {
                tenant: agent.view.tenant.clone(),
                sees_all: true,
                agent: Some(agent),
            });
        }
        if sent.authorization.is_some() {
            let host = Box::pin(sent.host()).await?;
            return Ok(Self { sees_all: host.is_active(), tenant: host.view.tenant, agent: None });
        }
        let call = sent.call();
        let tenant = directory::look(call.app, call.issuer, []).await?.tenant;
        limits::charge_address(call.app, Some(&tenant), call.from, Anonymous::Document)?;
        Ok(Self { tenant, sees_all: false, agent: None })
    }

    fn sees(&self, capability: &Capability) -> bool {
        self.sees_all || capability.spec.public
    }

    fn summary(&self, capability: &Capability) -> Value {
        let is_granted =
            self.agent.as_ref().map(|agent| agent.grants_of(capability).next().is_some());
        json!({
            "name": capability.spec.name,
            "description": capability.spec.description.as_deref().unwrap_or_default(),
            // The client learns a location only from the list.
            "location": capability.spec.location,
            "grant_status": is_granted.map(|is_granted| if is_granted { "granted" } else { "not_granted" }),
        })
    }

    fn reply(&self, body: Value) -> Response {
        // An agent's view changes with its grants.
        let caching = if self.agent.is_some() {
            "no-store"
        } else if self.sees_all {
            "private, max-age=300"
        } else {
            "max-age=300"
        };
        ([(CACHE_CONTROL, caching), (VARY, "authorization")], Json(without_nulls(body)))
            .into_response()
    }
}

bounded!(Limit, 1, 1000);

#[derive(Deserialize, IntoParams)]
pub struct Search {
    /// Words, any of which is in the name or the description.
    query: Option<String>,
    cursor: Option<String>,
    /// 100 if absent.
    #[param(inline)]
    limit: Option<Limit>,
}

pub async fn list(Query(search): Query<Search>, sent: Sent) -> Result<Response> {
    let (reader, query) =
        (Reader::of(&sent).await?, search.query.unwrap_or_default().to_lowercase());
    let words: Vec<_> = query.split_whitespace().take(20).collect();
    let matches = |it: &Capability| {
        let text =
            format!("{} {}", it.spec.name, it.spec.description.as_deref().unwrap_or_default())
                .to_lowercase();
        words.is_empty() || words.iter().any(|word| text.contains(word))
    };
    let all = reader.tenant.capabilities.iter().map(|it| &it.capability);
    let mut rest = all.filter(|it| {
        search.cursor.as_deref() < Some(&it.spec.name) && reader.sees(it) && matches(it)
    });
    let page: Vec<_> =
        rest.by_ref().take(search.limit.map_or(100, |limit| limit.0 as usize)).collect();
    let next_cursor = rest.next().and(page.last()).map(|last| &last.spec.name);
    let capabilities: Value = page.iter().map(|it| without_nulls(reader.summary(it))).collect();
    Ok(reader.reply(json!({"capabilities": capabilities, "has_more": next_cursor.is_some(), "next_cursor": next_cursor})))
}

#[derive(Deserialize, IntoParams)]
pub struct Named {
    name: String,
}

pub async fn describe(Query(Named { name }): Query<Named>, sent: Sent) -> Result<Response> {
    let reader = Reader::of(&sent).await?;
    let capability =
        reader.tenant.capability(&name).map(|it| &it.capability).filter(|it| reader.sees(it));
    let capability = capability.ok_or(Failure::UnknownCapability)?;
    let mut body = reader.summary(capability);
    (body["input"], body["output"]) = (json!(capability.spec.input), json!(capability.spec.output));
    Ok(reader.reply(body))
}

#[derive(Deserialize, ToSchema)]
pub struct Execution {
    /// Returned with its result, in a batch.
    #[schema(value_type = Option<String>)]
    id: Option<Value>,
    capability: String,
    #[schema(value_type = Option<Object>)]
    arguments: Option<Map<String, Value>>,
}

pub async fn execute(sent: Sent) -> Result<Json<Value>> {
    let agent = execution::authenticate(sent.call(), sent.jwt()?).await?;
    let Execution { capability, arguments, .. } = sent.parse()?;
    Ok(Json(
        json!({"data": execution::execute(&agent, &capability, arguments.unwrap_or_default(), false).await?}),
    ))
}

#[derive(Deserialize, ToSchema)]
pub struct Batch {
    requests: Vec<Execution>,
}

/// They run side by side, and each succeeds or fails alone.
pub async fn batch(sent: Sent) -> Result<Json<Value>> {
    let agent = &execution::authenticate(sent.call(), sent.jwt()?).await?;
    let Batch { requests } = sent.parse()?;
    if !(1..=execution::MAX_BATCH).contains(&requests.len()) {
        return Err(Invalid::new(
            "requests",
            format!("must have 1 to {} entries", execution::MAX_BATCH),
        )
        .into());
    }
    let run = async |(place, Execution { id, capability, arguments }): (usize, Execution)| {
        let id = id.unwrap_or_else(|| place.to_string().into());
        match execution::execute(agent, &capability, arguments.unwrap_or_default(), place > 0).await
        {
            Ok(data) => json!({"id": id, "status": "completed", "data": data}),
            Err(failure) => {
                json!({"id": id, "status": "failed", "error": Problem::from(failure).as_member(Dialect::AgentAuth)})
            }
        }
    };
    Ok(Json(json!({"responses": join_all(requests.into_iter().enumerate().map(run)).await})))
}
