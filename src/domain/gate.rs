//! The one gate: may this agent act now, and with what?
//!
//! Every grant and every introspection asks [`admit`]. A token's claims can only be made from the
//! [`Permit`] that it returns, so no grant can skip a check.

use time::Duration;

use super::Timestamp;
use super::agent::{Agent, AgentStatus, Grant};
use super::issuer::{Issuer, IssuerStatus};
use super::resource::{Availability, Resource};
use super::role::Role;
use super::scope::Scopes;
use super::trust::{AgentTrust, Score};

const OWN_LIFETIME: i64 = 300;
const AID_LIFETIME: i64 = 3600;

/// An agent with what the gate needs to know about it.
#[derive(Debug, Clone, Copy)]
pub struct Party<'a> {
    pub agent: &'a Agent,
    pub role: Option<&'a Role>,
    pub trust: AgentTrust,
}

#[derive(Debug, Clone, Copy)]
pub struct Case<'a> {
    pub issuer: &'a Issuer,
    pub party: Party<'a>,
    pub grant: Grant,
    pub audience: Option<Audience<'a>>,
    pub want: Want<'a>,
    pub now: Timestamp,
}

#[derive(Debug, Clone, Copy)]
pub struct Audience<'a> {
    pub identifier: &'a str,
    pub registered: Option<&'a Resource>,
}

#[derive(Debug, Clone, Copy)]
pub enum Want<'a> {
    /// A new token with these scopes; none means all that are allowed.
    Token(&'a Scopes),
    /// To go on using a token, with whichever of its scopes are still allowed.
    Use { scopes: &'a Scopes, epoch: i64 },
}

/// The gate's yes.
#[derive(Debug)]
pub struct Permit<'a> {
    case: Case<'a>,
    scopes: Scopes,
    expires_at: Timestamp,
}

impl<'a> Permit<'a> {
    pub fn case(&self) -> &Case<'a> {
        &self.case
    }

    pub fn scopes(&self) -> &Scopes {
        &self.scopes
    }

    pub fn expires_at(&self) -> Timestamp {
        self.expires_at
    }
}

/// The gate's no. Only a caller who has proved to be the agent may be told which.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the issuer is suspended")]
    IssuerStopped,
    #[error("the agent is waiting for approval")]
    Pending,
    #[error("the agent is {0}")]
    Stopped(AgentStatus),
    #[error("the agent is {0}")]
    Gone(AgentStatus),
    #[error("the agent is switched off by its policy")]
    SwitchedOff,
    #[error("the agent is past its expiry date")]
    Expired,
    #[error("the agent's trust score is below its policy's minimum of {0}")]
    Untrusted(Score),
    #[error("the agent's tokens have been revoked")]
    Revoked,
    #[error("the agent's grant_types do not include {0}")]
    Grant(Grant),
    #[error("the agent has no role with scopes")]
    NoRole,
    #[error("Requested scopes not permitted: {}", .0.to_string().replace(' ', ", "))]
    Scope(Scopes),
    #[error("the ceilings of the agent's policy and the resource leave none of its role's scopes")]
    NoScope,
    #[error("the resource {0}")]
    Target(&'static str),
}

pub fn admit(case: Case<'_>) -> Result<Permit<'_>, Refusal> {
    let agent = case.party.agent;
    in_good_standing(case.issuer, &case.party, case.now)?;
    if matches!(case.want, Want::Use { epoch, .. } if epoch != agent.token_epoch) {
        return Err(Refusal::Revoked);
    }
    if !agent.spec.grant_types.contains(&case.grant) {
        return Err(Refusal::Grant(case.grant));
    }
    check_audience(&case)?;
    Ok(Permit { scopes: granted_scopes(&case)?, expires_at: expiry(&case), case })
}

/// The part of the gate that holds whatever the agent wants.
pub fn in_good_standing(issuer: &Issuer, party: &Party<'_>, now: Timestamp) -> Result<(), Refusal> {
    use AgentStatus::*;
    let Party { agent, trust, .. } = party;
    if issuer.state.status != IssuerStatus::Active {
        return Err(Refusal::IssuerStopped);
    }
    match agent.state.status {
        Active => {}
        Pending => return Err(Refusal::Pending),
        status @ (Suspended | Blocked) => return Err(Refusal::Stopped(status)),
        status @ (Rejected | Revoked | Claimed | Deleted) => return Err(Refusal::Gone(status)),
    }
    if !agent.spec.policy.enabled {
        return Err(Refusal::SwitchedOff);
    }
    if agent.is_expired(now) {
        return Err(Refusal::Expired);
    }
    match agent.spec.policy.min_trust_score {
        Some(minimum) if trust.own_score() < minimum => Err(Refusal::Untrusted(minimum)),
        _ => Ok(()),
    }
}

fn check_audience(case: &Case<'_>) -> Result<(), Refusal> {
    let Some(Audience { identifier, registered }) = case.audience else { return Ok(()) };
    let spec = &case.party.agent.spec;
    let allowlist = &spec.policy.allowed_audiences;
    if !allowlist.is_empty() && !allowlist.iter().any(|allowed| &**allowed == identifier) {
        return Err(Refusal::Target("is not among the agent's allowed audiences"));
    }
    match registered.map(|resource| &resource.spec) {
        None if case.grant == Grant::AgentIdentity => Err(Refusal::Target("is not registered")),
        Some(resource) if resource.status == Availability::Disabled => {
            Err(Refusal::Target("is disabled"))
        }
        Some(resource) if spec.role_id.is_some_and(|id| resource.closed_to_roles.contains(&id)) => {
            Err(Refusal::Target("is closed to the agent's role"))
        }
        _ => Ok(()),
    }
}

fn granted_scopes(case: &Case<'_>) -> Result<Scopes, Refusal> {
    let Party { agent, role, .. } = case.party;
    let is_aid = case.grant == Grant::AgentIdentity;
    let of_role = role.into_iter().flat_map(|role| role.spec.scopes.iter());
    let held: Vec<_> = agent.spec.scopes.iter().filter(|_| !is_aid).chain(of_role).collect();
    let resource = case.audience.and_then(|audience| audience.registered);
    let allowed = |scope: &str| {
        scope != "openid"
            && held.iter().any(|held| &***held == scope)
            && agent.spec.policy.scope_ceiling.admits(scope)
            && resource.is_none_or(|resource| resource.spec.scopes.admits(scope))
    };

    let asked = match case.want {
        Want::Use { scopes, .. } => return Ok(scopes.only(allowed)),
        Want::Token(_) if is_aid && held.is_empty() => return Err(Refusal::NoRole),
        // Passji's clients send these three to say what kind of token they want.
        Want::Token(asked) => {
            asked.only(|scope| allowed(scope) || !matches!(scope, "openid" | "agent" | "delegate"))
        }
    };
    let excess = asked.only(|scope| !allowed(scope));
    if !excess.is_empty() {
        return Err(Refusal::Scope(excess));
    }
    if !asked.is_empty() {
        return Ok(asked);
    }
    let all: Scopes =
        held.iter().filter(|scope| allowed(scope)).map(|&scope| scope.clone()).collect();
    // AID's verifier refuses a token without scopes.
    if is_aid && all.is_empty() {
        return Err(Refusal::NoScope);
    }
    Ok(all)
}

fn expiry(case: &Case<'_>) -> Timestamp {
    let spec = &case.party.agent.spec;
    let usual = match case.grant {
        Grant::ClientCredentials => OWN_LIFETIME,
        Grant::AgentIdentity => spec.token_lifetime.map_or(AID_LIFETIME, |lifetime| lifetime.0),
    };
    let seconds = match spec.policy.max_token_ttl_seconds.0 {
        0 => usual,
        ceiling => usual.min(ceiling),
    };
    let end = case.now + Duration::seconds(seconds);
    spec.expires_at.map_or(end, |expiry| end.min(expiry))
}

#[cfg(test)]
mod tests;
