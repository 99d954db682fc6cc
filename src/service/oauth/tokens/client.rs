//! Client authentication at the OAuth endpoints.

use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::{OAuthContext, TokenError, assertion, no_credentials, unknown_client};
use crate::domain::audit::access::Caller;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::{AgentId, ApplicationId, IssuerId, VerifierId};
use crate::domain::common::jose::Jws;
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::fleet::anomaly::AnomalyKind;
use crate::domain::fleet::verifier::{VerifierKind, find_by_secret};
use crate::domain::oauth::application::{Application, RedirectUri};
use crate::domain::oauth::client_metadata::document_url;
use crate::domain::oauth::grant_type::{AuthMethod, Grant};
use crate::service::Error;
use crate::service::fleet::meter::UsageRecord;
use crate::service::oauth::client_registration;
use crate::service::runtime::directory::{self, CachedAgent, RevisionKey, Snapshot};
use crate::service::runtime::remote_documents::DocumentError;
use crate::store;
use crate::store::runtime::record;

/// The client id and credentials that a request sent, not yet verified.
pub struct ClientCredentials {
    pub id: String,
    pub credential: ClientCredential,
}

#[derive(Clone)]
pub enum ClientCredential {
    Secret(SecretString),
    Assertion(Box<Jws>),
    /// An administrator's access token.
    AdminToken(SecretString),
    None,
}

impl ClientCredentials {
    /// If the client id is the URL of a client metadata document, replaces it with the agent's id.
    pub async fn resolve_client_id(
        mut self,
        context: &OAuthContext<'_>,
    ) -> Result<Self, TokenError> {
        if let Some(url) = self.id.starts_with("http").then(|| document_url(&self.id)).flatten()
            && let Some(agent) = store::fleet::agents::find_by_client_url(
                &mut *context.app.db().await?,
                context.issuer,
                &url,
            )
            .await?
        {
            self.id = agent.id.to_string();
        }
        Ok(self)
    }

    /// The record that the request's snapshot must include to verify these credentials.
    pub fn revision_key(&self, issuer: IssuerId) -> Option<RevisionKey> {
        AgentId::parse(&self.id).map(|id| RevisionKey::Agent(issuer, id))
    }

    pub async fn snapshot<'a>(
        &self,
        context: &OAuthContext<'a>,
    ) -> Result<Snapshot<'a>, TokenError> {
        Ok(directory::snapshot(context.app, context.issuer, self.revision_key(context.issuer))
            .await?)
    }
}

/// An agent as the client of a request. `proof` says whether it authenticated or only sent its id.
pub struct AuthenticatedClient {
    pub cached_agent: Arc<CachedAgent>,
    pub proof: ClientProof,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ClientProof {
    Verifier(VerifierId, AuthMethod),
    /// No credentials, from an agent that is registered as a public client.
    Public,
    /// No credentials, from an agent that is not a public client.
    None,
}

/// Verifies an agent's credentials, but not its status or policy. If `grant` is given, a failure is
/// recorded in the agent's activity.
pub async fn authenticate_agent(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    credentials: &ClientCredentials,
    grant: Option<Grant>,
) -> Result<AuthenticatedClient, TokenError> {
    if matches!(credentials.credential, ClientCredential::None) {
        return Err(context.authentication_failed(snapshot, no_credentials()));
    }
    identify_agent(context, snapshot, credentials, grant).await
}

/// Like [`authenticate_agent`], but also accepts a client id without credentials. Credentials that
/// are sent must still be valid.
pub async fn identify_agent(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    credentials: &ClientCredentials,
    grant: Option<Grant>,
) -> Result<AuthenticatedClient, TokenError> {
    let cached_agent = match AgentId::parse(&credentials.id) {
        Some(id) => snapshot.agent(id).await?,
        None => None,
    };
    let mut cached_agent = cached_agent.ok_or_else(|| {
        context.authentication_failed(
            snapshot,
            unknown_client("client_id is not an agent of this issuer"),
        )
    })?;
    context.log.set_caller(Caller::claiming_to_be(cached_agent.agent.id));
    if cached_agent.agent.client_url.is_some() {
        cached_agent = Box::pin(sync_with_metadata_document(
            context,
            snapshot,
            cached_agent,
            &credentials.credential,
        ))
        .await?;
    }
    let matched = match &credentials.credential {
        ClientCredential::None => {
            let proof = if cached_agent.agent.spec.public_client {
                ClientProof::Public
            } else {
                ClientProof::None
            };
            return Ok(AuthenticatedClient { cached_agent, proof });
        }
        ClientCredential::Secret(secret) => {
            find_by_secret(&cached_agent.verifiers, secret.expose_secret())
                .map(|it| (it, AuthMethod::ApiKey))
                .ok_or_else(|| unknown_client(secret_mismatch(&cached_agent)))
        }
        // Boxed to keep the future small for client secrets, which are the hot path.
        ClientCredential::Assertion(jws) => {
            let verified =
                Box::pin(assertion::verify(snapshot, &cached_agent, jws, grant.is_some())).await;
            if let (Err(Error::RateLimited { .. }), Some(grant)) = (&verified, grant) {
                context.app.meter.record(snapshot.usage_record(
                    cached_agent.clone(),
                    grant,
                    Outcome::RateLimited,
                ));
            }
            verified?
        }
        ClientCredential::AdminToken(_) => {
            Err(unknown_client("a bearer token is not a client credential"))
        }
    };
    if matched.is_ok() {
        context.log.set_caller(Caller::agent(cached_agent.agent.id));
    }
    let (outcome, anomaly, error) = match matched {
        Err(error) => (Outcome::Failed, None, context.authentication_failed(snapshot, error)),
        Ok((verifier, _)) if verifier.is_expired(context.app.now()) => {
            let error = TokenError::InvalidClient(format!(
                "the {} verifier has expired",
                verifier.credential.kind()
            ));
            (Outcome::Stopped, Some(AnomalyKind::ExpiredSecret), error)
        }
        Ok((verifier, method)) => {
            return Ok(AuthenticatedClient {
                proof: ClientProof::Verifier(verifier.id, method),
                cached_agent,
            });
        }
    };
    if let Some(grant) = grant {
        context
            .app
            .meter
            .record(UsageRecord { anomaly, ..snapshot.usage_record(cached_agent, grant, outcome) });
    }
    Err(error)
}

fn secret_mismatch(CachedAgent { agent, verifiers, .. }: &CachedAgent) -> &'static str {
    if agent.state.status == AgentStatus::Deleted {
        "the agent is deleted"
    } else if verifiers.iter().any(|it| it.credential.kind() == VerifierKind::Secret) {
        "the secret is not one of the agent's"
    } else {
        "the agent has no secret"
    }
}

/// Updates the agent from its client metadata document. If no current document is available, an
/// assertion is rejected, because its key may have been withdrawn. Other requests, such as a public
/// client's, do not rely on those keys and continue with the stored agent.
async fn sync_with_metadata_document(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    cached_agent: Arc<CachedAgent>,
    credential: &ClientCredential,
) -> Result<Arc<CachedAgent>, TokenError> {
    let error = match client_registration::sync_with_document(snapshot, &cached_agent).await? {
        Ok(current) => return Ok(current),
        Err(error) if matches!(credential, ClientCredential::Assertion(_)) => error,
        Err(_) => return Ok(cached_agent),
    };
    let message = format!("the client's metadata document {error}");
    Err(match error {
        DocumentError::Unreachable(_) => Error::Upstream(message).into(),
        DocumentError::Invalid(_) => {
            context.authentication_failed(snapshot, TokenError::InvalidClient(message))
        }
    })
}

/// A client that can be issued authorization codes and refresh tokens.
pub enum Client {
    Agent(AuthenticatedClient),
    Application(Box<Application>),
}

impl Client {
    /// Whether the client must authenticate, and has.
    pub fn is_confidential(&self) -> bool {
        match self {
            Self::Agent(AuthenticatedClient { cached_agent, proof }) => {
                matches!(proof, ClientProof::Verifier(..)) && !cached_agent.agent.spec.public_client
            }
            Self::Application(application) => !application.spec.public,
        }
    }

    pub fn redirect_uris(&self) -> &[RedirectUri] {
        match self {
            Self::Agent(client) => &client.cached_agent.agent.spec.redirect_uris,
            Self::Application(application) => &application.spec.redirect_uris,
        }
    }
}

pub async fn identify(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    credentials: &ClientCredentials,
) -> Result<Client, TokenError> {
    let Some(id) = ApplicationId::parse(&credentials.id) else {
        return identify_agent(context, snapshot, credentials, None).await.map(Client::Agent);
    };
    let application =
        record::find::<Application>(&mut *context.app.db().await?, context.issuer, id).await?;
    let credentials_match =
        |application: &Application| match (&credentials.credential, application.secret_hash) {
            (ClientCredential::Secret(secret), Some(hash)) => {
                hash == SecretHash::of(secret.expose_secret())
            }
            (ClientCredential::None, None) => true,
            _ => false,
        };
    let cause = match &application {
        None => "client_id is not an application of this issuer",
        Some(application) if application.spec.public => {
            "the application is public, but sent credentials"
        }
        Some(_) => "the application's secret is missing or wrong",
    };
    let application = application
        .filter(credentials_match)
        .ok_or_else(|| context.authentication_failed(snapshot, unknown_client(cause)))?;
    // Anyone can send a public client's id, so its use is recorded only when it gets a token.
    if !application.spec.public {
        context.app.meter.record_service_use(context.issuer, id.0, context.app.now());
    }
    Ok(Client::Application(Box::new(application)))
}
