//! Filtered lists, newest first unless sorted, paged by a cursor so that every page costs the same.
//!
//! These statements are not cached as prepared statements. The best index depends on the filter's
//! values, and a plan cached for a small tenant can be very slow for a large one.

use std::cmp::Reverse;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::postgres::PgHasArrayType;
use sqlx::{AssertSqlSafe, Execute, Postgres, QueryBuilder};

use super::record::{Bind, Record, read_all, select};
use super::sorting::Sort;
use crate::domain::Invalid;
use crate::store::{Db, Result};

/// The batch size for transactions that process an unbounded number of records.
pub const BATCH_SIZE: i64 = 500;
/// A page is cut short once its records reach this size as text.
const MAX_PAGE_BYTES: i64 = 1 << 20;

#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    /// Builds a page from up to `limit + 1` items. The extra item shows that there is a next page.
    pub(in crate::store) fn from_items<K: Serialize>(
        mut items: Vec<T>,
        limit: i64,
        key: impl Fn(&T) -> K,
    ) -> Self {
        let has_more = items.len() as i64 > limit;
        items.truncate(limit as usize);
        let last = items.last().filter(|_| has_more);
        Self { next_cursor: last.and_then(|last| cursor_after(key(last))), items }
    }

    /// Merges the pages that two lists returned for the same request, newest first. Items that are
    /// older than the end of an unfinished page are left for the next one.
    pub fn merge<K: Serialize + Ord>(self, other: Self, limit: i64, key: impl Fn(&T) -> K) -> Self {
        let end = |page: &Self| page.items.last().filter(|_| page.next_cursor.is_some()).map(&key);
        let end = end(&self).max(end(&other));
        let mut items = self.items;
        items.extend(other.items);
        items.retain(|item| end.as_ref().is_none_or(|end| key(item) >= *end));
        items.sort_by_key(|item| Reverse(key(item)));
        let has_more = end.is_some() || items.len() as i64 > limit;
        items.truncate(limit as usize);
        Self {
            next_cursor: items.last().filter(|_| has_more).and_then(|it| cursor_after(key(it))),
            items,
        }
    }

    pub fn map<U>(self, view: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(view).collect(), next_cursor: self.next_cursor }
    }
}

pub fn cursor_after(key: impl Serialize) -> Option<String> {
    Some(URL_SAFE_NO_PAD.encode(serde_json::to_vec(&key).ok()?))
}

/// A request for up to `limit` items that follow the item with the key `after`.
#[derive(Debug, Clone, Copy)]
pub struct PageRequest<K> {
    pub limit: i64,
    pub after: Option<K>,
}

impl<K: DeserializeOwned> PageRequest<K> {
    pub fn new(limit: i64, cursor: Option<&str>) -> std::result::Result<Self, Invalid> {
        let decode = |cursor| serde_json::from_slice(&URL_SAFE_NO_PAD.decode(cursor).ok()?).ok();
        let invalid_cursor = || Invalid::new("cursor", "must be a cursor that this list returned");
        let after = cursor.map(|cursor| decode(cursor).ok_or_else(invalid_cursor)).transpose()?;
        Ok(Self { limit, after })
    }

    pub fn first(limit: i64) -> Self {
        Self { limit, after: None }
    }
}

/// Builds a `WHERE` clause, skipping each condition whose value is `None`.
pub struct Conditions(pub(in crate::store) QueryBuilder<Postgres>);

impl Conditions {
    /// Each `?` in `condition` stands for the value.
    pub(in crate::store) fn and(&mut self, condition: &str, value: Option<impl Bind>) -> &mut Self {
        if let Some(value) = value {
            let mut parts = condition.split('?');
            self.0.push(" AND (").push(parts.next().unwrap_or_default());
            for part in parts {
                self.0.push_bind(&value).push(part);
            }
            self.0.push(")");
        }
        self
    }
}

/// A query for some of one tenant's records. Each aggregate's file adds its filters.
pub struct Listing<T: Record> {
    conditions: Conditions,
    tenant: T::Tenant,
    /// The SQL of the value to sort by, and whether in descending order.
    order: Option<(String, bool)>,
}

impl<T: Record> Listing<T> {
    pub fn for_tenant(tenant: T::Tenant) -> Self {
        let (table, column) = (T::TABLE, T::TENANT);
        let start = format!("SELECT id FROM {table} WHERE {} AND {column} = ", T::NOT_DELETED);
        let mut query = QueryBuilder::new(start);
        query.push_bind(tenant);
        Self { conditions: Conditions(query), tenant, order: None }
    }

    pub fn sorted(self, sort: Option<Sort>) -> std::result::Result<Self, Invalid> {
        let Some(Sort { key, is_descending }) = sort else { return Ok(self) };
        let sql =
            key.sql::<T>().ok_or_else(|| Invalid::new("sort", "is not an order of this list"))?;
        Ok(Self { order: Some((sql, is_descending)), ..self })
    }

    /// Orders the query, and starts it after the record `after`.
    fn ordered(mut self, after: Option<T::Id>) -> QueryBuilder<Postgres> {
        let Some((value, is_descending)) = self.order.take() else {
            let mut query = self.and("id < ?", after).conditions.0;
            query.push(" ORDER BY id DESC");
            return query;
        };
        let (beyond, direction) = if is_descending { ("<", "DESC") } else { (">", "ASC") };
        let (mut query, table, tenant) = (self.conditions.0, T::TABLE, T::TENANT);
        if let Some(id) = after {
            query.push(format!(
                " AND ({value}, id) {beyond} (SELECT {value}, id FROM {table} WHERE {tenant} = "
            ));
            query.push_bind(self.tenant).push(" AND id = ").push_bind(id).push(")");
        }
        query.push(format!(" ORDER BY {value} {direction}, id {direction}"));
        query
    }

    pub(in crate::store) fn and(mut self, condition: &str, value: Option<impl Bind>) -> Self {
        self.conditions.and(condition, value);
        self
    }

    /// Adds a condition that has no parameter.
    pub(in crate::store) fn and_sql(mut self, condition: Option<&str>) -> Self {
        if let Some(condition) = condition {
            self.conditions.0.push(" AND (").push(condition).push(")");
        }
        self
    }

    /// Adds the condition that `push` writes for a value, if there is one.
    pub(in crate::store) fn and_with<V>(
        mut self,
        value: Option<V>,
        push: impl FnOnce(&mut QueryBuilder<Postgres>, V),
    ) -> Self {
        if let Some(value) = value {
            push(self.conditions.0.push(" AND "), value);
        }
        self
    }

    /// Returns how many records match, and up to `limit` of them from `offset` on, oldest first. For
    /// protocols that page by position; unlike a cursor, it costs more the more records match.
    pub async fn page_at(self, db: &mut Db, offset: i64, limit: i64) -> Result<(i64, Vec<T>)> {
        let mut query = self.conditions.0;
        let values =
            query.build().take_arguments().map_err(sqlx::Error::Encode)?.unwrap_or_default();
        let sql = format!(
            "WITH matches AS MATERIALIZED ({})
             SELECT count(*), ARRAY(SELECT id FROM matches ORDER BY id OFFSET {offset} LIMIT {limit})
             FROM matches",
            query.into_string()
        );
        let query = sqlx::query_as_with(AssertSqlSafe(sql), values).persistent(false);
        let (total, mut ids): (i64, Vec<T::Id>) = query.fetch_one(&mut *db).await?;
        ids.truncate(records_that_fit::<T>(db, self.tenant, &ids).await? as usize);
        Ok((total, load_in_order(db, self.tenant, &ids).await?))
    }

    /// Stops counting at `cap`, so that the cost is bounded however many rows match.
    pub async fn count_up_to(self, db: &mut Db, cap: i64) -> Result<i64> {
        let mut query = self.conditions.0;
        // Without ORDER BY, Postgres may expect early matches and scan every tenant's rows.
        query.push(" ORDER BY id DESC LIMIT ").push_bind(cap);
        let values =
            query.build().take_arguments().map_err(sqlx::Error::Encode)?.unwrap_or_default();
        let sql = format!("SELECT count(*) FROM ({}) AS some_rows", query.into_string());
        Ok(sqlx::query_scalar_with(AssertSqlSafe(sql), values)
            .persistent(false)
            .fetch_one(db)
            .await?)
    }

    /// Returns up to `limit` ids in order, and locks their records against updates if `lock`.
    pub async fn ids(self, db: &mut Db, limit: usize, lock: bool) -> Result<Vec<T::Id>> {
        let mut query = self.conditions.0;
        query.push(" ORDER BY id LIMIT ").push_bind(limit as i64);
        query.push(if lock { " FOR NO KEY UPDATE" } else { "" });
        Ok(query.build_query_scalar().persistent(false).fetch_all(db).await?)
    }

    pub async fn page(self, db: &mut Db, page: PageRequest<T::Id>) -> Result<Page<T>> {
        let (tenant, mut query) = (self.tenant, self.ordered(page.after));
        query.push(" LIMIT ").push_bind(page.limit + 1);
        let ids: Vec<T::Id> =
            query.build_query_scalar().persistent(false).fetch_all(&mut *db).await?;
        let limit = page.limit.min(records_that_fit::<T>(db, tenant, &ids).await?);
        let Page { items: ids, next_cursor } = Page::from_items(ids, limit, |&id| id);
        Ok(Page { items: load_in_order(db, tenant, &ids).await?, next_cursor })
    }
}

async fn load_in_order<T: Record>(db: &mut Db, tenant: T::Tenant, ids: &[T::Id]) -> Result<Vec<T>> {
    let query = sqlx::query(select::<T>("AND id = ANY ($2) ORDER BY array_position($2, id)"));
    read_all(&query.persistent(false).bind(tenant).bind(ids).fetch_all(db).await?)
}

pub(in crate::store) async fn records_that_fit<T: Record>(
    db: &mut Db,
    tenant: T::Tenant,
    ids: &[T::Id],
) -> Result<i64> {
    let size = format!("octet_length(it::text) + {}", T::RELATED_ROWS_SIZE);
    rows_that_fit(db, (T::TABLE, T::TENANT, &size), tenant, ids).await
}

/// Returns how many of these rows fit in a page: at least one, and no more once the total reaches
/// [`MAX_PAGE_BYTES`]. `size` is an SQL expression over the row alias `it`. Rows beyond the page
/// are not read.
pub(in crate::store) async fn rows_that_fit(
    db: &mut Db,
    (table, tenant_column, size): (&str, &str, &str),
    tenant: impl Bind,
    ids: &[impl Bind + PgHasArrayType],
) -> Result<i64> {
    if ids.len() <= 1 {
        return Ok(1);
    }
    let sql = format!(
        "WITH RECURSIVE page (rows, bytes) AS (
             SELECT 0, 0::bigint
             UNION ALL
             SELECT rows + 1, bytes + coalesce((SELECT {size} FROM {table} it
                                                WHERE {tenant_column} = $1 AND id = ($2)[rows + 1]), 0)
             FROM page WHERE bytes < {MAX_PAGE_BYTES} AND rows < cardinality($2))
         SELECT max(rows)::bigint FROM page"
    );
    let query = sqlx::query_scalar(AssertSqlSafe(sql)).persistent(false);
    Ok(query.bind(tenant).bind(ids).fetch_one(db).await?)
}

/// Returns an `ILIKE` pattern that matches `text` anywhere, with wildcards in `text` escaped.
pub(in crate::store) fn contains_pattern(text: Option<&str>) -> Option<String> {
    text.map(|text| format!("%{}%", escape_wildcards(text)))
}

pub(in crate::store) fn escape_wildcards(text: &str) -> String {
    text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use uuid::Uuid;

    use super::*;
    use crate::domain::common::id::{AgentId, UserId};
    use crate::domain::samples::seeded_config;

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn cursor_is_valid_only_for_its_own_id_type(last: u128, noise in any::<String>()) {
            let id = AgentId(Uuid::from_u128(last));
            let cursor = Page::from_items(vec![id, id], 1, |&id| id).next_cursor;
            prop_assert_eq!(PageRequest::new(1, cursor.as_deref()).unwrap().after, Some(id));
            prop_assert!(PageRequest::<UserId>::new(1, cursor.as_deref()).is_err());
            prop_assert!(PageRequest::<AgentId>::new(1, Some(&noise)).is_err());
        }
    }
}
