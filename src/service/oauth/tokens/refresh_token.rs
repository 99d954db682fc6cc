//! Loads the authorization behind a code or refresh token, and introspects refresh tokens.

use serde::Serialize;
use utoipa::ToSchema;

use super::caller::IntrospectionCaller;
use super::validation::InactiveToken;
use crate::domain::common::id::{AuthorizationId, UserId};
use crate::domain::gate::{self, DelegationContext, GateInput, user};
use crate::domain::oauth::authorization::{Authorization, GenerationStatus};
use crate::domain::people::delegation::Delegation;
use crate::domain::people::user::User;
use crate::service::Result;
use crate::service::runtime::directory::Snapshot;

pub(super) const REFRESH_TOKEN_PURPOSE: &str = "refresh";

/// An authorization with its user and, if it was given to an agent, its delegation.
pub(super) struct LoadedAuthorization {
    pub authorization: Authorization,
    pub user: User,
    pub delegation: Option<Delegation>,
}

pub(super) async fn load_authorization(
    snapshot: &Snapshot<'_>,
    id: AuthorizationId,
) -> Result<Option<LoadedAuthorization>> {
    let (app, shared, issuer) = (snapshot.app, &snapshot.app.shared, snapshot.tenant.id());
    let Some(authorization) = shared.authorizations.find(app, issuer, id).await? else {
        return Ok(None);
    };
    let (user, delegation) = tokio::try_join!(
        shared.users.find(app, issuer, authorization.user_id),
        shared.delegations.find_optional(app, issuer, authorization.delegation_id),
    )?;
    Ok(user.map(|user| LoadedAuthorization { authorization, user, delegation }))
}

#[derive(Serialize, ToSchema)]
pub struct ActiveRefreshToken {
    iss: String,
    sub: UserId,
    client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<String>,
    exp: i64,
}

/// A refresh token is active only for its own client, so that no API takes it for an access token.
pub(super) async fn validate(
    snapshot: &Snapshot<'_>,
    caller: &IntrospectionCaller<'_>,
    token: &str,
) -> Result<Result<ActiveRefreshToken, InactiveToken>> {
    let (tenant, now) = (&*snapshot.tenant, snapshot.app.now());
    let Some((id, generation)) = snapshot.app.keyring.verify_token(REFRESH_TOKEN_PURPOSE, token)
    else {
        return Ok(Err(InactiveToken::not_ours()));
    };
    let loaded = load_authorization(snapshot, id.into()).await?;
    let loaded =
        loaded.filter(|it| caller.owns_authorization(&it.authorization, it.delegation.as_ref()));
    let not_owned = || Ok(Err(InactiveToken::invalid("the refresh token is not the caller's own")));
    let Some(LoadedAuthorization { authorization, user, delegation }) = &loaded else {
        return not_owned();
    };
    let status =
        authorization.generation_status(generation, tenant.settings().refresh_token_grace(), now);
    if matches!(status, GenerationStatus::Reused | GenerationStatus::ExpiredOrRevoked) {
        return Ok(Err(InactiveToken::invalid("the refresh token is used, expired or revoked")));
    }

    let (issuer, resource, scopes) =
        (&tenant.issuer, authorization.resource.as_deref(), &authorization.scopes);
    let audience = resource.map(|identifier| tenant.audience(identifier));
    // The DPoP proof arrives only with the refresh itself, so assume one.
    let is_dpop_bound = true;
    let user_scopes = &tenant.user_scopes(user);
    let (client_id, allowed) = match caller {
        IntrospectionCaller::Agent(it) => {
            let context = DelegationContext {
                user,
                user_scopes,
                from_trusted_issuer: false,
                delegation: delegation.as_ref(),
                limits: None,
                ancestors: &[],
            };
            let (principal, grant) = (it.principal(tenant, now), authorization.grant_type);
            let input = GateInput {
                issuer,
                principal,
                grant,
                audience,
                is_dpop_bound,
                delegation_context: Some(context),
                now,
            };
            (it.agent.id.to_string(), gate::check_token(&input, scopes, it.agent.token_epoch))
        }
        IntrospectionCaller::Application(application) => {
            let is_management = tenant.is_management(resource);
            let input = user::UserGateInput {
                issuer,
                user,
                user_scopes,
                application,
                audience,
                is_management,
                scopes,
                limits: None,
                is_dpop_bound,
                now,
            };
            (application.id.to_string(), user::allowed_scopes(&input))
        }
        IntrospectionCaller::Resource(_) | IntrospectionCaller::Admin(_) => return not_owned(),
    };
    Ok(allowed.map_err(InactiveToken::from).map(|scopes| ActiveRefreshToken {
        iss: tenant.url.clone(),
        sub: user.id,
        client_id,
        scope: scopes.to_scope_string(),
        exp: authorization.expires_at.seconds(),
    }))
}
