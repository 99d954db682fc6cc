//! What an application gets for a signed-in user: the access token, the ID token and userinfo.

use super::{IssuedToken, TokenError, TokenRequest, access, issuance};
use crate::crypto::random;
use crate::domain::Timestamp;
use crate::domain::common::id::{ApplicationId, SigningKeyId, UserId};
use crate::domain::common::jose::Jws;
use crate::domain::gate::{TokenLimits, user};
use crate::domain::oauth::application::Application;
use crate::domain::oauth::authorization::Authorization;
use crate::domain::oauth::claims::{PermittedClaims, TokenMetadata};
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::id_token::IdTokenClaims;
use crate::domain::people::user::User;
use crate::service::Error;
use crate::service::oauth::signing_keys;
use crate::service::runtime::directory::{CachedIssuer, Snapshot};
use crate::service::runtime::rate_limits;
use crate::store;

/// Issues the access token and, with the `openid` scope, an ID token. `is_code_redemption` is false
/// for a refresh.
pub(super) async fn issue(
    snapshot: &Snapshot<'_>,
    (user, application): (&User, &Application),
    authorization: &Authorization,
    limits: &TokenLimits,
    request: &TokenRequest,
    is_code_redemption: bool,
) -> Result<IssuedToken, TokenError> {
    let (app, tenant, now) = (snapshot.app, &*snapshot.tenant, snapshot.app.now());
    rate_limits::charge_user(app, tenant, user.id)?;
    access::check_dpop_replay(snapshot, request.dpop.as_ref()).await?;
    let resource = request.resource.as_deref().or(limits.resource.as_deref());
    let is_management = tenant.is_management(resource);
    // The consent page must have shown the user that the token is for the management API.
    if is_management && limits.resource.is_none() {
        return Err(TokenError::InvalidGrant(
            "the management audience must be asked for at the authorization endpoint".into(),
        ));
    }
    let user_scopes = &tenant.user_scopes(user);
    let permit = user::admit(user::UserGateInput {
        issuer: &tenant.issuer,
        user,
        user_scopes,
        application,
        audience: resource.map(|identifier| tenant.audience(identifier)),
        is_management,
        scopes: if is_code_redemption || request.scopes.is_empty() {
            &limits.scopes
        } else {
            &request.scopes
        },
        limits: Some(limits),
        is_dpop_bound: request.dpop.is_some(),
        now,
    });
    let permit =
        permit.map_err(|refusal| TokenError::Refused(Grant::AuthorizationCode, refusal))?;

    let history =
        store::people::users::history(&mut *app.db().await?, tenant.id(), user.id).await?;
    let trust = history.map(|history| history.score(now)).unwrap_or_default();
    let metadata = TokenMetadata {
        issuer_url: &tenant.url,
        jti: random::uuid(),
        auth_method: authorization.sign_in.method,
        dpop_thumbprint: request.thumbprint(),
        auth_time: Some(authorization.sign_in.at.seconds()),
    };
    let alg = tenant.settings().signing_alg;
    let mut issued = issuance::sign_access_token(
        snapshot,
        alg,
        PermittedClaims::for_user(&permit, &metadata, authorization, trust),
    )
    .await?;

    let code = authorization.code.as_ref().filter(|_| is_code_redemption);
    let nonce = code.and_then(|code| code.nonce.as_deref());
    if let Some(claims) = IdTokenClaims::new(&permit, &tenant.url, authorization, nonce, trust) {
        let signer = signing_keys::signer(app, tenant, alg).await?;
        issued.id_token = Some(signer.sign_id_token(&claims).map_err(Error::from)?);
    }
    if application.spec.public {
        app.meter.record_service_use(tenant.id(), application.id.0, now);
    }
    Ok(issued)
}

/// The user that an `id_token_hint` names, if it is an ID token of this issuer, expired or not.
///
/// A hint can only cause a request to be rejected, so it is accepted unverified once its signing
/// key is no longer available.
pub fn user_from_id_token_hint(
    tenant: &CachedIssuer,
    hint: &str,
    now: Timestamp,
) -> Option<UserId> {
    let token = Jws::parse(hint)
        .filter(|it| it.has_type("jwt") && it.string_claim("iss") == Some(&tenant.url))?;
    // An access token may also have the type `JWT`, but then its audience is not an application.
    ApplicationId::parse(token.string_claim("aud")?)?;
    let key = tenant.verification_key(SigningKeyId::parse(token.header.kid.as_deref()?)?, now);
    UserId::parse(token.string_claim("sub")?)
        .filter(|_| key.is_none_or(|key| key.has_valid_signature(hint)))
}
