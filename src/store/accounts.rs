//! Accounts, and the single rows of the installation: its sealed root key and its last start.

use super::{Db, Result};
use crate::domain::Timestamp;
use crate::domain::id::AccountId;

pub async fn insert(db: &mut Db, id: AccountId, name: &str, now: Timestamp) -> Result<()> {
    let insert = sqlx::query("INSERT INTO accounts (id, name, created_at) VALUES ($1, $2, $3)");
    insert.bind(id).bind(name).bind(now).execute(db).await?;
    Ok(())
}

/// Serialises changes that count an account's records against a limit.
pub async fn lock(db: &mut Db, id: AccountId) -> Result<()> {
    sqlx::query("SELECT FROM accounts WHERE id = $1 FOR NO KEY UPDATE")
        .bind(id)
        .execute(db)
        .await?;
    Ok(())
}

pub async fn first(db: &mut Db) -> Result<Option<AccountId>> {
    Ok(sqlx::query_scalar("SELECT id FROM accounts ORDER BY id LIMIT 1").fetch_optional(db).await?)
}

pub async fn sealed_root_key(db: &mut Db) -> Result<Option<Vec<u8>>> {
    Ok(sqlx::query_scalar("SELECT sealed_root_key FROM keyring").fetch_optional(db).await?)
}

/// Stores `candidate` unless another node was first.
pub async fn offer_root_key(db: &mut Db, candidate: &[u8]) -> Result<()> {
    let insert = "INSERT INTO keyring (sealed_root_key) VALUES ($1) ON CONFLICT DO NOTHING";
    sqlx::query(insert).bind(candidate).execute(db).await?;
    Ok(())
}

/// Lets one node at a time find out whether the database is empty.
pub async fn lock_installation(db: &mut Db) -> Result<()> {
    sqlx::query("SELECT FROM keyring FOR UPDATE").execute(db).await?;
    Ok(())
}

pub async fn last_public_url(db: &mut Db) -> Result<Option<String>> {
    Ok(sqlx::query_scalar("SELECT public_url FROM last_start").fetch_optional(db).await?)
}

pub async fn note_start(db: &mut Db, public_url: &str) -> Result<()> {
    let upsert = "INSERT INTO last_start (public_url) VALUES ($1)
                  ON CONFLICT (only_row) DO UPDATE SET public_url = $1";
    sqlx::query(upsert).bind(public_url).execute(db).await?;
    Ok(())
}
