//! A trusted issuer's token about a user, as the subject of an exchange or as an ID-JAG.

use super::TokenError;
use super::delegation_chain::DelegationChain;
use crate::domain::Timestamp;
use crate::domain::common::jose::Jws;
use crate::domain::gate::TokenLimits;
use crate::domain::oauth::lineage::{Lineage, TrustedSource};
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, token_scopes};
use crate::domain::people::provisioning::ProviderToken;
use crate::service::oauth::user_links;
use crate::service::people::groups;
use crate::service::runtime::directory::Snapshot;
use crate::service::runtime::remote_documents;

/// Makes the grant's own error from a reason that completes "the token …".
pub(super) type Reject = fn(&str) -> TokenError;

/// Verifies that a trusted issuer signed the token, and returns the parsed token and that issuer.
pub(super) async fn verify_trusted_signature<'a>(
    snapshot: &'a Snapshot<'_>,
    token: &str,
    reject: Reject,
) -> Result<(Jws, &'a TrustedIssuer), TokenError> {
    let unknown = |cause: String| {
        reject("is not an access token of this issuer, nor signed by a trusted one").because(cause)
    };
    let jws = Jws::parse(token).ok_or_else(|| unknown("the token is not a JWT".into()))?;
    let trusted = jws.string_claim("iss").and_then(|iss| snapshot.tenant.trusted_issuer(iss));
    let trusted = trusted.ok_or_else(|| {
        unknown(format!(
            "the token's iss is {}, which is not a trusted issuer",
            jws.describe_claim("iss")
        ))
    })?;
    if !remote_documents::is_signed_by_issuer(snapshot.app, &snapshot.tenant, trusted, &jws).await?
    {
        return Err(unknown(format!(
            "the token is from {}, but {}",
            trusted.spec.issuer,
            jws.describe_bad_signature()
        )));
    }
    Ok((jws, trusted))
}

/// Builds the delegation chain for the user who is linked to the token's subject. The caller must
/// have validated the token.
pub(super) async fn chain_for_linked_user(
    snapshot: &Snapshot<'_>,
    trusted: &TrustedIssuer,
    (kind, token): (ProviderToken, &Jws),
    resource: Option<String>,
    expires_at: Timestamp,
    reject: Reject,
) -> Result<DelegationChain, TokenError> {
    let now = snapshot.app.now();
    // Validation allows for clock skew, but the new token inherits this expiry and would already be
    // expired when issued.
    if expires_at.seconds() <= now.seconds() {
        return Err(reject("has expired"));
    }
    let (app, tenant) = (snapshot.app, &*snapshot.tenant);
    let linked = user_links::find_or_link_user(app, tenant, trusted, &token.claims, false).await?;
    let (user, link) = linked.map_err(|why| {
        let reason = format!(
            "is about somebody who is not linked to a user of this issuer{}",
            why.public_suffix()
        );
        reject(&reason)
            .because(format!("the sub {} is not linked: {why}", token.describe_claim("sub")))
    })?;
    let user_epoch = user.tokens_revoked_at;
    if user_epoch
        .is_some_and(|revoked_at| token.time_claim("iat").is_none_or(|at| at <= revoked_at))
    {
        return Err(reject("was not issued after the user's tokens were revoked"));
    }
    let user = groups::apply_claims(app, tenant, trusted, user, kind, &token.claims).await?;
    let limits = TokenLimits {
        scopes: token_scopes(token),
        resource,
        expires_at,
        is_dpop_bound: token.claims.contains_key("cnf"),
    };
    Ok(DelegationChain {
        user_scopes: tenant.user_scopes(&user),
        user,
        auth_time: token.time_claim("auth_time").map_or(0, |at| at.min(now).seconds().max(0)),
        lineage: Lineage {
            from_trusted_issuer: true,
            source: Some(TrustedSource::new(trusted, Some(link))),
            user_epoch,
            ..Lineage::default()
        },
        ancestors: Vec::new(),
        delegation: None,
        limits: Some(limits),
    })
}
