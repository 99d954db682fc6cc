//! Token exchange (RFC 8693): an agent exchanges a user's token, or an already delegated token, for
//! a narrower one.

use serde_json::{Value, json};

use super::client::{ClientCredentials, authenticate_agent};
use super::delegation_chain::DelegationChain;
use super::external_token::{chain_for_linked_user, verify_trusted_signature};
use super::issuance::{PreconditionsMet, TokenIssuance};
use super::validation::{ActiveToken, InactiveReason, InactiveToken, validate};
use super::{IssuedToken, OAuthContext, TokenError, TokenRequest, presented};
use crate::domain::audit::access::Caller;
use crate::domain::audit::event::{Actor, EventSubject};
use crate::domain::common::hash::s256;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::agent::Agent;
use crate::domain::gate::{Refusal, TokenLimits};
use crate::domain::oauth::claims::Claims;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::grants::token_exchange;
use crate::domain::people::approval::Question;
use crate::domain::people::delegation::{Basis, RequiredDelegation};
use crate::domain::people::provisioning::ProviderToken;
use crate::domain::{EventKind, Timestamp};
use crate::service::AuditedTx;
use crate::service::people::approvals::{self, NewApproval, PendingQuota};
use crate::service::people::delegations;
use crate::service::runtime::directory::Snapshot;

/// The most pending consent requests from one agent to one user.
const MAX_PENDING: i64 = 10;

pub async fn grant(
    context: OAuthContext<'_>,
    credentials: &ClientCredentials,
    subject_token: &str,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let ((snapshot, local_claims), grant) = (
        presented::decode_and_verify(&context, Some(credentials), subject_token).await?,
        Grant::TokenExchange,
    );
    let client = authenticate_agent(&context, &snapshot, credentials, Some(grant)).await?;
    let issuance = TokenIssuance { snapshot: &snapshot, client, grant, request };
    let steps = async {
        let checked = issuance.check_preconditions(None).await?;
        let agent = &issuance.client.cached_agent.agent;
        let chain = match local_claims {
            Some(claims) => chain_from_local_token(&snapshot, claims).await?,
            None => chain_from_trusted_token(&snapshot, agent, subject_token).await?,
        };
        issue_delegated_token(
            &context,
            &issuance,
            checked,
            chain,
            (!agent.spec.require_consent).then_some(Basis::Waived),
        )
        .await
    };
    let outcome = steps.await;
    issuance.record_outcome(outcome)
}

async fn chain_from_local_token(
    snapshot: &Snapshot<'_>,
    claims: Claims,
) -> Result<DelegationChain, TokenError> {
    let ActiveToken { claims, scopes, user, delegation_steps, .. } =
        match validate(snapshot, claims, None).await? {
            Ok(active) => active,
            Err(InactiveToken { reason: InactiveReason::Expired, .. }) => {
                return Err(TokenError::invalid_subject_token("has expired"));
            }
            Err(InactiveToken { cause, .. }) => {
                return Err(TokenError::invalid_subject_token("is no longer active").because(cause));
            }
        };
    let user = user.ok_or_else(|| {
        TokenError::invalid_subject_token("is an agent's own token, and stands for no user")
    })?;
    let is_for_management = snapshot.tenant.is_management(claims.resource());
    let bases = delegation_steps.iter().map(|step| step.delegation.basis);
    token_exchange::check_local_token(claims.auth_method, is_for_management, bases)
        .map_err(TokenError::invalid_subject_token)?;
    let limits = TokenLimits {
        scopes,
        resource: claims.resource().map(String::from),
        expires_at: Timestamp::from_seconds(claims.exp),
        is_dpop_bound: claims.cnf.is_some(),
    };
    let mut lineage = claims.lineage;
    lineage.tokens.push(claims.jti);
    Ok(DelegationChain {
        user_scopes: snapshot.tenant.user_scopes(&user),
        user,
        auth_time: claims.auth_time,
        lineage,
        ancestors: delegation_steps,
        delegation: None,
        limits: Some(limits),
    })
}

async fn chain_from_trusted_token(
    snapshot: &Snapshot<'_>,
    agent: &Agent,
    token: &str,
) -> Result<DelegationChain, TokenError> {
    let reject = TokenError::invalid_subject_token;
    let (token, trusted) = verify_trusted_signature(snapshot, token, reject).await?;
    let expires_at = trusted
        .validate_claims(&token, snapshot.app.now())
        .map_err(TokenError::InvalidSubjectToken)?;
    token_exchange::check_trusted_token(&token, &snapshot.tenant.url, agent.id).map_err(reject)?;
    let token = (ProviderToken::AccessToken, &token);
    chain_for_linked_user(snapshot, trusted, token, None, expires_at, reject).await
}

/// Finds or creates the delegation, signs the token and records the audit event. If the user's
/// consent is missing, creates an approval instead. Nothing is written unless the gate would allow
/// the request, given a delegation.
pub(super) async fn issue_delegated_token(
    context: &OAuthContext<'_>,
    issuance: &TokenIssuance<'_>,
    checked: PreconditionsMet,
    mut chain: DelegationChain,
    automatic_basis: Option<Basis>,
) -> Result<IssuedToken, TokenError> {
    let agent = &issuance.client.cached_agent.agent;
    let ancestors = chain.ancestors.iter().map(|step| step.link.agent);
    context.log.set_caller(Caller::agent(agent.id).acting_for(Some(chain.user.id), ancestors));
    let audit_context = context.audit_context(issuance.snapshot, Actor::agent(agent));
    let offered_scopes = issuance.offered_scopes(Some(&chain))?;
    let previous_delegation = chain.ancestors.last().map(|step| &step.delegation);
    // An agent that narrows its own token keeps its position in the chain.
    let parent = previous_delegation
        .and_then(|it| if it.agent_id == agent.id { it.parent_id } else { Some(it.id) });
    let required =
        RequiredDelegation { agent: agent.id, parent, scopes: &offered_scopes, automatic_basis };
    chain.delegation = delegations::find_or_create_for_exchange(
        context.app,
        audit_context.clone(),
        &chain.user,
        &required,
    )
    .await?;

    match issuance.sign(checked, Some(&chain)).await {
        Ok(issued) => {
            let subject =
                EventSubject::in_issuer(agent.issuer_id).agent(agent.id).user(chain.user.id);
            let (event, data) = (
                (EventKind::OauthTokenExchange, subject),
                event_data(agent, &chain, &issued.claims),
            );
            audit_context.commit_event(context.app, agent.issuer_id, event, data).await?;
            Ok(issued)
        }
        Err(TokenError::Refused(
            _,
            refusal @ (Refusal::NoDelegation | Refusal::ScopeNotAllowed(_)),
        )) => {
            let mut tx = AuditedTx::begin(context.app, audit_context).await?;
            let url = request_consent(
                &mut tx,
                issuance.snapshot,
                &chain,
                &required,
                offered_scopes.clone(),
            )
            .await?;
            tx.commit().await?;
            Err(TokenError::NeedsConsent { refusal, url })
        }
        Err(error) => Err(error),
    }
}

async fn request_consent(
    tx: &mut AuditedTx<'_>,
    snapshot: &Snapshot<'_>,
    chain: &DelegationChain,
    required: &RequiredDelegation<'_>,
    scopes: Scopes,
) -> Result<String, TokenError> {
    let (agent, user, parent, vouched) =
        (required.agent, chain.user.id, required.parent, chain.lineage.from_trusted_issuer);
    let name = format!("consent {user} {agent}");
    let topic = s256(&format!("{name} {parent:?} {vouched} {scopes}"));
    let quota = PendingQuota::lock(tx, snapshot.tenant.id(), name, MAX_PENDING).await?;
    let draft = NewApproval {
        question: Question::Consent { scopes, parent, vouched },
        agent: Some(agent),
        user: Some(user),
        topic: Some(topic),
    };
    Ok(approvals::approval_url(
        snapshot.app,
        &snapshot.tenant,
        &quota.find_or_create(tx, draft).await?,
    ))
}

fn event_data(agent: &Agent, chain: &DelegationChain, claims: &Claims) -> Value {
    let actors: Vec<_> = claims.lineage.links.iter().map(|link| link.agent).collect();
    json!({
        "user_id": chain.user.id, "agent_id": agent.id, "agent_name": agent.spec.name,
        "chained": actors.len() > 1, "actors": actors, "scope": claims.scope, "audience": claims.resource(),
        "delegation_id": chain.delegation.as_ref().map(|it| it.id), "jti": claims.jti, "exp": claims.exp,
    })
}
