//! Creates accounts. Only the operator of the Deputy installation can do this.

use secrecy::{ExposeSecret, SecretString};
use serde_json::json;

use super::api_keys;
use crate::crypto::random;
use crate::domain::EventKind;
use crate::domain::Fields;
use crate::domain::audit::event::EventSubject;
use crate::domain::common::id::KeyId;
use crate::domain::tenancy::api_key::secret_hint;
use crate::domain::tenancy::permission::Permissions;
use crate::service::{App, AuditContext, AuditedTx, Result};
use crate::store;
use crate::store::tenancy::accounts::Account;

/// The credentials of a new account's first API key.
#[derive(Debug, Clone)]
pub struct BootstrapKey {
    pub id: KeyId,
    pub secret: SecretString,
}

impl BootstrapKey {
    pub fn generate() -> Self {
        Self { id: random::id(), secret: random::secret().into() }
    }
}

pub async fn create(app: &App, name: &str, key: &BootstrapKey) -> Result<Account> {
    let mut tx =
        AuditedTx::begin(app, AuditContext::new(app.operator.clone(), random::id())).await?;
    let account = insert(&mut tx, name, key).await?;
    tx.commit().await?;
    Ok(account)
}

/// Inserts the account named by the transaction's audit context, and an API key with every
/// permission.
pub(in crate::service) async fn insert(
    tx: &mut AuditedTx<'_>,
    name: &str,
    key: &BootstrapKey,
) -> Result<Account> {
    let account = Account { id: tx.audit_context.account, name: name.into(), created_at: tx.now };
    store::tenancy::accounts::insert(tx.db(), &account).await?;
    tx.record_event(EventKind::AccountCreated, EventSubject::default(), &account);
    let spec = json!({"name": "Bootstrap key", "restrictions": {"scopes": Permissions::all()}});
    let (spec, secret) = (Fields::try_from(spec)?.parse()?, key.secret.expose_secret());
    api_keys::insert(tx, key.id, None, spec, (secret, secret_hint(secret))).await?;
    Ok(account)
}
