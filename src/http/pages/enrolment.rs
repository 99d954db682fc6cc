//! Enrolling a passkey, by a one-time link or from one's account.

use axum::Json;
use axum::http::HeaderMap;
use axum::response::Response;
use serde::Deserialize;
use serde_json::json;
use webauthn_rs::prelude::RegisterPublicKeyCredential;

use super::session::{Browser, path};
use super::view::{Field, Form, Page, join, row, strong};
use super::{go_to, names, sign_in};
use crate::domain::Fields;
use crate::domain::text::Name;
use crate::http::extract::Query;
use crate::http::problem::Result;
use crate::service::sign_in::Visit;
use crate::service::sign_in::enrolment::{self, Warrant};
use crate::service::sign_in::passkeys::{Ceremony, Completed};

#[derive(Deserialize)]
pub struct Link {
    token: Option<String>,
}

pub async fn page(visit: Visit, Query(Link { token }): Query<Link>) -> Result<Page> {
    let user = enrolment::invited(&visit, token.as_deref().unwrap_or_default()).await?;
    let lead = join![
        "It signs you in as",
        strong(names::user(&user)),
        "with your fingerprint, face or device PIN."
    ];
    Ok(Page::at(&visit, "Create your passkey")
        .lead(lead)
        .with(form(&visit).sends(json!({"token": token})).primary()))
}

pub fn form(visit: &Visit) -> Form {
    Form::new("POST", path(visit, "/enroll"), "Create passkey")
        .with_passkey("create", path(visit, "/enroll/challenge"))
        .fields([Field::text("name", "Name of this device")
            .hint("Optional. It tells your passkeys apart.")])
}

pub async fn challenge(
    browser: Browser,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json<Ceremony>> {
    let visit = browser.0.clone();
    Ok(Json(match fields.parse::<Link>()?.token {
        Some(link) => enrolment::begin(&visit, Warrant::Link(&link)).await?,
        None => enrolment::begin(&visit, Warrant::Session(&browser.sender(&headers)?)).await?,
    }))
}

#[derive(Deserialize)]
struct Sent {
    token: Option<String>,
    name: Option<Name>,
    passkey: Completed<RegisterPublicKeyCredential>,
}

pub async fn finish(browser: Browser, headers: HeaderMap, fields: Fields) -> Result<Response> {
    let (visit, before, Sent { token, name, passkey }) =
        (browser.0.clone(), browser.1.clone(), fields.parse()?);
    let finish = |warrant| {
        enrolment::finish(
            &visit,
            warrant,
            name.unwrap_or_else(|| Name::trusted("Passkey")),
            &passkey,
        )
    };
    let sender;
    let (person, next) = match &token {
        Some(link) => (finish(Warrant::Link(link)).await?, String::new()),
        None => {
            sender = browser.sender(&headers)?;
            (finish(Warrant::Session(&sender)).await?, format!("{}/account", visit.tenant.url))
        }
    };
    sign_in::signed_in(&person, before, go_to(&sign_in::destination(&person, &next))).await
}
