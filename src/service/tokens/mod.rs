//! Issuing, introspecting and revoking tokens. Each grant proves who the agent is in its own file,
//! and then goes the same way through [`issue`].

pub mod agent_identity;
pub mod client;
pub mod client_credentials;
pub mod introspection;
mod presented;
pub mod revocation;

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::json;

use super::directory::{KnownAgent, Tenant, View};
use super::limits::{self, Anonymous};
use super::meter::Reading;
use super::{App, Error, signing_keys};
use crate::crypto::random;
use crate::domain::activity::Outcome;
use crate::domain::agent::Grant;
use crate::domain::aid::{IdentityError, ProofError};
use crate::domain::anomaly::AnomalyKind;
use crate::domain::claims::{ACCESS_TOKEN_TYPE, Claims, Granted};
use crate::domain::gate::{self, Case, Refusal, Want};
use crate::domain::id::{IssuerId, VerifierId};
use crate::domain::scope::Scopes;
use crate::domain::signing_key::Algorithm;
use crate::domain::text::AbsoluteUri;

/// The most that AID's verifier accepts.
const MAX_AID_TOKEN_BYTES: usize = 8192;

/// A request to one of an issuer's OAuth endpoints.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub app: &'a App,
    pub issuer: IssuerId,
    pub from: IpAddr,
    pub request_id: &'a str,
}

/// What a token request asks for.
#[derive(Debug, Default)]
pub struct Ask {
    pub scopes: Scopes,
    pub resource: Option<AbsoluteUri>,
}

pub struct Issued {
    pub token: String,
    pub claims: Claims,
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    /// The caller did not prove who they are.
    #[error("{0}")]
    Client(&'static str),
    #[error("{1}")]
    Refused(Grant, Refusal),
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error(transparent)]
    Proof(#[from] ProofError),
    #[error("no agent is registered with this key")]
    NotRegistered,
    #[error("the token would be over {MAX_AID_TOKEN_BYTES} bytes; ask for fewer scopes")]
    TooLarge,
    #[error("the token was issued to another client")]
    NotYours,
    #[error(transparent)]
    Service(#[from] Error),
}

/// An agent that has proved itself, and the verifier that it did so with.
pub struct Proven {
    pub known: Arc<KnownAgent>,
    pub verifier: VerifierId,
}

async fn issue(
    view: &View<'_>,
    proven: Proven,
    grant: Grant,
    ask: Ask,
) -> Result<Issued, TokenError> {
    let outcome = decide_and_sign(view, &proven.known, grant, &ask).await;
    let mut reading = Reading {
        audience: ask.resource.map(|resource| resource.to_string()),
        verifier: Some(proven.verifier),
        ..reading(view, proven.known, grant, Outcome::Issued)
    };
    match &outcome {
        Ok(Issued { claims, .. }) if view.tenant.settings().token_events => {
            reading.event = Some(Box::new(json!({
                "jti": claims.jti, "grant_type": grant, "verifier_id": proven.verifier,
                "audience": claims.resource(), "scope": claims.scope, "exp": claims.exp,
            })));
        }
        Ok(_) => {}
        Err(TokenError::Refused(_, refusal)) => {
            (reading.outcome, reading.anomaly) = (refusal.into(), AnomalyKind::of_refusal(refusal));
        }
        Err(TokenError::Service(Error::RateLimited(_))) => reading.outcome = Outcome::RateLimited,
        Err(_) => return outcome,
    }
    view.app.meter.record(reading);
    outcome
}

async fn decide_and_sign(
    view: &View<'_>,
    known: &KnownAgent,
    grant: Grant,
    ask: &Ask,
) -> Result<Issued, TokenError> {
    let (app, tenant, now) = (view.app, &*view.tenant, view.app.now());
    let permit = gate::admit(Case {
        issuer: &tenant.issuer,
        party: known.party(tenant, now),
        grant,
        audience: ask.resource.as_deref().map(|identifier| tenant.audience(identifier)),
        want: Want::Token(&ask.scopes),
        now,
    });
    let permit = permit.map_err(|refusal| TokenError::Refused(grant, refusal))?;
    limits::charge_agent(app, tenant, &known.agent)?;

    let is_aid = grant == Grant::AgentIdentity;
    let alg = if is_aid { Algorithm::Rs256 } else { tenant.settings().signing_alg };
    let issued =
        sign(app, tenant, alg, Granted::to_agent(&permit, &tenant.url, random::uuid())).await?;
    if is_aid && issued.token.len() > MAX_AID_TOKEN_BYTES {
        return Err(TokenError::TooLarge);
    }
    Ok(issued)
}

/// The only place where an access token is signed.
async fn sign(
    app: &App,
    tenant: &Tenant,
    alg: Algorithm,
    granted: Granted,
) -> Result<Issued, Error> {
    let token = signing_keys::signer(app, tenant, alg).await?.sign(ACCESS_TOKEN_TYPE, &granted)?;
    Ok(Issued { token, claims: granted.into_claims() })
}

fn reading(view: &View<'_>, agent: Arc<KnownAgent>, grant: Grant, outcome: Outcome) -> Reading {
    let (tenant, at) = (view.tenant.clone(), view.app.now());
    Reading {
        tenant,
        agent,
        at,
        grant,
        outcome,
        audience: None,
        verifier: None,
        anomaly: None,
        event: None,
    }
}

impl Call<'_> {
    /// Charges a failure to authenticate to the caller's address, never to the agent it named.
    fn failed(&self, view: &View<'_>, error: impl Into<TokenError>) -> TokenError {
        let kind = Anonymous::FailedAuthentication;
        match limits::charge_address(self.app, Some(&view.tenant), self.from, kind) {
            Ok(()) => error.into(),
            Err(limited) => limited.into(),
        }
    }
}
