//! What the gate's decision depends on.

use super::refusal::Refusal;
use crate::domain::Timestamp;
use crate::domain::agent_auth::host::Host;
use crate::domain::agent_auth::session::AgentSession;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::role::Role;
use crate::domain::fleet::trust::AgentTrust;
use crate::domain::oauth::audience::Audience;
use crate::domain::oauth::custom_claims::CustomClaims;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::lineage::LineageLink;
use crate::domain::people::delegation::Delegation;
use crate::domain::people::group_roles::UserScopes;
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::Issuer;

/// An agent together with the related data that the gate checks.
#[derive(Debug, Clone, Copy)]
pub struct AgentPrincipal<'a> {
    pub agent: &'a Agent,
    pub role: Option<&'a Role>,
    pub trust: AgentTrust,
    /// Set for an Agent Auth agent.
    pub agent_auth: Option<AgentAuthContext<'a>>,
}

impl AgentPrincipal<'_> {
    /// The custom claims of a token for `audience`. A token for an application has none, so that
    /// they cannot make it look like an ID token.
    pub fn custom_claims(&self, audience: Option<Audience<'_>>) -> CustomClaims {
        match self.role {
            _ if audience.is_some_and(|audience| audience.names_application()) => {
                CustomClaims::default()
            }
            Some(role) => role.spec.claims.overridden_by(&self.agent.spec.claims),
            None => self.agent.spec.claims.clone(),
        }
    }
}

/// An agent's request to the gate.
#[derive(Debug, Clone, Copy)]
pub struct GateInput<'a> {
    pub issuer: &'a Issuer,
    pub principal: AgentPrincipal<'a>,
    pub grant: Grant,
    pub audience: Option<Audience<'a>>,
    /// Whether the token is bound to a key by DPoP.
    pub is_dpop_bound: bool,
    /// Set when the agent acts for a user.
    pub delegation_context: Option<DelegationContext<'a>>,
    pub now: Timestamp,
}

/// The session, host and user of an Agent Auth agent.
#[derive(Debug, Clone, Copy)]
pub struct AgentAuthContext<'a> {
    pub session: &'a AgentSession,
    pub host: &'a Host,
    pub user: Option<&'a User>,
    /// The session's current idle deadline. Requests may have extended it since the session was
    /// loaded.
    pub idle_until: Timestamp,
    pub now: Timestamp,
}

/// Limits that a new token inherits from the credential that it is derived from.
#[derive(Debug, Clone)]
pub struct TokenLimits {
    pub scopes: Scopes,
    pub resource: Option<String>,
    pub expires_at: Timestamp,
    pub is_dpop_bound: bool,
}

impl TokenLimits {
    pub(super) fn check_audience(&self, audience: Option<Audience<'_>>) -> Result<(), Refusal> {
        match self.resource.as_deref() {
            Some(own) if !audience.is_some_and(|audience| audience.matches(own)) => Err(
                Refusal::InvalidTarget("is not the one that the user's token or approval is for"),
            ),
            _ => Ok(()),
        }
    }
}

/// The user that an agent acts for, and the delegations that allow it to.
#[derive(Debug, Clone, Copy)]
pub struct DelegationContext<'a> {
    pub user: &'a User,
    pub user_scopes: &'a UserScopes,
    /// The scopes come from a trusted issuer's token. The user's scopes then act only as a ceiling.
    pub from_trusted_issuer: bool,
    pub delegation: Option<&'a Delegation>,
    /// The limits of the subject token, code or refresh token that a new token is derived from.
    pub limits: Option<&'a TokenLimits>,
    /// The earlier agents in the delegation chain, starting with the one closest to the user.
    pub ancestors: &'a [Ancestor<'a>],
}

/// An earlier agent in a delegation chain.
#[derive(Debug, Clone, Copy)]
pub struct Ancestor<'a> {
    pub principal: AgentPrincipal<'a>,
    pub delegation: &'a Delegation,
    pub link: LineageLink,
}
