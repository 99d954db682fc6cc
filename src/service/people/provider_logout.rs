//! A provider ends a person's sessions (back-channel logout), or also every token that acts for them
//! (global token revocation). It reaches only users who are linked to it.

use serde::{Deserialize, Serialize};
use serde_json::json;
use time::Duration;

use super::sign_in::{self, BrowserRequest, SESSION_LIFETIME};
use crate::domain::audit::event::Actor;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::UserId;
use crate::domain::common::jose::{Jws, LEEWAY};
use crate::domain::oauth::logout::{SubjectIdentifier, check_logout_token, check_revocation_jwt};
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::people::user::User;
use crate::domain::{EventKind, Timestamp};
use crate::service::agent_auth::hosts;
use crate::service::runtime::rate_limits::{self, AnonymousRequest};
use crate::service::runtime::remote_documents;
use crate::service::{AuditContext, Audited, AuditedTx, Error, Result};
use crate::store::oauth::tokens::SingleUseValue;
use crate::store::oauth::trusted_issuers::{find_link, list_links_for_user};
use crate::store::runtime::expiring_records::{self, ExpiringRecord};
use crate::store::runtime::record;
use crate::store::{self, Db};

pub const REVOCATION_PATH: &str = "/global-token-revocation";
pub const LOGOUT_PATH: &str = "/backchannel-logout";

/// A JWT that a trusted issuer signed, and whose claims fit its purpose.
pub struct ProviderRequest<'a> {
    request: &'a BrowserRequest,
    trusted: &'a TrustedIssuer,
    token: Jws,
    expires_at: Timestamp,
}

pub async fn authenticate_revocation<'a>(
    request: &'a BrowserRequest,
    jwt: &str,
) -> Result<ProviderRequest<'a>> {
    let endpoints = request.tenant.urls().map(|url| format!("{url}{REVOCATION_PATH}"));
    let check = |token: &Jws, trusted: &TrustedIssuer| {
        check_revocation_jwt(token, trusted, &endpoints, request.app.now())
    };
    ProviderRequest::verify(request, jwt, check).await
}

pub async fn revoke_tokens(caller: ProviderRequest<'_>, subject: &SubjectIdentifier) -> Result<()> {
    let (mut tx, issuer) = (caller.begin().await?, caller.trusted.issuer_id);
    let candidates = match subject {
        SubjectIdentifier::Email { email } => {
            store::people::users::find_ids_by_any_email(tx.db(), issuer, email).await?
        }
        SubjectIdentifier::IssSub { iss, sub } if caller.trusted.has_iss(iss) => {
            Vec::from_iter(find_link(tx.db(), caller.trusted, sub).await?.map(|link| link.user_id))
        }
        SubjectIdentifier::IssSub { .. } => Vec::new(),
        SubjectIdentifier::Opaque { id } => vec![*id],
    };
    let users = caller.lock_linked(tx.db(), candidates).await?;
    if users.is_empty() {
        return Err(Error::NotFound("user"));
    }
    // The provider's tokens carry the time of its clock, which may be ahead.
    let now = caller.token.time_claim("iat").map_or(tx.now, |sent_at| sent_at.max(tx.now));
    for mut user in users {
        let earliest = user.tokens_revoked_at.map_or(now, |last| last + Duration::MILLISECOND);
        user.tokens_revoked_at = Some(now.max(earliest));
        record::update(tx.db(), &user).await?;
        expiring_records::delete_for_user(tx.db(), issuer, user.id, None).await?;
        store::oauth::applications::revoke_for_user(tx.db(), issuer, user.id).await?;
        hosts::unlink_all_from(&mut tx, issuer, user.id).await?;
        caller.record(&mut tx, EventKind::UserTokensRevoked, &user);
    }
    tx.commit().await
}

/// Ends all sessions of the user that the logout token names. A stranger has none, which is no error.
pub async fn log_out(request: &BrowserRequest, logout_token: &str) -> Result<()> {
    let now = request.app.now();
    let check = |token: &Jws, trusted: &TrustedIssuer| check_logout_token(token, trusted, now);
    let caller = ProviderRequest::verify(request, logout_token, check).await?;
    let (mut tx, trusted, token) = (caller.begin().await?, caller.trusted, &caller.token);
    let user = match token.string_claim("sub") {
        Some(subject) => find_link(tx.db(), trusted, subject).await?.map(|link| link.user_id),
        None => {
            let key = session_key(trusted, token.string_claim("sid").unwrap_or_default());
            let session = expiring_records::read(tx.db(), trusted.issuer_id, &key, now).await?;
            session.map(|ProviderSession { user }| user)
        }
    };
    for user in caller.lock_linked(tx.db(), user).await? {
        sign_in::end_sessions(tx.db(), user.issuer_id, user.id).await?;
        caller.record(&mut tx, EventKind::UserSessionsEnded, &user);
    }
    tx.commit().await
}

/// Whom a session at the provider signed in, for a logout token that has only a `sid`.
#[derive(Serialize, Deserialize)]
struct ProviderSession {
    user: UserId,
}

impl ExpiringRecord for ProviderSession {
    const KIND: &str = "provider session";

    fn user(&self) -> Option<UserId> {
        Some(self.user)
    }
}

pub(super) async fn remember_session(
    tx: &mut AuditedTx<'_>,
    trusted: &TrustedIssuer,
    sid: &str,
    user: UserId,
) -> Result<()> {
    let (key, until) = (session_key(trusted, sid), tx.now + SESSION_LIFETIME);
    let session = ProviderSession { user };
    Ok(expiring_records::replace(tx.db(), trusted.issuer_id, &key, &session, until).await?)
}

fn session_key(trusted: &TrustedIssuer, sid: &str) -> String {
    format!("session of {} {sid}", trusted.id)
}

impl<'a> ProviderRequest<'a> {
    async fn verify(
        request: &'a BrowserRequest,
        jwt: &str,
        check: impl Fn(&Jws, &TrustedIssuer) -> Result<Timestamp, String>,
    ) -> Result<Self> {
        let BrowserRequest { app, tenant, client_ip, .. } = request;
        let refuse = |why: &str| {
            let kind = AnonymousRequest::FailedAuthentication;
            let limited = rate_limits::charge_address(app, Some(tenant), *client_ip, kind).err();
            limited.unwrap_or_else(|| Error::Unauthenticated(format!("the JWT {why}")))
        };
        let not_trusted = |cause: String| {
            request.log.set_cause(cause);
            refuse("is not signed by a trusted issuer")
        };
        let token = Jws::parse(jwt).ok_or_else(|| refuse("is malformed"))?;
        let trusted = token.string_claim("iss").and_then(|iss| tenant.trusted_issuer(iss));
        let trusted = trusted.ok_or_else(|| {
            not_trusted(format!(
                "its iss is {}, which is not a trusted issuer",
                token.describe_claim("iss")
            ))
        })?;
        if !remote_documents::is_signed_by_issuer(app, tenant, trusted, &token).await? {
            return Err(not_trusted(token.describe_bad_signature()));
        }
        let expires_at = check(&token, trusted).map_err(|why| refuse(&why))?;
        Ok(Self { request, trusted, token, expires_at })
    }

    /// Begins a transaction that spends the JWT, so the provider can repeat a request that failed.
    async fn begin(&self) -> Result<AuditedTx<'a>> {
        let BrowserRequest { app, tenant, request_id, .. } = self.request;
        let context =
            AuditContext::for_request(Actor::system(), tenant.issuer.account_id, request_id);
        let mut tx = AuditedTx::begin(app, context).await?;
        let id = self.token.string_claim("jti").unwrap_or(&self.token.signing_input);
        let value = SingleUseValue {
            issuer: tenant.id(),
            hash: SecretHash::of(format!("logout by {} {id}", self.trusted.id)),
            until: self.expires_at + LEEWAY,
            renewal: None,
        };
        if store::oauth::tokens::spend(tx.db(), &[&value]).await?.is_empty() {
            return Err(Error::Unauthenticated("the JWT has been used before".into()));
        }
        Ok(tx)
    }

    /// Locks and returns those of the users who are linked to this provider.
    async fn lock_linked(
        &self,
        db: &mut Db,
        ids: impl IntoIterator<Item = UserId, IntoIter: Send>,
    ) -> Result<Vec<User>> {
        let (issuer, mut linked) = (self.trusted.issuer_id, Vec::new());
        for id in ids {
            let user = record::lock::<User>(db, issuer, id).await?;
            let mut links = list_links_for_user(db, issuer, id).await?;
            links.retain(|link| link.trusted_issuer_id == self.trusted.id);
            linked.extend(user.filter(|user| links.iter().any(|link| link.is_valid_for(user))));
        }
        Ok(linked)
    }

    fn record(&self, tx: &mut AuditedTx<'_>, kind: EventKind, user: &User) {
        let subject = user.subject().with_id("trusted_issuer_id", self.trusted.id);
        tx.record_event(kind, subject, json!({"name": self.trusted.label()}));
    }
}
