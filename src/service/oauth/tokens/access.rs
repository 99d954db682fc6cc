//! Validates an access token that a request presents, either as a bearer token or with a DPoP proof
//! (RFC 9449).

use super::validation::{ActiveToken, InactiveReason, InactiveToken, validate};
use super::{OAuthContext, TokenError, presented};
use crate::crypto::external_keys;
use crate::domain::Timestamp;
use crate::domain::audit::access::Caller;
use crate::domain::common::jose::Jws;
use crate::domain::oauth::dpop::{self, DpopProof, DpopTarget};
use crate::service::Result;
use crate::service::runtime::directory::Snapshot;

pub struct PresentedAccessToken<'a> {
    pub token: &'a str,
    /// The DPoP proof, the HTTP method and the request's public URL, if the scheme was `DPoP`.
    pub proof: Option<(&'a str, &'a str, &'a str)>,
}

impl<'a> PresentedAccessToken<'a> {
    pub fn bearer(token: &'a str) -> Self {
        Self { token, proof: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum AccessDenied {
    #[error("the token is not active: {0}")]
    InactiveToken(InactiveReason),
    #[error("{0}")]
    InvalidDpopProof(String),
}

/// Validates the token and its DPoP binding. The token must be valid for the given resource or, if
/// none is given, for its own audience.
pub async fn validate_access_token(
    context: &OAuthContext<'_>,
    presented: &PresentedAccessToken<'_>,
    resource: Option<&str>,
) -> Result<Result<ActiveToken, AccessDenied>> {
    let (snapshot, claims) = presented::decode_and_verify(context, None, presented.token).await?;
    let validation = match claims {
        Some(claims) => {
            context.log.set_caller(Caller::holder_of(&claims));
            validate(&snapshot, claims, resource).await?
        }
        None => Err(InactiveToken::not_ours()),
    };
    let active = match validation {
        Ok(active) => active,
        Err(InactiveToken { reason, cause }) => {
            context.log.set_cause(cause);
            return Ok(Err(AccessDenied::InactiveToken(reason)));
        }
    };
    match check_dpop_binding(&snapshot, &active, presented).await {
        Ok(()) => Ok(Ok(active)),
        Err(TokenError::Service(error)) => Err(error),
        Err(error) => Ok(Err(AccessDenied::InvalidDpopProof(error.to_string()))),
    }
}

/// RFC 9449 §7.1 and §7.2: a key-bound token is valid only with a proof signed by that key.
async fn check_dpop_binding(
    snapshot: &Snapshot<'_>,
    active: &ActiveToken,
    presented: &PresentedAccessToken<'_>,
) -> Result<(), TokenError> {
    let reject = |reason: &str| Err(TokenError::InvalidDpopProof(reason.into()));
    let (bound, (proof, method, url)) = match (&active.claims.cnf, presented.proof) {
        (None, None) => return Ok(()),
        (Some(bound), Some(sent)) => (bound, sent),
        (Some(_), None) => {
            return reject("the token is bound to a key, so it needs the DPoP scheme");
        }
        (None, Some(_)) => {
            return reject("the token is not bound to a key, so it needs the Bearer scheme");
        }
    };
    let proof = verify_dpop_proof(
        proof,
        &DpopTarget { method, url, access_token: Some(presented.token) },
        snapshot.app.now(),
    )?;
    if proof.thumbprint != bound.jkt {
        return reject("it is not signed by the key that the token is bound to");
    }
    check_dpop_replay(snapshot, Some(&proof)).await
}

pub fn verify_dpop_proof(
    proof: &str,
    target: &DpopTarget<'_>,
    now: Timestamp,
) -> Result<DpopProof, TokenError> {
    let jws = Jws::parse(proof).ok_or_else(|| {
        TokenError::InvalidDpopProof("it must be one JWT in one DPoP header".into())
    })?;
    let proof = dpop::validate_claims(&jws, target, now).map_err(TokenError::InvalidDpopProof)?;
    if external_keys::has_valid_signature(&jws, &proof.key) {
        Ok(proof)
    } else {
        Err(TokenError::InvalidDpopProof("its signature does not verify".into()))
    }
}

/// Records the proof's `jti`, and rejects a replay. Call this only after the caller is identified,
/// so that anonymous callers cannot fill the replay table.
pub(super) async fn check_dpop_replay(
    snapshot: &Snapshot<'_>,
    proof: Option<&DpopProof>,
) -> Result<(), TokenError> {
    let Some(DpopProof { thumbprint, jti, accepted_until, .. }) = proof else { return Ok(()) };
    let is_new = snapshot
        .app
        .replay_guard
        .mark_used(snapshot.tenant.id(), format!("dpop {thumbprint} {jti}"), *accepted_until, None)
        .await?;
    if is_new {
        Ok(())
    } else {
        Err(TokenError::InvalidDpopProof("it has been used before".into()))
    }
}
