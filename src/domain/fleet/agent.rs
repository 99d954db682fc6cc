//! Agents, their policies and their allowed status transitions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ownership::OwnerStatus;
use super::role::RoleId;
use super::trust::Score;
use crate::domain::aid::Address;
use crate::domain::common::emoji::EmojiId;
use crate::domain::common::id::{AgentId, IssuerId, UserId};
use crate::domain::common::rate::PerMinute;
use crate::domain::common::scope::Scopes;
use crate::domain::common::state::State;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::{
    FreeObject, HttpUrl, Label, Name, Note, bounded_integer, deserialize_bounded_list,
};
use crate::domain::common::time::Timestamps;
use crate::domain::oauth::application::RedirectUri;
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::custom_claims::CustomClaims;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::{StrEnum, Timestamp};

/// An AI agent's identity, whichever protocol created it.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Agent {
    pub id: AgentId,
    pub issuer_id: IssuerId,
    #[serde(flatten)]
    pub spec: AgentSpec,
    #[serde(flatten)]
    pub state: State<AgentStatus>,
    pub origin: Provenance,
    /// The URL of the agent's Client ID Metadata Document, which is also its client id.
    pub client_url: Option<HttpUrl>,
    /// Who registered or approved the agent.
    pub sponsor: String,
    pub reviewed_at: Option<Timestamp>,
    /// Each token carries the epoch in which it was issued. Incrementing the epoch revokes all of
    /// the agent's tokens without relying on the nodes' clocks.
    #[serde(skip)]
    pub token_epoch: i64,
    /// Postgres keeps this in step with the owner's record.
    #[serde(skip)]
    pub owner_status: OwnerStatus,
    /// Whether the agent is suspended only because its owner was deleted.
    #[serde(skip)]
    pub suspended_with_owner: bool,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

impl Agent {
    /// Whether `client_id` is the agent's id, or the URL of its metadata document.
    pub fn has_client_id(&self, client_id: &str) -> bool {
        AgentId::parse(client_id) == Some(self.id) || self.client_url.as_deref() == Some(client_id)
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.spec.expires_at.is_some_and(|expiry| now >= expiry)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AgentSpec {
    pub name: Name,
    pub description: Option<Note>,
    pub model: Option<Label>,
    pub provider: Option<Label>,
    pub version: Option<Label>,
    #[serde(default)]
    pub scopes: Scopes,
    pub role_id: Option<RoleId>,
    #[serde(default = "default_grant_types", deserialize_with = "deserialize_bounded_list")]
    pub grant_types: Vec<Grant>,
    /// If `false`, a token exchange may create a delegation without the user's consent.
    #[serde(default = "default_true")]
    pub require_consent: bool,
    /// The allowed redirect URIs for the authorization code grant.
    #[serde(default, deserialize_with = "deserialize_bounded_list")]
    pub redirect_uris: Vec<RedirectUri>,
    /// Whether the agent redeems authorization codes without client authentication.
    #[serde(default)]
    pub public_client: bool,
    /// The agent's AID address.
    pub address: Option<Address>,
    /// The lifetime of the agent's AID tokens in seconds; 3600 if unset.
    pub token_lifetime: Option<Lifetime>,
    pub owner_id: Option<UserId>,
    pub expires_at: Option<Timestamp>,
    /// Generated if not provided.
    pub emoji_id: Option<EmojiId>,
    /// Added to the agent's tokens. They override its role's claims of the same names.
    #[serde(default, deserialize_with = "CustomClaims::deserialize_validated")]
    pub claims: CustomClaims,
    #[serde(default)]
    pub policy: Policy,
    #[serde(default)]
    pub metadata: FreeObject,
}

impl AgentSpec {
    /// Whether the agent's owner, AID address or anything that limits its access has changed. Such
    /// an update requires a recent sign-in.
    pub fn security_fields_differ_from(&self, old: &Self) -> bool {
        // Lists every field, so that a new one does not compile until it is put on one side.
        let Self {
            name: _,
            description: _,
            model: _,
            provider: _,
            version: _,
            emoji_id: _,
            metadata: _,
            owner_id,
            expires_at,
            policy,
            scopes,
            role_id,
            grant_types,
            require_consent,
            redirect_uris,
            public_client,
            address,
            token_lifetime,
            claims,
        } = self;
        (owner_id, expires_at, policy) != (&old.owner_id, &old.expires_at, &old.policy)
            || (scopes, role_id, grant_types) != (&old.scopes, &old.role_id, &old.grant_types)
            || (require_consent, redirect_uris, public_client)
                != (&old.require_consent, &old.redirect_uris, &old.public_client)
            || (address, token_lifetime, claims) != (&old.address, &old.token_lifetime, &old.claims)
    }

    /// The fields that are set but have no effect, because they belong to a grant type that the
    /// agent does not have.
    pub fn ineffective_fields(&self) -> impl Iterator<Item = &'static str> {
        let fields = [
            ("token_lifetime", self.token_lifetime.is_some(), Grant::AgentIdentity),
            ("redirect_uris", !self.redirect_uris.is_empty(), Grant::AuthorizationCode),
            ("public_client", self.public_client, Grant::AuthorizationCode),
        ];
        fields.into_iter().filter_map(|(name, is_set, grant)| {
            (is_set && !self.grant_types.contains(&grant)).then_some(name)
        })
    }

    pub fn with_name(name: Name) -> Self {
        let spec = serde_json::from_value(serde_json::json!({ "name": name }));
        spec.expect("every other field has a default")
    }
}

fn default_true() -> bool {
    true
}

fn default_grant_types() -> Vec<Grant> {
    vec![Grant::ClientCredentials]
}

str_enum! {
    /// How an agent was created.
    Provenance {
        Managed = "managed",
        Aid = "aid",
        SelfRegistered = "self_registered",
        AgentAuth = "agent_auth",
    }
}

/// The maximum lifetime of any token, in seconds.
pub const MAX_LIFETIME: i64 = 7 * 24 * 3600;

bounded_integer!(
    /// A token's lifetime in seconds.
    Lifetime, 1, MAX_LIFETIME
);
bounded_integer!(
    /// An upper limit on token lifetimes in seconds; 0 means no limit.
    LifetimeCeiling, 0, i64::from(i32::MAX)
);

/// Restrictions on one agent. A policy can only reduce the agent's access, never extend it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// `false` is the kill switch.
    pub enabled: bool,
    pub max_token_ttl_seconds: LifetimeCeiling,
    pub scope_ceiling: Scopes,
    #[serde(deserialize_with = "deserialize_bounded_list")]
    pub allowed_audiences: Vec<AudienceId>,
    pub min_trust_score: Option<Score>,
    /// Overrides the issuer's `agent_requests_per_minute`.
    pub requests_per_minute: Option<PerMinute>,
    /// Whether the agent's tokens must be bound to a key with DPoP.
    pub require_dpop: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            enabled: true,
            max_token_ttl_seconds: LifetimeCeiling(0),
            scope_ceiling: Scopes::default(),
            allowed_audiences: Vec::new(),
            min_trust_score: None,
            requests_per_minute: None,
            require_dpop: false,
        }
    }
}

str_enum! {
    AgentStatus {
        Pending = "pending",
        Active = "active",
        Suspended = "suspended",
        Blocked = "blocked",
        Rejected = "rejected",
        Revoked = "revoked",
        Claimed = "claimed",
        Deleted = "deleted",
    }
}

/// Where a status change originates. Some transitions are allowed from only one source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TransitionSource {
    /// The management API, the console or the command line.
    Management,
    /// An agent protocol's own routes.
    Protocol,
    /// A user's decision on an approval.
    Approval,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TransitionError {
    #[error("the agent is {0}, which is final")]
    Final(AgentStatus),
    #[error("the agent is blocked; only the management API lifts that")]
    Blocked,
    #[error("the agent is pending; approve or reject its request first")]
    AwaitingApproval,
    #[error("an agent that is {0} cannot become {1}")]
    NotAllowed(AgentStatus, AgentStatus),
}

impl AgentStatus {
    pub fn is_final(self) -> bool {
        match self {
            Self::Rejected | Self::Revoked | Self::Claimed | Self::Deleted => true,
            Self::Pending | Self::Active | Self::Suspended | Self::Blocked => false,
        }
    }

    /// The statuses from which `source` may move an agent to this one.
    pub fn predecessors(self, source: TransitionSource) -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(move |from| from.check_transition(self, source).is_ok())
    }

    pub fn check_transition(
        self,
        to: Self,
        source: TransitionSource,
    ) -> Result<(), TransitionError> {
        use AgentStatus::*;
        match (self, to) {
            (Deleted, _) => Err(TransitionError::Final(self)),
            (_, Deleted) => Ok(()),
            (Rejected | Revoked | Claimed, _) => Err(TransitionError::Final(self)),
            (Pending | Active | Suspended | Blocked, Revoked) => Ok(()),
            (Pending, Active | Rejected) if source == TransitionSource::Approval => Ok(()),
            (Pending, _) => Err(TransitionError::AwaitingApproval),
            (Blocked, Active | Suspended) if source != TransitionSource::Management => {
                Err(TransitionError::Blocked)
            }
            (Active | Suspended | Blocked, Active | Suspended | Blocked) => Ok(()),
            // An agent returns to `Pending` when its reactivation needs approval.
            (Active, Claimed | Pending) if source == TransitionSource::Protocol => Ok(()),
            (Active | Suspended | Blocked, Pending | Rejected | Claimed) => {
                Err(TransitionError::NotAllowed(self, to))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::AgentStatus::*;
    use super::*;
    use crate::domain::StrEnum;

    #[test]
    fn a_final_status_can_only_become_deleted() {
        for from in [Rejected, Revoked, Claimed, Deleted] {
            for &to in AgentStatus::ALL.iter().filter(|&&to| to != Deleted) {
                assert_eq!(
                    from.check_transition(to, TransitionSource::Management),
                    Err(TransitionError::Final(from))
                );
            }
        }
    }

    #[test]
    fn only_management_lifts_a_block() {
        for to in [Active, Suspended] {
            assert_eq!(
                Blocked.check_transition(to, TransitionSource::Protocol),
                Err(TransitionError::Blocked)
            );
            assert_eq!(Blocked.check_transition(to, TransitionSource::Management), Ok(()));
        }
    }
}
