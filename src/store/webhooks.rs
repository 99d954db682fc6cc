//! Webhooks.

use serde::Deserialize;
use utoipa::IntoParams;

use super::record::{columns, read_all, record, select};
use super::{Db, Listing, Result};
use crate::domain::id::{AccountId, IssuerId, WebhookId};
use crate::domain::state::State;
use crate::domain::time::Stamps;
use crate::domain::webhook::{Webhook, WebhookSpec, WebhookStatus};

record!(Webhook, "webhook" in "webhooks", account_id: AccountId, WebhookId);
columns!(Webhook {
    id, account_id, issuer_id, auth, sealed_secrets; spec: WebhookSpec, state: State<WebhookStatus>, stamps: Stamps
});
columns!(WebhookSpec {
    name,
    description,
    url,
    events,
    subjects,
    retry,
    circuit_breaker,
    metadata
});

#[derive(Debug, Default, Deserialize, IntoParams)]
pub struct WebhookFilter {
    #[param(inline)]
    pub status: Option<WebhookStatus>,
}

pub fn list(
    account: AccountId,
    only: Option<IssuerId>,
    filter: &WebhookFilter,
) -> Listing<Webhook> {
    Listing::of(account).and("issuer_id = ?", only).and("status = ?", filter.status)
}

/// Those of the whole account, and those confined to `issuer`.
pub async fn hearing(
    db: &mut Db,
    account: AccountId,
    issuer: Option<IssuerId>,
) -> Result<Vec<Webhook>> {
    let query = sqlx::query(select::<Webhook>("AND (issuer_id IS NULL OR issuer_id = $2)"));
    read_all(&query.bind(account).bind(issuer).fetch_all(db).await?)
}
