//! Generic reads and writes of whole records. Every statement is scoped to the record's tenant.

use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArguments, PgHasArrayType, PgRow};
use sqlx::{Arguments, AssertSqlSafe, Decode, Encode, Postgres, Type};

use crate::domain::common::state::State;
use crate::domain::common::time::Timestamps;
use crate::store::{Db, Result};

/// A value that can be a statement's parameter.
pub trait Bind: for<'q> Encode<'q, Postgres> + Type<Postgres> + Send + Sync {}
impl<T: for<'q> Encode<'q, Postgres> + Type<Postgres> + Send + Sync> Bind for T {}

/// A struct whose fields are columns of the same names. See [`columns!`].
pub trait Columns: Sized {
    fn names(names: &mut Vec<&'static str>);
    fn read(row: &PgRow) -> sqlx::Result<Self>;
    fn write(&self, values: &mut PgArguments) -> std::result::Result<(), BoxDynError>;

    fn column_list() -> String {
        let mut names = Vec::new();
        Self::names(&mut names);
        names.join(", ")
    }
}

/// Implements [`Columns`]. Fields after `;` are structs with columns of their own, and those
/// after `=>` are columns that are computed on every write and never read.
macro_rules! columns {
    (
        $name:ty { $($field:ident),* $(,)? $(; $($part:ident: $kind:ty),+ $(,)?)? }
        $(=> $($derived:ident = $compute:expr),+)?
    ) => {
        impl $crate::store::runtime::record::Columns for $name {
            fn names(names: &mut Vec<&'static str>) {
                $(names.push(stringify!($field));)*
                $($(<$kind>::names(names);)+)?
                $($(names.push(stringify!($derived));)+)?
            }

            fn read(row: &sqlx::postgres::PgRow) -> sqlx::Result<Self> {
                Ok(Self {
                    $($field: sqlx::Row::try_get(row, stringify!($field))?,)*
                    $($($part: <$kind>::read(row)?,)+)?
                })
            }

            fn write(
                &self,
                values: &mut sqlx::postgres::PgArguments,
            ) -> std::result::Result<(), sqlx::error::BoxDynError> {
                $(sqlx::Arguments::add(values, &self.$field)?;)*
                $($(self.$part.write(values)?;)+)?
                $($(sqlx::Arguments::add(values, ($compute)(self))?;)+)?
                Ok(())
            }
        }
    };
}
pub(in crate::store) use columns;

columns!(Timestamps { created_at, updated_at });

impl<S: Bind + for<'r> sqlx::Decode<'r, Postgres>> Columns for State<S> {
    fn names(names: &mut Vec<&'static str>) {
        names.extend(["status", "status_at", "status_reason", "status_by"]);
    }

    fn read(row: &PgRow) -> sqlx::Result<Self> {
        use sqlx::Row;
        Ok(Self {
            status: row.try_get("status")?,
            status_at: row.try_get("status_at")?,
            status_reason: row.try_get("status_reason")?,
            status_by: row.try_get("status_by")?,
        })
    }

    fn write(&self, values: &mut PgArguments) -> std::result::Result<(), BoxDynError> {
        values.add(&self.status)?;
        values.add(self.status_at)?;
        values.add(&self.status_reason)?;
        values.add(&self.status_by)
    }
}

/// A row that belongs to one issuer or one account. See [`record!`].
pub trait Record: Columns + Send + Sync + Unpin {
    type Tenant: Bind + Copy;
    type Id: Bind
        + for<'r> Decode<'r, Postgres>
        + PgHasArrayType
        + Copy
        + Unpin
        + Serialize
        + DeserializeOwned;
    const TABLE: &str;
    const TENANT: &str;
    /// The record's name in error messages.
    const NOUN: &str;
    /// An SQL condition that excludes soft-deleted rows.
    const NOT_DELETED: &str = "true";
    /// SQL for the size in bytes of the related rows that a list loads with the row `it`.
    const RELATED_ROWS_SIZE: &str = "0";

    fn key(&self) -> (Self::Tenant, Self::Id);
}

/// Implements [`Record`], given the type, its noun, table, tenant column and id type, and
/// optionally the soft-delete condition and the size of related rows.
macro_rules! record {
    ($name:ty, $noun:literal in $table:literal, $tenant:ident: $tenant_type:ty, $id:ty $(, $live:literal $(, $shown_with:expr)?)?) => {
        impl $crate::store::Record for $name {
            type Tenant = $tenant_type;
            type Id = $id;
            const TABLE: &str = $table;
            const TENANT: &str = stringify!($tenant);
            const NOUN: &str = $noun;
            $(const NOT_DELETED: &str = $live; $(const RELATED_ROWS_SIZE: &str = $shown_with;)?)?

            fn key(&self) -> (Self::Tenant, Self::Id) {
                (self.$tenant, self.id)
            }
        }
    };
}
pub(in crate::store) use record;

/// Builds a `SELECT` of a tenant's records, followed by `rest`. The tenant is parameter `$1`.
pub(in crate::store) fn select<T: Record>(rest: impl Display) -> AssertSqlSafe<String> {
    let (columns, table, tenant, live) = (T::column_list(), T::TABLE, T::TENANT, T::NOT_DELETED);
    AssertSqlSafe(format!("SELECT {columns} FROM {table} WHERE {tenant} = $1 AND {live} {rest}"))
}

pub(in crate::store) fn read_all<T: Columns>(rows: &[PgRow]) -> Result<Vec<T>> {
    Ok(rows.iter().map(T::read).collect::<sqlx::Result<_>>()?)
}

pub(in crate::store) fn read_optional<T: Columns>(row: Option<PgRow>) -> Result<Option<T>> {
    Ok(row.as_ref().map(T::read).transpose()?)
}

pub async fn find<T: Record>(db: &mut Db, tenant: T::Tenant, id: T::Id) -> Result<Option<T>> {
    let query = sqlx::query(select::<T>("AND id = $2"));
    read_optional(query.bind(tenant).bind(id).fetch_optional(db).await?)
}

/// Finds a record and locks it against updates until the transaction ends.
pub async fn lock<T: Record>(db: &mut Db, tenant: T::Tenant, id: T::Id) -> Result<Option<T>> {
    let query = sqlx::query(select::<T>("AND id = $2 FOR NO KEY UPDATE"));
    read_optional(query.bind(tenant).bind(id).fetch_optional(db).await?)
}

/// Returns the records with these ids that exist, in no particular order.
pub async fn find_many<T: Record>(db: &mut Db, tenant: T::Tenant, ids: &[T::Id]) -> Result<Vec<T>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    read_all(
        &sqlx::query(select::<T>("AND id = ANY ($2)")).bind(tenant).bind(ids).fetch_all(db).await?,
    )
}

/// Returns the record of each id, in their order.
pub async fn find_each<T: Record>(
    db: &mut Db,
    tenant: T::Tenant,
    ids: &[T::Id],
) -> Result<Vec<Option<T>>> {
    let sql = format!(
        "SELECT place, found.* FROM unnest((SELECT $2)) WITH ORDINALITY AS wanted (key, place), LATERAL ({}) AS found",
        select_by_id::<T>(&T::column_list(), T::NOT_DELETED, "wanted.key")
    );
    let rows = sqlx::query(AssertSqlSafe(sql)).bind(tenant).bind(ids).fetch_all(db).await?;
    read_in_places(&rows, ids.len(), T::read)
}

/// A subquery for the record of the tenant `$1` whose id is the SQL expression `id`, for statements
/// that run all the time.
///
/// `BETWEEN … ORDER BY id` forces an index with ids in order: with plain equality, a plan cached while
/// the table was small may scan all of a tenant's entries in another index. `(SELECT $1)` hides the
/// value, so that Postgres keeps one plan instead of making a new one for each run.
pub(in crate::store) fn select_by_id<T: Record>(
    columns: &str,
    condition: &str,
    id: &str,
) -> String {
    let (table, tenant) = (T::TABLE, T::TENANT);
    format!(
        "SELECT {columns} FROM {table} WHERE {tenant} = (SELECT $1) AND {condition}
         AND {table}.id BETWEEN {id} AND {id} ORDER BY {table}.id LIMIT 1"
    )
}

/// Puts each row at its `place`, which `WITH ORDINALITY` counts from 1.
pub(in crate::store) fn read_in_places<T>(
    rows: &[PgRow],
    places: usize,
    read: impl Fn(&PgRow) -> sqlx::Result<T>,
) -> Result<Vec<Option<T>>> {
    let mut found: Vec<_> = std::iter::repeat_with(|| None).take(places).collect();
    for row in rows {
        found[sqlx::Row::try_get::<i64, _>(row, "place")? as usize - 1] = Some(read(row)?);
    }
    Ok(found)
}

/// Returns the records with exactly this name, oldest first. The table must have a `name`.
pub async fn find_by_name<T: Record>(db: &mut Db, tenant: T::Tenant, name: &str) -> Result<Vec<T>> {
    let query = sqlx::query(select::<T>("AND name = $2 ORDER BY id"));
    read_all(&query.bind(tenant).bind(name).fetch_all(db).await?)
}

/// Returns all of a tenant's records. Use only for types whose number per tenant is limited.
pub async fn all<T: Record>(db: &mut Db, tenant: T::Tenant) -> Result<Vec<T>> {
    read_all(&sqlx::query(select::<T>("ORDER BY id")).bind(tenant).fetch_all(db).await?)
}

pub async fn count<T: Record>(db: &mut Db, tenant: T::Tenant) -> Result<i64> {
    let sql = format!(
        "SELECT count(*) FROM {} WHERE {} = $1 AND {}",
        T::TABLE,
        T::TENANT,
        T::NOT_DELETED
    );
    Ok(sqlx::query_scalar(AssertSqlSafe(sql)).bind(tenant).fetch_one(db).await?)
}

pub async fn insert<T: Record>(db: &mut Db, record: &T) -> Result<()> {
    let (values, placeholders) = values_of(record)?;
    let sql = format!("INSERT INTO {} ({}) VALUES ({placeholders})", T::TABLE, T::column_list());
    sqlx::query_with(AssertSqlSafe(sql), values).execute(db).await?;
    Ok(())
}

/// Writes every column, so the record must have been read under [`lock`].
pub async fn update<T: Record>(db: &mut Db, record: &T) -> Result<()> {
    let (values, placeholders) = values_of(record)?;
    let (next, (tenant, id)) = (values.len() + 1, record.key());
    let (table, columns, tenant_column) = (T::TABLE, T::column_list(), T::TENANT);
    let key = format!("{tenant_column} = ${next} AND id = ${}", next + 1);
    let sql = format!("UPDATE {table} SET ({columns}) = ({placeholders}) WHERE {key}");
    sqlx::query_with(AssertSqlSafe(sql), values).bind(tenant).bind(id).execute(db).await?;
    Ok(())
}

/// Whether the two records have the same value in every column.
pub async fn are_equal<T: Record>(db: &mut Db, one: &T, other: &T) -> Result<bool> {
    let (mut values, first) = values_of(one)?;
    let count = values.len();
    other.write(&mut values).map_err(sqlx::Error::Encode)?;
    let second: Vec<_> = (count + 1..=values.len()).map(|index| format!("${index}")).collect();
    let sql = format!("SELECT ({first}) IS NOT DISTINCT FROM ({})", second.join(", "));
    // Not cached, because records of two types can have the same text but other parameter types.
    Ok(sqlx::query_scalar_with(AssertSqlSafe(sql), values).persistent(false).fetch_one(db).await?)
}

pub async fn delete<T: Record>(db: &mut Db, record: &T) -> Result<()> {
    let (tenant, id) = record.key();
    let sql = format!("DELETE FROM {} WHERE {} = $1 AND id = $2", T::TABLE, T::TENANT);
    sqlx::query(AssertSqlSafe(sql)).bind(tenant).bind(id).execute(db).await?;
    Ok(())
}

/// Returns a record's values, and the placeholders `$1, $2, …` for them.
fn values_of(record: &impl Columns) -> Result<(PgArguments, String)> {
    let mut values = PgArguments::default();
    record.write(&mut values).map_err(sqlx::Error::Encode)?;
    let placeholders: Vec<_> = (1..=values.len()).map(|index| format!("${index}")).collect();
    Ok((values, placeholders.join(", ")))
}

/// One field of each item, as an array parameter for `unnest`.
pub(in crate::store) fn array_of<'a, T, F>(items: &'a [T], field: impl Fn(&'a T) -> F) -> Vec<F> {
    items.iter().map(field).collect()
}
