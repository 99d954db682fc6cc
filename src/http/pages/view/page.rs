//! The layout shared by every page, and its security headers.

use std::fmt::Display;

use askama::Template;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_FRAME_OPTIONS};
use axum::response::{IntoResponse, Response};

use super::html::Html;
use crate::domain::oauth::grant_type::AuthMethod;
use crate::http::pages::{assets, session};
use crate::service::people::sign_in::{BrowserRequest, SignedInUser};

const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'; \
    require-trusted-types-for 'script'";

#[derive(Template, Default)]
#[template(path = "page.html")]
pub struct Page {
    /// The path of the public URL.
    root: String,
    /// The path of the issuer's URL.
    home: String,
    issuer_name: String,
    viewer: Option<Viewer>,
    /// If this is empty, the page is shown as a centred card.
    navigation: Vec<Link>,
    /// The pages of the current group of the navigation.
    tabs: Vec<Link>,
    /// What the search box holds, if the page has one.
    search: Option<String>,
    parent: Option<Link>,
    title: String,
    lead: Html,
    actions: Html,
    body: Vec<Html>,
}

struct Viewer {
    name: String,
    csrf: String,
    has_passkey: bool,
}

pub struct Link {
    pub label: &'static str,
    pub href: String,
    pub is_current: bool,
}

impl Page {
    /// A page without an issuer or a user, such as an error page.
    pub fn bare(root: &str, title: impl Display) -> Self {
        Self { root: root.to_owned(), title: title.to_string(), ..Self::default() }
    }

    pub fn for_issuer(browser: &BrowserRequest, title: impl Display) -> Self {
        let issuer_name = browser.tenant.issuer.spec.name.to_string();
        Self {
            home: session::issuer_path(browser, ""),
            issuer_name,
            ..Self::bare(session::root_path(browser), title)
        }
    }

    pub fn for_user(person: &SignedInUser, title: impl Display) -> Self {
        let viewer = Viewer {
            name: person.user.display_name(),
            csrf: session::csrf_header_value(person),
            has_passkey: person.sign_in.method == AuthMethod::Webauthn,
        };
        Self { viewer: Some(viewer), ..Self::for_issuer(person, title) }
    }

    pub fn navigation(self, navigation: Vec<Link>, has_search: bool) -> Self {
        Self { navigation, search: has_search.then(String::new), ..self }
    }

    pub fn tabs(self, tabs: Vec<Link>) -> Self {
        Self { tabs, ..self }
    }

    /// Links back to the list that this page's record is in.
    pub fn parent(self, parent: Link) -> Self {
        Self { parent: Some(parent), ..self }
    }

    pub fn searched_for(self, text: &str) -> Self {
        Self { search: self.search.map(|_| text.to_owned()), ..self }
    }

    pub fn lead(self, lead: impl Into<Html>) -> Self {
        Self { lead: lead.into(), ..self }
    }

    pub fn actions(self, actions: impl Into<Html>) -> Self {
        Self { actions: actions.into(), ..self }
    }

    pub fn with(mut self, block: impl Into<Html>) -> Self {
        self.body.push(block.into());
        self
    }

    pub fn with_optional(self, block: Option<impl Into<Html>>) -> Self {
        block.into_iter().fold(self, Self::with)
    }

    fn asset(&self, name: &str) -> String {
        format!("{}/assets/{}/{name}", self.root, *assets::VERSION)
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let headers = [
            (CONTENT_TYPE, "text/html; charset=utf-8"),
            (CONTENT_SECURITY_POLICY, CSP),
            (X_FRAME_OPTIONS, "DENY"),
            (REFERRER_POLICY, "same-origin"),
        ];
        (headers, Html::render(self).to_string()).into_response()
    }
}
