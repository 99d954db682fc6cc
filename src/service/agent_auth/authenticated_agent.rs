//! Authenticates a request that carries an agent JWT.

use std::sync::Arc;

use super::error::{AgentAuthError, Result};
use super::signature::{parse_jwt, verify_signature};
use crate::domain::Timestamp;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::agent_auth::grant::RequestedCapability;
use crate::domain::agent_auth::jwt::{self, AGENT_TYPE};
use crate::domain::agent_auth::session::AgentSession;
use crate::domain::audit::access::Caller;
use crate::domain::common::id::{AgentId, VerifierId};
use crate::domain::common::jose::Jws;
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::anomaly::AnomalyKind;
use crate::domain::fleet::verifier::Credential;
use crate::domain::gate::{self, GateInput};
use crate::domain::oauth::grant_type::Grant;
use crate::service::fleet::meter::UsageRecord;
use crate::service::oauth::tokens::OAuthContext;
use crate::service::runtime::directory::{
    self, CachedAgent, CachedIssuer, HostedSession, RevisionKey, Snapshot,
};
use crate::service::runtime::rate_limits::{self, AnonymousRequest};
use crate::store::oauth::tokens::SessionRenewal;

/// An authenticated agent: its JWT is valid and has been marked as used, and the gate allows it to
/// act.
pub struct AuthenticatedAgent<'a> {
    pub context: OAuthContext<'a>,
    pub snapshot: Snapshot<'a>,
    pub cached_agent: Arc<CachedAgent>,
    pub hosted_session: Arc<HostedSession>,
    pub(super) jwt: Jws,
    verifier: VerifierId,
    /// The capabilities that the gate allows, narrowed by the JWT's `capabilities` claim if
    /// present.
    allowed_capabilities: Scopes,
}

impl<'a> AuthenticatedAgent<'a> {
    /// Authenticates a request whose audience is the issuer itself, and counts one use of the
    /// agent.
    pub async fn authenticate(context: OAuthContext<'a>, token: &str) -> Result<Self> {
        let agent = Self::authenticate_for_audience(context, token, |tenant, audience| {
            tenant.urls().contains(&audience)
        })
        .await?;
        context.app.meter.record(agent.usage_record(Outcome::Issued));
        Ok(agent)
    }

    pub(super) async fn authenticate_for_audience(
        context: OAuthContext<'a>,
        token: &str,
        accepts_audience: impl Fn(&CachedIssuer, &str) -> bool,
    ) -> Result<Self> {
        let (app, jwt) = (context.app, parse_jwt(token, AGENT_TYPE)?);
        let id = jwt.string_claim("sub").and_then(AgentId::parse);
        let snapshot = directory::snapshot(
            app,
            context.issuer,
            id.map(|id| RevisionKey::Agent(context.issuer, id)),
        )
        .await?;
        let (tenant, now) = (&*snapshot.tenant, app.now());
        if let Some(id) = id {
            context.log.set_agent(id);
        }
        // Failures count against the IP address, so that an unauthenticated caller cannot exhaust
        // the agent's rate limit.
        let reject = |reason: &str| match rate_limits::charge_address(
            app,
            Some(tenant),
            context.client_ip,
            AnonymousRequest::FailedAuthentication,
        ) {
            Ok(()) => AgentAuthError::InvalidJwt(reason.to_owned()),
            Err(limited) => limited.into(),
        };
        let (jti, until) =
            jwt::validate_claims(&jwt, |audience| accepts_audience(tenant, audience), now)
                .map_err(reject)?;
        let (cached_agent, hosted_session, verifier) =
            verify_agent_signature(&context, &snapshot, id, &jwt)
                .await?
                .ok_or_else(|| reject("is not signed by the key of an agent here"))?;
        if jwt
            .string_claim("iss")
            .is_some_and(|iss| Some(iss) != hosted_session.host.key.thumbprint.as_deref())
        {
            return Err(reject("has an iss that is not the thumbprint of the agent's host"));
        }

        let input = gate_input(tenant, &cached_agent, None, now);
        let allowed = match gate::preview_scopes(&input, &Scopes::default()) {
            Ok(granted) => granted.filtered(|name| {
                !jwt.claims.contains_key("capabilities")
                    || jwt.list_claim("capabilities").contains(&name)
            }),
            Err(refusal) => {
                let usage_record = snapshot.usage_record(
                    cached_agent.clone(),
                    Grant::AgentAuth,
                    (&refusal).into(),
                );
                app.meter.record(UsageRecord {
                    anomaly: AnomalyKind::from_refusal(&refusal),
                    ..usage_record
                });
                return Err(refusal.into());
            }
        };

        let deposit = rate_limits::charge_agent_refundable(app, tenant, &cached_agent.agent)
            .inspect_err(|_| {
                app.meter.record(snapshot.usage_record(
                    cached_agent.clone(),
                    Grant::AgentAuth,
                    Outcome::RateLimited,
                ));
            })?;
        // The write that marks the JWT as used also extends the session, so every node sees it.
        let idle_until = tenant.settings().agent_auth.idle_until(now);
        let needs_renewal = idle_until > hosted_session.idle_until()
            || hosted_session.session.last_used_at.is_none();
        let renewal = needs_renewal.then_some(SessionRenewal {
            agent: cached_agent.agent.id,
            at: now,
            idle_until,
        });
        if !app
            .replay_guard
            .mark_used(
                context.issuer,
                format!("agent {} {jti}", cached_agent.agent.id),
                until,
                renewal,
            )
            .await?
        {
            deposit.refund();
            return Err(AgentAuthError::Replay);
        }
        hosted_session.extend_idle_deadline(idle_until);

        Ok(Self {
            context,
            snapshot,
            cached_agent,
            hosted_session,
            jwt,
            verifier,
            allowed_capabilities: allowed,
        })
    }

    /// Rejects a JWT that has a `capabilities` claim. Such a JWT is meant for a resource server,
    /// which must not be able to modify the agent with it.
    pub(super) fn require_unrestricted_jwt(&self) -> Result<()> {
        if self.jwt.claims.contains_key("capabilities") {
            return Err(AgentAuthError::InvalidJwt(
                "has a capabilities claim, so it can only use those".into(),
            ));
        }
        Ok(())
    }

    pub(super) fn charge_rate_limit(&self) -> Result<()> {
        let charged = rate_limits::charge_agent(
            self.context.app,
            &self.snapshot.tenant,
            &self.cached_agent.agent,
        );
        Ok(charged.inspect_err(|_| {
            self.context.app.meter.record(self.usage_record(Outcome::RateLimited))
        })?)
    }

    pub(super) fn usage_record(&self, outcome: Outcome) -> UsageRecord {
        UsageRecord {
            verifier: Some(self.verifier),
            ..self.snapshot.usage_record(self.cached_agent.clone(), Grant::AgentAuth, outcome)
        }
    }

    pub fn session(&self) -> &AgentSession {
        &self.hosted_session.session
    }

    /// The active grants under which this request may use the capability.
    pub fn grants_for(
        &self,
        capability: &Capability,
    ) -> impl Iterator<Item = &RequestedCapability> {
        let (id, is_allowed) =
            (capability.id, self.allowed_capabilities.contains(&capability.spec.name));
        self.session()
            .grants
            .active(self.context.app.now())
            .filter(move |requested| is_allowed && requested.capability_id == id)
    }
}

pub(super) fn gate_input<'a>(
    tenant: &'a CachedIssuer,
    cached_agent: &'a CachedAgent,

    audience: Option<&'a str>,
    now: Timestamp,
) -> GateInput<'a> {
    GateInput {
        issuer: &tenant.issuer,
        principal: cached_agent.principal(tenant, now),
        grant: Grant::AgentAuth,
        // An upstream compares `aud` with the URL that it is called at, so keep that exact
        // spelling.
        audience: audience.map(|url| tenant.audience(url).with_identifier(url)),

        is_dpop_bound: false,
        delegation_context: None,
        now,
    }
}

async fn verify_agent_signature(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    id: Option<AgentId>,
    jwt: &Jws,
) -> Result<Option<(Arc<CachedAgent>, Arc<HostedSession>, VerifierId)>> {
    let Some(id) = id else { return Ok(None) };
    let Some(cached_agent) = snapshot.agent(id).await? else { return Ok(None) };
    context.log.set_caller(Caller::claiming_to_be(id));
    for verifier in &cached_agent.verifiers {
        if let (Credential::AgentAuthKey { key, .. }, Some(hosted_session)) =
            (&verifier.credential, &cached_agent.hosted_session)
            && verify_signature(snapshot, key, hosted_session.session.activated_at.is_some(), jwt)
                .await?
                .is_some()
        {
            context
                .log
                .set_caller(Caller::agent(id).acting_for(hosted_session.session.user_id, []));
            return Ok(Some((cached_agent.clone(), hosted_session.clone(), verifier.id)));
        }
    }
    snapshot.app.meter.record(snapshot.usage_record(
        cached_agent,
        Grant::AgentAuth,
        Outcome::Failed,
    ));
    Ok(None)
}
