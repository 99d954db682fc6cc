//! Computes a token's scopes: those assigned to the agent, limited by every applicable ceiling.

use super::input::{AgentPrincipal, Ancestor, DelegationContext, GateInput};
use super::refusal::Refusal;
use crate::domain::common::scope::{Scope, Scopes};
use crate::domain::fleet::agent::Provenance;
use crate::domain::oauth::grant_type::Grant;

/// Clients send these scopes to indicate the kind of token that they want. If one is not allowed,
/// it is dropped instead of causing an error.
const MARKER_SCOPES: [&str; 4] = ["openid", "agent", "delegate", "offline_access"];

/// The scopes of a new token. An empty `requested` means all that are allowed.
pub fn resolve(input: &GateInput<'_>, requested: &Scopes) -> Result<Scopes, Refusal> {
    let allowed = |scope: &str| is_allowed(input, scope);
    let is_aid = input.grant == Grant::AgentIdentity;
    if is_aid && assigned_scopes(&input.principal, input.grant).next().is_none() {
        return Err(Refusal::NoRole);
    }
    let requested = requested.filtered(|scope| allowed(scope) || !MARKER_SCOPES.contains(&scope));
    let excess = requested.filtered(|scope| !allowed(scope));
    if !excess.is_empty() {
        return Err(Refusal::ScopeNotAllowed(excess));
    }
    if !requested.is_empty() {
        return Ok(requested);
    }

    let user_scopes = input
        .delegation_context
        .map(|context| context.limits.map_or(&context.user_scopes.scopes, |limits| &limits.scopes));
    let candidates = assigned_scopes(&input.principal, input.grant)
        .chain(user_scopes.into_iter().flat_map(Scopes::iter));
    let all: Scopes = candidates.filter(|scope| allowed(scope)).cloned().collect();
    // AID's token verification library rejects a token without scopes.
    if is_aid && all.is_empty() {
        return Err(Refusal::NoScope);
    }
    Ok(all)
}

pub fn allowed_subset(input: &GateInput<'_>, scopes: &Scopes) -> Scopes {
    scopes.filtered(|scope| is_allowed(input, scope))
}

fn is_allowed(input: &GateInput<'_>, scope: &str) -> bool {
    let resource = input.audience.and_then(|audience| audience.registered);
    scope != "openid"
        && is_allowed_for_agent(&input.principal, input.grant, scope)
        && resource.is_none_or(|resource| resource.spec.scopes.ceiling_allows(scope))
        && input.delegation_context.is_none_or(|context| is_delegated(&context, scope))
}

/// Whether the user has the scope, and every step from them to the agent passes it on.
fn is_delegated(context: &DelegationContext<'_>, scope: &str) -> bool {
    let own = context.user_scopes;
    let ancestor_allows = |it: &Ancestor<'_>| {
        it.delegation.scopes.contains(scope)
            && is_allowed_for_agent(&it.principal, it.link.method.grant(), scope)
    };
    (if context.from_trusted_issuer {
        own.allows_from_provider(scope)
    } else {
        own.contains(scope)
    }) && context.limits.is_none_or(|limits| limits.scopes.contains(scope))
        && context.delegation.is_none_or(|delegation| delegation.scopes.contains(scope))
        && context.ancestors.iter().all(ancestor_allows)
}

/// Whether the agent may have this scope under its policy's ceiling. A self-registered client has
/// no scopes of its own, and may have any that a user delegates to it.
fn is_allowed_for_agent(principal: &AgentPrincipal<'_>, grant: Grant, scope: &str) -> bool {
    let uses_user_scopes = principal.agent.origin == Provenance::SelfRegistered
        && grant.acts_for_user()
        && !MARKER_SCOPES.contains(&scope);
    (uses_user_scopes || is_assigned(principal, grant, scope))
        && principal.agent.spec.policy.scope_ceiling.ceiling_allows(scope)
}

/// Whether `scope` is among [`assigned_scopes`]. Avoids a linear search where possible.
fn is_assigned(principal: &AgentPrincipal<'_>, grant: Grant, scope: &str) -> bool {
    if grant == Grant::AgentAuth {
        return assigned_scopes(principal, grant).any(|assigned| &**assigned == scope);
    }
    (grant != Grant::AgentIdentity && principal.agent.spec.scopes.contains(scope))
        || principal.role.is_some_and(|role| role.spec.scopes.contains(scope))
}

fn assigned_scopes<'a>(
    principal: &AgentPrincipal<'a>,
    grant: Grant,
) -> impl Iterator<Item = &'a Scope> + use<'a> {
    let is_agent_auth = grant == Grant::AgentAuth;
    let own = principal.agent.spec.scopes.iter().filter(move |_| grant != Grant::AgentIdentity);
    let scopes = own.chain(principal.role.into_iter().flat_map(|role| role.spec.scopes.iter()));
    // For an Agent Auth request, the agent's capabilities serve as its scopes.
    let capabilities = principal
        .agent_auth
        .filter(|_| is_agent_auth)
        .into_iter()
        .flat_map(|it| it.session.grants.active(it.now))
        .map(|granted| &granted.capability);
    scopes.filter(move |_| !is_agent_auth).chain(capabilities)
}
