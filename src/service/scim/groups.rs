//! Creating, changing and deleting SCIM groups. A group's members are locked and written before the
//! group itself, whose trigger locks the issuer.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{Result, ScimClient, ScimError};
use crate::crypto::random;
use crate::domain::EventKind;
use crate::domain::common::id::{ScimGroupId, UserId};
use crate::domain::common::time::Timestamps;
use crate::domain::scim::group::{MemberChanges, ScimGroup, not_a_user, read_names};
use crate::domain::scim::schema::GROUP;
use crate::domain::scim::values::read_resource;
use crate::domain::scim::{Document, member};
use crate::service::{Audited, AuditedTx, Edit, Error};
use crate::store::Listing;
use crate::store::runtime::record;
use crate::store::scim::groups;

const MAX_GROUPS: i64 = 20_000;
/// A user's groups are read with the user, on every check of a token that acts for them.
const MAX_GROUPS_PER_USER: i32 = 1000;
/// A change of more members than this gets one event, which counts them, instead of one for each.
const MAX_MEMBER_EVENTS: usize = 20_000;

pub async fn create(client: &ScimClient, body: &Document) -> Result<ScimGroup> {
    let (attributes, members) = read_group(client, body)?;
    let (name, external_id) = read_names(attributes)?;
    let (mut tx, issuer_id) = (client.begin().await?, client.admin.issuer());
    let group = ScimGroup {
        id: random::id(),
        issuer_id,
        name,
        external_id,
        timestamps: Timestamps::new(tx.now),
    };
    let (joined, _) = change_members(client, &mut tx, &group, &members).await?;
    tx.create(&group).await.map_err(ScimError::from_write)?;
    if Listing::<ScimGroup>::for_tenant(issuer_id).count_up_to(tx.db(), MAX_GROUPS + 1).await?
        > MAX_GROUPS
    {
        return Err(Error::limit_reached("an issuer", MAX_GROUPS, "SCIM groups").into());
    }
    record_members(&mut tx, EventKind::UserGroupJoined, &group, &joined);
    tx.commit().await?;
    Ok(group)
}

pub async fn replace(client: &ScimClient, id: ScimGroupId, body: &Document) -> Result<ScimGroup> {
    let (attributes, members) = read_group(client, body)?;
    let mut tx = client.begin().await?;
    let group = Edit::new(tx.lock(client.admin.issuer(), id).await?);
    save(client, tx, group, attributes, &members).await
}

pub async fn patch(client: &ScimClient, id: ScimGroupId, body: &Document) -> Result<ScimGroup> {
    let operations = client.read_patch(&GROUP, body)?;
    let mut tx = client.begin().await?;
    let group = Edit::new(tx.lock::<ScimGroup>(client.admin.issuer(), id).await?);
    let (mut document, mut members) = (group.to_document(), MemberChanges::default());
    for operation in &operations {
        match operation.path.names()[0] {
            "members" => members.apply(operation)?,
            _ => operation.apply(&mut document, &client.ignored)?,
        }
    }
    save(client, tx, group, read_resource(&GROUP, &document, &client.ignored)?, &members).await
}

pub async fn delete(client: &ScimClient, id: ScimGroupId) -> Result<()> {
    let mut tx = client.begin().await?;
    let group = tx.lock::<ScimGroup>(client.admin.issuer(), id).await?;
    let everybody = MemberChanges { removes_others: true, ..Default::default() };
    let (_, left) = change_members(client, &mut tx, &group, &everybody).await?;
    let now = tx.now;
    groups::remove_claims(tx.db(), group.issuer_id, &group.keys(), None, now).await?;
    record_members(&mut tx, EventKind::UserGroupLeft, &group, &left);
    tx.delete(&group).await?;
    Ok(tx.commit().await?)
}

/// Reads the members apart from the other attributes, because they may be far more.
fn read_group(client: &ScimClient, body: &Document) -> Result<(Document, MemberChanges)> {
    let mut members = MemberChanges::default();
    members.replace_with(member(body, "members").unwrap_or(&Value::Null))?;
    let others = body.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("members"));
    let others = others.map(|(name, value)| (name.clone(), value.clone())).collect();
    Ok((read_resource(&GROUP, &others, &client.ignored)?, members))
}

async fn save(
    client: &ScimClient,
    mut tx: AuditedTx<'_>,
    mut group: Edit<ScimGroup>,
    attributes: Document,
    members: &MemberChanges,
) -> Result<ScimGroup> {
    (group.name, group.external_id) = read_names(attributes)?;
    let (joined, left) = change_members(client, &mut tx, &group, members).await?;
    let (mut old_names, now) = (group.before.keys(), tx.now);
    old_names.retain(|name| !group.keys().contains(name));
    groups::remove_claims(tx.db(), group.issuer_id, &old_names, None, now).await?;
    let mut group = tx.save(group).await.map_err(ScimError::from_write)?;
    if !joined.is_empty() || !left.is_empty() {
        group.timestamps.touch(tx.now);
        record::update(tx.db(), &group).await?;
    }
    record_members(&mut tx, EventKind::UserGroupJoined, &group, &joined);
    record_members(&mut tx, EventKind::UserGroupLeft, &group, &left);
    tx.commit().await?;
    Ok(group)
}

/// Returns who joined and who left. Only their rows are written.
async fn change_members(
    client: &ScimClient,
    tx: &mut AuditedTx<'_>,
    group: &ScimGroup,
    changes: &MemberChanges,
) -> Result<(BTreeSet<UserId>, BTreeSet<UserId>)> {
    let candidates = groups::lock_candidates(tx.db(), group, changes).await?;
    let is_found = |id: &&UserId| candidates.binary_search_by_key(*id, |it| it.id).is_ok();
    let unknown = changes.added.iter().find(|id| !is_found(id));
    let (mut joined, mut left) = (BTreeSet::new(), BTreeSet::new());
    for user in candidates {
        match (user.is_member, changes.added.contains(&user.id)) {
            (false, true) if user.groups >= MAX_GROUPS_PER_USER => {
                return Err(Error::limit_reached(
                    &user.id.to_string(),
                    MAX_GROUPS_PER_USER,
                    "groups",
                )
                .into());
            }
            (false, true) => drop(joined.insert(user.id)),
            (true, false) => drop(left.insert(user.id)),
            (true, true) | (false, false) => {}
        }
    }
    match unknown {
        Some(id) if left.is_empty() => return Err(not_a_user(id).into()),
        // That somebody has been deleted must not keep another person in the group.
        Some(id) => client.ignored.add(&id.to_string()),
        None => {}
    }
    let (now, removed) = (tx.now, &left | &changes.removed);
    groups::add_members(tx.db(), group, &joined).await?;
    groups::remove_members(tx.db(), group, &left, now).await?;
    // What their tokens said is older news.
    groups::remove_claims(tx.db(), group.issuer_id, &group.keys(), Some(&removed), now).await?;
    Ok((joined, left))
}

fn record_members(
    tx: &mut AuditedTx<'_>,
    kind: EventKind,
    group: &ScimGroup,
    users: &BTreeSet<UserId>,
) {
    if users.len() > MAX_MEMBER_EVENTS {
        return tx.record_event(
            kind,
            group.subject(),
            json!({"name": group.name, "count": users.len()}),
        );
    }
    for &user in users {
        tx.record_event(kind, group.subject().user(user), json!({"name": group.name}));
    }
}
