//! Generates and rotates an issuer's signing keys.

use std::sync::Arc;

use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use crate::crypto::{KeyPair, Signer, random};
use crate::domain::EventKind;
use crate::domain::Timestamp;
use crate::domain::audit::event::EventSubject;
use crate::domain::common::id::{IssuerId, SigningKeyId};
use crate::domain::common::text::FreeObject;
use crate::domain::oauth::signing_key::{
    Algorithm, KeyPhase, PUBLISH_AHEAD, SIGNING_PERIOD, SigningKey,
};
use crate::domain::tenancy::issuer::Issuer;
use crate::domain::tenancy::permission::{Access, Area};
use crate::scheduling::in_background;
use crate::service::runtime::directory::{self, CachedIssuer};
use crate::service::{App, AuditContext, AuditedTx, Error, IssuerAdmin, Result};
use crate::store::runtime::record;

/// Keeps the JWKS small however often somebody rotates.
const MAX_KEYS: usize = 50;

/// Returns the current signer for `alg`, generating a key on first use.
pub async fn signer(app: &App, tenant: &CachedIssuer, alg: Algorithm) -> Result<Arc<Signer>> {
    if let Some(signer) = tenant.signer(&app.keyring, alg, app.now())? {
        return Ok(signer);
    }
    // Boxed to keep this rare path out of every token request's future.
    let tenant = Box::pin(ensure_key(app, tenant.id(), alg)).await?;
    let signer = tenant.signer(&app.keyring, alg, app.now())?;
    signer.ok_or_else(|| Error::Unavailable("the signing key was replaced meanwhile".into()))
}

/// Returns the issuer, after generating any missing key for its configured algorithm or for RS256,
/// which AID always uses.
pub async fn ensure_default_keys(
    app: &App,
    mut tenant: Arc<CachedIssuer>,
) -> Result<Arc<CachedIssuer>> {
    for alg in default_algorithms(&tenant) {
        if !has_key(app, &tenant, alg) {
            tenant = ensure_key(app, tenant.id(), alg).await?;
        }
    }
    Ok(tenant)
}

fn default_algorithms(tenant: &CachedIssuer) -> Vec<Algorithm> {
    let mut algorithms = vec![tenant.settings().signing_alg, Algorithm::Rs256];
    algorithms.dedup();
    algorithms
}

fn has_key(app: &App, tenant: &CachedIssuer, alg: Algorithm) -> bool {
    let now = app.now();
    tenant.published_keys(now).any(|key| key.is_active_for(alg, now))
}

async fn ensure_key(app: &App, issuer: IssuerId, alg: Algorithm) -> Result<Arc<CachedIssuer>> {
    let _guard = app.directory.key_generation.lock(issuer.0).await;
    let tenant = directory::snapshot(app, issuer, []).await?.tenant;
    if has_key(app, &tenant, alg) {
        return Ok(tenant);
    }
    let new = generate(app, issuer, alg).await?;
    let mut tx = AuditedTx::begin(app, AuditContext::system(tenant.issuer.account_id)).await?;
    let keys = lock_keys(&mut tx, issuer).await?;
    // Another node may have created the key first.
    if !keys.iter().any(|key| key.is_active_for(alg, tx.now)) {
        publish_key(&mut tx, &keys, new).await?;
    }
    tx.commit().await?;
    Ok(directory::snapshot(app, issuer, []).await?.tenant)
}

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// Withdraw the old keys immediately, which invalidates every token that they signed.
    pub emergency: bool,
    /// Rotate only the keys of this algorithm.
    pub alg: Option<Algorithm>,
}

/// Returns the new keys.
pub async fn rotate(admin: &IssuerAdmin, rotation: Rotation) -> Result<Vec<SigningKey>> {
    admin.require(Area::SigningKeys, Access::Write)?;
    admin.require_recent_sign_in()?;
    let mut generated = Vec::new();
    for alg in rotation.alg.map_or_else(|| default_algorithms(&admin.tenant), |alg| vec![alg]) {
        generated.push(generate(&admin.app, admin.issuer(), alg).await?);
    }

    let mut tx = admin.begin_write(Area::SigningKeys).await?;
    let mut keys = lock_keys(&mut tx, admin.issuer()).await?;
    if rotation.emergency {
        for key in keys.extract_if(.., |key| rotation.alg.is_none_or(|alg| key.alg == alg)) {
            record::delete(tx.db(), &key).await?;
            record_key_event(&mut tx, EventKind::SigningKeyWithdrawn, &key);
        }
    } else if keys.len() >= MAX_KEYS {
        return Err(Error::limit_reached("an issuer", MAX_KEYS, "signing keys"));
    }
    let mut published = Vec::new();
    for new in generated {
        let waiting =
            keys.iter().find(|key| key.alg == new.alg && key.phase(tx.now) == KeyPhase::Next);
        published.push(match waiting {
            Some(successor) => successor.clone(),
            None => publish_key(&mut tx, &keys, new).await?,
        });
    }
    tx.commit().await?;
    Ok(published)
}

/// Replaces each of the issuer's keys that has reached the end of its signing period. A key whose
/// algorithm is no longer a default is retired without a successor.
pub async fn rotate_on_schedule(app: &App, issuer: IssuerId) -> Result<()> {
    let tenant = directory::snapshot(app, issuer, []).await?.tenant;
    let now = app.now();
    let is_due =
        |key: &&SigningKey| key.signs_until.is_none() && key.signs_from + SIGNING_PERIOD <= now;
    for due in tenant.all_keys().filter(is_due) {
        let successor = match default_algorithms(&tenant).contains(&due.alg) {
            true => Some(generate(app, issuer, due.alg).await?),
            false => None,
        };
        let mut tx = AuditedTx::begin(app, AuditContext::system(tenant.issuer.account_id)).await?;
        let keys = lock_keys(&mut tx, issuer).await?;
        // Another node may have rotated the key first.
        let Some(old) = keys.iter().filter(is_due).find(|key| key.id == due.id) else { continue };
        match successor {
            Some(new) => drop(publish_key(&mut tx, &keys, new).await?),
            None => retire(&mut tx, old, now).await?,
        }
        tx.commit().await?;
    }
    Ok(())
}

async fn lock_keys(tx: &mut AuditedTx<'_>, issuer: IssuerId) -> Result<Vec<SigningKey>> {
    tx.lock::<Issuer>(tx.audit_context.account, issuer).await?;
    Ok(record::all(tx.db(), issuer).await?)
}

/// Stores a new key. An algorithm's first key signs immediately. A successor is published in the
/// JWKS for a while before it starts signing.
async fn publish_key(
    tx: &mut AuditedTx<'_>,
    keys: &[SigningKey],
    mut new: SigningKey,
) -> Result<SigningKey> {
    if let Some(old) = keys.iter().find(|key| key.alg == new.alg && key.signs_until.is_none()) {
        new.signs_from = tx.now + PUBLISH_AHEAD;
        retire(tx, old, new.signs_from).await?;
    }
    record::insert(tx.db(), &new).await?;
    record_key_event(tx, EventKind::SigningKeyCreated, &new);
    Ok(new)
}

async fn retire(tx: &mut AuditedTx<'_>, key: &SigningKey, at: Timestamp) -> Result<()> {
    let retired = SigningKey { signs_until: Some(at), ..key.clone() };
    record::update(tx.db(), &retired).await?;
    record_key_event(tx, EventKind::SigningKeyRetired, &retired);
    Ok(())
}

fn record_key_event(tx: &mut AuditedTx<'_>, kind: EventKind, key: &SigningKey) {
    let data =
        json!({"alg": key.alg, "signs_from": key.signs_from, "signs_until": key.signs_until});
    let subject = EventSubject::in_issuer(key.issuer_id).with_id("kid", key.id);
    tx.record_event(kind, subject, data);
}

async fn generate(app: &App, issuer_id: IssuerId, alg: Algorithm) -> Result<SigningKey> {
    let pair = match alg {
        Algorithm::Rs256 => in_background(move || KeyPair::generate(alg)).await?,
        Algorithm::Es256 | Algorithm::EdDsa => KeyPair::generate(alg)?,
    };
    let (id, now): (SigningKeyId, _) = (random::id(), app.now());
    Ok(SigningKey {
        id,
        issuer_id,
        alg,
        jwk: FreeObject::try_from(pair.public_jwk(&id.to_string())).map_err(Error::Internal)?,
        sealed_private_key: app.keyring.seal(&id.to_string(), pair.to_pkcs8()?.expose_secret())?,
        created_at: now,
        signs_from: now,
        signs_until: None,
    })
}
