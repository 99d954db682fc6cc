//! Executing a capability: check the grant, the constraints and the schema, then call its upstream.

use std::time::Duration;

use reqwest::Method;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::{Map, Value, json};

use super::agent::{SignedAgent, case};
use super::{Failure, Result};
use crate::crypto::random;
use crate::domain::Invalid;
use crate::domain::activity::Outcome;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::claims::{AuthMethod, Granted, Lineage, Particulars};
use crate::domain::gate;
use crate::domain::scope::Scopes;
use crate::outbound::{self, OutboundError};
use crate::service::directory::{Offered, Tenant};
use crate::service::meter::Reading;
use crate::service::tokens::{self, Call};

pub const PATH: &str = "/capability/execute";
pub const MAX_BATCH: usize = 50;
const MAX_RESULT_BYTES: usize = 2 << 20;
/// How long a call waits for its turn at a busy upstream.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("the capability's upstream has too many calls under way; try again")]
    Busy,
    #[error("the capability's upstream failed: {0}")]
    Unreachable(#[from] OutboundError),
    #[error("the capability's upstream answered {0}{1}")]
    Refused(u16, String),
    #[error("the capability's upstream did not answer in JSON")]
    NotJson,
}

pub(super) fn is_for_execution(tenant: &Tenant, audience: &str) -> bool {
    tenant.urls().iter().any(|url| matches!(audience.strip_prefix(url), Some("" | PATH)))
}

pub async fn authenticate<'a>(call: Call<'a>, token: &str) -> Result<SignedAgent<'a>> {
    SignedAgent::for_audience(call, token, is_for_execution).await
}

/// `is_extra` is for the calls of a batch after the first, which authentication has paid for.
pub async fn execute(
    caller: &SignedAgent<'_>,
    name: &str,
    arguments: Map<String, Value>,
    is_extra: bool,
) -> Result<Value> {
    if is_extra {
        caller.charge()?;
    }
    let (app, tenant) = (caller.call.app, &caller.view.tenant);
    // One that was granted and has been removed since is no longer granted.
    let was_granted =
        || caller.tenure().grants.0.iter().any(|grant| *grant.wish.capability == *name);
    let offered = tenant.capability(name).ok_or_else(|| {
        if was_granted() { Failure::NotGranted } else { Failure::UnknownCapability }
    })?;
    let (capability, spec) = (&offered.capability, &offered.capability.spec);
    let mut reading = Reading {
        audience: spec.upstream_url.as_deref().map(String::from),
        ..caller.reading(Outcome::Overreached)
    };

    let checked = async {
        check_grants(caller, capability, &arguments)?;
        let url = spec.upstream_url.as_deref().ok_or_else(|| {
            Failure::Elsewhere(spec.location.as_deref().unwrap_or_default().to_owned())
        })?;
        let arguments = Value::Object(arguments);
        offered.check_input(&arguments).map_err(|why| {
            Invalid::new("arguments", format!("do not fit the capability's input schema: {why}"))
        })?;
        Ok((url, token_for(caller, capability, url).await?, arguments))
    };
    let result = match checked.await {
        Ok((url, token, arguments)) => {
            let result = call_upstream(caller, offered, url, &token, &arguments).await;
            let data = json!({
                "capability": spec.name, "agent_name": caller.known.agent.spec.name, "user_id": caller.tenure().user_id,
                "error": result.as_ref().err().map(UpstreamError::summary),
            });
            (reading.outcome, reading.event) = (Outcome::Issued, Some(Box::new(data)));
            result.map_err(Failure::from)
        }
        Err(failure) => Err(failure),
    };
    app.meter.record(reading);
    result
}

/// Any one grant that fits allows the call.
fn check_grants(
    caller: &SignedAgent<'_>,
    capability: &Capability,
    arguments: &Map<String, Value>,
) -> Result<()> {
    match caller
        .grants_of(capability)
        .map(|wish| wish.constraints.violations(arguments))
        .min_by_key(Vec::len)
    {
        None => Err(Failure::NotGranted),
        Some(violations) if violations.is_empty() => Ok(()),
        Some(violations) => Err(Failure::Violated(violations)),
    }
}

/// It names the agent and its user, and has the capability as its scope.
async fn token_for(caller: &SignedAgent<'_>, capability: &Capability, url: &str) -> Result<String> {
    let (tenant, scopes) = (&caller.view.tenant, Scopes(vec![capability.spec.name.clone()]));
    let permit =
        gate::admit(case(tenant, &caller.known, &scopes, Some(url), caller.call.app.now()))?;
    let particulars = Particulars {
        issuer_url: &tenant.url,
        jti: random::uuid(),
        auth_method: AuthMethod::AgentAuth,
        thumbprint: None,
    };
    let granted = Granted::to_agent(&permit, &particulars, Lineage::default());
    Ok(tokens::sign(&caller.view, tenant.settings().signing_alg, granted).await?.token)
}

async fn call_upstream(
    caller: &SignedAgent<'_>,
    offered: &Offered,
    url: &str,
    token: &str,
    arguments: &Value,
) -> std::result::Result<Value, UpstreamError> {
    let _turn = tokio::time::timeout(PATIENCE, offered.turns.acquire())
        .await
        .map_err(|_| UpstreamError::Busy)?;
    let request = caller.call.app.outbound.request(
        Some(&caller.view.tenant.issuer.slug),
        Method::POST,
        url,
    )?;
    let request = request.bearer_auth(token).header("x-request-id", caller.call.request_id);
    let request =
        request.header(CONTENT_TYPE, "application/json").header(ACCEPT, "application/json");
    let (status, body) =
        outbound::fetch(request.body(arguments.to_string()), MAX_RESULT_BYTES).await?;
    let result = if body.is_empty() { Ok(Value::Null) } else { crate::domain::json::parse(&body) };
    if status.is_success() {
        return result.map_err(|_| UpstreamError::NotJson);
    }
    // What it says of the caller's mistake helps the caller. Of its own failures it may say too much.
    let said = result.ok().filter(|_| status.is_client_error()).unwrap_or_default();
    let words = said["message"]
        .as_str()
        .or(said["error"].as_str())
        .map(|words| format!(": {}", &words[..words.floor_char_boundary(500)]));
    Err(UpstreamError::Refused(status.as_u16(), words.unwrap_or_default()))
}

impl UpstreamError {
    /// Without the upstream's words, which may quote the arguments.
    fn summary(&self) -> String {
        match self {
            Self::Refused(status, _) => Self::Refused(*status, String::new()).to_string(),
            other => other.to_string(),
        }
    }
}
