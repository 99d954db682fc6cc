//! Rotates the master key. The root key that it encrypts does not change, so running nodes are
//! unaffected.

use serde_json::json;
use uuid::Uuid;

use crate::crypto::{Keyring, MasterKey};
use crate::domain::EventKind;
use crate::domain::audit::event::EventSubject;
use crate::service::{App, AuditContext, AuditedTx, Error, Result};
use crate::store;

/// Decrypts the root key with one of the `current` keys and seals it with `next`. Returns false if
/// it is already sealed with `next`.
pub async fn rotate(app: &App, current: &[MasterKey], next: &MasterKey) -> Result<bool> {
    let mut tx =
        AuditedTx::begin(app, AuditContext::new(app.operator.clone(), Uuid::nil().into())).await?;
    store::tenancy::accounts::lock_installation(tx.db()).await?;
    let sealed = store::tenancy::accounts::sealed_root_key(tx.db()).await?.unwrap_or_default();
    if Keyring::unlock(next, &sealed).is_ok() {
        return Ok(false);
    }
    let resealed = current.iter().find_map(|key| key.reseal_root_key(&sealed, next).ok());
    let resealed =
        resealed.ok_or(Error::Conflict("the master key was changed meanwhile".into()))?;
    store::tenancy::accounts::replace_root_key(tx.db(), &resealed).await?;
    if let Some(account) = store::tenancy::accounts::first(tx.db()).await? {
        tx.audit_context.account = account;
        tx.record_event(EventKind::MasterKeyRotated, EventSubject::default(), json!({}));
    }
    tx.commit().await?;
    Ok(true)
}
