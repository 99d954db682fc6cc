//! User sign-in, by passkey or through the company's identity provider, and browser sessions.

pub mod enrolment;
mod oidc_client;
pub mod passkeys;
pub mod provider;

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use time::Duration;

use crate::crypto::random;
use crate::domain::EventKind;
use crate::domain::audit::event::{Actor, EventSubject};
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::{ApprovalId, IssuerId, UserId};
use crate::domain::oauth::authorization::SignIn;
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::IssuerStatus;
use crate::service::runtime::directory::CachedIssuer;
use crate::service::runtime::rate_limits::{self, AnonymousRequest};
use crate::service::runtime::request_log::RequestLog;
use crate::service::{Admin, App, AuditContext, AuditedTx, Error, IssuerAdmin, Result};
use crate::store::fleet::activity::UsageIncrement;
use crate::store::runtime::expiring_records::{self, ExpiringRecord};
use crate::store::runtime::record;
use crate::store::{self, Db};

pub const SESSION_LIFETIME: Duration = Duration::hours(12);

/// A browser's request to one of an issuer's pages, whether or not a user is signed in.
#[derive(Clone)]
pub struct BrowserRequest {
    pub app: App,
    pub tenant: Arc<CachedIssuer>,
    pub client_ip: IpAddr,
    pub request_id: Arc<str>,
    pub log: Arc<RequestLog>,
}

impl BrowserRequest {
    pub fn audit_context(&self, user: &User) -> AuditContext {
        let account = self.tenant.issuer.account_id;
        AuditContext {
            confined_to: Some(self.tenant.id()),
            ..AuditContext::for_request(Actor::user(user), account, &self.request_id)
        }
    }

    fn charge_rate_limit(&self) -> Result<()> {
        rate_limits::charge_address(
            &self.app,
            Some(&self.tenant),
            self.client_ip,
            AnonymousRequest::SignIn,
        )
    }

    /// Stores the state of one sign-in step, and returns the secret that retrieves it.
    async fn store_state(&self, state: &impl ExpiringRecord, lifetime: Duration) -> Result<String> {
        let (secret, until) = (random::secret(), self.app.now() + lifetime);
        expiring_records::insert(
            &mut *self.app.db().await?,
            self.tenant.id(),
            &secret,
            state,
            until,
        )
        .await?;
        Ok(secret)
    }

    /// Retrieves and deletes the stored state, so it is single-use even if the step then fails.
    async fn take_state<T: ExpiringRecord>(&self, secret: &str) -> Result<T> {
        let state = expiring_records::take(
            &mut *self.app.db().await?,
            self.tenant.id(),
            secret,
            self.app.now(),
        )
        .await?;
        state.ok_or_else(|| {
            Error::Forbidden("this attempt has expired or was already used; start again".into())
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Session {
    user: UserId,
    sign_in: SignIn,
}

impl ExpiringRecord for Session {
    const KIND: &str = "session";

    fn user(&self) -> Option<UserId> {
        Some(self.user)
    }
}

/// A signed-in, active user.
#[derive(Clone)]
pub struct SignedInUser {
    browser: BrowserRequest,
    pub user: User,
    pub sign_in: SignIn,
    /// The session secret from the user's cookie.
    pub session_secret: String,
}

impl SignedInUser {
    pub async fn from_session(browser: &BrowserRequest, session: &str) -> Result<Option<Self>> {
        let (db, issuer) = (&mut *browser.app.db().await?, browser.tenant.id());
        let Some(Session { user, sign_in }) =
            expiring_records::read(db, issuer, session, browser.app.now()).await?
        else {
            return Ok(None);
        };
        let user =
            record::find::<User>(db, issuer, user).await?.filter(|user| may_sign_in(browser, user));
        Ok(user.map(|user| Self {
            browser: browser.clone(),
            user,
            sign_in,
            session_secret: session.to_owned(),
        }))
    }

    /// Starts a session, and commits the transaction in which the user was authenticated.
    async fn start_session(
        browser: &BrowserRequest,
        mut tx: AuditedTx<'_>,
        user: UserId,
        sign_in: SignIn,
    ) -> Result<Self> {
        let (issuer, now) = (browser.tenant.id(), tx.now);
        // Lock the user, so that a concurrent suspension either commits first or ends this session.
        let user = tx.lock::<User>(issuer, user).await?;
        if !may_sign_in(browser, &user) {
            return Err(Error::Forbidden("this account is suspended; ask an administrator".into()));
        }
        rate_limits::charge_user(&browser.app, &browser.tenant, user.id)?;
        let (session, state) = (random::secret(), Session { user: user.id, sign_in });
        expiring_records::insert(tx.db(), issuer, &session, &state, now + SESSION_LIFETIME).await?;
        store::fleet::activity::add_usage(
            tx.db(),
            &[UsageIncrement { issuer, id: user.id.0, count: 1, last_at: now }],
        )
        .await?;
        tx.audit_context = browser.audit_context(&user);
        let data = json!({"method": sign_in.method, "from": browser.client_ip});
        tx.record_event(
            EventKind::SessionCreated,
            EventSubject::in_issuer(issuer).user(user.id),
            data,
        );
        tx.commit().await?;
        Ok(Self { browser: browser.clone(), user, sign_in, session_secret: session })
    }

    pub async fn sign_out(&self) -> Result<()> {
        let mut tx = AuditedTx::begin(&self.app, self.audit_context(&self.user)).await?;
        let issuer = self.tenant.id();
        expiring_records::take::<Session>(tx.db(), issuer, &self.session_secret, self.app.now())
            .await?;
        tx.record_event(
            EventKind::SessionEnded,
            EventSubject::in_issuer(issuer).user(self.user.id),
            json!({}),
        );
        tx.commit().await
    }

    /// Begins a transaction for this user, and fails if their session has ended meanwhile. Whatever
    /// ends the session later waits for the commit, and so also finds what the transaction created.
    pub async fn begin_tx(&self) -> Result<AuditedTx<'_>> {
        let mut tx = AuditedTx::begin(&self.app, self.audit_context(&self.user)).await?;
        let (issuer, now) = (self.tenant.id(), tx.now);
        // The user is locked before the session, in the same order as when they are signed out.
        record::lock::<User>(tx.db(), issuer, self.user.id).await?;
        let session = expiring_records::lock::<Session>(tx.db(), issuer, &self.session_secret, now);
        session.await?.ok_or(Error::ReauthenticationRequired)?;
        Ok(tx)
    }

    /// This user as an administrator of the issuer, with whatever permissions they have.
    pub fn as_admin(&self) -> IssuerAdmin {
        let permissions = self.user.spec.permissions.clone();
        Admin::for_user(
            &self.app,
            &self.user,
            self.audit_context(&self.user),
            permissions,
            Some(self.sign_in.at),
        )
        .into_issuer_admin(self.tenant.clone())
    }

    /// The CSRF token for every form. It is derived from the session secret, so only this session's
    /// pages can know it.
    pub fn csrf_token(&self) -> String {
        hex::encode(
            self.app.keyring.fingerprint(format!("csrf {}", self.session_secret).as_bytes()),
        )
    }

    pub fn check_csrf(&self, token: &str) -> Result<()> {
        if SecretHash::of(token) == SecretHash::of(self.csrf_token()) {
            return Ok(());
        }
        Err(Error::Forbidden("this form belongs to another session; reload the page".into()))
    }
}

impl std::ops::Deref for SignedInUser {
    type Target = BrowserRequest;

    fn deref(&self) -> &BrowserRequest {
        &self.browser
    }
}

/// Proof that the user, and not an agent controlling their browser, has just reauthenticated to
/// confirm one specific action.
pub struct UserPresence {
    purpose: PresencePurpose,
    sign_in: SignIn,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum PresencePurpose {
    Approval(ApprovalId),
    /// Adding a passkey needs confirmation, because the new passkey could confirm anything else.
    NewPasskey,
}

impl UserPresence {
    pub fn sign_in_for(&self, purpose: PresencePurpose) -> Option<SignIn> {
        (self.purpose == purpose).then_some(self.sign_in)
    }
}

pub(super) async fn end_sessions(db: &mut Db, issuer: IssuerId, user: UserId) -> Result<()> {
    Ok(expiring_records::delete_for_user(db, issuer, user, Some(Session::KIND)).await?)
}

/// Ends a user's sessions, and revokes their enrolment links and the tokens that applications have
/// for them.
pub async fn sign_out_everywhere(db: &mut Db, issuer: IssuerId, user: UserId) -> Result<()> {
    expiring_records::delete_for_user(db, issuer, user, None).await?;
    Ok(store::oauth::applications::revoke_for_applications(db, issuer, user, None).await?)
}

fn may_sign_in(browser: &BrowserRequest, user: &User) -> bool {
    user.is_active() && browser.tenant.issuer.state.status == IssuerStatus::Active
}
