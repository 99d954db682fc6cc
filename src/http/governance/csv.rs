//! The inventory as a CSV file.

use axum::response::Response;

use super::row::Row;
use crate::http::common::export::{Export, ListFormat};
use crate::service::fleet::inventory;
use crate::service::{IssuerAdmin, Result};
use crate::store::fleet::agents::AgentFilter;

const EXPORT: Export = Export {
    name: "agents",
    columns: &[
        ("clientId", "/clientId"),
        ("name", "/name"),
        ("emojiId", "/emojiId"),
        ("status", "/status"),
        ("agentStatus", "/agentStatus"),
        ("owner", "/owner"),
        ("expiresAt", "/expiresAt"),
        ("lastUsedAt", "/lastUsedAt"),
        ("reviewedAt", "/reviewedAt"),
        ("needsReview", "/needsReview"),
        ("openAnomalies", "/openAnomalies"),
        ("scopes", "/scopes"),
        ("grantTypes", "/grantTypes"),
        ("enabled", "/policy/enabled"),
        ("maxTokenTtlSeconds", "/policy/maxTokenTtlSeconds"),
        ("scopeCeiling", "/policy/scopeCeiling"),
        ("allowedAudiences", "/policy/allowedAudiences"),
        ("minTrustScore", "/policy/minTrustScore"),
        ("createdAt", "/createdAt"),
        ("effectiveStatus", "/effectiveStatus"),
        ("effectiveStatusReason", "/effectiveStatusReason"),
    ],
    times: &[],
};

pub async fn download(admin: IssuerAdmin, filter: AgentFilter) -> Result<Response> {
    let fetch = move |page| {
        let (admin, filter) = (admin.clone(), filter.clone());
        async move { Ok(inventory::list(&admin, &filter, page).await?.map(Row::from)) }
    };
    EXPORT.download(ListFormat::Csv, fetch).await
}
