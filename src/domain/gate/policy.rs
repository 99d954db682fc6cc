//! The checks of one agent: that it is active, and that its grant types and policy allow the request.

use super::input::{AgentPrincipal, GateInput};
use super::refusal::Refusal;
use super::status::{check_agent, check_issuer};
use crate::domain::Timestamp;
use crate::domain::common::id::AgentId;
use crate::domain::oauth::audience::Audience;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::resource::Availability;
use crate::domain::tenancy::issuer::Issuer;

/// Checks that the agent may act at all.
pub fn check_agent_active(
    issuer: &Issuer,
    principal: &AgentPrincipal<'_>,
    now: Timestamp,
) -> Result<(), Refusal> {
    check_issuer(issuer)?;
    let trust = || principal.trust.score_without_failed_attempts();
    let stops_with_owner = issuer.settings().stop_agents_with_owner;
    check_agent(principal.agent, principal.agent_auth.as_ref(), stops_with_owner, trust, now)
}

/// Checks that the agent is active and may use this grant type. Can be called before a grant does
/// any other work.
pub fn check_grant_allowed(
    issuer: &Issuer,
    principal: &AgentPrincipal<'_>,
    grant: Grant,
    now: Timestamp,
) -> Result<(), Refusal> {
    check_agent_active(issuer, principal, now)?;
    let is_allowed = if grant == Grant::AgentAuth {
        principal.agent_auth.is_some()
    } else {
        principal.agent.spec.grant_types.contains(&grant)
    };
    if is_allowed { Ok(()) } else { Err(Refusal::GrantNotAllowed(grant)) }
}

/// The checks that apply both to the acting agent and to each of its ancestors in a delegation
/// chain.
pub(super) fn check_principal(
    input: &GateInput<'_>,
    principal: &AgentPrincipal<'_>,
    grant: Grant,
    epoch: i64,
) -> Result<(), Refusal> {
    let spec = &principal.agent.spec;
    check_grant_allowed(input.issuer, principal, grant, input.now)?;
    if epoch != principal.agent.token_epoch {
        return Err(Refusal::TokensRevoked);
    }
    if spec.policy.require_dpop && !input.is_dpop_bound {
        return Err(Refusal::DpopRequired);
    }

    let allowlist = &spec.policy.allowed_audiences;
    let Some(audience) = input.audience else {
        let audience_required = !allowlist.is_empty() && input.grant.exchanges_a_token();
        return if audience_required {
            Err(Refusal::InvalidTarget("must be named"))
        } else {
            Ok(())
        };
    };
    if !allowlist.is_empty() && audience.find_in(allowlist).is_none() {
        return Err(Refusal::InvalidTarget("is not among the agent's allowed audiences"));
    }
    match audience.registered.map(|resource| &resource.spec) {
        None if grant == Grant::AgentIdentity && !audience.names_application() => {
            Err(Refusal::InvalidTarget("is not registered"))
        }
        Some(resource) if resource.status == Availability::Disabled => {
            Err(Refusal::ResourceDisabled)
        }
        Some(resource) if spec.role_id.is_some_and(|id| resource.closed_to_roles.contains(&id)) => {
            Err(Refusal::InvalidTarget("is closed to the agent's role"))
        }
        _ => Ok(()),
    }
}

/// If the token is addressed to an application, checks that the application accepts this agent.
pub(super) fn check_application_audience(
    input: &GateInput<'_>,
    agent: AgentId,
) -> Result<(), Refusal> {
    let Some(audience) = input.audience.filter(Audience::names_application) else { return Ok(()) };
    match audience.application.filter(|it| it.allowed_agents.contains(&agent)) {
        Some(application) if application.status == Availability::Active => Ok(()),
        Some(_) => Err(Refusal::ResourceDisabled),
        None => Err(Refusal::InvalidTarget(
            "is not an application that lists the agent in allowed_agents",
        )),
    }
}
