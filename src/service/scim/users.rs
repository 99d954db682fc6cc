//! Creating, changing, deactivating and deleting users by SCIM.

use serde_json::json;

use super::{Result, ScimClient, ScimError};
use crate::domain::common::id::UserId;
use crate::domain::common::state::StateChange;
use crate::domain::common::text::Note;
use crate::domain::people::user::{User, UserSpec, UserStatus};
use crate::domain::scim::Document;
use crate::domain::scim::schema::USER;
use crate::domain::scim::user::{UserAttributes, forbidden_rename, protection, to_document};
use crate::domain::scim::values::read_resource;
use crate::service::people::users;
use crate::service::tenancy::apply;
use crate::service::{AuditedTx, Edit, Error};
use crate::store;

pub async fn create(client: &ScimClient, body: &Document) -> Result<User> {
    let attributes = UserAttributes::new(read_resource(&USER, body, &client.ignored)?)?;
    let mut tx = client.begin().await?;
    let mut user =
        users::build(&tx, client.admin.issuer(), UserSpec::named(attributes.username.clone()));
    if attributes.active == Some(false) {
        user.state.apply(suspension(), &tx.audit_context.actor.id, tx.now);
        user.provisioning.suspended_by_sync_at = Some(tx.now);
    }
    attributes.apply_to(&mut user)?;
    let user = users::store_new(&mut tx, user).await.map_err(ScimError::from_write)?;
    tx.commit().await?;
    Ok(user)
}

pub async fn replace(client: &ScimClient, id: UserId, body: &Document) -> Result<User> {
    let attributes = UserAttributes::new(read_resource(&USER, body, &client.ignored)?)?;
    let mut tx = client.begin().await?;
    let user = Edit::new(tx.lock(client.admin.issuer(), id).await?);
    save(client, tx, user, attributes).await
}

pub async fn patch(client: &ScimClient, id: UserId, body: &Document) -> Result<User> {
    let operations = client.read_patch(&USER, body)?;
    let mut tx = client.begin().await?;
    let user = Edit::new(tx.lock(client.admin.issuer(), id).await?);
    let mut document = to_document(&user);
    for operation in &operations {
        operation.apply(&mut document, &client.ignored)?;
    }
    let mut attributes = UserAttributes::new(read_resource(&USER, &document, &client.ignored)?)?;
    attributes.hide_active_if_missing();
    save(client, tx, user, attributes).await
}

pub async fn delete(client: &ScimClient, id: UserId) -> Result<()> {
    let check =
        |user: &User| protection(user).map_or(Ok(()), |why| Err(refusal("delete", user, why)));
    let (mut tx, user) = users::begin_deletion(&client.admin, id, check).await?;
    apply::remember_leaver(&mut tx, &user).await?;
    Ok(tx.commit().await?)
}

async fn save(
    client: &ScimClient,
    mut tx: AuditedTx<'_>,
    mut user: Edit<User>,
    attributes: UserAttributes,
) -> Result<User> {
    let wants_active = attributes.active.unwrap_or(user.is_active());
    attributes.apply_to(&mut user)?;
    let is_key_weaker = client.admin.require_permissions(&user.spec.permissions).is_err();
    match forbidden_rename(&user.before, &user, is_key_weaker) {
        None => {}
        // Entra renames a leaver as it deactivates them, and the deactivation must not fail.
        Some(_) if user.is_active() && !wants_active => ignore_rename(client, &mut user),
        Some(why) => {
            return Err(refusal("change the userName or externalId of", &user.before, why).into());
        }
    }
    match (user.is_active(), wants_active) {
        (true, false) => suspend(&mut tx, &mut user).await?,
        (false, true) => reactivate(client, &mut tx, &mut user).await?,
        (true, true) | (false, false) => {}
    }
    let user = tx.save(user).await.map_err(ScimError::from_write)?;
    tx.commit().await?;
    Ok(user)
}

fn ignore_rename(client: &ScimClient, user: &mut Edit<User>) {
    let User { spec, provisioning, .. } = user.before.clone();
    if user.spec.username != spec.username {
        (user.spec.username, user.spec.username_type) = (spec.username, spec.username_type);
        client.ignored.add("userName");
    }
    if user.provisioning.external_id != provisioning.external_id {
        user.provisioning.external_id = provisioning.external_id;
        client.ignored.add("externalId");
    }
}

async fn suspend(tx: &mut AuditedTx<'_>, user: &mut Edit<User>) -> Result<()> {
    if user.is_administrator()
        && !store::people::users::has_other_active_administrator(tx.db(), user).await?
    {
        return Err(refusal("suspend", user, "is the last active administrator").into());
    }
    user.provisioning.suspended_by_sync_at = Some(tx.now);
    Ok(users::apply_status(tx, user, suspension()).await?)
}

async fn reactivate(
    client: &ScimClient,
    tx: &mut AuditedTx<'_>,
    user: &mut Edit<User>,
) -> Result<()> {
    match protection(user) {
        None => Ok(users::apply_status(tx, user, StateChange::to(UserStatus::Active, None)).await?),
        Some(why) if json!(to_document(user)) == json!(to_document(&user.before)) => {
            Err(refusal("reactivate", user, why).into())
        }
        // Providers repeat `active: true` in every update, and the rest of it is still wanted.
        Some(_) => {
            client.ignored.add("active");
            Ok(())
        }
    }
}

fn suspension() -> StateChange<UserStatus> {
    StateChange::to(
        UserStatus::Suspended,
        Some(Note::trusted("Deactivated at the identity provider.")),
    )
}

fn refusal(action: &str, user: &User, why: &str) -> Error {
    Error::Forbidden(format!("a sync cannot {action} {}, who {why}", user.spec.username))
}
