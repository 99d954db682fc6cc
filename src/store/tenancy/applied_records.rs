//! Which file of `deputy apply` declares each record.

use uuid::Uuid;

use crate::domain::common::id::{AccountId, IssuerId};
use crate::domain::people::user::{User, normalize_name};
use crate::store::runtime::record::{array_of, columns, read_all};
use crate::store::{Db, Result};

pub struct AppliedRecord {
    pub record: String,
    pub issuer_id: Option<IssuerId>,
    pub header: String,
    pub file_id: Uuid,
}

columns!(AppliedRecord { record, issuer_id, header, file_id });

pub async fn list(db: &mut Db, account: AccountId, file_name: &str) -> Result<Vec<AppliedRecord>> {
    let sql = "SELECT record, issuer_id, header, file_id FROM applied_records
               WHERE account_id = $1 AND file_name = $2 ORDER BY header";
    read_all(&sqlx::query(sql).bind(account).bind(file_name).fetch_all(db).await?)
}

/// Whether any file has declared the record.
pub async fn exists(db: &mut Db, account: AccountId, record: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM applied_records WHERE account_id = $1 AND record = $2)";
    Ok(sqlx::query_scalar(sql).bind(account).bind(record).fetch_one(db).await?)
}

/// Gives the records to this file, taking them from any other. Unchanged rows are not written.
pub async fn assign(
    db: &mut Db,
    account: AccountId,
    file_name: &str,
    records: &[AppliedRecord],
) -> Result<()> {
    let sql = "INSERT INTO applied_records AS old
                   (account_id, file_name, record, issuer_id, header, file_id)
               SELECT $1, $2, * FROM unnest($3::text[], $4::uuid[], $5::text[], $6::uuid[])
               ON CONFLICT (account_id, record) DO UPDATE
               SET header = excluded.header, file_name = $2, file_id = excluded.file_id
               WHERE (old.header, old.file_name, old.file_id)
                     <> (excluded.header, $2, excluded.file_id)";
    sqlx::query(sql)
        .bind(account)
        .bind(file_name)
        .bind(array_of(records, |it| &*it.record))
        .bind(array_of(records, |it| it.issuer_id))
        .bind(array_of(records, |it| &*it.header))
        .bind(array_of(records, |it| it.file_id))
        .execute(db)
        .await?;
    Ok(())
}

pub async fn mark_leaver(db: &mut Db, user: &User, record: &str) -> Result<()> {
    let sql = "UPDATE applied_records SET leaver = $3 WHERE issuer_id = $1 AND record = $2";
    let query = sqlx::query(sql).bind(user.issuer_id).bind(record);
    query.bind(normalize_name(&user.spec.username)).execute(db).await?;
    Ok(())
}

pub async fn is_leaver(db: &mut Db, issuer: IssuerId, username: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM applied_records WHERE issuer_id = $1 AND leaver = $2)";
    Ok(sqlx::query_scalar(sql).bind(issuer).bind(normalize_name(username)).fetch_one(db).await?)
}

pub async fn delete(db: &mut Db, account: AccountId, records: &[String]) -> Result<()> {
    let sql = "DELETE FROM applied_records WHERE account_id = $1 AND record = ANY ($2)";
    sqlx::query(sql).bind(account).bind(records).execute(db).await?;
    Ok(())
}
