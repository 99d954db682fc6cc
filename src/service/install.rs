//! Filling an empty database: one account, the issuer `default` and the first API key.

use secrecy::{ExposeSecret, SecretString};
use serde_json::json;

use super::{App, Change, Error, Origin, Result, agents, api_keys, issuers, roles, verifiers};
use crate::crypto::random;
use crate::domain::Fields;
use crate::domain::agent::{Grant, Provenance};
use crate::domain::api_key::hint;
use crate::domain::event::Subject;
use crate::domain::id::{AccountId, AgentId, KeyId};
use crate::domain::permission::Permissions;
use crate::domain::verifier::VerifierSpec;
use crate::store;

pub const FIRST_ISSUER: &str = "default";
pub const SAMPLE_SCOPES: [&str; 2] = ["tickets:read", "tickets:write"];

#[derive(Debug, Clone)]
pub struct FirstKey {
    pub id: KeyId,
    pub secret: SecretString,
}

impl FirstKey {
    pub fn generate() -> Self {
        Self { id: random::id(), secret: random::secret().into() }
    }
}

pub struct Installed {
    /// The sample agent and its secret.
    pub sample: Option<(AgentId, String)>,
}

/// `None` if the database was set up before, which another node may have done just now.
pub async fn install(
    app: &App,
    key: Option<&FirstKey>,
    with_sample: bool,
) -> Result<Option<Installed>> {
    let mut change = Change::begin(app, Origin::system(random::id())).await?;
    store::accounts::lock_installation(change.db()).await?;
    if store::accounts::first(change.db()).await?.is_some() {
        return Ok(None);
    }
    let key = key.ok_or_else(|| {
        Error::Conflict(
            "the database is empty, so it needs its first API key: set DEPUTY_BOOTSTRAP_KEY to \
             \"key_$(openssl rand -hex 16):$(openssl rand -hex 24)\""
                .into(),
        )
    })?;
    open_account(&mut change, "Default", key).await?;
    let issuer = json!({"name": "Default", "slug": FIRST_ISSUER});
    let issuer = issuers::insert(&mut change, &Fields::try_from(issuer)?).await?;

    let mut sample = None;
    if with_sample {
        let spec = json!({"name": "Sample agent", "scopes": SAMPLE_SCOPES, "grant_types": [Grant::ClientCredentials, Grant::DeviceCode]});
        let agent = agents::draft(
            &change,
            issuer.id,
            Fields::try_from(spec)?.parse()?,
            Provenance::Managed,
        );
        let agent = agents::insert(&mut change, agent).await?;
        let role = Fields::try_from(json!({"name": "Sample role", "scopes": SAMPLE_SCOPES}))?;
        roles::insert(&mut change, issuer.id, role.parse()?).await?;
        let (credential, secret) = verifiers::new_secret();
        verifiers::attach(&mut change, &agent, VerifierSpec::default(), credential).await?;
        sample = Some((agent.id, secret));
    }
    change.commit().await?;
    Ok(Some(Installed { sample }))
}

/// Makes the account that the change's origin names, with a key that may do everything in it.
async fn open_account(change: &mut Change<'_>, name: &str, key: &FirstKey) -> Result<AccountId> {
    let (id, now) = (change.origin.account, change.now);
    store::accounts::insert(change.db(), id, name, now).await?;
    change.record("account.created", Subject::default(), json!({"id": id, "name": name}));
    let spec = json!({"name": "Bootstrap key", "restrictions": {"scopes": Permissions::all()}});
    let secret = key.secret.expose_secret();
    api_keys::insert(
        change,
        key.id,
        None,
        Fields::try_from(spec)?.parse()?,
        (secret, hint(secret)),
    )
    .await?;
    Ok(id)
}
