//! Keeps the groups and the address that a provider's tokens name for a user.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use crate::domain::EventKind;
use crate::domain::common::id::IssuerId;
use crate::domain::oauth::linking::asserted_email;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::people::provisioning::{ProviderToken, Provisioning};
use crate::domain::people::user::User;
use crate::domain::scim::group::ScimGroup;
use crate::service::runtime::directory::CachedIssuer;
use crate::service::{App, AuditContext, Audited, AuditedTx, Edit, Error, Result};
use crate::store::runtime::record;
use crate::store::{self, Db};

/// Every check of a user's token adds up the scopes of their roles.
const MAX_SCOPES: i64 = 10_000;

/// Stores the groups and address of a verified token, and returns the user as they then are. Only
/// groups that give a role get an event.
pub(in crate::service) async fn apply_claims(
    app: &App,
    tenant: &CachedIssuer,
    trusted: &TrustedIssuer,
    user: User,
    kind: ProviderToken,
    claims: &Map<String, Value>,
) -> Result<User> {
    // A global token revocation may name the person by an address that is newer than their username.
    let email = asserted_email(trusted, claims).ok().map(|email| email.address);
    let email = email.filter(|it| it.len() <= 256 && !it.eq_ignore_ascii_case(&user.spec.username));
    let apply = |provisioning: &mut Provisioning| {
        if !trusted.spec.group_roles.is_empty()
            || provisioning.claimed_groups.by(trusted.id).is_some()
        {
            provisioning.apply_groups_claim(trusted.id, kind, claims);
        }
        if let Some(address) = email {
            provisioning.claimed_email = Some(address.into());
        }
    };
    let mut changed = user.provisioning.clone();
    apply(&mut changed);
    if changed == user.provisioning {
        return Ok(user);
    }

    let mut tx = AuditedTx::begin(app, AuditContext::system(tenant.issuer.account_id)).await?;
    let mut user = Edit::new(tx.lock::<User>(user.issuer_id, user.id).await?);
    apply(&mut user.provisioning);
    let (before, after) = (mapped_groups(trusted, &user.before), mapped_groups(trusted, &user));
    let joined = after.difference(&before).map(|name| (EventKind::UserGroupJoined, name));
    let left = before.difference(&after).map(|name| (EventKind::UserGroupLeft, name));
    for (kind, name) in joined.chain(left) {
        let subject = user.subject().with_id("trusted_issuer_id", trusted.id);
        tx.record_event(kind, subject, json!({"name": name}));
    }
    if user.before.provisioning.managed_by_provider != user.provisioning.managed_by_provider {
        return tx.save_and_commit(user).await;
    }
    record::update(tx.db(), &*user).await?;
    tx.commit().await?;
    Ok(User::clone(&user))
}

fn mapped_groups<'a>(trusted: &'a TrustedIssuer, user: &User) -> BTreeSet<&'a str> {
    let claim = user.provisioning.claimed_groups.by(trusted.id);
    let groups = trusted.spec.group_roles.groups();
    groups.filter(|group| claim.is_some_and(|it| it.names.contains(*group))).collect()
}

/// The names of the user's groups, from SCIM and from tokens.
pub async fn names_for(
    db: &mut Db,
    tenant: &CachedIssuer,
    user: &User,
) -> Result<BTreeSet<String>> {
    let ids = &user.provisioning.scim_group_ids;
    let synced = record::find_many::<ScimGroup>(db, user.issuer_id, ids).await?;
    let claims =
        tenant.trusted_issuers.iter().filter_map(|it| user.provisioning.claimed_groups.by(it.id));
    let claimed = claims.flat_map(|claim| claim.names.iter().cloned());
    Ok(synced.iter().map(|group| group.name.to_string()).chain(claimed).collect())
}

pub(in crate::service) async fn check_scope_limit(db: &mut Db, issuer: IssuerId) -> Result<()> {
    if store::oauth::trusted_issuers::count_group_role_scopes(db, issuer).await? > MAX_SCOPES {
        return Err(Error::limit_reached("the roles in group_roles", MAX_SCOPES, "scopes in all"));
    }
    Ok(())
}
