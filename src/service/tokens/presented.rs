//! A token that somebody brought back, before and after its signature is checked.

use jsonwebtoken::dangerous::insecure_decode;

use super::Call;
use super::client::Credentials;
use crate::domain::claims::{ACCESS_TOKEN_TYPE, Claims};
use crate::domain::id::SigningKeyId;
use crate::service::Result;
use crate::service::directory::{self, View, Watched};

/// Takes one view of everything that the caller and the token refer to, and returns the token's
/// claims if this issuer signed it. The token may still have expired or been stopped.
pub async fn open<'a>(
    call: &Call<'a>,
    credentials: Option<&Credentials>,
    token: &str,
) -> Result<(View<'a>, Option<Claims>)> {
    let issuer = call.issuer;
    // Read unchecked only to learn what to look up.
    let unchecked = insecure_decode::<Claims>(token).ok();
    let of_token = unchecked.iter().flat_map(|token| {
        let agent = token.claims.agent_id().map(|id| Watched::Agent(issuer, id));
        agent.into_iter().chain([Watched::Revocation(issuer, token.claims.jti)])
    });
    let watched: Vec<_> = of_token.chain(credentials.and_then(|it| it.watched(issuer))).collect();
    let view = directory::look(call.app, issuer, watched).await?;

    let checked = unchecked.filter(|unchecked| {
        let kid = unchecked.header.kid.as_deref().and_then(SigningKeyId::parse);
        let verifier = kid.and_then(|kid| view.tenant.verifier(kid, call.app.now()));
        unchecked.header.typ.as_deref() == Some(ACCESS_TOKEN_TYPE)
            && unchecked.claims.iss == view.tenant.url
            && verifier.is_some_and(|verifier| verifier.verifies(token))
    });
    Ok((view, checked.map(|token| token.claims)))
}
