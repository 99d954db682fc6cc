//! Calling a capability's upstream, and recording that it was called.

use std::time::Duration;

use hyper::body::Bytes;
use reqwest::Method;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout, timeout_at};

use super::authenticated_agent::AuthenticatedAgent;
use super::error::UpstreamError;
use super::execution;
use crate::domain::audit::access::AccessOutcome;
use crate::domain::common::json;
use crate::domain::fleet::activity::Outcome;
use crate::outbound;
use crate::scheduling::offload_if;
use crate::service::audit::access_log;
use crate::service::fleet::meter::UsageRecord;
use crate::service::runtime::directory::CachedCapability;

const MAX_RESULT_BYTES: usize = 2 << 20;
/// A result up to this size is validated as JSON in microseconds, without offloading.
const SMALL_RESULT_BYTES: usize = 16 * 1024;
/// How long a call waits when its upstream is at the concurrency limit.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A call that has passed every check.
pub struct UpstreamCall<'a> {
    pub(super) caller: &'a AuthenticatedAgent<'a>,
    pub(super) cached_capability: &'a CachedCapability,
    pub(super) url: &'a str,
    pub(super) token: String,
    pub(super) arguments: Box<RawValue>,
}

impl UpstreamCall<'_> {
    /// Returns the result as JSON text.
    pub async fn send(self) -> Result<Bytes, UpstreamError> {
        let mut event_guard = ExecutionEventGuard {
            call: &self,
            outcome: Outcome::Issued,
            error: Some(INTERRUPTED.into()),
        };
        let result = self.send_request().await;
        event_guard.error = result.as_ref().err().map(UpstreamError::summary);
        if matches!(result, Err(UpstreamError::Busy)) {
            event_guard.outcome = Outcome::Error;
        }
        result
    }

    async fn send_request(&self) -> Result<Bytes, UpstreamError> {
        let (context, tenant) = (self.caller.context, &self.caller.snapshot.tenant);
        let _permit = timeout(MAX_WAIT, self.cached_capability.concurrency_limit.acquire())
            .await
            .map_err(|_| UpstreamError::Busy)?;
        let request =
            (context.app.outbound.request(Some(&tenant.issuer.slug), Method::POST, self.url)?)
                .bearer_auth(&self.token)
                .header("x-request-id", context.request_id)
                .header(CONTENT_TYPE, "application/json")
                .header(ACCEPT, "application/json")
                .body(self.arguments.get().to_owned());

        let deadline = Instant::now() + outbound::TIMEOUT;
        let response = outbound::send(request).await?;
        let (status, bytes) =
            (response.status(), outbound::expected_bytes(&response, MAX_RESULT_BYTES));
        let memory = timeout_at(deadline, context.app.result_memory.acquire(tenant.id(), bytes));
        let memory = memory.await.map_err(|_| UpstreamError::ResultMemoryExhausted)?;
        let body = memory.attach_to(outbound::read_body(response, MAX_RESULT_BYTES).await?.into());

        if !status.is_success() {
            // Pass on the message of a 4xx, which helps the caller. Other errors may leak
            // internals.
            let message = status.is_client_error().then(|| extract_error_message(&body)).flatten();
            return Err(UpstreamError::ErrorStatus(status.as_u16(), message.unwrap_or_default()));
        }
        if body.is_empty() {
            return Ok(Bytes::from_static(b"null"));
        }
        let is_json = async { serde_json::from_slice::<&RawValue>(&body).is_ok() };
        match offload_if(body.len() > SMALL_RESULT_BYTES, is_json).await {
            true => Ok(body),
            false => Err(UpstreamError::NotJson),
        }
    }
}

fn extract_error_message(body: &[u8]) -> Option<String> {
    let body = Some(body).filter(|body| body.len() <= 4 * SMALL_RESULT_BYTES)?;
    let parsed: Value = json::parse(body, json::MAX_VALUES_IN_FETCHED_DOCUMENT).ok()?;
    let message = parsed["message"].as_str().or(parsed["error"].as_str())?;
    Some(format!(": {}", &message[..message.floor_char_boundary(500)]))
}

const INTERRUPTED: &str = "the request was cut off before the upstream had answered";

/// Records the execution event when dropped, so that a timeout or a shutdown cannot lose it.
struct ExecutionEventGuard<'a> {
    call: &'a UpstreamCall<'a>,
    outcome: Outcome,
    error: Option<String>,
}

impl Drop for ExecutionEventGuard<'_> {
    fn drop(&mut self) {
        let UpstreamCall { caller, cached_capability, url, .. } = self.call;
        let (tenant, name) = (&caller.snapshot.tenant, &*cached_capability.capability.spec.name);
        let outcome =
            if self.error.is_some() { AccessOutcome::Error } else { AccessOutcome::Allowed };
        let attempt = execution::attempt(tenant, Some(name));
        access_log::record(&caller.context, tenant, attempt, (outcome, self.error.clone()));

        let event = json!({
            "capability": name, "agent_name": caller.cached_agent.agent.spec.name,
            "user_id": caller.session().user_id, "error": self.error,
        });
        caller.context.app.meter.record(UsageRecord {
            audience: Some((*url).to_owned()),
            event: Some(Box::new(event)),
            ..caller.usage_record(self.outcome)
        });
    }
}
