//! Signing in through the company's OpenID Connect provider: the code flow, with PKCE.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use time::Duration;

use super::oidc_client::{OidcClient, describe_error};
use super::{BrowserRequest, PresencePurpose, SESSION_LIFETIME, SignedInUser, UserPresence};
use crate::domain::Timestamp;
use crate::domain::common::hash::s256;
use crate::domain::common::id::{ApprovalId, LinkId, TrustedIssuerId, UserId};
use crate::domain::common::text::with_query;
use crate::domain::oauth::authorization::SignIn;
use crate::domain::oauth::grant_type::AuthMethod;
use crate::domain::oauth::linking;
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::people::answer::ApprovalDecision;
use crate::domain::people::provisioning::ProviderToken;
use crate::domain::people::user::User;
use crate::service::oauth::user_links;
use crate::service::people::{groups, provider_logout};
use crate::service::runtime::remote_documents::{self};
use crate::service::{AuditContext, AuditedTx, Error, Result};
use crate::store::runtime::expiring_records::{self, ExpiringRecord};
use crate::store::runtime::record;
use crate::store::{self, Db};

pub const OIDC_STATE_LIFETIME: Duration = Duration::minutes(10);
/// How far the provider's clock may lag behind ours in the `auth_time` of a forced sign-in.
const MAX_CLOCK_SKEW: Duration = Duration::seconds(5);

/// Why the user is redirected to the provider.
#[derive(Serialize, Deserialize)]
pub enum SignInIntent {
    SignIn {
        next: String,
        is_forced: bool,
    },
    /// To confirm this decision on an approval. The provider must always authenticate the user
    /// again.
    Confirm {
        user: UserId,
        approval: ApprovalId,
        answer: ApprovalDecision,
    },
    AddPasskey {
        user: UserId,
    },
}

impl SignInIntent {
    fn is_forced(&self) -> bool {
        !matches!(self, Self::SignIn { is_forced: false, .. })
    }
}

#[derive(Serialize, Deserialize)]
struct OidcState {
    provider: TrustedIssuerId,
    #[serde(rename = "errand")]
    intent: SignInIntent,
    began_at: Timestamp,
}

impl ExpiringRecord for OidcState {
    const KIND: &str = "provider sign-in";

    fn user(&self) -> Option<UserId> {
        None
    }
}

/// Where a finished sign-in went. Kept for a browser that opens the callback again, by its back or
/// reload button.
#[derive(Serialize, Deserialize)]
struct FinishedSignIn {
    user: UserId,
    next: String,
}

impl ExpiringRecord for FinishedSignIn {
    const KIND: &str = "finished sign-in";

    fn user(&self) -> Option<UserId> {
        Some(self.user)
    }
}

pub async fn remember_destination(person: &SignedInUser, state: &str, next: &str) -> Result<()> {
    let finished = FinishedSignIn { user: person.user.id, next: next.into() };
    let (db, until) = (&mut *person.app.db().await?, person.app.now() + OIDC_STATE_LIFETIME);
    Ok(expiring_records::insert(db, person.tenant.id(), state, &finished, until).await?)
}

/// Where this user went if they have already finished the sign-in with this `state`.
pub async fn earlier_destination(person: &SignedInUser, state: &str) -> Result<Option<String>> {
    let db = &mut *person.app.db().await?;
    let finished =
        expiring_records::read::<FinishedSignIn>(db, person.tenant.id(), state, person.app.now())
            .await?;
    Ok(finished.filter(|it| it.user == person.user.id).map(|it| it.next))
}

/// Returns the provider's authorization URL and the `state`. The browser must have the `state` in a
/// cookie when it returns.
pub async fn begin(
    browser: &BrowserRequest,
    id: TrustedIssuerId,
    intent: SignInIntent,
) -> Result<(String, String)> {
    browser.charge_rate_limit()?;
    let (provider, client_id) = find_provider(browser, id)?;
    let endpoint = remote_documents::discover_endpoint(
        &browser.app,
        &browser.tenant,
        provider,
        "authorization_endpoint",
    )
    .await?;
    let scope = OidcClient { browser, provider, client_id }.scope().await?;
    let is_forced = intent.is_forced();
    let state = browser
        .store_state(
            &OidcState { provider: id, intent, began_at: browser.app.now() },
            OIDC_STATE_LIFETIME,
        )
        .await?;
    // Sending `max_age` makes the provider include `auth_time` in the ID token.
    let max_age = if is_forced { 0 } else { SESSION_LIFETIME.whole_seconds() }.to_string();
    let (redirect_uri, nonce) = (redirect_uri(browser), derive_secret(browser, "nonce", &state));
    let challenge = s256(&derive_secret(browser, "verifier", &state));
    let parameters = [
        ("response_type", "code"),
        ("client_id", client_id),
        ("redirect_uri", &redirect_uri),
        ("scope", &scope),
        ("state", &state),
        ("nonce", &nonce),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
        ("max_age", &max_age),
    ];
    let url = with_query(
        &endpoint,
        parameters.into_iter().chain(is_forced.then_some(("prompt", "login"))),
    );
    Ok((url, state))
}

#[derive(Deserialize)]
pub struct Callback {
    pub state: Option<String>,
    code: Option<String>,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

impl Callback {
    pub fn error(&self) -> Option<String> {
        Some(describe_error(self.error.as_deref()?, self.error_description.as_deref()))
    }

    fn code_from(&self, provider: &TrustedIssuer) -> Result<&str, String> {
        // RFC 9207: the response must come from the provider that the request was sent to.
        if self.iss.as_deref().is_some_and(|iss| !provider.has_iss(iss)) {
            return Err("the answer came from another issuer (iss)".into());
        }
        if let Some(error) = self.error() {
            return Err(error);
        }
        self.code.as_deref().ok_or_else(|| "its answer has no code".into())
    }
}

/// Handles the provider's callback and signs the user in. Also returns proof of user presence if
/// the redirect was to confirm an approval or a new passkey.
pub async fn finish(
    browser: &BrowserRequest,
    state: &str,
    callback: &Callback,
) -> Result<(SignedInUser, SignInIntent, Option<UserPresence>)> {
    browser.charge_rate_limit()?;
    let OidcState { provider: id, intent, began_at } = browser.take_state(state).await?;
    let (provider, client_id) = find_provider(browser, id)?;
    let client = OidcClient { browser, provider, client_id };
    let reject = |reason: &str| client.refusal(reason);
    let code = callback
        .code_from(provider)
        .map_err(|why| reject(&format!("did not sign you in: {why}")))?;
    let (redirect_uri, verifier) =
        (redirect_uri(browser), derive_secret(browser, "verifier", state));
    let tokens = client.exchange_code(code, &redirect_uri, &verifier).await?;
    let id_token =
        client.validate_id_token(&tokens, &derive_secret(browser, "nonce", state)).await?;

    let signed_in_at = id_token.time_claim("auth_time");
    match signed_in_at.filter(|&at| at >= began_at - MAX_CLOCK_SKEW) {
        None if intent.is_forced() && signed_in_at.is_none() => {
            return Err(reject(
                "did not ask you to sign in again, or did not say so (auth_time); use a passkey, or ask an administrator for an enrolment link",
            ));
        }
        None if intent.is_forced() => return Err(reject("did not ask you to sign in again")),
        _ => {}
    }
    let provider_session = id_token.string_claim("sid").map(String::from);
    let may_create = provider.spec.create_users && matches!(intent, SignInIntent::SignIn { .. });
    let (user, link) = find_user(&client, id_token.claims, &tokens, may_create).await?;

    let mut tx =
        AuditedTx::begin(&browser.app, AuditContext::system(browser.tenant.issuer.account_id))
            .await?;
    let Some(user) = lock_if_still_linked(tx.db(), provider, user.id, link).await? else {
        return Err(reject("can no longer sign you in; ask an administrator"));
    };
    if user.tokens_revoked_at.is_some_and(|revoked_at| began_at < revoked_at) {
        return Err(reject("has just signed you out; sign in again"));
    }
    if let Some(sid) = provider_session {
        provider_logout::remember_session(&mut tx, provider, &sid, user.id).await?;
    }

    let at = signed_in_at.unwrap_or(Timestamp::EPOCH).min(tx.now);
    let sign_in = SignIn { method: AuthMethod::Oidc, at };
    let purpose = match intent {
        SignInIntent::Confirm { user: expected_user, .. }
        | SignInIntent::AddPasskey { user: expected_user }
            if expected_user != user.id =>
        {
            return Err(reject("signed in somebody else"));
        }
        SignInIntent::Confirm { approval, .. } => Some(PresencePurpose::Approval(approval)),
        SignInIntent::AddPasskey { .. } => Some(PresencePurpose::NewPasskey),
        SignInIntent::SignIn { .. } => None,
    };
    let presence = purpose.map(|purpose| UserPresence { purpose, sign_in });
    Ok((SignedInUser::start_session(browser, tx, user.id, sign_in).await?, intent, presence))
}

/// Asks for userinfo only if the ID token alone does not identify the user, or lacks the groups.
async fn find_user(
    client: &OidcClient<'_>,
    mut claims: Map<String, Value>,
    tokens: &Value,
    may_create: bool,
) -> Result<(User, LinkId)> {
    let OidcClient { browser, provider, .. } = *client;
    let subject = linking::subject_of(&claims);
    let not_linked = |suffix: &str| {
        let subject = subject.as_deref().unwrap_or("nobody");
        client.refusal(&format!(
            "knows you as {subject}, which is linked to no user here{suffix}; ask an administrator"
        ))
    };
    if let Some(subject) = &subject
        && needs_userinfo(client, subject, &claims).await?
    {
        // A failure refuses the sign-in, because userinfo might have said that the email is
        // unverified, or that a group was left.
        let unusable = |why| {
            client
                .refusal(&format!("knows you as {subject}, but its userinfo cannot be used: {why}"))
        };
        if let Some(info) = client.userinfo(tokens, subject).await.map_err(unusable)? {
            claims = linking::merge_userinfo(claims, info);
        }
    }
    let (app, tenant) = (&browser.app, &*browser.tenant);
    let linked = user_links::find_or_link_user(app, tenant, provider, &claims, may_create).await?;
    let (user, link) = linked.map_err(|why| {
        browser.log.set_cause(format!(
            "the sub {:?} of {} is not linked: {why}",
            subject.as_deref().unwrap_or_default(),
            provider.spec.issuer
        ));
        not_linked(&why.public_suffix())
    })?;
    let user = groups::apply_claims(app, tenant, provider, user, ProviderToken::IdToken, &claims);
    Ok((user.await?, link))
}

async fn needs_userinfo(
    client: &OidcClient<'_>,
    subject: &str,
    claims: &Map<String, Value>,
) -> Result<bool> {
    let OidcClient { browser, provider, .. } = *client;
    if !provider.spec.group_roles.is_empty() && !claims.contains_key("groups") {
        return Ok(true);
    }
    if !linking::needs_userinfo(provider, claims) {
        return Ok(false);
    }
    let db = &mut *browser.app.db().await?;
    Ok(store::oauth::trusted_issuers::find_link(db, provider, subject).await?.is_none())
}

/// Locks the provider and the user, and returns the user if the link still signs them in. A concurrent
/// change to any of them has then either been seen, or will end the new session.
async fn lock_if_still_linked(
    db: &mut Db,
    provider: &TrustedIssuer,
    user: UserId,
    link: LinkId,
) -> Result<Option<User>> {
    let issuer = provider.issuer_id;
    let current = record::lock::<TrustedIssuer>(db, issuer, provider.id).await?;
    let user = record::lock::<User>(db, issuer, user).await?;
    let link = record::find::<UserLink>(db, issuer, link).await?;
    let is_same_client = current.is_some_and(|it| it.spec.client_id == provider.spec.client_id);
    Ok(user.filter(|user| is_same_client && link.is_some_and(|link| link.is_valid_for(user))))
}

/// A provider through which this person can sign in.
pub async fn find_for_user<'a>(
    db: &mut Db,
    person: &'a SignedInUser,
) -> Result<Option<&'a TrustedIssuer>> {
    let mut links =
        store::oauth::trusted_issuers::list_links_for_user(db, person.tenant.id(), person.user.id)
            .await?;
    links.retain(|link| link.is_valid_for(&person.user));
    Ok(person
        .tenant
        .sign_in_providers()
        .find(|it| links.iter().any(|link| link.trusted_issuer_id == it.id)))
}

fn find_provider(browser: &BrowserRequest, id: TrustedIssuerId) -> Result<(&TrustedIssuer, &str)> {
    let found = browser.tenant.sign_in_providers().find(|provider| provider.id == id);
    found
        .and_then(|it| Some((it, it.spec.client_id.as_deref()?)))
        .ok_or(Error::NotFound("sign-in provider"))
}

pub fn redirect_uri(browser: &BrowserRequest) -> String {
    format!("{}/sign-in/callback", browser.tenant.url)
}

/// Derives the nonce or the PKCE verifier from `state`, so that neither needs to be stored.
fn derive_secret(browser: &BrowserRequest, purpose: &str, state: &str) -> String {
    hex::encode(browser.app.keyring.fingerprint(format!("{purpose} {state}").as_bytes()))
}
