//! Revoked tokens and spent single-use values.

use uuid::Uuid;

use super::{Db, Result};
use crate::domain::Timestamp;
use crate::domain::id::IssuerId;
use crate::domain::verifier::SecretHash;

/// Whether it was not revoked yet.
pub async fn revoke(db: &mut Db, issuer: IssuerId, jti: Uuid, expiry: Timestamp) -> Result<bool> {
    let sql = "INSERT INTO revoked_tokens (issuer_id, jti, expires_at) VALUES ($1, $2, $3)
               ON CONFLICT DO NOTHING";
    Ok(sqlx::query(sql).bind(issuer).bind(jti).bind(expiry).execute(db).await?.rows_affected() == 1)
}

/// True for exactly one caller, on whichever node.
pub async fn spend(db: &mut Db, issuer: IssuerId, value: &[u8], expiry: Timestamp) -> Result<bool> {
    let sql = "INSERT INTO spent (issuer_id, hash, expires_at) VALUES ($1, $2, $3)
               ON CONFLICT DO NOTHING";
    let query = sqlx::query(sql).bind(issuer).bind(SecretHash::of(value)).bind(expiry);
    Ok(query.execute(db).await?.rows_affected() == 1)
}
