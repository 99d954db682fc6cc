//! Links the subjects of trusted issuers to local users.

use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::crypto::random;
use crate::domain::common::id::{IssuerId, LinkId, TrustedIssuerId, UserId};
use crate::domain::common::text::{ExternalId, Name};
use crate::domain::common::time::Timestamps;
use crate::domain::oauth::linking::{
    NotLinked, asserted_email, may_link_by_email, profile_from, subject_of,
};
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::people::user::{User, UserSpec};
use crate::domain::tenancy::permission::Area;
use crate::service::people::users;
use crate::service::runtime::directory::CachedIssuer;
use crate::service::{App, AuditContext, AuditedTx, Error, IssuerAdmin, OrNotFound, Result};
use crate::store;
use crate::store::runtime::record;

const MAX_LINKS_PER_USER: usize = 200;

#[derive(Deserialize, ToSchema)]
pub struct NewLink {
    /// A trusted issuer's `iss`.
    issuer: Name,
    /// The user's `sub` at that issuer.
    subject: ExternalId,
}

pub async fn link(
    admin: &IssuerAdmin,
    user: UserId,
    NewLink { issuer, subject }: NewLink,
) -> Result<UserLink> {
    let mut tx = admin.begin_write(Area::Users).await?;
    let user = admin.edit_user(&mut tx, user).await?;
    let trusted = admin
        .tenant
        .trusted_issuer(&issuer)
        .ok_or_else(|| Error::invalid("issuer", "is not a trusted issuer"))?;
    let links =
        store::oauth::trusted_issuers::list_links_for_user(tx.db(), user.issuer_id, user.id)
            .await?;
    if links.len() >= MAX_LINKS_PER_USER {
        return Err(Error::limit_reached("a user", MAX_LINKS_PER_USER, "links"));
    }
    if subject.trim().is_empty() {
        return Err(Error::invalid("subject", "must not be blank"));
    }
    let link = insert_link(&mut tx, trusted, user.id, Name::trusted(&*subject), true).await?;
    tx.commit().await?;
    Ok(link)
}

/// Deletes the link and signs the user out, so that no session created through the link survives.
pub async fn unlink(admin: &IssuerAdmin, user: UserId, id: LinkId) -> Result<()> {
    let mut tx = admin.begin_write(Area::Users).await?;
    let mut linked = admin.edit_user(&mut tx, user).await?;
    let link = record::find::<UserLink>(tx.db(), admin.issuer(), id).await?;
    let link = link.filter(|link| link.user_id == user).or_not_found()?;
    sign_out_linked_user(&mut tx, &link).await?;
    linked.provisioning.claimed_groups.forget(link.trusted_issuer_id);
    record::update(tx.db(), &*linked).await?;
    tx.delete(&link).await?;
    tx.commit().await
}

pub(in crate::service) async fn sign_out_linked_user(
    tx: &mut AuditedTx<'_>,
    link: &UserLink,
) -> Result<()> {
    let UserLink { issuer_id, trusted_issuer_id, user_id, .. } = *link;
    Ok(store::oauth::trusted_issuers::sign_out_linked(
        tx.db(),
        issuer_id,
        trusted_issuer_id,
        Some(user_id),
    )
    .await?)
}

/// Finds the user that a trusted issuer's verified claims identify. A subject with no link is
/// linked by its email address if [`may_link_by_email`] allows it. If no user has that address and
/// `may_create`, a user is created.
pub async fn find_or_link_user(
    app: &App,
    tenant: &CachedIssuer,
    trusted: &TrustedIssuer,
    claims: &Map<String, Value>,
    may_create: bool,
) -> Result<Result<(User, LinkId), NotLinked>> {
    let Some(subject) = subject_of(claims) else { return Ok(Err(NotLinked::NoSubject)) };
    let (issuer, key) = (tenant.id(), (trusted.id, subject.clone()));
    if let Some((link, user)) = app.shared.linked_users.run(app, issuer, key, find_linked).await? {
        return Ok(link
            .is_valid_for(&user)
            .then_some((user, link.id))
            .ok_or(NotLinked::Administrator));
    }
    let email = match asserted_email(trusted, claims) {
        Ok(email) => email,
        Err(why) => return Ok(Err(why)),
    };
    let mut tx = AuditedTx::begin(app, AuditContext::system(tenant.issuer.account_id)).await?;
    if may_create {
        // Two first sign-ins of one person would otherwise both try to create them.
        tx.lock::<TrustedIssuer>(issuer, trusted.id).await?;
    }
    let user = match &store::people::users::find_by_email(tx.db(), issuer, email.address).await?[..]
    {
        [user] => tx.lock::<User>(issuer, user.id).await?,
        [] if may_create => {
            // Somebody who has been deactivated must not come back as a second user.
            let others =
                store::people::users::find_ids_by_any_email(tx.db(), issuer, email.address);
            if !others.await?.is_empty() {
                return Ok(Err(NotLinked::SecondaryEmail));
            }
            create_user(&mut tx, issuer, email.address, claims).await?
        }
        [] => return Ok(Err(NotLinked::NoUser)),
        _ => return Ok(Err(NotLinked::SharedEmail)),
    };
    let links =
        store::oauth::trusted_issuers::list_links_for_user(tx.db(), issuer, user.id).await?;
    // A concurrent request may have created the link meanwhile.
    let is_this_link =
        |link: &&UserLink| (link.trusted_issuer_id, &link.subject) == (trusted.id, &subject);
    if let Some(link) = links.iter().find(is_this_link).filter(|link| link.is_valid_for(&user)) {
        return Ok(Ok((user, link.id)));
    }
    let has_passkey =
        !store::people::passkeys::list_for_user(tx.db(), issuer, user.id).await?.is_empty();
    if let Err(why) = may_link_by_email(trusted, &email, &user, &links, has_passkey) {
        return Ok(Err(why));
    }
    let link = insert_link(&mut tx, trusted, user.id, subject, false).await?;
    tx.commit().await?;
    Ok(Ok((user, link.id)))
}

async fn find_linked(
    app: App,
    issuer: IssuerId,
    subjects: Vec<(TrustedIssuerId, Name)>,
) -> Result<Vec<Option<(UserLink, User)>>> {
    Ok(store::oauth::trusted_issuers::find_linked_users(&mut *app.db().await?, issuer, &subjects)
        .await?)
}

async fn create_user(
    tx: &mut AuditedTx<'_>,
    issuer: IssuerId,
    address: &str,
    claims: &Map<String, Value>,
) -> Result<User> {
    let username =
        Name::try_from(address.to_owned()).map_err(|why| Error::invalid("email", why))?;
    let spec = UserSpec { profile: profile_from(claims), ..UserSpec::named(username) };
    let mut user = users::build(tx, issuer, spec.validated()?);
    user.provisioning.managed_by_provider = true;
    users::store_new(tx, user).await
}

async fn insert_link(
    tx: &mut AuditedTx<'_>,
    trusted: &TrustedIssuer,
    user_id: UserId,
    subject: Name,
    explicit: bool,
) -> Result<UserLink> {
    let (issuer_id, trusted_issuer_id, timestamps) =
        (trusted.issuer_id, trusted.id, Timestamps::new(tx.now));
    let link = UserLink {
        id: random::id(),
        issuer_id,
        user_id,
        trusted_issuer_id,
        subject,
        explicit,
        timestamps,
    };
    tx.create(&link).await?;
    Ok(link)
}
