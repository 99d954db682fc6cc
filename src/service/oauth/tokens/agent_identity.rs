//! The AID grant, `urn:aid:agent-identity`: the agent sends a signed identity document and a proof
//! of possession of its key.

use std::sync::Arc;

use super::client::{self, AuthenticatedClient};
use super::issuance::TokenIssuance;
use super::{IssuedToken, OAuthContext, TokenError, TokenRequest};
use crate::domain::aid::{self, Proof, ProofError, PublicKey};
use crate::domain::audit::access::Caller;
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::anomaly::AnomalyKind;
use crate::domain::fleet::verifier::Credential;
use crate::domain::gate::Refusal;
use crate::domain::oauth::grant_type::{AuthMethod, Grant};
use crate::service::Error;
use crate::service::fleet::meter::UsageRecord;
use crate::service::runtime::directory::{self, CachedAgent, Snapshot};
use crate::service::runtime::rate_limits;
use crate::store;

pub async fn grant(
    context: OAuthContext<'_>,
    identity: &str,
    proof: &str,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let key = match aid::verify_identity(identity, context.app.now()) {
        Ok(key) => key,
        Err(error) => {
            return Err(context.authentication_failed(
                &directory::snapshot(context.app, context.issuer, []).await?,
                error,
            ));
        }
    };
    let (snapshot, cached_agent) =
        directory::snapshot_for_key(context.app, context.issuer, key.lookup_key()).await?;

    if let Some(cached_agent) = &cached_agent {
        context.log.set_caller(Caller::claiming_to_be(cached_agent.agent.id));
    }
    // The identity document is valid for months, and others may have seen it. Until the proof is
    // verified, the response must reveal nothing about the agent, not even that it exists.
    if let Err(error) = verify_proof(&snapshot, &key, proof, cached_agent.as_ref()).await? {
        if let Some(cached_agent) = cached_agent {
            context.app.meter.record(snapshot.usage_record(
                cached_agent,
                Grant::AgentIdentity,
                Outcome::Failed,
            ));
        }
        return Err(context.authentication_failed(&snapshot, error));
    }

    let verifier = cached_agent.iter().flat_map(|it| &it.verifiers).find(|verifier| {
        matches!(&verifier.credential, Credential::AidKey { key: registered, .. } if *registered == key)
    });
    let Some((verifier, cached_agent)) = verifier.zip(cached_agent.clone()) else {
        let pending_registrations = store::people::approvals::list_pending_by_topic(
            context.issuer,
            &key.lookup_key(),
            context.app.now(),
        );
        return Err(
            match pending_registrations.count_up_to(&mut *context.app.db().await?, 1).await? {
                0 => context.authentication_failed(&snapshot, TokenError::NotRegistered),
                _ => TokenError::Refused(Grant::AgentIdentity, Refusal::Pending),
            },
        );
    };
    context.log.set_caller(Caller::agent(cached_agent.agent.id));
    if verifier.is_expired(context.app.now()) {
        let usage_record =
            snapshot.usage_record(cached_agent, Grant::AgentIdentity, Outcome::Stopped);
        context
            .app
            .meter
            .record(UsageRecord { anomaly: Some(AnomalyKind::ExpiredSecret), ..usage_record });
        return Err(TokenError::InvalidGrant("the agent's AID key has expired".into()));
    }
    let proof = client::ClientProof::Verifier(verifier.id, AuthMethod::AgentIdentity);
    let client = AuthenticatedClient { cached_agent, proof };
    TokenIssuance { snapshot: &snapshot, client, grant: Grant::AgentIdentity, request }
        .issue_own_token()
        .await
}

async fn verify_proof(
    snapshot: &Snapshot<'_>,
    key: &PublicKey,
    encoded: &str,
    cached_agent: Option<&Arc<CachedAgent>>,
) -> Result<Result<(), ProofError>, Error> {
    let (app, tenant) = (snapshot.app, &snapshot.tenant);
    let checked = Proof::parse_token_proof(encoded)
        .and_then(|proof| proof.verify(key, &tenant.urls(), app.now()).map(|()| proof));
    // Ed25519 is deterministic and the proof has no nonce, so an agent's legitimate requests within
    // one second carry the same proof. That is why proofs are not single-use by default.
    match (checked, cached_agent) {
        (Ok(proof), Some(cached_agent)) if tenant.settings().single_use_proofs => {
            rate_limits::check_agent(app, tenant, &cached_agent.agent).inspect_err(|_| {
                app.meter.record(snapshot.usage_record(
                    cached_agent.clone(),
                    Grant::AgentIdentity,
                    Outcome::RateLimited,
                ));
            })?;
            let (value, expiry) = proof.replay_key();
            let is_new = app.replay_guard.mark_used(tenant.id(), value, expiry, None).await?;
            Ok(if is_new { Ok(()) } else { Err(ProofError::Replayed) })
        }
        (checked, _) => Ok(checked.map(drop)),
    }
}
