//! Creating, changing and deleting users.

use super::sign_in::{SignedInUser, enrolment};
use super::{emoji, members};
use crate::crypto::random;
use crate::domain::common::emoji::EmojiId;
use crate::domain::common::id::{IssuerId, UserId};
use crate::domain::common::state::{State, StateChange};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::Agent;
use crate::domain::people::organization::MemberId;
use crate::domain::people::provisioning::Provisioning;
use crate::domain::people::user::{User, UserSpec, UserStatus};
use crate::domain::tenancy::permission::Area;
use crate::domain::{EventKind, Fields};
use crate::service::agent_auth::hosts;
use crate::service::audit::audited::Audited;
use crate::service::oauth::user_links;
use crate::service::{Admin, AuditedTx, Edit, IssuerAdmin, Result};
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::listing::BATCH_SIZE;
use crate::store::{self, PageRequest};

pub async fn create(admin: &IssuerAdmin, fields: &Fields) -> Result<User> {
    let mut tx = admin.begin_write(Area::Users).await?;
    let spec = fields.resolve_alias("email", "username").parse::<UserSpec>()?.validated()?;
    admin.require_permissions(&spec.permissions)?;
    let user = insert(&mut tx, admin.issuer(), spec, fields.parse()?).await?;
    tx.commit().await?;
    Ok(user)
}

pub(in crate::service) async fn insert(
    tx: &mut AuditedTx<'_>,
    issuer_id: IssuerId,
    spec: UserSpec,
    status: StateChange<UserStatus>,
) -> Result<User> {
    let mut user = build(tx, issuer_id, spec);
    user.state.apply(status, &tx.audit_context.actor.id, tx.now);
    store_new(tx, user).await
}

/// Builds a new active user without storing them.
pub(in crate::service) fn build(tx: &AuditedTx<'_>, issuer_id: IssuerId, spec: UserSpec) -> User {
    User {
        id: random::id(),
        issuer_id,
        spec,
        state: State::new(UserStatus::Active, tx.now),
        provisioning: Provisioning::default(),
        tokens_revoked_at: None,
        timestamps: Timestamps::new(tx.now),
    }
}

pub(in crate::service) async fn store_new(tx: &mut AuditedTx<'_>, mut user: User) -> Result<User> {
    emoji::assign(tx.db(), user.issuer_id, None, &mut user.spec.emoji_id).await?;
    tx.create(&user).await?;
    Ok(user)
}

pub async fn update(admin: &IssuerAdmin, id: UserId, fields: &Fields) -> Result<User> {
    let mut tx = admin.begin_write_without_reauth(Area::Users).await?;
    let mut user = admin.edit_user(&mut tx, id).await?;
    let spec = fields.resolve_alias("email", "username").merge_patch(&user.spec)?.validated()?;
    apply_change(admin, &mut tx, &mut user, spec, fields.parse()?).await?;
    tx.save_and_commit(user).await
}

pub async fn reactivate(admin: &IssuerAdmin, id: UserId) -> Result<User> {
    update(admin, id, &Fields::default().with("status", UserStatus::Active.to_string().into()))
        .await
}

/// Gives the user a new spec and status, and ends the access that the change takes away.
pub(in crate::service) async fn apply_change(
    admin: &Admin,
    tx: &mut AuditedTx<'_>,
    user: &mut Edit<User>,
    mut spec: UserSpec,
    status: StateChange<UserStatus>,
) -> Result<()> {
    let id = user.id;
    admin.require_permissions(&spec.permissions)?;
    emoji::assign(tx.db(), user.issuer_id, user.spec.emoji_id.as_ref(), &mut spec.emoji_id).await?;
    if (&spec.permissions, &spec.scopes, &spec.username)
        != (&user.spec.permissions, &user.spec.scopes, &user.spec.username)
    {
        admin.require_recent_sign_in()?;
    }
    // Withdraw enrolment links: whoever created one must not gain the user's new permissions.
    if spec.permissions != user.spec.permissions {
        enrolment::revoke_links(tx.db(), user.issuer_id, id).await?;
    }
    user.spec = spec;
    // A session created through an automatic link by email must not become an administrator's.
    if user.is_administrator() && !user.before.is_administrator() {
        let links =
            store::oauth::trusted_issuers::list_links_for_user(tx.db(), user.issuer_id, id).await?;
        for link in links.iter().filter(|link| !link.is_valid_for(user)) {
            user_links::sign_out_linked_user(tx, link).await?;
        }
    }
    if !user.spec.permissions.rights().covers(user.before.spec.permissions.rights()) {
        enrolment::revoke_all_created_by(tx, id).await?;
    }
    if status.status == Some(UserStatus::Active) && !user.is_active() {
        admin.require_recent_sign_in()?;
    }
    // Even repeating a sync's suspension makes it the administrator's, which no sync lifts.
    user.provisioning.suspended_by_sync_at.take_if(|_| status.status.is_some());
    apply_status(tx, user, status).await
}

/// Gives the user a new status, and ends their sessions if it stops them or lifts a stop.
pub(in crate::service) async fn apply_status(
    tx: &mut AuditedTx<'_>,
    user: &mut Edit<User>,
    status: StateChange<UserStatus>,
) -> Result<()> {
    let id = user.id;
    user.state.apply(status, &tx.audit_context.actor.id, tx.now);
    if !user.is_active() {
        enrolment::revoke_all_created_by(tx, id).await?;
    }
    if user.is_active() != user.before.is_active() {
        let kind = if user.is_active() { EventKind::UserUnblocked } else { EventKind::UserBlocked };
        tx.record_event(kind, user.subject(), &user.state);
        store::runtime::expiring_records::delete_for_user(tx.db(), user.issuer_id, id, None)
            .await?;
    }
    Ok(())
}

/// Deletes the user, revokes their hosts, and leaves their agents without an owner.
pub async fn delete(admin: &IssuerAdmin, id: UserId) -> Result<()> {
    let check = |user: &User| admin.require_permissions(&user.spec.permissions);
    let (tx, _) = begin_deletion(admin, id, check).await?;
    tx.commit().await
}

/// Like [`delete`], but leaves the last transaction for the caller to commit. `check` decides whether
/// they may delete the user, who is locked meanwhile.
pub(in crate::service) async fn begin_deletion(
    admin: &IssuerAdmin,
    id: UserId,
    check: impl Fn(&User) -> Result<()>,
) -> Result<(AuditedTx<'_>, User)> {
    let stops_with_owner = admin.tenant.settings().stop_agents_with_owner;
    let issuer = admin.issuer();
    let (mut tx, user) = loop {
        let mut tx = admin.begin_write_without_reauth(Area::Users).await?;
        let user = tx.edit::<User>(issuer, id).await?;
        check(&user)?;
        hosts::revoke_linked_to(&mut tx, issuer, id).await?;
        if !orphan_agent_batch(&mut tx, &user, stops_with_owner).await? {
            break (tx, user);
        }
        tx.commit().await?;
    };
    members::remove_from_all_organizations(&mut tx, issuer, MemberId::User(id)).await?;
    store::people::emoji_ids::release(tx.db(), issuer, user.spec.emoji_id.as_ref()).await?;
    store::fleet::activity::delete_usage(tx.db(), issuer, id.0).await?;
    enrolment::revoke_all_created_by(&mut tx, id).await?;
    tx.delete(&*user).await?;
    Ok((tx, user.before))
}

/// Clears the owner of one page of the user's agents, to bound the transaction. Returns true if the
/// user owns more.
async fn orphan_agent_batch(
    tx: &mut AuditedTx<'_>,
    owner: &User,
    stops_with_owner: bool,
) -> Result<bool> {
    let filter = AgentFilter { owner_id: Some(owner.id), ..Default::default() };
    let owned = store::fleet::agents::list(owner.issuer_id, &filter, tx.now);
    let page = owned.page(tx.db(), PageRequest::first(BATCH_SIZE)).await?;
    for agent in page.items.iter().rev() {
        let mut agent = Edit::new(tx.lock::<Agent>(owner.issuer_id, agent.id).await?);
        if agent.spec.owner_id == Some(owner.id) {
            agent.lose_owner(stops_with_owner, &tx.audit_context.actor.id, tx.now);
        }
        tx.save(agent).await?;
    }
    Ok(page.next_cursor.is_some())
}

/// Lets a user choose their own emoji id. `None` generates a new one.
pub async fn set_own_emoji_id(person: &SignedInUser, mut chosen: Option<EmojiId>) -> Result<User> {
    let mut tx = person.begin_tx().await?;
    let mut user = Edit::new(tx.lock::<User>(person.tenant.id(), person.user.id).await?);
    emoji::assign(tx.db(), user.issuer_id, user.spec.emoji_id.as_ref(), &mut chosen).await?;
    user.spec.emoji_id = chosen;
    tx.save_and_commit(user).await
}
