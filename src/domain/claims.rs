//! The claims of an access token (RFC 9068).

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::agent::Grant;
use super::gate::Permit;
use super::id::AgentId;
use super::scope::Scopes;
use super::trust::Score;
use super::word::words;

pub const ACCESS_TOKEN_TYPE: &str = "at+jwt";

/// Claims that the gate has allowed. The signer takes nothing else.
#[derive(Debug, Serialize)]
pub struct Granted(Claims);

impl Granted {
    pub fn to_agent(permit: &Permit<'_>, issuer_url: &str, jti: Uuid) -> Self {
        let case = permit.case();
        let agent = case.party.agent;
        let audience = case.audience.map_or_else(|| agent.id.to_string(), |a| a.identifier.into());
        let is_aid = case.grant == Grant::AgentIdentity;
        Self(Claims {
            iss: issuer_url.to_owned(),
            sub: agent.id.to_string(),
            aud: if is_aid { Aud::List([audience]) } else { Aud::One(audience) },
            client_id: agent.id.to_string(),
            iat: case.now.seconds(),
            exp: permit.expires_at().seconds(),
            auth_time: case.now.seconds(),
            jti,
            scope: permit.scopes().joined(),
            dat: Attestation { kind: Holder::Agent },
            agent: true,
            auth_method: AuthMethod::of(case.grant),
            emoji_id: agent.spec.emoji_id.as_deref().map(String::from),
            trust_score: case.party.trust.score(),
            epoch: agent.token_epoch,
            aid: is_aid.then(|| AidClaims {
                token_type: Holder::Agent,
                scopes: permit.scopes().clone(),
                agent_id: agent.id.0,
                agent_address: agent.spec.address.as_deref().unwrap_or_default().to_owned(),
                agent_name: agent.spec.name.to_string(),
            }),
        })
    }

    pub fn into_claims(self) -> Claims {
        self.0
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Claims {
    pub iss: String,
    pub sub: String,
    pub aud: Aud,
    pub client_id: String,
    pub iat: i64,
    pub exp: i64,
    pub auth_time: i64,
    pub jti: Uuid,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    pub dat: Attestation,
    #[serde(default, skip_serializing_if = "is_default")]
    pub agent: bool,
    pub auth_method: AuthMethod,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub emoji_id: Option<String>,
    pub trust_score: Score,
    /// See [`Agent::token_epoch`](super::agent::Agent::token_epoch).
    #[serde(default, skip_serializing_if = "is_default")]
    pub epoch: i64,
    /// Written for AID's verifier and never read back.
    #[serde(flatten, skip_deserializing)]
    pub aid: Option<AidClaims>,
}

impl Claims {
    pub fn agent_id(&self) -> Option<AgentId> {
        AgentId::parse(&self.client_id)
    }

    pub fn scopes(&self) -> Scopes {
        self.scope.as_deref().and_then(|scope| Scopes::parse(scope).ok()).unwrap_or_default()
    }

    /// The `resource` that the token was asked for, if any.
    pub fn resource(&self) -> Option<&str> {
        let (Aud::One(audience) | Aud::List([audience])) = &self.aud;
        Some(audience.as_str()).filter(|audience| *audience != self.client_id)
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Aud {
    One(String),
    List([String; 1]),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Attestation {
    #[serde(rename = "type")]
    pub kind: Holder,
}

words! {
    Holder { Agent = "agent" }
}

words! {
    AuthMethod { ApiKey = "api_key", AgentIdentity = "agent_identity" }
}

impl AuthMethod {
    fn of(grant: Grant) -> Self {
        match grant {
            Grant::ClientCredentials => Self::ApiKey,
            Grant::AgentIdentity => Self::AgentIdentity,
        }
    }

    pub fn grant(self) -> Grant {
        match self {
            Self::ApiKey => Grant::ClientCredentials,
            Self::AgentIdentity => Grant::AgentIdentity,
        }
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct AidClaims {
    token_type: Holder,
    scopes: Scopes,
    agent_id: Uuid,
    pub agent_address: String,
    agent_name: String,
}
