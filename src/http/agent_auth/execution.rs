//! `/capability/execute` and `/capability/batch-execute`

use std::convert::Infallible;

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use futures_util::stream;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::request::{AgentAuthRequest, RequestBody};
use crate::domain::common::json;
use crate::domain::common::text::FreeObject;
use crate::domain::{Fields, Invalid};
use crate::http::common::access_log;
use crate::http::common::dialect::Dialect;
use crate::http::common::problem::{Problem, Result};
use crate::http::common::reply::Serialized;
use crate::service::agent_auth::AgentAuthError;
use crate::service::agent_auth::execution::{self, MAX_BATCH};
use crate::service::oauth::tokens::OAuthContext;
use crate::service::runtime::directory;

/// A response up to this size is copied into one buffer. A larger one is streamed.
const SMALL_RESPONSE_BYTES: usize = 16 * 1024;

#[derive(Deserialize, ToSchema)]
pub struct Execution {
    /// In a batch, it is returned with the result of this request.
    #[schema(value_type = Option<String>)]
    id: Option<Box<RawValue>>,
    capability: String,
    #[serde(default)]
    #[schema(value_type = Option<Object>)]
    arguments: Arguments,
}

/// The arguments object, re-serialized from the parsed body so that it has no duplicate keys.
#[derive(Deserialize)]
#[serde(try_from = "Option<Box<RawValue>>")]
struct Arguments(Box<RawValue>);

impl Default for Arguments {
    fn default() -> Self {
        Self(to_raw_value(&json!({})).expect("it is JSON"))
    }
}

impl TryFrom<Option<Box<RawValue>>> for Arguments {
    type Error = &'static str;

    fn try_from(given: Option<Box<RawValue>>) -> std::result::Result<Self, Self::Error> {
        match given {
            None => Ok(Self::default()),
            Some(json) if json.get().starts_with('{') => Ok(Self(json)),
            Some(_) => Err("must be an object"),
        }
    }
}

#[derive(Deserialize, ToSchema)]
pub struct Batch {
    requests: Vec<Execution>,
}

/// The parse error is kept for later, so that only an authenticated caller gets to see it.
impl RequestBody for Result<Execution> {
    const MAX_VALUES: usize = json::MAX_VALUES_IN_EXECUTION;

    fn read(fields: Fields) -> Result<Self> {
        Ok(fields.parse_in_place().map_err(Problem::from))
    }
}

impl RequestBody for Result<Batch> {
    const MAX_VALUES: usize = json::MAX_VALUES_IN_EXECUTION;

    fn read(fields: Fields) -> Result<Self> {
        let checked = |batch: Batch| match batch.requests.len() {
            1..=MAX_BATCH => Ok(batch),
            _ => Err(Invalid::new("requests", format!("must have 1 to {MAX_BATCH} entries"))),
        };
        Ok(fields.parse_in_place().and_then(checked).map_err(Problem::from))
    }
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes the body")]
pub struct ExecutionResult {
    /// The upstream's response.
    data: Value,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes the body")]
pub struct BatchResults {
    responses: Vec<BatchResult>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes the body")]
struct BatchResult {
    /// The request's `id`, or else its position as a string.
    id: Value,
    /// `completed`, with `data`, or `failed`, with `error`.
    status: String,
    data: Option<Value>,
    error: Option<FreeObject>,
}

pub async fn execute(
    request: AgentAuthRequest<Result<Execution>>,
) -> Result<Serialized<ExecutionResult>> {
    let (request, body) = request.take_body();
    let agent = async { Ok(execution::authenticate(request.call(), request.jwt()?).await?) };
    let agent = log_refusal(request.call(), body.as_ref().ok(), agent.await).await?;
    let Execution { capability, arguments, .. } = log_malformed(request.call(), body).await?;
    let call = execution::prepare(&agent, &capability, arguments.0, false).await?;
    let result = call.send().await.map_err(AgentAuthError::from)?;
    Ok(Serialized::unchecked(json_response(vec![r#"{"data":"#.into(), result, "}".into()])))
}

/// Validates the requests one by one, then runs them concurrently. Each succeeds or fails
/// independently.
pub async fn batch_execute(
    request: AgentAuthRequest<Result<Batch>>,
) -> Result<Serialized<BatchResults>> {
    let (request, body) = request.take_body();
    let agent = async { Ok(execution::authenticate_batch(request.call(), request.jwt()?).await?) };
    let first = body.as_ref().ok().and_then(|batch| batch.requests.first());
    let agent = log_refusal(request.call(), first, agent.await).await?;
    let mut calls = Vec::new();
    for (position, Execution { id, capability, arguments }) in
        log_malformed(request.call(), body).await?.requests.into_iter().enumerate()
    {
        let id = id.map_or_else(|| format!(r#""{position}""#), |id| id.to_string());
        let call = execution::prepare(&agent, &capability, arguments.0, position > 0).await;
        let call = call.map_err(batch_error_json);
        calls.push(async move {
            let outcome =
                async { call?.send().await.map_err(|error| batch_error_json(error.into())) };
            let (status, member, value) = match outcome.await {
                Ok(result) => ("completed", "data", result),
                Err(error) => ("failed", "error", error),
            };
            let comma = if position == 0 { "" } else { "," };
            [
                format!(r#"{comma}{{"id":{id},"status":"{status}","{member}":"#).into(),
                value,
                "}".into(),
            ]
        });
    }
    let responses = join_all(calls).await.into_iter().flatten();
    let pieces =
        [r#"{"responses":["#.into()].into_iter().chain(responses).chain(["]}".into()]).collect();
    Ok(Serialized::unchecked(json_response(pieces)))
}

/// Adds a caller that may not act at all to the access log. The executions of one that may are
/// added one by one.
async fn log_refusal<T>(
    context: OAuthContext<'_>,
    asked: Option<&Execution>,
    authenticated: Result<T>,
) -> Result<T> {
    // A 404 only tells the SDK to send single calls.
    if let Err(problem) = &authenticated
        && problem.status() != StatusCode::NOT_FOUND
        && let Ok(tenant) = directory::recent_issuer(context.app, context.issuer).await
    {
        let attempt = execution::attempt(&tenant, asked.map(|it| &*it.capability));
        access_log::record(&context, attempt, Some(problem)).await;
    }
    authenticated
}

async fn log_malformed<T>(context: OAuthContext<'_>, body: Result<T>) -> Result<T> {
    // The error's own text may quote the arguments.
    let body = body.map_err(|problem| problem.caused_by("the request is malformed".into()));
    log_refusal(context, None, body).await
}

fn batch_error_json(failure: AgentAuthError) -> Bytes {
    Dialect::AgentAuth.batch_error(Problem::from(failure).details()).to_string().into()
}

/// Builds a JSON response from `pieces`. Large upstream results are passed through without being
/// parsed or copied.
fn json_response(pieces: Vec<Bytes>) -> Response {
    let (length, kind) =
        (pieces.iter().map(Bytes::len).sum::<usize>(), [(CONTENT_TYPE, "application/json")]);
    if length <= SMALL_RESPONSE_BYTES {
        return (kind, pieces.concat()).into_response();
    }
    let body =
        axum::body::Body::from_stream(stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)));
    (kind, [(CONTENT_LENGTH, length)], body).into_response()
}
