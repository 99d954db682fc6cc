//! Users.

use std::collections::HashMap;

use serde::Deserialize;
use sqlx::Row;
use sqlx::postgres::PgRow;
use utoipa::IntoParams;

use crate::domain::common::id::{IssuerId, UserId};
use crate::domain::common::state::State;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::trust::UserHistory;
use crate::domain::people::provisioning::Provisioning;
use crate::domain::people::user::{User, UserSpec, UserStatus, normalize_name};
use crate::domain::tenancy::permission::Permissions;
use crate::store::runtime::listing::contains_pattern;
use crate::store::runtime::record::{
    columns, read_all, read_optional, record, select, select_by_id,
};
use crate::store::{Db, Listing, Result};

record!(User, "user" in "users", issuer_id: IssuerId, UserId);
columns!(User {
    id, issuer_id, tokens_revoked_at;
    spec: UserSpec, state: State<UserStatus>, provisioning: Provisioning, timestamps: Timestamps
});
columns!(Provisioning {
    managed_by_provider, external_id, scim_attributes, suspended_by_sync_at, scim_group_ids,
    left_group_at, claimed_groups, claimed_email
} => folded_email = |it: &Provisioning| it.email().and_then(fold_email),
     known_emails = |it: &Provisioning| Vec::from_iter(it.known_emails().into_iter().filter_map(fold_email)));
columns!(UserSpec {
    username_type, username, profile, scopes, permissions, emoji_id, custom_fields, metadata
} => folded_username = |spec: &UserSpec| normalize_name(&spec.username));

/// Folding case outside ASCII can turn one person's address into another's.
fn fold_email(address: String) -> Option<String> {
    (address.len() <= 256).then(|| address.to_ascii_lowercase())
}

/// The SQL equivalent of [`User::display_name`].
pub(in crate::store) const DISPLAY_NAME: &str = "coalesce(nullif(profile ->> 'display_name', ''),
    nullif(concat_ws(' ', profile ->> 'first_name', profile ->> 'last_name'), ''), username)";

#[derive(Debug, Default, Deserialize, IntoParams)]
pub struct UserFilter {
    /// Part of the username.
    pub q: Option<String>,
    /// The whole username, in any letter case.
    #[serde(alias = "email")]
    pub username: Option<String>,
    #[param(inline)]
    pub status: Option<UserStatus>,
}

pub fn list(issuer: IssuerId, filter: &UserFilter) -> Listing<User> {
    Listing::for_tenant(issuer)
        .and("status = ?", filter.status)
        .and("folded_username = ?", filter.username.as_deref().map(normalize_name))
        .and(
            "folded_username LIKE ?",
            contains_pattern(filter.q.as_deref().map(normalize_name).as_deref()),
        )
}

/// Narrows a list to the users whose username or name contains `text`, or whose id it is.
pub fn search(listing: Listing<User>, text: Option<&str>) -> Listing<User> {
    let id = text.and_then(UserId::parse);
    let pattern = contains_pattern(text.filter(|_| id.is_none()));
    listing.and("id = ?", id).and(&format!("username ILIKE ? OR {DISPLAY_NAME} ILIKE ?"), pattern)
}

pub async fn find_by_username(
    db: &mut Db,
    issuer: IssuerId,
    username: &str,
) -> Result<Option<User>> {
    let query = sqlx::query(select::<User>("AND folded_username = $2"));
    read_optional(query.bind(issuer).bind(normalize_name(username)).fetch_optional(db).await?)
}

/// The user whose username is this address, or else up to two whose SCIM email it is.
pub async fn find_by_email(db: &mut Db, issuer: IssuerId, address: &str) -> Result<Vec<User>> {
    if let Some(user) = find_by_username(db, issuer, address).await? {
        return Ok(vec![user]);
    }
    let query = sqlx::query(select::<User>("AND folded_email = $2 LIMIT 2"));
    read_all(&query.bind(issuer).bind(address.to_ascii_lowercase()).fetch_all(db).await?)
}

/// Up to 100 users whose username is this address, or for whom a provider has given it.
pub async fn find_ids_by_any_email(
    db: &mut Db,
    issuer: IssuerId,
    address: &str,
) -> Result<Vec<UserId>> {
    let sql = "SELECT id FROM users WHERE issuer_id = $1 AND folded_username = $2 UNION
               SELECT id FROM users
               WHERE issuer_id = $1 AND known_emails <> '{}' AND known_emails @> ARRAY[$3]
               ORDER BY id LIMIT 100";
    let query = sqlx::query_scalar(sql).bind(issuer).bind(normalize_name(address));
    Ok(query.bind(address.to_ascii_lowercase()).fetch_all(db).await?)
}

/// Whether another administrator is active. Callers take turns until their transactions end, so two
/// cannot each count on the administrator whom the other suspends.
pub async fn has_other_active_administrator(db: &mut Db, user: &User) -> Result<bool> {
    sqlx::query("SELECT pg_advisory_xact_lock(hashtextextended('administrators of ' || $1, 0))")
        .bind(user.issuer_id)
        .execute(&mut *db)
        .await?;
    let sql = "SELECT EXISTS (SELECT FROM users WHERE issuer_id = $1 AND id <> $2
                              AND permissions <> '{}' AND status = 'active')";
    Ok(sqlx::query_scalar(sql).bind(user.issuer_id).bind(user.id).fetch_one(db).await?)
}

pub async fn find_ids_by_display_name(
    db: &mut Db,
    issuer: IssuerId,
    name: &str,
    limit: i64,
) -> Result<Vec<UserId>> {
    let sql = format!(
        "SELECT id FROM users WHERE issuer_id = $1 AND lower({DISPLAY_NAME}) = lower($2) LIMIT $3"
    );
    let query = sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).bind(issuer).bind(name);
    Ok(query.bind(limit).fetch_all(db).await?)
}

/// Returns the inputs to a user's trust score, or `None` if the user is not active.
pub async fn history(db: &mut Db, issuer: IssuerId, id: UserId) -> Result<Option<UserHistory>> {
    let sql = format!("SELECT ({}) AS user_history", select_history("$2"));
    let query = sqlx::query(sqlx::AssertSqlSafe(sql)).bind(issuer).bind(id);
    Ok(read_history(&query.fetch_one(db).await?)?)
}

/// A subquery for [`read_history`], about the user whose id is the SQL expression `id`.
pub(in crate::store) fn select_history(id: &str) -> String {
    let columns = "(created_at,
        (SELECT (usage_count, last_used_at) FROM usage WHERE issuer_id = users.issuer_id AND id = users.id),
        (SELECT count(DISTINCT application_id) FROM authorizations
         WHERE issuer_id = users.issuer_id AND user_id = users.id),
        (SELECT count(*) FROM passkeys WHERE issuer_id = users.issuer_id AND user_id = users.id))";
    select_by_id::<User>(columns, "status = 'active'", id)
}

/// Reads the column `user_history`.
pub(in crate::store) fn read_history(row: &PgRow) -> sqlx::Result<Option<UserHistory>> {
    let history: Option<(_, Option<(i64, _)>, _, _)> = row.try_get("user_history")?;
    Ok(history.map(|(created_at, usage, applications, passkeys)| {
        let (sign_ins, last_sign_in_at) = usage.unzip();
        UserHistory {
            created_at,
            sign_ins: sign_ins.unwrap_or(0),
            applications,
            passkeys,
            last_sign_in_at,
        }
    }))
}

/// Every permission that any of the issuer's users has.
pub async fn all_permissions(db: &mut Db, issuer: IssuerId) -> Result<Permissions> {
    let sql = "SELECT ARRAY(SELECT DISTINCT unnest(permissions) FROM users
                            WHERE issuer_id = $1 AND permissions <> '{}')";
    Ok(sqlx::query_scalar(sql).bind(issuer).fetch_one(db).await?)
}

pub async fn usernames(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[UserId],
) -> Result<HashMap<UserId, String>> {
    let sql = "SELECT id, username FROM users WHERE issuer_id = $1 AND id = ANY ($2)";
    Ok(sqlx::query_as(sql).bind(issuer).bind(ids).fetch_all(db).await?.into_iter().collect())
}
