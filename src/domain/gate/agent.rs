//! The gate's entry points for an agent's tokens.

use time::Duration;

use super::input::{DelegationContext, GateInput};
use super::permit::Permit;
use super::policy::{check_application_audience, check_principal};
use super::refusal::Refusal;
use super::scopes;
use crate::domain::Timestamp;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::agent::AgentSpec;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::tenancy::issuer::Settings;

const DEFAULT_TOKEN_LIFETIME: i64 = 300;
const AID_TOKEN_LIFETIME: i64 = 3600;
const UPSTREAM_TOKEN_LIFETIME: i64 = 60;

/// Decides on a new token with the `requested` scopes. An empty list requests all allowed scopes.
pub fn admit<'a>(
    input: GateInput<'a>,
    requested: &Scopes,
) -> Result<Permit<GateInput<'a>>, Refusal> {
    let scopes = preview_scopes(&input, requested)?;
    require_delegation(&input)?;
    Ok(Permit { scopes, expires_at: token_expiry(&input), input })
}

/// Decides on an existing token that was issued in `epoch`, and returns those of its scopes that
/// are still allowed.
pub fn check_token(input: &GateInput<'_>, scopes: &Scopes, epoch: i64) -> Result<Scopes, Refusal> {
    check_parties(input, epoch)?;
    require_delegation(input)?;
    Ok(scopes::allowed_subset(input, scopes))
}

/// The scopes that [`admit`] would grant if the agent had the delegation that it needs. These are
/// what a user is asked to approve.
pub fn preview_scopes(input: &GateInput<'_>, requested: &Scopes) -> Result<Scopes, Refusal> {
    check_parties(input, input.principal.agent.token_epoch)?;
    scopes::resolve(input, requested)
}

/// Like [`preview_scopes`], but drops the scopes that are not allowed instead of refusing them.
pub fn preview_allowed_subset(
    input: &GateInput<'_>,
    requested: &Scopes,
) -> Result<Scopes, Refusal> {
    check_parties(input, input.principal.agent.token_epoch)?;
    Ok(scopes::allowed_subset(input, requested))
}

/// Checks the agent and, if it acts for a user, that user and the whole delegation chain.
fn check_parties(input: &GateInput<'_>, epoch: i64) -> Result<(), Refusal> {
    check_principal(input, &input.principal, input.grant, epoch)?;
    check_application_audience(input, input.principal.agent.id)?;
    input.delegation_context.map_or(Ok(()), |context| context.check(input))
}

fn require_delegation(input: &GateInput<'_>) -> Result<(), Refusal> {
    let delegation = input.delegation_context.and_then(|context| context.delegation);
    if input.grant.acts_for_user() && delegation.is_none() {
        return Err(Refusal::NoDelegation);
    }
    Ok(())
}

/// The seconds that a token of this grant lasts, unless its agent, delegation or subject token ends
/// sooner.
pub fn token_lifetime(spec: &AgentSpec, settings: &Settings, grant: Grant) -> i64 {
    let lifetime = match grant {
        Grant::AgentIdentity => {
            spec.token_lifetime.map_or(AID_TOKEN_LIFETIME, |lifetime| lifetime.0)
        }
        Grant::AgentAuth => UPSTREAM_TOKEN_LIFETIME,
        Grant::ClientCredentials => DEFAULT_TOKEN_LIFETIME,
        Grant::TokenExchange
        | Grant::DeviceCode
        | Grant::AuthorizationCode
        | Grant::JwtBearer
        | Grant::RefreshToken => settings.delegated_token_ttl.0,
    };
    match spec.policy.max_token_ttl_seconds.0 {
        0 => lifetime,
        ceiling => lifetime.min(ceiling),
    }
}

fn token_expiry(input: &GateInput<'_>) -> Timestamp {
    let spec = &input.principal.agent.spec;
    let lifetime = Duration::seconds(token_lifetime(spec, input.issuer.settings(), input.grant));
    let delegation_deadlines =
        input.delegation_context.iter().flat_map(DelegationContext::deadlines);
    delegation_deadlines.chain(spec.expires_at).fold(input.now + lifetime, Timestamp::min)
}
