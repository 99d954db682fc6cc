//! The `Authorization` header, and the callers of the management routes.

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::header::{AUTHORIZATION, IF_MATCH};
use axum::http::request::Parts;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::extract::{Context, Current, IssuerName, segment};
use super::{Problem, Result};
use crate::domain::api_key::split_credentials;
use crate::service::limits::{self, Anonymous};
use crate::service::{Admin, App, Error, Manager};

#[derive(Debug, PartialEq)]
pub enum Authorization {
    /// Decoded: `id:secret`.
    Basic(String),
    Bearer(String),
}

impl Authorization {
    pub fn of(headers: &HeaderMap) -> std::result::Result<Option<Self>, Error> {
        let Some(value) = headers.get(AUTHORIZATION) else { return Ok(None) };
        let refusal = "the Authorization header must be `Basic base64(id:secret)` or `Bearer …`";
        let parsed = value.to_str().ok().and_then(Self::parse);
        parsed.map(Some).ok_or_else(|| Error::Unauthenticated(refusal.into()))
    }

    fn parse(header: &str) -> Option<Self> {
        let (scheme, value) = header.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Self::Bearer(value.trim().to_owned()));
        }
        let pair = STANDARD_NO_PAD.decode(value.trim().trim_end_matches('=')).ok()?;
        let pair = String::from_utf8(pair).ok().filter(|pair| pair.contains(':'))?;
        scheme.eq_ignore_ascii_case("basic").then_some(Self::Basic(pair))
    }
}

impl FromRequestParts<App> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        // The idempotency layer has been here first.
        if let Some(admin) = parts.extensions.remove() {
            return Ok(admin);
        }
        let context = Context::from_request_parts(parts, app).await?;
        let mut admin = match authenticate(app, &parts.headers, &context).await {
            Err(refusal @ Error::Unauthenticated(_)) => {
                limits::charge_address(app, None, context.from, Anonymous::FailedAuthentication)?;
                return Err(refusal.into());
            }
            outcome => outcome?,
        };
        let account = segment(parts, "account").await?;
        if account.is_some_and(|account| account != "me" && account != admin.account().to_string())
        {
            return Err(Error::NotFound("account").into());
        }
        let if_match = parts.headers.get(IF_MATCH);
        admin.origin.if_match =
            if_match.map(|tags| String::from_utf8_lossy(tags.as_bytes()).into());
        admin.origin.request_id = Some(context.request_id.to_string());
        Ok(admin)
    }
}

async fn authenticate(
    app: &App,
    headers: &HeaderMap,
    context: &Context,
) -> std::result::Result<Admin, Error> {
    let wanted =
        || Error::Unauthenticated("send an API key as `Authorization: Bearer key_…:secret`".into());
    let (Authorization::Basic(text) | Authorization::Bearer(text)) =
        Authorization::of(headers)?.ok_or_else(wanted)?;
    let (id, secret) = split_credentials(&text).ok_or_else(wanted)?;
    Admin::by_key(app, id, secret, context.from).await
}

impl FromRequestParts<App> for Manager {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let admin = Admin::from_request_parts(parts, app).await?;
        if segment(parts, "account").await?.is_some() {
            let IssuerName(name) = IssuerName::from_request_parts(parts, app).await?;
            return Ok(admin.enter(&name).await?);
        }
        // Under an issuer's own URL, its existence is no secret.
        let Current(tenant) = Current::from_request_parts(parts, app).await?;
        let refusal = || Error::Unauthenticated("the credentials are not for this issuer".into());
        Ok(admin.within(tenant).ok_or_else(refusal)?)
    }
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::STANDARD;
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn basic_credentials_come_back_as_sent(id in "[^:]*", secret in any::<String>(), scheme in "(?i)basic") {
            prop_assume!(scheme.is_ascii());
            let pair = format!("{id}:{secret}");
            let header = format!("{scheme} {}", STANDARD.encode(&pair));
            prop_assert_eq!(Authorization::parse(&header), Some(Authorization::Basic(pair)));
            prop_assert_eq!(Authorization::parse(&format!("Basic {}", STANDARD.encode(&id))), None);
        }
    }
}
