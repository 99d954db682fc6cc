//! Fixtures for the domain's unit tests.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::EncodePublicKey;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, from_value, json};
use uuid::Uuid;

use crate::domain::Timestamp;
use crate::domain::aid::PublicKey;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::jose::Jws;
use crate::domain::common::scope::Scopes;
use crate::domain::common::state::State;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::{Agent, AgentStatus, Provenance};
use crate::domain::fleet::history::ActivityHistory;
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::fleet::trust::{AgentTrust, Score};
use crate::domain::oauth::resource::Resource;
use crate::domain::people::user::{User, UserStatus};
use crate::domain::tenancy::issuer::{Issuer, IssuerStatus, Slug};

pub static NOW: LazyLock<Timestamp> = LazyLock::new(|| Timestamp::from_seconds(1_800_000_000));

/// A proptest configuration with a fixed seed, so that every run tests the same cases.
pub fn seeded_config() -> Config {
    Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::with_cases(128) }
}

pub fn ed25519_key_pair() -> (SigningKey, PublicKey) {
    let private = SigningKey::from_bytes(&[7; 32]);
    let pem = private.verifying_key().to_public_key_pem(Default::default()).unwrap();
    (private, PublicKey::from_pem(&pem).unwrap())
}

pub fn issuer() -> Issuer {
    Issuer {
        id: Uuid::nil().into(),
        account_id: Uuid::nil().into(),
        slug: Slug::trusted("acme"),
        spec: from_value(json!({"name": "Acme"})).unwrap(),
        state: State::new(IssuerStatus::Active, *NOW),
        timestamps: Timestamps::new(*NOW),
    }
}

pub fn agent(mut spec: Value) -> Agent {
    spec["name"] = "triage".into();
    Agent {
        id: Uuid::new_v4().into(),
        issuer_id: Uuid::nil().into(),
        spec: from_value(spec).unwrap(),
        state: State::new(AgentStatus::Active, *NOW),
        origin: Provenance::Managed,
        client_url: None,
        sponsor: "ops@example.com".into(),
        reviewed_at: None,
        token_epoch: 0,
        owner_status: OwnerStatus::Active,
        suspended_with_owner: false,
        timestamps: Timestamps::new(*NOW),
    }
}

pub fn role(scopes: Scopes) -> Role {
    Role {
        id: RoleId(1),
        issuer_id: Uuid::nil().into(),
        spec: from_value(json!({"name": "support", "scopes": scopes})).unwrap(),
        timestamps: Timestamps::new(*NOW),
    }
}

pub fn resource(scopes: Scopes) -> Resource {
    let spec = json!({"identifier": "https://api.example.com", "name": "API", "scopes": scopes});
    Resource {
        id: Uuid::nil().into(),
        issuer_id: Uuid::nil().into(),
        spec: from_value(spec).unwrap(),
        secret_hash: SecretHash::of(""),
        timestamps: Timestamps::new(*NOW),
    }
}

pub fn trust() -> AgentTrust {
    AgentTrust::new(*NOW, &ActivityHistory::default(), Score(0.0), *NOW)
}

pub fn unsigned_jwt(header: Value, claims: Value) -> String {
    let [header, claims] = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("{header}.{claims}.")
}

pub const ISSUER_URL: &str = "https://deputy.example/acme";

/// A parsed JWS with no signature.
pub fn jws(typ: &str, claims: Value) -> Jws {
    Jws::parse(&unsigned_jwt(json!({"alg": "none", "typ": typ}), claims)).unwrap()
}

pub fn user(scopes: &[&str]) -> User {
    User {
        id: Uuid::new_v4().into(),
        issuer_id: Uuid::nil().into(),
        spec: from_value(json!({"username": "ada@example.com", "scopes": scopes})).unwrap(),
        state: State::new(UserStatus::Active, *NOW),
        provisioning: Default::default(),
        tokens_revoked_at: None,
        timestamps: Timestamps::new(*NOW),
    }
}
