//! API keys.

use serde::Deserialize;
use sqlx::AssertSqlSafe;
use utoipa::IntoParams;

use crate::domain::Timestamp;
use crate::domain::common::id::{AccountId, IssuerId, KeyId};
use crate::domain::common::state::State;
use crate::domain::common::time::Timestamps;
use crate::domain::tenancy::api_key::{ApiKey, ApiKeySpec, KeyStatus, Restrictions};
use crate::store::runtime::listing::contains_pattern;
use crate::store::runtime::record::{Columns, columns, read_optional, record};
use crate::store::{Db, Listing, Result};

record!(ApiKey, "API key" in "api_keys", account_id: AccountId, KeyId);
columns!(ApiKey {
    id, account_id, issuer_id, secret_hash, secret_hint, last_rotated_at;
    spec: ApiKeySpec, state: State<KeyStatus>, timestamps: Timestamps
});
columns!(ApiKeySpec { name, description, tags, expires_at, metadata; restrictions: Restrictions });
columns!(Restrictions { scopes, ip_allowlist });

#[derive(Debug, Default, Deserialize, IntoParams)]
pub struct KeyFilter {
    /// Part of the name.
    pub q: Option<String>,
    #[param(inline)]
    pub status: Option<KeyStatus>,
}

pub fn list(
    account: AccountId,
    issuer: Option<IssuerId>,
    filter: &KeyFilter,
    now: Timestamp,
) -> Listing<ApiKey> {
    let listing = Listing::for_tenant(account)
        .and("issuer_id = ?", issuer)
        .and("name ILIKE ?", contains_pattern(filter.q.as_deref()));
    match filter.status {
        Some(KeyStatus::Expired) => listing.and("status = 'active' AND expires_at <= ?", Some(now)),
        Some(KeyStatus::Active) => {
            listing.and("status = 'active' AND (expires_at IS NULL OR expires_at > ?)", Some(now))
        }
        status => listing.and("status = ?", status),
    }
}

/// Finds a key by id alone, for authentication, when the caller's account is not yet known. Keys of
/// a deleted issuer are not found.
pub async fn find_for_authentication(db: &mut Db, id: KeyId) -> Result<Option<ApiKey>> {
    let sql = format!(
        "SELECT {} FROM api_keys WHERE id = $1 AND NOT EXISTS
         (SELECT FROM issuers i WHERE i.id = api_keys.issuer_id AND i.status = 'deleted')",
        ApiKey::column_list()
    );
    read_optional(sqlx::query(AssertSqlSafe(sql)).bind(id).fetch_optional(db).await?)
}

/// The keys that work now and are confined to no issuer.
pub fn list_account_wide(account: AccountId, now: Timestamp) -> Listing<ApiKey> {
    let active = KeyFilter { status: Some(KeyStatus::Active), ..Default::default() };
    list(account, None, &active, now).and_sql(Some("issuer_id IS NULL"))
}
