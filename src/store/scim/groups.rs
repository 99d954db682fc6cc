//! SCIM groups. Their members are the users whose `scim_group_ids` list them.
//!
//! No statement about members is cached, because the best plan depends on the group's size.

use std::collections::BTreeSet;

use sqlx::AssertSqlSafe;

use crate::domain::Timestamp;
use crate::domain::common::id::{IssuerId, ScimGroupId, UserId};
use crate::domain::common::time::Timestamps;
use crate::domain::people::group_roles::MappedScimGroup;
use crate::domain::people::user::normalize_name;
use crate::domain::scim::group::{MemberChanges, ScimGroup};
use crate::store::runtime::record::{columns, read_all, record};
use crate::store::{Db, Result};

record!(ScimGroup, "group" in "scim_groups", issuer_id: IssuerId, ScimGroupId);
columns!(ScimGroup {
    id, issuer_id, name, external_id; timestamps: Timestamps
} => folded_name = |group: &ScimGroup| normalize_name(&group.name));
columns!(MappedScimGroup { id, name, external_id });

/// The members of the group `$2`. The middle condition is that of the index.
const MEMBERS: &str = "issuer_id = $1 AND scim_group_ids <> '{}' AND scim_group_ids @> ARRAY[$2]";

/// The groups whose name or external id is among `keys`, sorted by id.
pub async fn find_mapped(
    db: &mut Db,
    issuer: IssuerId,
    keys: &[&str],
) -> Result<Vec<MappedScimGroup>> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let folded: Vec<_> = keys.iter().map(|key| normalize_name(key)).collect();
    let sql = "SELECT id, name, external_id FROM scim_groups
               WHERE issuer_id = $1 AND (folded_name = ANY ($2) OR external_id = ANY ($3)) ORDER BY id";
    let query = sqlx::query(sql).persistent(false);
    read_all(&query.bind(issuer).bind(folded).bind(keys).fetch_all(db).await?)
}

/// The ids and usernames of up to `limit` members.
pub async fn members(
    db: &mut Db,
    group: &ScimGroup,
    limit: usize,
) -> Result<Vec<(UserId, String)>> {
    let sql = format!("SELECT id, username FROM users WHERE {MEMBERS} ORDER BY id LIMIT {limit}");
    let query = sqlx::query_as(AssertSqlSafe(sql)).persistent(false);
    Ok(query.bind(group.issuer_id).bind(group.id).fetch_all(db).await?)
}

/// A user whom a change names or removes.
#[derive(sqlx::FromRow)]
pub struct Candidate {
    pub id: UserId,
    pub is_member: bool,
    pub groups: i32,
}

/// Locks the users whom `changes` concern, in the order of their ids.
pub async fn lock_candidates(
    db: &mut Db,
    group: &ScimGroup,
    changes: &MemberChanges,
) -> Result<Vec<Candidate>> {
    let named: Vec<_> = changes.added.union(&changes.removed).collect();
    let others = if changes.removes_others { MEMBERS } else { "false" };
    let sql = format!(
        "SELECT id, $2 = ANY (scim_group_ids) AS is_member, cardinality(scim_group_ids) AS groups
         FROM users WHERE (issuer_id = $1 AND id = ANY ($3)) OR ({others}) ORDER BY id FOR NO KEY UPDATE"
    );
    let query = sqlx::query_as(AssertSqlSafe(sql)).persistent(false);
    Ok(query.bind(group.issuer_id).bind(group.id).bind(named).fetch_all(db).await?)
}

pub async fn add_members(db: &mut Db, group: &ScimGroup, users: &BTreeSet<UserId>) -> Result<()> {
    let sql = "UPDATE users SET scim_group_ids = scim_group_ids || $2, managed_by_provider = true
               WHERE issuer_id = $1 AND id = ANY ($3)";
    let query = sqlx::query(sql).persistent(false).bind(group.issuer_id).bind(group.id);
    query.bind(Vec::from_iter(users)).execute(db).await?;
    Ok(())
}

pub async fn remove_members(
    db: &mut Db,
    group: &ScimGroup,
    users: &BTreeSet<UserId>,
    now: Timestamp,
) -> Result<()> {
    let sql =
        "UPDATE users SET scim_group_ids = array_remove(scim_group_ids, $2), left_group_at = $4
               WHERE issuer_id = $1 AND id = ANY ($3)";
    let query = sqlx::query(sql).persistent(false).bind(group.issuer_id).bind(group.id);
    query.bind(Vec::from_iter(users)).bind(now).execute(db).await?;
    Ok(())
}

/// Removes `names` from the groups that tokens have named: for these users, or else for all.
pub async fn remove_claims(
    db: &mut Db,
    issuer: IssuerId,
    names: &[&str],
    users: Option<&BTreeSet<UserId>>,
    now: Timestamp,
) -> Result<()> {
    if names.is_empty() || users.is_some_and(BTreeSet::is_empty) {
        return Ok(());
    }
    let sql = "UPDATE users SET left_group_at = $4, claimed_groups = (
                   SELECT jsonb_agg(jsonb_set(claim, '{names}', (claim -> 'names') - $2))
                   FROM jsonb_array_elements(claimed_groups) AS claim)
               WHERE issuer_id = $1 AND id IN (
                   SELECT id FROM users
                   WHERE issuer_id = $1 AND ($3::uuid[] IS NULL OR id = ANY ($3)) AND claimed_groups <> '[]'
                     AND EXISTS (SELECT FROM jsonb_array_elements(claimed_groups) AS claim
                                 WHERE claim -> 'names' ?| $2)
                   ORDER BY id FOR NO KEY UPDATE)";
    let query = sqlx::query(sql).persistent(false).bind(issuer).bind(names);
    query.bind(users.map(Vec::from_iter)).bind(now).execute(db).await?;
    Ok(())
}
