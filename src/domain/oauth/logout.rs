//! The JWTs by which a provider signs a person out: OpenID Connect Back-Channel Logout, and Global
//! Token Revocation as Okta's Universal Logout sends it. Each check returns when the JWT expires, or
//! a reason that completes "the JWT …".

use serde::Deserialize;
use time::Duration;
use utoipa::ToSchema;

use super::trusted_issuer::TrustedIssuer;
use crate::domain::Timestamp;
use crate::domain::common::id::UserId;
use crate::domain::common::jose::Jws;
use crate::domain::common::text::ExternalId;

pub const REVOCATION_JWT_TYPE: &str = "global-token-revocation+jwt";
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// Each JWT is remembered until it expires, so that it works only once.
const MAX_LIFETIME: Duration = Duration::hours(2);
/// For a logout token without `exp`, which the specification's first edition allowed.
const DEFAULT_LIFETIME: Duration = Duration::minutes(5);

/// Whose tokens to revoke (RFC 9493).
#[derive(Debug, Deserialize, ToSchema)]
#[serde(tag = "format", rename_all = "snake_case")]
pub enum SubjectIdentifier {
    Email { email: ExternalId },
    IssSub { iss: ExternalId, sub: ExternalId },
    Opaque { id: UserId },
}

/// `endpoints` are the URLs of this issuer's revocation endpoint.
pub fn check_revocation_jwt(
    token: &Jws,
    trusted: &TrustedIssuer,
    endpoints: &[String],
    now: Timestamp,
) -> Result<Timestamp, String> {
    if !token.has_type(REVOCATION_JWT_TYPE) {
        return Err(format!("must have the typ {REVOCATION_JWT_TYPE}"));
    }
    if !token.list_claim("aud").iter().any(|aud| endpoints.iter().any(|own| own == aud)) {
        return Err(format!("must have the aud {}", endpoints[0]));
    }
    let client = trusted.spec.client_id.as_deref().or(trusted.spec.audience.as_deref());
    if token.string_claim("sub").is_none_or(|sub| Some(sub) != client) {
        return Err("must have Deputy's client id at the provider as its sub".into());
    }
    check_times(token, now)
}

/// Back-Channel Logout §2.6, but for the signature and `iss`.
pub fn check_logout_token(
    token: &Jws,
    trusted: &TrustedIssuer,
    now: Timestamp,
) -> Result<Timestamp, String> {
    let client = trusted.spec.client_id.as_deref();
    let has_event =
        token.claims.get("events").is_some_and(|events| events[LOGOUT_EVENT].is_object());
    let checks = [
        (token.has_type("logout+jwt") || token.has_type("jwt"), "must have the typ logout+jwt"),
        (
            client.is_some_and(|client| token.list_claim("aud").contains(&client)),
            "must have Deputy's client id at the provider as its aud",
        ),
        (has_event, "must have the back-channel logout event in events"),
        (!token.claims.contains_key("nonce"), "must not have a nonce"),
        (
            token.string_claim("sub").or(token.string_claim("sid")).is_some(),
            "must have a sub or a sid",
        ),
    ];
    if let Some((_, rule)) = checks.into_iter().find(|(holds, _)| !holds) {
        return Err(rule.into());
    }
    let issued_at = token.time_claim("iat").ok_or("has no iat")?;
    let mut token = token.clone();
    token.claims.entry("exp").or_insert((issued_at + DEFAULT_LIFETIME).seconds().into());
    check_times(&token, now)
}

fn check_times(token: &Jws, now: Timestamp) -> Result<Timestamp, String> {
    let expires_at = token.validate_times(now)?;
    if expires_at - now > MAX_LIFETIME {
        return Err(format!("must expire within {} hours", MAX_LIFETIME.whole_hours()));
    }
    Ok(expires_at)
}
