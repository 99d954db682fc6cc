//! Executing a capability: check the grant, the constraints and the schema, then call its upstream.
//!
//! Arguments and results are kept as JSON text while a call waits, because parsed JSON takes many
//! times more memory.

use serde_json::Value;
use serde_json::value::RawValue;

use super::authenticated_agent::{AuthenticatedAgent, gate_input};
use super::error::{AgentAuthError, Result};
use super::upstream::UpstreamCall;
use crate::crypto::random;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::agent_auth::constraints::ArgumentIndex;
use crate::domain::audit::access::{AccessAction, AccessOutcome};
use crate::domain::common::json_schema::ValidationError;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::activity::Outcome;
use crate::domain::oauth::claims::{PermittedClaims, TokenMetadata};
use crate::domain::oauth::grant_type::AuthMethod;
use crate::domain::oauth::lineage::Lineage;
use crate::domain::{Invalid, gate};
use crate::scheduling::offload_if;
use crate::service::Error;
use crate::service::audit::access_log::{self, Attempt};
use crate::service::fleet::meter::UsageRecord;
use crate::service::oauth::tokens::{self, OAuthContext};
use crate::service::runtime::directory::{CachedCapability, CachedIssuer};

pub const PATH: &str = "/capability/execute";
pub const MAX_BATCH: usize = 50;
/// Arguments and constraints up to this size are checked in microseconds, without offloading.
const QUICK_CHECK_BYTES: usize = 1024;

pub(super) fn is_execution_audience(tenant: &CachedIssuer, audience: &str) -> bool {
    tenant.urls().iter().any(|url| matches!(audience.strip_prefix(url), Some("" | PATH)))
}

pub async fn authenticate<'a>(
    context: OAuthContext<'a>,
    token: &str,
) -> Result<AuthenticatedAgent<'a>> {
    AuthenticatedAgent::authenticate_for_audience(context, token, is_execution_audience).await
}

/// The SDK sends a batch here even if its capabilities are called at their own `location`, with that
/// location as the audience. It falls back on single calls only after a 404.
pub async fn authenticate_batch<'a>(
    context: OAuthContext<'a>,
    token: &str,
) -> Result<AuthenticatedAgent<'a>> {
    let accepts = |tenant: &CachedIssuer, audience: &str| {
        let is_location =
            |it: &CachedCapability| it.capability.spec.location.as_deref() == Some(audience);
        is_execution_audience(tenant, audience) || tenant.capabilities.iter().any(is_location)
    };
    let agent = AuthenticatedAgent::authenticate_for_audience(context, token, accepts).await?;
    if !is_execution_audience(&agent.snapshot.tenant, agent.jwt.list_claim("aud")[0]) {
        return Err(Error::NotFound("batch route for capabilities with their own location").into());
    }
    Ok(agent)
}

/// Runs every check and signs the token for the upstream call. `arguments` must be a JSON object.
/// `is_extra` marks the calls of a batch after the first. Each of those counts against the rate
/// limit here, since authentication counted only one.
pub async fn prepare<'a>(
    caller: &'a AuthenticatedAgent<'a>,
    name: &str,
    arguments: Box<RawValue>,
    is_extra: bool,
) -> Result<UpstreamCall<'a>> {
    check_and_sign(caller, name, arguments, is_extra).await.inspect_err(|failure| {
        let tenant = &caller.snapshot.tenant;
        access_log::record(&caller.context, tenant, attempt(tenant, Some(name)), logged(failure));
    })
}

/// An execution of the capability `name`, for the access log. An unknown name is left out.
pub fn attempt<'a>(tenant: &'a CachedIssuer, name: Option<&str>) -> Attempt<'a> {
    let spec = name.and_then(|name| tenant.capability(name)).map(|it| &it.capability.spec);
    Attempt {
        action: AccessAction::Execution,
        grant_type: None,
        resource: spec.and_then(|spec| spec.upstream_url.as_deref().or(spec.location.as_deref())),
        scope: spec.map(|spec| spec.name.to_string()),
    }
}

/// A failure as the access log shows it, which is without the arguments.
fn logged(failure: &AgentAuthError) -> (AccessOutcome, Option<String>) {
    let (outcome, cause) = match failure {
        AgentAuthError::Service(Error::Invalid(_)) => {
            (AccessOutcome::Refused, "the arguments do not fit the input schema".into())
        }
        AgentAuthError::Service(Error::Unavailable(_) | Error::Internal(_)) => {
            (AccessOutcome::Error, "the server could not answer".into())
        }
        AgentAuthError::UnusableSchema(_) => (AccessOutcome::Error, failure.to_string()),
        _ => (AccessOutcome::Refused, failure.to_string()),
    };
    (outcome, Some(cause))
}

async fn check_and_sign<'a>(
    caller: &'a AuthenticatedAgent<'a>,
    name: &str,
    arguments: Box<RawValue>,
    is_extra: bool,
) -> Result<UpstreamCall<'a>> {
    if is_extra {
        caller.charge_rate_limit()?;
    }
    // A capability that was deleted after being granted is reported as not granted, not as unknown.
    let was_granted =
        || caller.session().grants.0.iter().any(|grant| *grant.requested.capability == *name);
    let cached_capability = caller.snapshot.tenant.capability(name).ok_or_else(|| {
        if was_granted() { AgentAuthError::NotGranted } else { AgentAuthError::UnknownCapability }
    })?;
    let (capability, meter) = (&cached_capability.capability, &caller.context.app.meter);

    let checked = async {
        let constraints = caller.grants_for(capability).map(|it| it.constraints.text_bytes());
        let may_be_slow = capability.spec.input.is_some()
            || arguments.get().len() + constraints.sum::<usize>() > QUICK_CHECK_BYTES;
        let url =
            offload_if(may_be_slow, async { validate_arguments(caller, capability, &arguments) })
                .await?;
        if !meter.has_room_for_execution() {
            return Err(Error::Unavailable("too many events are waiting to be saved".into()).into());
        }
        Ok((url, sign_upstream_token(caller, capability, url).await?))
    };
    let (url, token) = checked.await.inspect_err(|failure| {
        let audience = capability.spec.upstream_url.as_deref().map(String::from);
        meter.record(UsageRecord { audience, ..caller.usage_record(outcome_of(failure)) });
    })?;
    Ok(UpstreamCall { caller, cached_capability, url, token, arguments })
}

/// Classifies a failure for the meter. Only exceeding its grants lowers an agent's trust score.
fn outcome_of(failure: &AgentAuthError) -> Outcome {
    match failure {
        AgentAuthError::NotGranted | AgentAuthError::ConstraintsViolated(_) => Outcome::Overreached,
        AgentAuthError::Refused(refusal) => refusal.into(),
        AgentAuthError::ServedElsewhere(_) | AgentAuthError::Service(Error::Invalid(_)) => {
            Outcome::Invalid
        }
        _ => Outcome::Error,
    }
}

/// Validates the arguments against the grants and the input schema, and returns the upstream's URL.
fn validate_arguments<'a>(
    caller: &AuthenticatedAgent<'_>,
    capability: &'a Capability,
    arguments: &RawValue,
) -> Result<&'a str> {
    let arguments = serde_json::from_str(arguments.get()).map_err(Error::from)?;
    check_grants(caller, capability, &ArgumentIndex::new(&arguments))?;
    let location = || capability.spec.location.as_deref().unwrap_or_default().to_owned();
    let url = capability
        .spec
        .upstream_url
        .as_deref()
        .ok_or_else(|| AgentAuthError::ServedElsewhere(location()))?;

    let Some(schema) = caller.context.app.directory.input_schema(capability) else {
        return Ok(url);
    };
    let schema =
        (*schema).as_ref().map_err(|reason| AgentAuthError::UnusableSchema(reason.clone()))?;
    let reason = match schema.validate(&Value::Object(arguments)) {
        Ok(()) => return Ok(url),
        Err(ValidationError::Mismatch(reason)) => {
            format!("do not fit the capability's input schema: {reason}")
        }
        Err(ValidationError::TooCostly(reason)) => {
            format!("cannot be checked against the capability's input schema: {reason}")
        }
    };
    Err(Invalid::new("arguments", reason).into())
}

/// The call is allowed if the arguments satisfy the constraints of any one grant.
fn check_grants(
    caller: &AuthenticatedAgent<'_>,
    capability: &Capability,
    arguments: &ArgumentIndex<'_>,
) -> Result<()> {
    let violations =
        caller.grants_for(capability).map(|requested| requested.constraints.violations(arguments));
    match violations.min_by_key(Vec::len) {
        None => Err(AgentAuthError::NotGranted),
        Some(violations) if violations.is_empty() => Ok(()),
        Some(violations) => Err(AgentAuthError::ConstraintsViolated(violations)),
    }
}

/// Signs the access token for the upstream. It names the agent and its user, and has the capability
/// as its scope.
async fn sign_upstream_token(
    caller: &AuthenticatedAgent<'_>,
    capability: &Capability,
    url: &str,
) -> Result<String> {
    let (tenant, scopes) =
        (&caller.snapshot.tenant, Scopes::from_iter([capability.spec.name.clone()]));
    let input = gate_input(tenant, &caller.cached_agent, Some(url), caller.context.app.now());
    let permit = gate::admit(input, &scopes)?;
    let metadata = TokenMetadata {
        issuer_url: &tenant.url,
        jti: random::uuid(),
        auth_method: AuthMethod::AgentAuth,
        dpop_thumbprint: None,
        auth_time: None,
    };
    let granted = PermittedClaims::for_agent(&permit, &metadata, Lineage::default());
    Ok(tokens::sign_access_token(&caller.snapshot, tenant.settings().signing_alg, granted)
        .await?
        .token)
}
