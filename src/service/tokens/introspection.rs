//! Token introspection (RFC 7662): is this token good now, and for what?

use std::sync::Arc;

use super::client::{Credentials, Inspector, MISSING};
use super::{Call, TokenError, presented};
use crate::domain::Invalid;
use crate::domain::claims::Claims;
use crate::domain::gate::{self, Case, Refusal, Want};
use crate::domain::permission::Access;
use crate::domain::scope::Scopes;
use crate::domain::word::words;
use crate::service::directory::{KnownAgent, Tenant, View};
use crate::service::limits::{self, Anonymous};
use crate::service::{Error, Result};

pub type Verdict = std::result::Result<Live, Inactive>;

pub struct Live {
    pub claims: Claims,
    /// Those of the token's scopes that are still allowed.
    pub scopes: Scopes,
    pub agent: Arc<KnownAgent>,
    pub tenant: Arc<Tenant>,
}

words! {
    /// AID's reasons.
    Inactive {
        Suspended = "agent_suspended",
        NotFound = "agent_not_found",
        Pending = "registration_pending",
        Expired = "token_expired",
        Invalid = "invalid_token",
    }
}

impl From<Refusal> for Inactive {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        match refusal {
            IssuerStopped | Stopped(_) | SwitchedOff | Expired | Untrusted(_) => Self::Suspended,
            Pending => Self::Pending,
            Gone(_) => Self::NotFound,
            Revoked | Grant(_) | NoRole | Scope(_) | NoScope | Target(_) => Self::Invalid,
        }
    }
}

pub async fn introspect(
    call: Call<'_>,
    credentials: Option<&Credentials>,
    token: Option<&str>,
) -> Result<Verdict, TokenError> {
    let (view, claims) = presented::open(&call, credentials, token.unwrap_or_default()).await?;
    let inspector = match credentials {
        Some(sent) => Some(Inspector::authenticate(&call, &view, sent, Access::Read).await?),
        None if view.tenant.settings().insecure_open_introspection => {
            limits::charge_address(
                call.app,
                Some(&view.tenant),
                call.from,
                Anonymous::Introspection,
            )?;
            None
        }
        None => return Err(call.failed(&view, MISSING)),
    };
    token.ok_or_else(|| Error::from(Invalid::required("token")))?;

    let Some(claims) = claims else { return Ok(Err(Inactive::Invalid)) };
    let at = match inspector {
        Some(Inspector::Resource(resource)) => Some(&*resource.spec.identifier),
        Some(Inspector::Agent(known)) if claims.agent_id() != Some(known.agent.id) => {
            return Ok(Err(Inactive::Invalid));
        }
        _ => None,
    };
    Ok(judge(&view, claims, at).await?)
}

/// Puts a token of this issuer to the gate, for use `at` one resource or wherever it was meant for.
pub(super) async fn judge(view: &View<'_>, claims: Claims, at: Option<&str>) -> Result<Verdict> {
    let (tenant, now) = (&view.tenant, view.app.now());
    let is_for_another = at.zip(claims.resource()).is_some_and(|(here, meant)| here != meant);
    if is_for_another || view.is_revoked(claims.jti) {
        return Ok(Err(Inactive::Invalid));
    }
    if now.seconds() >= claims.exp {
        return Ok(Err(Inactive::Expired));
    }
    let agent = match claims.agent_id() {
        Some(id) => view.agent(id).await?,
        None => None,
    };
    let Some(agent) = agent else { return Ok(Err(Inactive::NotFound)) };
    let held = claims.scopes();
    let permit = gate::admit(Case {
        issuer: &tenant.issuer,
        party: agent.party(tenant, now),
        grant: claims.auth_method.grant(),
        audience: at.or(claims.resource()).map(|identifier| tenant.audience(identifier)),
        want: Want::Use { scopes: &held, epoch: claims.epoch },
        now,
    });
    let scopes = permit.map(|permit| permit.scopes().clone()).map_err(Inactive::from);
    Ok(scopes.map(|scopes| Live { claims, scopes, agent, tenant: tenant.clone() }))
}
