//! Issuing, introspecting and revoking tokens. Each grant has a file in which it finds out who asks
//! and for whom; all then go the same way, through [`minting`].

pub mod access;
pub mod agent_identity;
mod assertion;
pub mod client;
pub mod client_credentials;
pub mod device;
pub mod exchange;
mod inspector;
pub mod introspection;
pub mod judgement;
pub mod jwt_bearer;
mod minting;
pub mod person;
mod presented;
pub mod redemption;
pub mod revocation;
mod standing;

use std::net::IpAddr;

pub(super) use self::minting::sign;
pub(super) use self::presented::VerifiedTokens;
use super::directory::View;
use super::limits::{self, Anonymous};
use super::{App, Error, Origin};
use crate::domain::agent::Grant;
use crate::domain::aid::{IdentityError, ProofError};
use crate::domain::approval::Poll;
use crate::domain::claims::Claims;
use crate::domain::dpop::Dpop;
use crate::domain::event::Actor;
use crate::domain::gate::Refusal;
use crate::domain::id::IssuerId;
use crate::domain::scope::Scopes;
use crate::domain::text::AbsoluteUri;
use crate::store::StoreError;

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
    /// Checked, but not yet spent.
    pub dpop: Option<Dpop>,
    /// AID's `api_key`: a string that only introspection can read.
    pub opaque: bool,
}

impl Ask {
    fn thumbprint(&self) -> Option<&str> {
        self.dpop.as_ref().map(|proof| proof.thumbprint.as_str())
    }
}

pub struct Issued {
    pub token: String,
    pub claims: Claims,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    /// The caller did not prove who they are.
    #[error("{0}")]
    Client(String),
    #[error("{1}")]
    Refused(Grant, Refusal),
    /// The user must be asked, at this URL.
    #[error("{refusal}")]
    NeedsConsent { refusal: Refusal, url: String },
    /// A code, refresh token or assertion does not hold.
    #[error("{0}")]
    Grant(String),
    #[error("the subject_token {0}")]
    Subject(&'static str),
    #[error("the DPoP proof does not hold: {0}")]
    Dpop(String),
    #[error("the request is not approved")]
    Waiting(Poll),
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error(transparent)]
    Proof(#[from] ProofError),
    #[error("no agent is registered with this key")]
    NotRegistered,
    #[error("the token would be over 8192 bytes; ask for fewer scopes")]
    TooLarge,
    #[error("{0}")]
    NotYours(&'static str),
    #[error(transparent)]
    Service(#[from] Error),
}

impl From<StoreError> for TokenError {
    fn from(error: StoreError) -> Self {
        Self::Service(error.into())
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

    fn origin(&self, view: &View<'_>, actor: Actor) -> Origin {
        Origin::of_request(actor, view.tenant.issuer.account_id, self.request_id)
    }
}
