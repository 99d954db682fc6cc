//! Expiring records, such as sessions and sign-in state, that are looked up by a secret. Only the
//! secret's hash is stored.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::types::Json;

use crate::domain::Timestamp;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::{AccountId, IssuerId, UserId};
use crate::store::{Db, Result};

/// A value that is stored as JSON in the `tickets` table until it expires.
pub trait ExpiringRecord: Serialize + DeserializeOwned + Send + Sync + Unpin + 'static {
    /// Stored with the record, so that a secret for one kind is never accepted for another.
    const KIND: &str;

    /// The user that the record belongs to, if any. Deleting that user also deletes the record.
    fn user(&self) -> Option<UserId>;
}

pub async fn insert<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    secret: &str,
    record: &T,
    expires_at: Timestamp,
) -> Result<()> {
    let sql = "INSERT INTO tickets (issuer_id, hash, kind, expires_at, user_id, contents)
               VALUES ($1, $2, $3, $4, $5, $6)";
    let query =
        sqlx::query(sql).bind(issuer).bind(SecretHash::of(secret)).bind(T::KIND).bind(expires_at);
    query.bind(record.user()).bind(Json(record)).execute(db).await?;
    Ok(())
}

/// Like [`insert`], for a key that may already be in use.
pub async fn replace<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    key: &str,
    record: &T,
    expires_at: Timestamp,
) -> Result<()> {
    take::<T>(db, issuer, key, Timestamp::EPOCH).await?;
    insert(db, issuer, key, record, expires_at).await
}

pub async fn read<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    secret: &str,
    now: Timestamp,
) -> Result<Option<T>> {
    let sql = "SELECT contents FROM tickets WHERE issuer_id = $1 AND hash = $2 AND kind = $3 AND expires_at > $4";
    fetch(sql, db, issuer, secret, now).await
}

/// Reads a record, and keeps it from being deleted until the transaction ends.
pub async fn lock<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    secret: &str,
    now: Timestamp,
) -> Result<Option<T>> {
    let sql = "SELECT contents FROM tickets
               WHERE issuer_id = $1 AND hash = $2 AND kind = $3 AND expires_at > $4 FOR SHARE";
    fetch(sql, db, issuer, secret, now).await
}

/// Reads and deletes a record atomically, so only one of several concurrent callers gets it.
pub async fn take<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    secret: &str,
    now: Timestamp,
) -> Result<Option<T>> {
    let sql =
        "DELETE FROM tickets WHERE issuer_id = $1 AND hash = $2 AND kind = $3 AND expires_at > $4
               RETURNING contents";
    fetch(sql, db, issuer, secret, now).await
}

async fn fetch<T: ExpiringRecord>(
    sql: &'static str,
    db: &mut Db,
    issuer: IssuerId,
    secret: &str,
    now: Timestamp,
) -> Result<Option<T>> {
    let query =
        sqlx::query_scalar(sql).bind(issuer).bind(SecretHash::of(secret)).bind(T::KIND).bind(now);
    Ok(query.fetch_optional(db).await?.map(|Json(record)| record))
}

/// Deletes a user's records of one kind, or of all kinds if `kind` is `None`.
pub async fn delete_for_user(
    db: &mut Db,
    issuer: IssuerId,
    user: UserId,
    kind: Option<&str>,
) -> Result<()> {
    let sql =
        "DELETE FROM tickets WHERE issuer_id = $1 AND user_id = $2 AND ($3 IS NULL OR kind = $3)";
    sqlx::query(sql).bind(issuer).bind(user).bind(kind).execute(db).await?;
    Ok(())
}

/// Deletes a user's records of one kind, except the one whose secret is `kept`.
pub async fn delete_others_for_user<T: ExpiringRecord>(
    db: &mut Db,
    issuer: IssuerId,
    user: UserId,
    kept: &str,
) -> Result<()> {
    let sql =
        "DELETE FROM tickets WHERE issuer_id = $1 AND user_id = $2 AND kind = $3 AND hash <> $4";
    sqlx::query(sql)
        .bind(issuer)
        .bind(user)
        .bind(T::KIND)
        .bind(SecretHash::of(kept))
        .execute(db)
        .await?;
    Ok(())
}

/// Stores the id of the user or API key that created a record, so that the record can be deleted
/// when its creator loses access.
pub async fn set_creator(db: &mut Db, issuer: IssuerId, secret: &str, creator: &str) -> Result<()> {
    let sql = "UPDATE tickets SET created_by = $3 WHERE issuer_id = $1 AND hash = $2";
    sqlx::query(sql).bind(issuer).bind(SecretHash::of(secret)).bind(creator).execute(db).await?;
    Ok(())
}

pub async fn delete_created_by(db: &mut Db, account: AccountId, creator: &str) -> Result<()> {
    let sql = "DELETE FROM tickets WHERE created_by = $2
               AND issuer_id IN (SELECT id FROM issuers WHERE account_id = $1)";
    sqlx::query(sql).bind(account).bind(creator).execute(db).await?;
    Ok(())
}
