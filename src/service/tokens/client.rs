//! Authenticating the client of an OAuth endpoint.

use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::{Call, Proven, TokenError, reading};
use crate::domain::activity::Outcome;
use crate::domain::agent::Grant;
use crate::domain::anomaly::AnomalyKind;
use crate::domain::event::{Actor, ActorKind};
use crate::domain::gate;
use crate::domain::id::{AgentId, IssuerId, KeyId, ResourceId};
use crate::domain::permission::{Access, Area};
use crate::domain::resource::{Availability, Resource};
use crate::domain::verifier::{SecretHash, matching_secret};
use crate::service::directory::{KnownAgent, View, Watched};
use crate::service::meter::Reading;
use crate::service::{Admin, Error};

/// The same for every way of being wrong, so that it tells a stranger nothing.
const UNKNOWN: TokenError = TokenError::Client("the client is unknown or its secret is wrong");
pub const MISSING: TokenError =
    TokenError::Client("send client_id and client_secret, in the form or by HTTP Basic");

#[derive(Debug)]
pub struct Credentials {
    pub id: String,
    pub secret: SecretString,
}

impl Credentials {
    /// What the request's view must include for these to be checked.
    pub fn watched(&self, issuer: IssuerId) -> Option<Watched> {
        AgentId::parse(&self.id).map(|id| Watched::Agent(issuer, id))
    }
}

/// Checks an agent's secret and nothing else about it. With a `grant`, a failure counts in its
/// activity.
pub async fn prove_agent(
    call: &Call<'_>,
    view: &View<'_>,
    credentials: &Credentials,
    grant: Option<Grant>,
) -> Result<Proven, TokenError> {
    let known = match AgentId::parse(&credentials.id) {
        Some(id) => view.agent(id).await?,
        None => None,
    };
    let known = known.ok_or_else(|| call.failed(view, UNKNOWN))?;
    let (outcome, anomaly, error) =
        match matching_secret(&known.verifiers, credentials.secret.expose_secret()) {
            None => (Outcome::Failed, None, call.failed(view, UNKNOWN)),
            Some(verifier) if verifier.is_expired(call.app.now()) => {
                let error = TokenError::Client("the secret has expired");
                (Outcome::Stopped, Some(AnomalyKind::ExpiredSecret), error)
            }
            Some(verifier) => return Ok(Proven { verifier: verifier.id, known }),
        };
    if let Some(grant) = grant {
        call.app.meter.record(Reading { anomaly, ..reading(view, known, grant, outcome) });
    }
    Err(error)
}

/// Who is asking about a token.
pub enum Inspector<'a> {
    Resource(&'a Resource),
    Agent(Arc<KnownAgent>),
    Admin(Box<Admin>),
}

impl<'a> Inspector<'a> {
    /// `access` is what an API key must have to the issuer's tokens.
    pub async fn authenticate(
        call: &Call<'_>,
        view: &'a View<'_>,
        credentials: &Credentials,
        access: Access,
    ) -> Result<Self, TokenError> {
        let secret = credentials.secret.expose_secret();
        if let Some(id) = ResourceId::parse(&credentials.id) {
            let resource = view.tenant.resource(id);
            return match resource.filter(|it| it.secret_hash == SecretHash::of(secret)) {
                Some(it) if it.spec.status == Availability::Active => Ok(Self::Resource(it)),
                Some(_) => Err(TokenError::Client("the resource is disabled")),
                None => Err(call.failed(view, UNKNOWN)),
            };
        }
        if let Some(id) = KeyId::parse(&credentials.id) {
            let admin = match Admin::by_key(call.app, id, secret, call.from).await {
                Err(Error::Unauthenticated(_)) => None,
                admin => Some(admin?).filter(|admin| admin.within(view.tenant.clone()).is_some()),
            };
            let admin = admin.ok_or_else(|| call.failed(view, UNKNOWN))?;
            admin.require(Area::Tokens, access)?;
            return Ok(Self::Admin(Box::new(admin)));
        }
        let Proven { known, .. } = prove_agent(call, view, credentials, None).await?;
        let now = call.app.now();
        gate::in_good_standing(&view.tenant.issuer, &known.party(&view.tenant, now), now)
            .map_err(|refusal| Error::Unauthenticated(refusal.to_string()))?;
        Ok(Self::Agent(known))
    }

    pub fn actor(&self) -> Actor {
        match self {
            Self::Resource(it) => Actor::new(ActorKind::Service, it.id, &it.spec.name),
            Self::Agent(it) => Actor::new(ActorKind::Agent, it.agent.id, &it.agent.spec.name),
            Self::Admin(admin) => admin.origin.actor.clone(),
        }
    }
}
