//! OAuth's own endpoints, under an issuer's URL.

mod discovery;
mod errors;
mod introspect;
mod request;
mod token;

use super::openapi::{Api, doc};
use crate::domain::text::FreeObject;

pub fn api() -> Api {
    let document = |summary| doc(summary).public().json::<FreeObject>();
    let mut api = Api::under("/{issuer}", "OAuth")
        .get(
            "/.well-known/oauth-authorization-server",
            discovery::metadata,
            document("Metadata (RFC 8414)"),
        )
        .get(
            "/.well-known/openid-configuration",
            discovery::metadata,
            document("Metadata (OpenID Connect)"),
        )
        .get("/.well-known/jwks.json", discovery::jwks, document("Public keys"))
        .get("/jwks.json", discovery::jwks, document("Public keys"));
    for base in ["/oauth", ""] {
        let about_token = |summary| doc(summary).form::<introspect::TokenForm>();
        api = api
            .post(
                &format!("{base}/token"),
                token::token,
                doc("Get a token").form::<token::TokenRequest>().json::<token::TokenReply>(),
            )
            .post(
                &format!("{base}/introspect"),
                introspect::introspect,
                about_token("Check a token (RFC 7662)").json::<FreeObject>(),
            )
            .post(
                &format!("{base}/revoke"),
                introspect::revoke,
                about_token("Revoke a token (RFC 7009)").status(200),
            );
    }
    api
}
