//! Redeems what a user approved: an authorization code (RFC 6749 §4.1.3), a device code or a
//! refresh token (§6).

use super::client::{self, AuthenticatedClient, Client, ClientCredentials, ClientProof};
use super::delegation_chain::DelegationChain;
use super::issuance::TokenIssuance;
use super::refresh_token::{LoadedAuthorization, REFRESH_TOKEN_PURPOSE, load_authorization};
use super::{IssuedToken, OAuthContext, TokenError, TokenRequest, no_credentials, person};
use crate::domain::EventKind;
use crate::domain::audit::access::Caller;
use crate::domain::audit::event::Actor;
use crate::domain::common::id::AuthorizationId;
use crate::domain::gate::{TokenLimits, user};
use crate::domain::oauth::authorization::{Authorization, GenerationStatus};
use crate::domain::oauth::lineage::Lineage;
use crate::domain::people::delegation::{Basis, Delegation};
use crate::service::AuditedTx;
use crate::service::oauth::authorizations::{self, AUTHORIZATION_CODE_PURPOSE};
use crate::service::runtime::directory::Snapshot;
use crate::store::runtime::record;

/// Which kind of code or token the client is redeeming.
#[derive(Clone, Copy)]
pub enum Redeemable<'a> {
    AuthorizationCode {
        verifier: &'a str,
        redirect_uri: Option<&'a str>,
    },
    DeviceCode,
    /// A refresh token, with its generation in the rotation sequence.
    RefreshToken(i64),
}

pub async fn redeem_code(
    context: OAuthContext<'_>,
    credentials: &ClientCredentials,
    code: &str,
    terms: Redeemable<'_>,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let decoded = context
        .app
        .keyring
        .verify_token(AUTHORIZATION_CODE_PURPOSE, code)
        .map(|(id, _)| (id.into(), terms));
    authenticate_and_redeem(context, credentials, decoded, request).await
}

pub async fn redeem_refresh_token(
    context: OAuthContext<'_>,
    credentials: &ClientCredentials,
    token: &str,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let decoded = context.app.keyring.verify_token(REFRESH_TOKEN_PURPOSE, token);
    authenticate_and_redeem(
        context,
        credentials,
        decoded.map(|(id, generation)| (id.into(), Redeemable::RefreshToken(generation))),
        request,
    )
    .await
}

async fn authenticate_and_redeem(
    context: OAuthContext<'_>,
    credentials: &ClientCredentials,
    decoded: Option<(AuthorizationId, Redeemable<'_>)>,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let snapshot = &credentials.snapshot(&context).await?;
    let client = client::identify(&context, snapshot, credentials).await?;
    let (id, redeemable) = decoded.ok_or_else(|| {
        context.authentication_failed(
            snapshot,
            unknown_grant("it is not a code or refresh token of this server"),
        )
    })?;
    redeem(&context, snapshot, client, id, redeemable, request).await
}

fn unknown_grant(cause: &str) -> TokenError {
    TokenError::InvalidGrant("the grant is unknown, expired, revoked, or another client's".into())
        .because(cause)
}

fn deleted_grant() -> TokenError {
    unknown_grant("the authorization has ended and was deleted, or is another issuer's")
}

/// Signs the new token first and only then marks the code or refresh token as used, so that the
/// client can still use it after a refused request.
pub(super) async fn redeem(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    client: Client,
    id: AuthorizationId,
    redeemable: Redeemable<'_>,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let LoadedAuthorization { authorization, user, delegation } =
        load_authorization(snapshot, id).await?.ok_or_else(deleted_grant)?;

    check_client(&client, &authorization, delegation.as_ref())?;
    if let Some(delegation) = &delegation {
        context.log.set_caller(Caller::agent(delegation.agent_id).acting_for(Some(user.id), []));
    }
    if let (Redeemable::AuthorizationCode { verifier, redirect_uri }, Some(terms)) =
        (redeemable, &authorization.code)
    {
        terms
            .verify(verifier, redirect_uri, client.redirect_uris())
            .map_err(|reason| TokenError::InvalidGrant(reason.into()))?;
    }
    let is_unproven = delegation.as_ref().is_some_and(|it| it.basis == Basis::Unproven);
    let is_confidential = client.is_confidential() && !is_unproven;
    authorization
        .check_dpop_key(redeemable.generation(), is_confidential, request.thumbprint())
        .map_err(|reason| TokenError::InvalidDpopProof(reason.into()))?;
    let thumbprint = request.thumbprint().map(String::from);
    let consume = || consume_and_rotate(context, snapshot, id, redeemable, thumbprint.clone());
    let grace = snapshot.tenant.settings().refresh_token_grace();
    if matches!(
        authorization.generation_status(redeemable.generation(), grace, context.app.now()),
        GenerationStatus::Reused | GenerationStatus::ExpiredOrRevoked
    ) {
        return Err(consume()
            .await
            .err()
            .unwrap_or_else(|| unknown_grant("the grant has expired")));
    }

    // When redeeming a code, clients repeat the scopes of their authorization request. Those are
    // ignored, because the user may have deselected some of them.
    let scopes = match redeemable {
        Redeemable::RefreshToken(_) => {
            authorization.scopes_for_refresh(&request.scopes, &user::OIDC_SCOPES)
        }
        Redeemable::AuthorizationCode { .. } | Redeemable::DeviceCode => Default::default(),
    };
    let request = TokenRequest { scopes, ..request };
    let resource = authorization.resource.as_deref().map(String::from);
    let limits = TokenLimits {
        scopes: authorization.scopes.clone(),
        resource,
        expires_at: authorization.expires_at,
        is_dpop_bound: false,
    };
    let agent_client = match client {
        Client::Agent(agent_client) => agent_client,
        Client::Application(application) => {
            let is_code_redemption = redeemable.generation() == 0;
            let issued = person::issue(
                snapshot,
                (&user, &application),
                &authorization,
                &limits,
                &request,
                is_code_redemption,
            )
            .await?;
            return Ok(IssuedToken { refresh_token: consume().await?, ..issued });
        }
    };
    let agent_client = AuthenticatedClient {
        proof: if is_unproven { ClientProof::None } else { agent_client.proof },
        ..agent_client
    };
    let issuance =
        TokenIssuance { snapshot, client: agent_client, grant: authorization.grant_type, request };
    let lineage = Lineage { authorization: Some(id), ..Lineage::default() };
    let chain = DelegationChain {
        user_scopes: snapshot.tenant.user_scopes(&user),
        user,
        auth_time: authorization.sign_in.at.seconds(),
        lineage,
        ancestors: Vec::new(),
        delegation,
        limits: Some(limits),
    };
    let steps = async {
        let checked = issuance.check_preconditions(Some(authorization.user_id)).await?;
        let issued = issuance.sign(checked, Some(&chain)).await?;
        Ok(IssuedToken { refresh_token: consume().await?, ..issued })
    };
    let outcome = steps.await;
    if is_unproven && outcome.is_ok() {
        context.log.set_cause("the device did not prove that it is this agent");
    }
    issuance.record_outcome(outcome)
}

/// Checks that the authorization was approved for this client, and that the client authenticated if
/// it is required to.
fn check_client(
    client: &Client,
    authorization: &Authorization,
    delegation: Option<&Delegation>,
) -> Result<(), TokenError> {
    match (client, delegation) {
        (Client::Application(application), _)
            if authorization.application_id == Some(application.id) =>
        {
            Ok(())
        }
        (Client::Agent(AuthenticatedClient { cached_agent, proof }), Some(delegation))
            if delegation.agent_id == cached_agent.agent.id =>
        {
            let is_allowed = match proof {
                ClientProof::Verifier(..) => true,
                ClientProof::Public => authorization.needs_no_credentials(delegation.basis, true),
                ClientProof::None => authorization.needs_no_credentials(delegation.basis, false),
            };
            if is_allowed { Ok(()) } else { Err(no_credentials()) }
        }
        _ => Err(unknown_grant("the grant is another client's")),
    }
}

/// Marks the code or refresh token as used, and returns the next refresh token if the authorization
/// allows refreshing. Reuse revokes the authorization, except for a device code.
async fn consume_and_rotate(
    context: &OAuthContext<'_>,
    snapshot: &Snapshot<'_>,
    id: AuthorizationId,
    redeemable: Redeemable<'_>,
    thumbprint: Option<String>,
) -> Result<Option<String>, TokenError> {
    let mut tx =
        AuditedTx::begin(context.app, context.audit_context(snapshot, Actor::system())).await?;
    let mut authorization = record::lock::<Authorization>(tx.db(), context.issuer, id)
        .await?
        .ok_or_else(deleted_grant)?;
    let grace = snapshot.tenant.settings().refresh_token_grace();
    match (authorization.generation_status(redeemable.generation(), grace, tx.now), redeemable) {
        (GenerationStatus::Current, _) => {
            (authorization.generation, authorization.rotated_at) =
                (authorization.generation + 1, tx.now);
            authorization.key_thumbprint = authorization.key_thumbprint.or(thumbprint);
            record::update(tx.db(), &authorization).await?;
            tx.commit().await?;
        }
        (GenerationStatus::JustRotated, _) => {}
        (GenerationStatus::ExpiredOrRevoked, _) => {
            return Err(unknown_grant(if authorization.revoked {
                "the authorization is revoked"
            } else {
                "the grant has expired"
            }));
        }
        // Concurrent polls are normal, so a second redemption is no sign of theft.
        (GenerationStatus::Reused, Redeemable::DeviceCode) => {
            return Err(TokenError::InvalidGrant("the device_code was already redeemed".into()));
        }
        (GenerationStatus::Reused, _) => {
            authorizations::revoke(&mut tx, authorization, EventKind::AuthorizationReused).await?;
            tx.commit().await?;
            return Err(TokenError::InvalidGrant(
                "the grant was used before, so everything issued from it is revoked".into(),
            ));
        }
    }
    Ok(authorization.refreshable.then(|| {
        context.app.keyring.sign_token(REFRESH_TOKEN_PURPOSE, id.0, authorization.generation)
    }))
}

impl Redeemable<'_> {
    fn generation(self) -> i64 {
        match self {
            Self::AuthorizationCode { .. } | Self::DeviceCode => 0,
            Self::RefreshToken(generation) => generation,
        }
    }
}
