//! The use cases of the authorization endpoint, and the authorization records that are created when
//! a user approves a client.

use std::sync::Arc;

use serde_json::json;

use super::client_registration;
use super::tokens::TokenError;
use crate::crypto::random;
use crate::domain::EventKind;
use crate::domain::audit::event::EventSubject;
use crate::domain::common::id::{AgentId, ApplicationId, AuthorizationId};
use crate::domain::common::scope::Scopes;
use crate::domain::common::text::{HttpUrl, with_query};
use crate::domain::fleet::agent::{Agent, Provenance};
use crate::domain::gate::{self, DelegationContext, GateInput, user};
use crate::domain::oauth::application::{Application, RedirectUri};
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::authorization::{
    APPLICATION_AUTHORIZATION_LIFETIME, Authorization, SignIn,
};
use crate::domain::oauth::client_metadata::{self, ClientMetadata};
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::approval::{PendingAuthorization, Question};
use crate::domain::people::delegation::Delegation;
use crate::service::people::approvals::{self, NewApproval, PendingQuota};
use crate::service::people::sign_in::{BrowserRequest, SignedInUser};
use crate::service::runtime::directory::{self, CachedIssuer, RevisionKey};
use crate::service::runtime::rate_limits;
use crate::service::{AuditedTx, Error, Result};
use crate::store;
use crate::store::runtime::record;

pub const AUTHORIZATION_CODE_PURPOSE: &str = "code";
const MAX_PENDING_PER_USER: i64 = 50;

/// The client that made the authorization request.
pub enum RequestingClient {
    Application(Box<Application>),
    Agent(Box<Agent>),
    /// A client identified by its metadata document. It is registered as an agent only when a
    /// signed-in user reaches its authorization request.
    MetadataDocument(HttpUrl, Arc<ClientMetadata>),
}

impl RequestingClient {
    pub async fn find(browser: &BrowserRequest, client_id: &str) -> Result<Self> {
        if let Some(url) = client_metadata::document_url(client_id) {
            let metadata = client_registration::fetch_document(browser, &url).await?;
            return Ok(Self::MetadataDocument(url, metadata));
        }
        let (db, issuer) = (&mut *browser.app.db().await?, browser.tenant.id());
        let found = match (ApplicationId::parse(client_id), AgentId::parse(client_id)) {
            (Some(id), _) => {
                record::find(db, issuer, id).await?.map(Box::new).map(Self::Application)
            }
            (_, Some(id)) => record::find(db, issuer, id).await?.map(Box::new).map(Self::Agent),
            _ => None,
        };
        found.ok_or_else(|| Error::invalid("client_id", "is not a client of this issuer"))
    }

    pub fn redirect_uris(&self) -> &[RedirectUri] {
        match self {
            Self::Application(application) => &application.spec.redirect_uris,
            Self::Agent(agent) => &agent.spec.redirect_uris,
            Self::MetadataDocument(_, metadata) => &metadata.redirect_uris,
        }
    }

    /// Whether an administrator chose the client's redirect URIs. Otherwise anyone could have.
    pub fn is_admin_registered(&self) -> bool {
        match self {
            Self::Application(_) => true,
            Self::Agent(agent) => agent.origin != Provenance::SelfRegistered,
            Self::MetadataDocument(..) => false,
        }
    }

    /// Runs the checks that do not depend on which user signs in.
    pub fn validate_request(
        &self,
        tenant: &CachedIssuer,
        scopes: &Scopes,
        redirect: &PendingAuthorization,
    ) -> Result<(), TokenError> {
        let Self::Application(application) = self else { return Ok(()) };
        let resource = redirect.resource.as_deref();
        user::check_request(
            application,
            resource.map(|it| tenant.audience(it)),
            tenant.is_management(resource),
            scopes,
        )
        .map_err(|refusal| TokenError::Refused(Grant::AuthorizationCode, refusal))
    }
}

/// When to ask the user for consent, according to the request's `prompt` parameter.
#[derive(Clone, Copy, PartialEq)]
pub enum ConsentPrompt {
    IfNeeded,
    Always,
    Never,
}

/// Returns where to redirect the browser: back to the client with a code, or to the approval page.
/// Returns `None` if consent is needed but `prompt` forbids asking for it.
pub async fn authorize(
    person: &SignedInUser,
    requester: RequestingClient,
    scopes: Scopes,
    mut redirect: PendingAuthorization,
    prompt: ConsentPrompt,
) -> Result<Option<String>, TokenError> {
    rate_limits::charge_user(&person.app, &person.tenant, person.user.id)?;
    let agent = match requester {
        RequestingClient::Application(application) => {
            let scopes = scopes_for_application(person, &application, scopes, &redirect)?;
            if prompt != ConsentPrompt::Always
                && let Some(url) =
                    issue_code_on_prior_consent(person, &application, &scopes, &redirect).await?
            {
                return Ok(Some(url));
            }
            let question = Question::SignIn { application: application.id, scopes, redirect };
            return Ok(request_consent(person, question, None, prompt).await?);
        }
        RequestingClient::Agent(agent) => agent.id,
        RequestingClient::MetadataDocument(url, metadata) => {
            client_registration::upsert_from_document(person, url, &metadata).await?
        }
    };
    person.log.set_agent(agent);
    redirect.resource = redirect.resource.or_else(|| person.tenant.settings().default_audience());
    let scopes = scopes_for_agent(person, agent, &scopes, &redirect).await?;
    Ok(request_consent(person, Question::Connection { scopes, redirect }, Some(agent), prompt)
        .await?)
}

fn scopes_for_application(
    person: &SignedInUser,
    application: &Application,
    requested: Scopes,
    redirect: &PendingAuthorization,
) -> Result<Scopes, TokenError> {
    let (tenant, resource) = (&person.tenant, redirect.resource.as_deref());
    let scopes = user::allowed_scopes(&user::UserGateInput {
        issuer: &tenant.issuer,
        user: &person.user,
        user_scopes: &tenant.user_scopes(&person.user),
        application,
        audience: resource.map(|identifier| tenant.audience(identifier)),
        is_management: tenant.is_management(resource),
        scopes: if requested.is_empty() { &application.spec.scopes } else { &requested },
        limits: None,
        is_dpop_bound: false,
        now: person.app.now(),
    });
    scopes.map_err(|refusal| TokenError::Refused(Grant::AuthorizationCode, refusal))
}

/// The scopes to show for consent. MCP clients request every scope that a server lists, so scopes
/// that are not allowed are dropped instead of failing the request.
async fn scopes_for_agent(
    person: &SignedInUser,
    id: AgentId,
    requested: &Scopes,
    redirect: &PendingAuthorization,
) -> Result<Scopes, TokenError> {
    let (issuer, now) = (person.tenant.id(), person.app.now());
    let snapshot =
        directory::snapshot(&person.app, issuer, [RevisionKey::Agent(issuer, id)]).await?;
    let cached_agent = snapshot.agent(id).await?.ok_or(Error::NotFound("agent"))?;
    let (requested_none, requested) =
        (requested.is_empty(), requested.filtered(|scope| !user::OIDC_SCOPES.contains(&scope)));
    // Requesting only OpenID Connect scopes means "all allowed scopes", except for a
    // self-registered client. That would get all the user's scopes when it asked only for their
    // identity.
    let wants_all = requested_none
        || (requested.is_empty() && cached_agent.agent.origin != Provenance::SelfRegistered);
    let preview = if wants_all { gate::preview_scopes } else { gate::preview_allowed_subset };
    let input = GateInput {
        issuer: &snapshot.tenant.issuer,
        principal: cached_agent.principal(&snapshot.tenant, now),
        grant: Grant::AuthorizationCode,
        audience: redirect
            .resource
            .as_deref()
            .map(|identifier| snapshot.tenant.audience(identifier)),
        // The DPoP proof arrives only when the code is redeemed, so assume one for now.
        is_dpop_bound: true,
        delegation_context: Some(DelegationContext {
            user: &person.user,
            user_scopes: &snapshot.tenant.user_scopes(&person.user),
            from_trusted_issuer: false,
            delegation: None,
            limits: None,
            ancestors: &[],
        }),
        now,
    };
    preview(&input, &requested)
        .map_err(|refusal| TokenError::Refused(Grant::AuthorizationCode, refusal))
}

/// Issues a code without asking, if an earlier consent covers this request. Consent is reused only
/// for a confidential client, and never for the management API.
async fn issue_code_on_prior_consent(
    person: &SignedInUser,
    application: &Application,
    scopes: &Scopes,
    redirect: &PendingAuthorization,
) -> Result<Option<String>> {
    let (tenant, resource) = (&person.tenant, redirect.resource.as_deref());
    if application.spec.public || tenant.is_management(resource) {
        return Ok(None);
    }
    // The consent is read with the user locked, so that it cannot be withdrawn before the commit.
    let mut tx = person.begin_tx().await?;
    let (audience, now) = (resource.map(|it| tenant.audience(it)), tx.now);
    let earlier = store::oauth::applications::list_authorized_by_user(
        tx.db(),
        tenant.id(),
        person.user.id,
        now,
    )
    .await?;
    if !earlier.iter().any(|it| it.covers(application.id, audience, scopes, now)) {
        return Ok(None);
    }
    let access = ApprovedAccess {
        client: AuthorizedClient::Application(application.id),
        grant: Grant::AuthorizationCode,
        scopes: scopes.clone(),
        sign_in: person.sign_in,
    };
    let url = issue_code(&mut tx, person, access, redirect).await?;
    tx.commit().await?;
    Ok(Some(url))
}

async fn request_consent(
    person: &SignedInUser,
    question: Question,
    agent: Option<AgentId>,
    prompt: ConsentPrompt,
) -> Result<Option<String>> {
    if prompt == ConsentPrompt::Never {
        return Ok(None);
    }
    let (mut tx, user) = (person.begin_tx().await?, person.user.id);
    let quota = PendingQuota::lock(
        &mut tx,
        person.tenant.id(),
        format!("authorize {user}"),
        MAX_PENDING_PER_USER,
    )
    .await?;
    let approval = quota
        .create(&mut tx, NewApproval { question, agent, user: Some(user), topic: None })
        .await?;
    tx.commit().await?;
    Ok(Some(approvals::approval_url(&person.app, &person.tenant, &approval)))
}

pub enum AuthorizedClient {
    Application(ApplicationId),
    Agent(Delegation),
}

/// What a user has approved, and for which client.
pub struct ApprovedAccess {
    pub client: AuthorizedClient,
    pub grant: Grant,
    pub scopes: Scopes,
    pub sign_in: SignIn,
}

/// Creates an authorization, and returns the redirect URL that delivers its code to the client.
pub(in crate::service) async fn issue_code(
    tx: &mut AuditedTx<'_>,
    person: &SignedInUser,
    access: ApprovedAccess,
    redirect: &PendingAuthorization,
) -> Result<String> {
    let authorization = Authorization {
        code: Some(redirect.code.clone()),
        key_thumbprint: redirect.key_thumbprint.clone(),
        ..new_authorization(tx, person, access, redirect.resource.clone())
    };
    insert(tx, &authorization).await?;
    let code = person.app.keyring.sign_token(AUTHORIZATION_CODE_PURPOSE, authorization.id.0, 0);
    Ok(authorization_response_url(
        &person.tenant,
        &redirect.code.redirect_uri,
        redirect.state.as_deref(),
        &[("code", &code)],
    ))
}

pub(in crate::service) async fn create_for_device(
    tx: &mut AuditedTx<'_>,
    person: &SignedInUser,
    access: ApprovedAccess,
    resource: Option<AudienceId>,
    refreshable: bool,
) -> Result<AuthorizationId> {
    let authorization =
        Authorization { refreshable, ..new_authorization(tx, person, access, resource) };
    insert(tx, &authorization).await?;
    Ok(authorization.id)
}

fn new_authorization(
    tx: &AuditedTx<'_>,
    person: &SignedInUser,
    access: ApprovedAccess,
    resource: Option<AudienceId>,
) -> Authorization {
    let (application_id, delegation_id, expires_at) = match access.client {
        AuthorizedClient::Application(id) => {
            (Some(id), None, tx.now + APPLICATION_AUTHORIZATION_LIFETIME)
        }
        AuthorizedClient::Agent(delegation) => (None, Some(delegation.id), delegation.expires_at),
    };
    Authorization {
        id: random::id(),
        issuer_id: person.tenant.id(),
        user_id: person.user.id,
        application_id,
        delegation_id,
        grant_type: access.grant,
        scopes: access.scopes,
        resource,
        sign_in: access.sign_in,
        code: None,
        key_thumbprint: None,
        refreshable: true,
        generation: 0,
        rotated_at: tx.now,
        revoked: false,
        expires_at,
    }
}

async fn insert(tx: &mut AuditedTx<'_>, authorization: &Authorization) -> Result<()> {
    record::insert(tx.db(), authorization).await?;
    record_event(tx, EventKind::AuthorizationCreated, authorization);
    Ok(())
}

/// Revokes an authorization, and with it its refresh tokens and every access token derived from it.
/// The caller must have locked its row.
pub(in crate::service) async fn revoke(
    tx: &mut AuditedTx<'_>,
    mut authorization: Authorization,
    kind: EventKind,
) -> Result<()> {
    if !std::mem::replace(&mut authorization.revoked, true) {
        record::update(tx.db(), &authorization).await?;
        record_event(tx, kind, &authorization);
    }
    Ok(())
}

fn record_event(tx: &mut AuditedTx<'_>, kind: EventKind, it: &Authorization) {
    let data = json!({
        "id": it.id, "application_id": it.application_id, "delegation_id": it.delegation_id,
        "scopes": it.scopes, "resource": it.resource,
    });
    tx.record_event(kind, EventSubject::in_issuer(it.issuer_id).user(it.user_id), data);
}

/// Builds the redirect URL of an authorization response, which always includes `iss` (RFC 9207).
pub fn authorization_response_url(
    tenant: &CachedIssuer,
    redirect_uri: &str,
    state: Option<&str>,
    parameters: &[(&str, &str)],
) -> String {
    let standard_parameters =
        state.map(|state| ("state", state)).into_iter().chain([("iss", &*tenant.url)]);
    with_query(redirect_uri, parameters.iter().copied().chain(standard_parameters))
}
