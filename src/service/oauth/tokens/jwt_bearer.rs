//! The JWT bearer grant (RFC 7523 §2.1) with an identity assertion (ID-JAG): the company's identity
//! provider, not the user, has decided that this client may act for the user.

use super::client::{ClientCredential, ClientCredentials, authenticate_agent};
use super::delegation_chain::DelegationChain;
use super::exchange::issue_delegated_token;
use super::external_token::{chain_for_linked_user, verify_trusted_signature};
use super::issuance::TokenIssuance;
use super::{IssuedToken, OAuthContext, TokenError, TokenRequest, unknown_client};
use crate::domain::common::jose::Jws;
use crate::domain::oauth::client_metadata::document_url;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::grants::jwt_bearer::{check_dpop_key, check_id_jag, restricted_resource};
use crate::domain::oauth::grants::private_key_jwt;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::people::delegation::Basis;
use crate::domain::people::provisioning::ProviderToken;
use crate::service::Error;
use crate::service::oauth::client_registration;
use crate::service::runtime::directory::Snapshot;

pub async fn grant(
    context: OAuthContext<'_>,
    credentials: &ClientCredentials,
    assertion: &str,
    request: TokenRequest,
) -> Result<IssuedToken, TokenError> {
    let registered = register_if_vouched_for(&context, credentials, assertion).await?;
    let credentials = registered.as_ref().unwrap_or(credentials);
    let (snapshot, grant) = (&credentials.snapshot(&context).await?, Grant::JwtBearer);
    let client = authenticate_agent(&context, snapshot, credentials, Some(grant)).await?;
    let issuance = TokenIssuance { snapshot, client, grant, request };
    let steps = async {
        let checked = issuance.check_preconditions(None).await?;
        issue_delegated_token(
            &context,
            &issuance,
            checked,
            chain_from_assertion(&issuance, assertion).await?,
            Some(Basis::Enterprise),
        )
        .await
    };
    let outcome = steps.await;
    issuance.record_outcome(outcome)
}

/// Registers a client that is known only by its metadata document, and returns its credentials under
/// the new agent's id. A trusted issuer must have named the client, so a stranger can neither
/// create a record nor choose a URL to fetch, and is told only that the client is unknown.
async fn register_if_vouched_for(
    context: &OAuthContext<'_>,
    credentials: &ClientCredentials,
    assertion: &str,
) -> Result<Option<ClientCredentials>, TokenError> {
    let (Some(url), ClientCredential::Assertion(client_assertion)) =
        (document_url(&credentials.id), &credentials.credential)
    else {
        return Ok(None);
    };
    let snapshot = &credentials.snapshot(context).await?;
    let register = async {
        let is_client = |id: &str| id == &*url;
        if !["iss", "sub"]
            .iter()
            .all(|claim| client_assertion.string_claim(claim).is_some_and(is_client))
        {
            return Err(unknown_client("the client_assertion's iss and sub are not the client_id"));
        }
        private_key_jwt::check_claims(client_assertion, &snapshot.tenant.urls(), context.app.now())
            .map_err(|reason| unknown_client(format!("the client_assertion {reason}")))?;
        client_registration::check_registration_open(&snapshot.tenant.issuer)?;
        let (token, _) = verify_id_jag(snapshot, assertion, is_client).await?;
        token.validate_times(context.app.now()).map_err(reject)?;
        Ok(client_registration::register_for_id_jag(snapshot, &url, client_assertion).await?)
    };
    match register.await {
        Ok(id) => Ok(Some(ClientCredentials {
            id: id.to_string(),
            credential: credentials.credential.clone(),
        })),
        Err(TokenError::Service(error))
            if !matches!(error, Error::Forbidden(_) | Error::Upstream(_)) =>
        {
            Err(error.into())
        }
        Err(TokenError::WithHiddenCause { cause, .. }) => {
            Err(context.authentication_failed(snapshot, unknown_client(cause)))
        }
        Err(error) => {
            Err(context.authentication_failed(snapshot, unknown_client(error.to_string())))
        }
    }
}

fn reject(reason: &str) -> TokenError {
    TokenError::InvalidGrant(format!("the assertion {reason}"))
}

async fn verify_id_jag<'a>(
    snapshot: &'a Snapshot<'_>,
    assertion: &str,
    is_client: impl Fn(&str) -> bool,
) -> Result<(Jws, &'a TrustedIssuer), TokenError> {
    let (token, trusted) = verify_trusted_signature(snapshot, assertion, reject).await?;
    if trusted.spec.audience.is_none() {
        return Err(reject("is from an issuer that is trusted only for signing in"));
    }
    check_id_jag(&token, &snapshot.tenant.url, is_client).map_err(|reason| {
        let [aud, client] = ["aud", "client_id"].map(|claim| token.describe_claim(claim));
        reject(reason).because(format!("the assertion {reason} (aud {aud}, client_id {client})"))
    })?;
    Ok((token, trusted))
}

/// Validates the ID-JAG and builds its delegation chain. There is no replay check: only the client
/// that the assertion names can use it, and that client may reuse it until it expires.
async fn chain_from_assertion(
    issuance: &TokenIssuance<'_>,
    assertion: &str,
) -> Result<DelegationChain, TokenError> {
    let TokenIssuance { snapshot, client, request, .. } = issuance;
    let (tenant, agent) = (&snapshot.tenant, &client.cached_agent.agent);
    let (token, trusted) = verify_id_jag(snapshot, assertion, |id| agent.has_client_id(id)).await?;
    check_dpop_key(&token, request.thumbprint()).map_err(reject)?;
    let requested = request.resource.as_deref().map(|resource| tenant.audience(resource));
    let resource = restricted_resource(&token, requested).map_err(reject)?;
    let expires_at = token.validate_times(snapshot.app.now()).map_err(reject)?;
    let token = (ProviderToken::IdJag, &token);
    chain_for_linked_user(snapshot, trusted, token, resource, expires_at, reject).await
}
