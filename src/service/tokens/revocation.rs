//! Token revocation (RFC 7009).

use serde_json::json;

use super::client::{Credentials, Inspector, MISSING};
use super::{Call, TokenError, presented};
use crate::domain::claims::Claims;
use crate::domain::event::Subject;
use crate::domain::permission::Access;
use crate::domain::{Invalid, Timestamp};
use crate::service::{Change, Error, Origin, Result};
use crate::store;

pub async fn revoke(
    call: Call<'_>,
    credentials: Option<&Credentials>,
    token: Option<&str>,
) -> Result<(), TokenError> {
    let (view, claims) = presented::open(&call, credentials, token.unwrap_or_default()).await?;
    let credentials = credentials.ok_or_else(|| call.failed(&view, MISSING))?;
    let inspector = Inspector::authenticate(&call, &view, credentials, Access::Write).await?;
    token.ok_or_else(|| Error::from(Invalid::required("token")))?;

    // §2.2: a token that is not valid needs no revoking, and is no error.
    let Some(claims) = claims.filter(|claims| call.app.now().seconds() < claims.exp) else {
        return Ok(());
    };
    // §2.1: it must have been issued to the client that asks.
    let is_theirs = match &inspector {
        Inspector::Agent(known) => claims.agent_id() == Some(known.agent.id),
        Inspector::Resource(resource) => claims.resource() == Some(&resource.spec.identifier),
        Inspector::Admin(_) => true,
    };
    if !is_theirs {
        return Err(TokenError::NotYours);
    }
    let origin = Origin {
        request_id: Some(call.request_id.to_owned()),
        ..Origin::new(inspector.actor(), view.tenant.issuer.account_id)
    };
    Ok(record(&call, origin, &claims).await?)
}

async fn record(call: &Call<'_>, origin: Origin, claims: &Claims) -> Result<()> {
    let mut change = Change::begin(call.app, origin).await?;
    let expiry = Timestamp::from_seconds(claims.exp);
    if store::tokens::revoke(change.db(), call.issuer, claims.jti, expiry).await? {
        let subject = Subject::within(call.issuer).agent(claims.agent_id());
        let data = json!({"jti": claims.jti, "audience": claims.resource(), "exp": claims.exp});
        change.record("token.revoked", subject, data);
    }
    change.commit().await
}
