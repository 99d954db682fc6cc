//! The gate for tokens that are issued to an application for a signed-in user.

use time::Duration;

use super::input::TokenLimits;
use super::permit::Permit;
use super::refusal::Refusal;
use super::status::check_issuer;
use crate::domain::Timestamp;
use crate::domain::common::scope::Scopes;
use crate::domain::oauth::application::Application;
use crate::domain::oauth::audience::Audience;
use crate::domain::oauth::resource::Availability;
use crate::domain::people::group_roles::UserScopes;
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::Issuer;
use crate::domain::tenancy::permission::PermissionSet;

const LIFETIME: Duration = Duration::minutes(15);

/// Any application may request these scopes.
pub const OIDC_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];

#[derive(Debug, Clone, Copy)]
pub struct UserGateInput<'a> {
    pub issuer: &'a Issuer,
    pub user: &'a User,
    pub user_scopes: &'a UserScopes,
    pub application: &'a Application,
    pub audience: Option<Audience<'a>>,
    /// Whether the audience is Deputy's management API, where scopes are permissions.
    pub is_management: bool,
    pub scopes: &'a Scopes,
    pub limits: Option<&'a TokenLimits>,
    pub is_dpop_bound: bool,
    pub now: Timestamp,
}

/// Decides on a new token.
pub fn admit(input: UserGateInput<'_>) -> Result<Permit<UserGateInput<'_>>, Refusal> {
    check_audience(input.audience)?;
    let scopes = allowed_scopes(&input)?;
    let expires_at =
        input.limits.iter().map(|it| it.expires_at).fold(input.now + LIFETIME, Ord::min);
    Ok(Permit { input, scopes, expires_at })
}

/// The checks for a new token or an existing one. Scopes that the user lacks are dropped
/// rather than rejected, because an application cannot know in advance who will sign in.
pub fn allowed_scopes(input: &UserGateInput<'_>) -> Result<Scopes, Refusal> {
    check_issuer(input.issuer)?;
    check_enabled(input.application, input.audience)?;
    if !input.user.is_active() {
        return Err(Refusal::UserInactive);
    }

    if let Some(limits) = input.limits {
        limits.check_audience(input.audience)?;
        let excess = input.scopes.filtered(|scope| !limits.scopes.contains(scope));
        if !excess.is_empty() {
            return Err(Refusal::ScopeNotAllowed(excess));
        }
        if limits.is_dpop_bound && !input.is_dpop_bound {
            return Err(Refusal::DpopRequired);
        }
    }
    let user_has = |scope: &str| match PermissionSet::parse(scope).filter(|_| input.is_management) {
        Some(rights) => input.user.spec.permissions.rights().covers(rights),
        None => OIDC_SCOPES.contains(&scope) || input.user_scopes.contains(scope),
    };
    Ok(input.scopes.filtered(|scope| {
        user_has(scope)
            && may_request_scope(input.application, input.audience, input.is_management, scope)
    }))
}

/// The checks that can be made before the user has signed in.
pub fn check_request(
    application: &Application,
    audience: Option<Audience<'_>>,
    is_management: bool,
    scopes: &Scopes,
) -> Result<(), Refusal> {
    check_audience(audience)?;
    check_enabled(application, audience)?;
    let excess =
        scopes.filtered(|scope| !may_request_scope(application, audience, is_management, scope));
    if excess.is_empty() { Ok(()) } else { Err(Refusal::ScopeNotAllowed(excess)) }
}

fn check_audience(audience: Option<Audience<'_>>) -> Result<(), Refusal> {
    if audience.is_some_and(|audience| audience.names_application()) {
        return Err(Refusal::InvalidTarget(
            "must be a URI: only an agent can address a token to an application",
        ));
    }
    Ok(())
}

fn check_enabled(application: &Application, audience: Option<Audience<'_>>) -> Result<(), Refusal> {
    if application.spec.status == Availability::Disabled {
        return Err(Refusal::ApplicationDisabled);
    }

    if audience
        .and_then(|it| it.registered)
        .is_some_and(|it| it.spec.status == Availability::Disabled)
    {
        return Err(Refusal::ResourceDisabled);
    }
    Ok(())
}

fn may_request_scope(
    application: &Application,
    audience: Option<Audience<'_>>,
    is_management: bool,
    scope: &str,
) -> bool {
    let own = &application.spec.scopes;
    let resource = audience.and_then(|audience| audience.registered);
    OIDC_SCOPES.contains(&scope)
        || match is_management {
            true => PermissionSet::parse(scope)
                .is_some_and(|rights| PermissionSet::from_scopes(own).covers(rights)),
            false => {
                own.ceiling_allows(scope)
                    && resource.is_none_or(|it| it.spec.scopes.ceiling_allows(scope))
            }
        }
}
