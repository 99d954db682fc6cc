//! The `lineage` claim: the authorization, tokens and delegations that a token was derived from.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::grant_type::AuthMethod;
use super::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, AuthorizationId, DelegationId, LinkId, TrustedIssuerId};
use crate::domain::common::text::Name;
use crate::domain::people::user::User;

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Everything that a token was derived from. The token becomes inactive if any of these is
/// suspended, revoked or deleted. The lineage is carried in the token itself, so pruning the
/// database cannot lose it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    /// The authorization at the root of the chain, unless the root is a trusted issuer's token.
    #[serde(skip_serializing_if = "is_default")]
    pub authorization: Option<AuthorizationId>,
    /// Whether the scopes came from a trusted issuer's token.
    #[serde(rename = "vouched", skip_serializing_if = "is_default")]
    pub from_trusted_issuer: bool,
    /// The trusted issuer whose token is the root of the chain.
    #[serde(skip_serializing_if = "is_default")]
    pub source: Option<TrustedSource>,
    /// The user's `tokens_revoked_at` when that token was accepted.
    #[serde(skip_serializing_if = "is_default")]
    pub user_epoch: Option<Timestamp>,
    /// The `jti` of each token that was exchanged along the chain.
    #[serde(skip_serializing_if = "is_default")]
    pub tokens: Vec<Uuid>,
    /// One entry per agent, from the first in the chain to the holder of this token.
    #[serde(skip_serializing_if = "is_default")]
    pub links: Vec<LineageLink>,
}

impl Lineage {
    /// Whether the identity link by which a trusted issuer's token named `user` still counts. Tokens
    /// from earlier releases do not name their link, so for them any of the user's links will do.
    pub fn is_linked_by_one_of(&self, links: &[UserLink], user: &User) -> bool {
        let named = self.source.as_ref().and_then(|source| source.link);
        links.iter().any(|link| named.is_none_or(|id| id == link.id) && link.is_valid_for(user))
    }
}

/// The trusted issuer configuration under which an external token was accepted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TrustedSource {
    pub issuer: TrustedIssuerId,
    pub audience: Option<Name>,
    /// The link that mapped the token's subject to a local user. Absent for a workload's token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub link: Option<LinkId>,
}

impl TrustedSource {
    pub fn new(trusted: &TrustedIssuer, link: Option<LinkId>) -> Self {
        Self { issuer: trusted.id, audience: trusted.spec.audience.clone(), link }
    }

    /// Whether that issuer is still trusted, and for the same audience.
    pub fn is_still_trusted(&self, trusted: &[TrustedIssuer]) -> bool {
        trusted.iter().any(|it| it.id == self.issuer && it.spec.audience == self.audience)
    }
}

/// One agent in a token's delegation chain, as it was when that agent's token was issued.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct LineageLink {
    pub agent: AgentId,
    pub delegation: DelegationId,
    pub method: AuthMethod,
    pub epoch: i64,
    /// Whether this agent's token was DPoP-bound.
    #[serde(rename = "bound", default, skip_serializing_if = "is_default")]
    pub is_dpop_bound: bool,
    /// Whether this agent's token was for a specific resource. If so, all tokens derived from it
    /// are for the same resource.
    #[serde(rename = "targeted", default, skip_serializing_if = "is_default")]
    pub has_audience: bool,
}
