//! A token that somebody brought back, before and after its signature is checked.

use jsonwebtoken::dangerous::insecure_decode;

use super::Call;
use super::client::Credentials;
use super::minting::{OPAQUE_PREFIX, Opaque};
use crate::domain::claims::{ACCESS_TOKEN_TYPE, Claims};
use crate::domain::id::{IssuerId, SigningKeyId};
use crate::service::Result;
use crate::service::directory::{self, View, Watched};
use crate::store::tickets;

/// More than the deepest chain has, so that a forged token cannot make the shared query large.
const MAX_WATCHED: usize = 40;

/// Takes one view of everything that the caller and the token refer to, and returns the token's
/// claims if this issuer made it. The token may still have expired or been stopped.
pub async fn open<'a>(
    call: &Call<'a>,
    credentials: Option<&Credentials>,
    token: &str,
) -> Result<(View<'a>, Option<Claims>)> {
    let issuer = call.issuer;
    let look = |claims: Option<&Claims>| {
        let of_token =
            claims.into_iter().flat_map(|claims| watched(issuer, claims)).take(MAX_WATCHED);
        let watched: Vec<_> =
            of_token.chain(credentials.and_then(|it| it.watched(issuer))).collect();
        directory::look(call.app, issuer, watched)
    };
    if token.starts_with(OPAQUE_PREFIX) {
        let stored =
            tickets::read(&mut *call.app.db().await?, issuer, token, call.app.now()).await?;
        let claims = stored.map(|Opaque(claims)| claims);
        return Ok((look(claims.as_ref()).await?, claims));
    }

    // Read unchecked only to learn what to look up.
    let unchecked = insecure_decode::<Claims>(token).ok();
    let view = look(unchecked.as_ref().map(|token| &token.claims)).await?;
    let checked = unchecked.filter(|unchecked| {
        let kid = unchecked.header.kid.as_deref().and_then(SigningKeyId::parse);
        let verifier = kid.and_then(|kid| view.tenant.verifier(kid, call.app.now()));
        unchecked.header.typ.as_deref() == Some(ACCESS_TOKEN_TYPE)
            && unchecked.claims.iss == view.tenant.url
            && verifier.is_some_and(|verifier| verifier.verifies(token))
    });
    Ok((view, checked.map(|token| token.claims)))
}

fn watched(issuer: IssuerId, claims: &Claims) -> impl Iterator<Item = Watched> {
    let agents =
        claims.agent_id().into_iter().chain(claims.lineage.links.iter().map(|link| link.agent));
    let tokens = claims.lineage.tokens.iter().chain([&claims.jti]);
    agents
        .map(move |id| Watched::Agent(issuer, id))
        .chain(tokens.map(move |&jti| Watched::Revocation(issuer, jti)))
}
