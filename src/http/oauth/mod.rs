//! The standard OAuth endpoints, under an issuer's URL.

mod discovery;
mod errors;
mod forward_auth;
mod introspect;
mod logout;
mod metadata;
mod register;
mod request;
mod token;
mod userinfo;

use axum::routing::any;

pub use self::discovery::DiscoveryIssuer;
pub use self::request::{credentials_from_header, parse_form};
pub use self::token::ScopeAndResourceParams;
use crate::domain::oauth::client_metadata::ClientMetadata;
use crate::http::common::dialect::Dialect;
use crate::http::common::openapi::{Api, doc};
use crate::service::people::provider_logout::{LOGOUT_PATH, REVOCATION_PATH};

pub fn api() -> Api {
    let document = |summary| doc(summary).public();
    let mut api = Api::new(Dialect::OAuth, "/{issuer}", "OAuth")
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
        .get("/jwks.json", discovery::jwks, document("Public keys"))
        .get(
            "/.well-known/oauth-protected-resource",
            discovery::protected_resource,
            document("Resource metadata (RFC 9728)"),
        )
        .get(
            "/resource-metadata",
            forward_auth::metadata,
            document("Metadata of an API behind forward auth (RFC 9728)")
                .query::<forward_auth::MetadataQuery>(),
        )
        .post(
            "/device/code",
            token::device_code,
            doc("Start the device flow (RFC 8628)").form::<ScopeAndResourceParams>(),
        )
        .post(
            "/oauth/register",
            register::register,
            document("Register a client (RFC 7591)").body::<ClientMetadata>(),
        )
        .post(
            REVOCATION_PATH,
            logout::revoke_all,
            doc("Revoke all of a person's tokens, for a trusted issuer")
                .signed()
                .body::<logout::GlobalRevocation>(),
        )
        .post(
            LOGOUT_PATH,
            logout::backchannel,
            document("End a person's sessions, for a trusted issuer").form::<logout::LogoutForm>(),
        )
        .get("/userinfo", userinfo::userinfo, doc("Claims about the person"))
        .post("/userinfo", userinfo::userinfo, doc("Claims about the person"));
    for base in ["/oauth", ""] {
        let about_token = |summary| doc(summary).form::<introspect::TokenForm>();
        api = api
            .post(
                &format!("{base}/token"),
                token::token,
                doc("Get a token").form::<token::TokenParams>().form::<ScopeAndResourceParams>(),
            )
            .post(
                &format!("{base}/introspect"),
                introspect::introspect,
                about_token("Check a token (RFC 7662)"),
            )
            .post(
                &format!("{base}/revoke"),
                introspect::revoke,
                about_token("Revoke a token (RFC 7009)"),
            );
    }
    api.merge(forward_auth_api())
}

fn forward_auth_api() -> Api {
    let check = doc("Check a request for a proxy").query::<forward_auth::Requirements>();
    Api::new(Dialect::ForwardAuth, "/{issuer}/forward-auth", "OAuth")
        .get("", forward_auth::by_query, check)
        .map_routes(|routes| {
            routes
                .route("/{resource}/{scope}", any(forward_auth::by_path))
                .route("/{resource}/{scope}/{*path}", any(forward_auth::by_path))
        })
}
