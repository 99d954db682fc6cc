//! Pages for people: signing in, approving, their account, and the console.

mod account;
mod approval;
mod assets;
mod authorize;
mod confirmation;
mod console;
mod cookies;
mod destination;
mod enrolment;
pub mod error;
mod form_response;
mod labels;
pub mod session;
mod sign_in;
mod view;

use axum::extract::State;
use axum::response::Redirect;
use axum::routing::{delete, get, post};

use crate::http::common::dialect::Dialect;
use crate::http::common::routes::Routes;
use crate::service::App;
use crate::service::tenancy::install::DEFAULT_ISSUER_SLUG;

pub fn routes() -> Routes {
    let pages = Routes::new(Dialect::Pages, "/{issuer}")
        .route("/sign-in", get(sign_in::page).post(sign_in::with_passkey))
        .route("/sign-in/challenge", post(sign_in::challenge))
        .route("/sign-in/provider", post(sign_in::with_provider))
        .route("/sign-in/callback", get(sign_in::callback))
        .route("/sign-out", post(sign_in::sign_out))
        .route("/enroll", get(enrolment::page).post(enrolment::finish))
        .route("/enroll/challenge", post(enrolment::challenge))
        .route("/oauth/authorize", get(authorize::get).post(authorize::post))
        .route("/authorize", get(authorize::get).post(authorize::post))
        .route("/approve", get(approval::page).post(approval::answer))
        .route("/agents/authorize", get(approval::page))
        .route("/device", get(approval::page))
        .route("/approve/challenge", post(approval::challenge))
        .route("/approve/done", get(approval::done))
        .route("/account", get(account::page))
        .route("/account/emoji-id", post(account::set_emoji_id))
        .route("/account/passkeys", post(enrolment::create_own_link))
        .route("/account/passkeys/challenge", post(enrolment::own_link_challenge))
        .route("/account/passkeys/{passkey}", delete(account::remove_passkey))
        .route("/account/delegations/{delegation}", delete(account::revoke_delegation))
        .route("/account/applications/{application}", delete(account::sign_out_of_application))
        .route("/account/hosts/{host}", delete(account::revoke_host))
        .route("/account/agents/{agent}/stop", post(account::stop_agent))
        .merge(console::routes());
    let redirect_to_console = async |State(app): State<App>| {
        Redirect::to(&format!("{}/{DEFAULT_ISSUER_SLUG}/console", app.public_url))
    };
    let root = Routes::new(Dialect::Management, "").route("/", get(redirect_to_console));
    // The assets are public, so OAuth's open CORS policy suits them.
    let assets = Routes::new(Dialect::OAuth, "/assets")
        .route("/{name}", get(assets::get))
        .route("/{name}/{file}", get(assets::get));
    pages.merge(root).merge(assets)
}
