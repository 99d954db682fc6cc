//! When each issuer's provider last made a SCIM request.

use crate::domain::Timestamp;
use crate::domain::common::id::IssuerId;
use crate::store::{Db, Result};

/// Writes at most once a second, so that the requests of one sync do not queue for the row.
pub async fn record(db: &mut Db, issuer: IssuerId, key_name: &str, now: Timestamp) -> Result<()> {
    let sql = "INSERT INTO scim_syncs (issuer_id, at, key_name) SELECT $1, $2, $3
               WHERE NOT EXISTS (SELECT FROM scim_syncs WHERE issuer_id = $1 AND at > $2 - interval '1 second')
               ON CONFLICT (issuer_id) DO UPDATE SET at = $2, key_name = $3";
    sqlx::query(sql).bind(issuer).bind(now).bind(key_name).execute(db).await?;
    Ok(())
}

/// The time of the last request, and the name of its API key.
pub async fn last(db: &mut Db, issuer: IssuerId) -> Result<Option<(Timestamp, String)>> {
    let sql = "SELECT at, key_name FROM scim_syncs WHERE issuer_id = $1";
    Ok(sqlx::query_as(sql).bind(issuer).fetch_optional(db).await?)
}
