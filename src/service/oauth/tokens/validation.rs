//! Decides whether a token of this issuer is still active, and with which scopes. The gate checks
//! the token's agent, user and whole delegation chain again.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::delegation_chain::{DelegationChain, DelegationStep};
use crate::domain::common::id::UserId;
use crate::domain::common::scope::Scopes;
use crate::domain::common::str_enum::str_enum;
use crate::domain::gate::{self, GateInput, Refusal, user};
use crate::domain::oauth::audience::Audience;
use crate::domain::oauth::claims::Claims;
use crate::domain::oauth::custom_claims::CustomClaims;
use crate::domain::oauth::grant_type::AuthMethod;
use crate::domain::oauth::lineage::Lineage;
use crate::domain::oauth::trusted_issuer::UserLink;
use crate::domain::people::user::User;
use crate::service::runtime::directory::{CachedAgent, CachedIssuer, HostedSession, Snapshot};
use crate::service::{Error, Result};
use crate::store::{self, StoreError};

pub type TokenValidation = std::result::Result<ActiveToken, InactiveToken>;

pub struct InactiveToken {
    /// What the caller is told.
    pub reason: InactiveReason,
    /// The exact cause, for the log.
    pub cause: String,
}

impl InactiveToken {
    pub(super) fn invalid(cause: &str) -> Self {
        Self { reason: InactiveReason::Invalid, cause: cause.into() }
    }

    pub(super) fn not_ours() -> Self {
        Self::invalid("the token is not an access token of this issuer")
    }
}

/// A token that passed validation, with the records that were loaded to validate it.
pub struct ActiveToken {
    pub claims: Claims,
    /// The subset of the token's scopes that is still allowed.
    pub scopes: Scopes,
    /// The custom claims that the agent has now.
    pub custom_claims: CustomClaims,
    pub tenant: Arc<CachedIssuer>,
    /// The agent that holds the token. `None` for a user's own token.
    pub agent: Option<Arc<CachedAgent>>,
    pub user: Option<User>,
    /// The delegation chain, from the first agent down to the token's holder.
    pub(super) delegation_steps: Vec<DelegationStep>,
}

str_enum! {
    /// Why a token is inactive. The strings are AID's reason codes.
    InactiveReason {
        Suspended = "agent_suspended",
        NotFound = "agent_not_found",
        Pending = "registration_pending",
        Expired = "token_expired",
        Invalid = "invalid_token",
    }
}

/// Validates claims whose signature has been verified. The token must be valid for the given
/// resource or, if none is given, for its own audience.
pub async fn validate(
    snapshot: &Snapshot<'_>,
    claims: Claims,
    resource: Option<&str>,
) -> Result<TokenValidation> {
    match try_validate(snapshot, claims, resource).await {
        Ok(active) => Ok(Ok(active)),
        Err(ValidationFailure::Inactive(inactive)) => Ok(Err(inactive)),
        Err(ValidationFailure::Failed(error)) => Err(error),
    }
}

async fn try_validate(
    snapshot: &Snapshot<'_>,
    claims: Claims,
    resource: Option<&str>,
) -> Result<ActiveToken, ValidationFailure> {
    let (tenant, now) = (&snapshot.tenant, snapshot.app.now());
    let audience = resource.or(claims.resource()).map(|identifier| tenant.audience(identifier));
    if let Some(expected) = audience.filter(|_| resource.is_some()) {
        check_audience(expected, claims.resource())?;
    }
    if claims.lineage.tokens.iter().chain([&claims.jti]).any(|&jti| snapshot.is_revoked(jti)) {
        return Err(invalid("the token, or one that it was exchanged from, is revoked"));
    }
    if claims
        .lineage
        .source
        .as_ref()
        .is_some_and(|it| !it.is_still_trusted(&tenant.trusted_issuers))
    {
        return Err(invalid("the issuer that vouched for the token is no longer trusted"));
    }
    if now.seconds() >= claims.exp {
        return Err(inactive(InactiveReason::Expired, "the token has expired"));
    }
    let agent = match claims.agent_id() {
        Some(id) => Some(
            snapshot
                .agent(id)
                .await?
                .ok_or_else(|| inactive(InactiveReason::NotFound, "the agent is deleted"))?,
        ),
        None => None,
    };

    let mut scopes = claims.scopes();
    // Boxed to keep the future small for an agent's own token, which has no chain to load.
    let (mut chain, holder_step) =
        match claims.user_id().filter(|_| claims.auth_method != AuthMethod::AgentAuth) {
            Some(_) => Box::pin(load_delegation_chain(snapshot, &claims, audience, &mut scopes))
                .await
                .map(|(it, holder_step)| (Some(it), holder_step))?,
            None => (None, None),
        };

    let mut custom_claims = CustomClaims::default();
    if let Some(cached_agent) = &agent {
        let ancestors = chain.as_ref().map(|it| it.gate_ancestors(tenant, now)).unwrap_or_default();
        let input = GateInput {
            issuer: &tenant.issuer,
            principal: cached_agent.principal(tenant, now),
            grant: claims.auth_method.grant(),
            audience,

            is_dpop_bound: claims.cnf.is_some(),
            delegation_context: chain.as_ref().map(|it| it.delegation_context(&ancestors)),
            now,
        };
        scopes = gate::check_token(&input, &scopes, claims.epoch)?;
        custom_claims = input.principal.custom_claims(audience);
        let capability_id = |name: &str| Some(tenant.capability(name)?.capability.id);
        let is_granted = |it: &Arc<HostedSession>| {
            it.session.grants.allow_execution(&scopes, capability_id, now)
        };
        if claims.auth_method == AuthMethod::AgentAuth
            && !cached_agent.hosted_session.as_ref().is_some_and(is_granted)
        {
            return Err(invalid("the capability is no longer granted"));
        }
    }
    let delegation_steps =
        chain.iter_mut().flat_map(|it| it.ancestors.drain(..)).chain(holder_step).collect();
    let host_user = || {
        agent
            .as_ref()?
            .hosted_session
            .as_ref()?
            .user
            .clone()
            .filter(|it| claims.delegator == Some(it.id))
    };
    let user = chain.map(|it| it.user).or_else(host_user);
    Ok(ActiveToken {
        claims,
        scopes,
        custom_claims,
        tenant: tenant.clone(),
        agent,
        user,
        delegation_steps,
    })
}

/// Loads the token's delegation chain, and returns the holder's own link separately. If the chain
/// starts at an application, narrows `scopes` to what that application is still allowed.
async fn load_delegation_chain(
    snapshot: &Snapshot<'_>,
    claims: &Claims,
    audience: Option<Audience<'_>>,
    scopes: &mut Scopes,
) -> Result<(DelegationChain, Option<DelegationStep>), ValidationFailure> {
    let (tenant, issuer, now, lineage) =
        (&snapshot.tenant, snapshot.tenant.id(), snapshot.app.now(), &claims.lineage);
    let (app, shared) = (snapshot.app, &snapshot.app.shared);
    let user_id = claims.user_id().ok_or_else(|| invalid("the token names no user"))?;
    let (user, links, authorization, delegations) = tokio::try_join!(
        shared.users.find(app, issuer, user_id),
        load_links(snapshot, lineage, user_id),
        shared.authorizations.find_optional(app, issuer, lineage.authorization),
        try_join_all(lineage.links.iter().map(|it| shared.delegations.find(
            app,
            issuer,
            it.delegation
        ))),
    )?;
    let user = user.ok_or_else(|| invalid("the user is deleted"))?;
    let user_scopes = tenant.user_scopes(&user);
    if lineage.from_trusted_issuer {
        if lineage.user_epoch != user.tokens_revoked_at {
            return Err(invalid("a provider has revoked the user's tokens"));
        }
        if !lineage.is_linked_by_one_of(&links, &user) {
            return Err(invalid("the user is no longer linked to the trusted issuer"));
        }
    }
    if lineage.authorization.is_some() {
        let authorization = authorization.filter(|it| it.is_active(now));
        if let Some(id) = authorization
            .ok_or_else(|| invalid("the authorization is revoked or has expired"))?
            .application_id
        {
            let application = shared.applications.find(app, issuer, id).await?;
            let application = &application.ok_or_else(|| invalid("the application is deleted"))?;
            let is_management = tenant.is_management(claims.resource());
            let input = user::UserGateInput {
                issuer: &tenant.issuer,
                user: &user,
                user_scopes: &user_scopes,
                application,
                audience,
                is_management,
                scopes,
                limits: None,
                is_dpop_bound: true,
                now,
            };
            *scopes = user::allowed_scopes(&input)?;
        }
    }

    let mut ancestors = Vec::new();
    for (&link, delegation) in lineage.links.iter().zip(delegations) {
        let delegation =
            delegation.ok_or_else(|| invalid("a delegation in the chain is deleted"))?;
        ancestors.push(DelegationStep {
            cached_agent: snapshot
                .agent(link.agent)
                .await?
                .ok_or_else(|| invalid("an agent in the chain is deleted"))?,
            delegation,
            link,
        });
    }
    let holder_step = ancestors.pop();
    let delegation = holder_step.as_ref().map(|step| step.delegation.clone());
    Ok((
        DelegationChain {
            user,
            user_scopes,
            auth_time: claims.auth_time,
            lineage: lineage.clone(),
            ancestors,
            delegation,
            limits: None,
        },
        holder_step,
    ))
}

/// The user's links that the token may rest on. Tokens of earlier releases do not name theirs.
async fn load_links(
    snapshot: &Snapshot<'_>,
    lineage: &Lineage,
    user: UserId,
) -> Result<Vec<UserLink>> {
    let (app, issuer) = (snapshot.app, snapshot.tenant.id());
    match lineage.source.as_ref().and_then(|source| source.link) {
        _ if !lineage.from_trusted_issuer => Ok(Vec::new()),
        Some(id) => Ok(Vec::from_iter(app.shared.links.find(app, issuer, id).await?)),
        None => Ok(store::oauth::trusted_issuers::list_links_for_user(
            &mut *app.db().await?,
            issuer,
            user,
        )
        .await?),
    }
}

fn check_audience(expected: Audience<'_>, actual: Option<&str>) -> Result<(), ValidationFailure> {
    let is_required = expected.registered.is_some_and(|resource| resource.spec.require_audience);
    match actual {
        Some(actual) if !expected.matches(actual) => {
            Err(invalid(&format!("the token is for {actual}")))
        }
        None if is_required => {
            Err(invalid("the token has no audience, and the resource requires one"))
        }
        Some(_) | None => Ok(()),
    }
}

enum ValidationFailure {
    Inactive(InactiveToken),
    Failed(Error),
}

fn inactive(reason: InactiveReason, cause: &str) -> ValidationFailure {
    ValidationFailure::Inactive(InactiveToken { reason, cause: cause.into() })
}

fn invalid(cause: &str) -> ValidationFailure {
    inactive(InactiveReason::Invalid, cause)
}

impl From<Refusal> for InactiveToken {
    fn from(refusal: Refusal) -> Self {
        let reason = match refusal {
            Refusal::Pending => InactiveReason::Pending,
            Refusal::Terminated(_) => InactiveReason::NotFound,
            _ if refusal.is_agent_inactive() => InactiveReason::Suspended,
            _ => InactiveReason::Invalid,
        };
        Self { reason, cause: refusal.to_string() }
    }
}

impl From<Refusal> for ValidationFailure {
    fn from(refusal: Refusal) -> Self {
        Self::Inactive(refusal.into())
    }
}

impl From<Error> for ValidationFailure {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<StoreError> for ValidationFailure {
    fn from(error: StoreError) -> Self {
        Self::Failed(error.into())
    }
}
