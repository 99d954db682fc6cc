//! Adding, changing and deleting trusted issuers.

use serde::Deserialize;
use utoipa::ToSchema;

use crate::crypto::random;
use crate::domain::Fields;
use crate::domain::common::id::TrustedIssuerId;
use crate::domain::common::text::{HttpUrl, Note};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, TrustedIssuerSpec};
use crate::domain::tenancy::issuer::Issuer;
use crate::domain::tenancy::permission::{Access, Area};
use crate::service::{App, AuditedTx, Edit, Error, IssuerAdmin, Result};
use crate::store;
use crate::store::runtime::record;

/// Limited because every node caches an issuer's trusted issuers in memory.
const MAX_TRUSTED_ISSUERS: i64 = 100;

#[derive(Deserialize, ToSchema)]
pub struct ClientSecret {
    /// Deputy's client secret at the trusted issuer. It is stored sealed and never returned.
    client_secret: Option<Note>,
}

pub async fn create(admin: &IssuerAdmin, fields: &Fields) -> Result<TrustedIssuer> {
    let mut tx = begin_privileged_write(admin).await?;
    let trusted = insert(&mut tx, &admin.tenant.issuer, fields.parse()?, fields).await?;
    tx.commit().await?;
    Ok(trusted)
}

/// Only `client_secret` is read from `fields`.
pub(in crate::service) async fn insert(
    tx: &mut AuditedTx<'_>,
    issuer: &Issuer,
    spec: TrustedIssuerSpec,
    fields: &Fields,
) -> Result<TrustedIssuer> {
    let (id, issuer_id, timestamps) = (random::id(), issuer.id, Timestamps::new(tx.now));
    let mut trusted = TrustedIssuer { id, issuer_id, spec, sealed_client_secret: None, timestamps };
    validate_and_seal_secret(tx.app, issuer, &mut trusted, fields)?;
    tx.lock::<Issuer>(issuer.account_id, issuer_id).await?;
    resolve_group_roles(tx, &mut trusted).await?;
    if record::count::<TrustedIssuer>(tx.db(), issuer_id).await? >= MAX_TRUSTED_ISSUERS {
        return Err(Error::limit_reached("an issuer", MAX_TRUSTED_ISSUERS, "trusted issuers"));
    }
    tx.create(&trusted).await?;
    Ok(trusted)
}

pub async fn update(
    admin: &IssuerAdmin,
    id: TrustedIssuerId,
    fields: &Fields,
) -> Result<TrustedIssuer> {
    let mut tx = begin_privileged_write(admin).await?;
    let mut trusted = tx.edit::<TrustedIssuer>(admin.issuer(), id).await?;
    trusted.spec = fields.merge_patch(&trusted.spec)?;
    apply_change(&mut tx, &admin.tenant.issuer, &mut trusted, fields).await?;
    tx.save_and_commit(trusted).await
}

/// Validates the edited spec, seals the `client_secret` in `fields`, and signs out whoever can no
/// longer sign in.
pub(in crate::service) async fn apply_change(
    tx: &mut AuditedTx<'_>,
    issuer: &Issuer,
    trusted: &mut Edit<TrustedIssuer>,
    fields: &Fields,
) -> Result<()> {
    if *trusted.spec.issuer != *trusted.before.spec.issuer.trim() {
        return Err(Error::invalid(
            "issuer",
            "is fixed at creation, because users are linked to it",
        ));
    }
    validate_and_seal_secret(tx.app, issuer, trusted, fields)?;
    resolve_group_roles(tx, trusted).await?;
    if trusted.before.spec.client_id.is_some() && trusted.spec.client_id.is_none() {
        store::oauth::trusted_issuers::sign_out_linked(tx.db(), issuer.id, trusted.id, None)
            .await?;
    }
    Ok(())
}

/// Adds a role to those that a group gives, or takes it away.
pub async fn map_group(
    admin: &IssuerAdmin,
    id: TrustedIssuerId,
    (group, role): (&str, RoleId),
    is_given: bool,
) -> Result<TrustedIssuer> {
    let mut tx = begin_privileged_write(admin).await?;
    let mut trusted = tx.edit::<TrustedIssuer>(admin.issuer(), id).await?;
    let others = trusted.before.spec.group_roles.roles_of(group).filter(|&other| other != role);
    let roles: Vec<_> = others.chain(is_given.then_some(role)).collect();
    trusted.spec.group_roles.set(group, roles);
    // Parsing again checks the mapping's size.
    trusted.spec = Fields::default().merge_patch(&trusted.spec)?;
    resolve_group_roles(&mut tx, &mut trusted).await?;
    tx.save_and_commit(trusted).await
}

async fn resolve_group_roles(tx: &mut AuditedTx<'_>, trusted: &mut TrustedIssuer) -> Result<()> {
    if trusted.spec.group_roles.is_empty() {
        return Ok(());
    }
    // Deleting a role locks its issuer too, so it either is seen here or sees this mapping.
    tx.lock::<Issuer>(tx.audit_context.account, trusted.issuer_id).await?;
    let roles = record::all::<Role>(tx.db(), trusted.issuer_id).await?;
    trusted.spec.group_roles.resolve(&roles).map_err(|why| Error::invalid("group_roles", why))
}

/// Deletes the trusted issuer and its user links, and signs the linked users out.
pub async fn delete(admin: &IssuerAdmin, id: TrustedIssuerId) -> Result<()> {
    let mut tx = begin_privileged_write(admin).await?;
    let trusted = tx.edit::<TrustedIssuer>(admin.issuer(), id).await?;
    store::oauth::trusted_issuers::sign_out_linked(tx.db(), trusted.issuer_id, id, None).await?;
    tx.delete(&*trusted).await?;
    tx.commit().await
}

/// Begins a transaction. Whoever sets a trusted issuer's keys can impersonate the users and agents
/// that rely on it, so the caller must be able to manage both, and must have every permission that
/// any user has.
async fn begin_privileged_write(admin: &IssuerAdmin) -> Result<AuditedTx<'_>> {
    let mut tx = admin.begin_write(Area::TrustedIssuers).await?;
    admin.require(Area::Users, Access::Write)?;
    admin.require(Area::Agents, Access::Write)?;
    admin.require_permissions(
        &store::people::users::all_permissions(tx.db(), admin.issuer()).await?,
    )?;
    Ok(tx)
}

fn validate_and_seal_secret(
    app: &App,
    issuer: &Issuer,
    trusted: &mut TrustedIssuer,
    fields: &Fields,
) -> Result<()> {
    let spec = &trusted.spec;
    if *spec.issuer == format!("{}/{}", app.public_url, issuer.slug) {
        return Err(Error::invalid("issuer", "is this issuer itself"));
    }
    if spec.audience.is_none() && spec.client_id.is_none() {
        return Err(Error::invalid(
            "audience",
            "is required, unless there is a client_id for signing in",
        ));
    }
    if spec.create_users && spec.email_domains.is_empty() {
        return Err(Error::invalid("email_domains", "must not be empty if create_users is true"));
    }
    if spec.jwks.is_some() && spec.jwks_uri.is_some() {
        return Err(Error::invalid("jwks_uri", "cannot be given together with jwks"));
    }
    app.validate_outbound_url(issuer, "jwks_uri", spec.jwks_uri.as_ref())?;
    if spec.client_id.is_some() || (spec.jwks.is_none() && spec.jwks_uri.is_none()) {
        let url = HttpUrl::try_from(spec.issuer.to_string());
        let url = url.map_err(|why| Error::invalid("issuer", format!("{why}, for discovery")))?;
        app.validate_outbound_url(issuer, "issuer", Some(&url))?;
    }
    if fields.get("client_secret").is_some() {
        let seal =
            |secret: Note| app.keyring.seal(&trusted.id.to_string(), secret.trim().as_bytes());
        trusted.sealed_client_secret =
            fields.parse::<ClientSecret>()?.client_secret.map(seal).transpose()?;
    }
    Ok(())
}
