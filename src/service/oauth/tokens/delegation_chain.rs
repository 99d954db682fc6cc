//! The user for whom an agent acts and the delegations between them, loaded as input for the gate.

use std::sync::Arc;

use crate::domain::Timestamp;
use crate::domain::gate::{Ancestor, DelegationContext, TokenLimits};
use crate::domain::oauth::lineage::{Lineage, LineageLink};
use crate::domain::people::delegation::Delegation;
use crate::domain::people::group_roles::UserScopes;
use crate::domain::people::user::User;
use crate::service::runtime::directory::{CachedAgent, CachedIssuer};

/// The path of delegations from a user to the acting agent.
pub struct DelegationChain {
    pub user: User,
    pub user_scopes: UserScopes,
    /// When the user signed in, in Unix seconds, or 0 if unknown.
    pub auth_time: i64,
    /// The authorization, tokens and delegations from which a new token derives.
    pub lineage: Lineage,
    /// The agents that precede the acting agent in the chain, starting with the one nearest the
    /// user.
    pub ancestors: Vec<DelegationStep>,
    /// The acting agent's own delegation, if it has one.
    pub delegation: Option<Delegation>,
    /// The limits set by the subject token or authorization from which a new token derives.
    pub limits: Option<TokenLimits>,
}

/// One agent in a delegation chain, with its delegation.
pub struct DelegationStep {
    pub cached_agent: Arc<CachedAgent>,
    pub delegation: Delegation,
    pub link: LineageLink,
}

impl DelegationChain {
    pub fn gate_ancestors<'a>(
        &'a self,
        tenant: &'a CachedIssuer,
        now: Timestamp,
    ) -> Vec<Ancestor<'a>> {
        let ancestor = |DelegationStep { cached_agent, delegation, link }: &'a DelegationStep| {
            Ancestor { principal: cached_agent.principal(tenant, now), delegation, link: *link }
        };
        self.ancestors.iter().map(ancestor).collect()
    }

    pub fn delegation_context<'a>(
        &'a self,
        ancestors: &'a [Ancestor<'a>],
    ) -> DelegationContext<'a> {
        let (delegation, limits) = (self.delegation.as_ref(), self.limits.as_ref());
        DelegationContext {
            user: &self.user,
            user_scopes: &self.user_scopes,
            from_trusted_issuer: self.lineage.from_trusted_issuer,
            delegation,
            limits,
            ancestors,
        }
    }
}
