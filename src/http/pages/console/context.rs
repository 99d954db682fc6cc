//! The extractor that every console page starts from, with its helpers for links and forms.

use std::fmt::Display;

use axum::extract::{FromRequestParts, OriginalUri};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};

use super::sections::{ConsoleSection, with_navigation};
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Problem;
use crate::http::pages::session::{issuer_path, root_path};
use crate::http::pages::view::{Form, Html, Page, link};
use crate::service::people::sign_in::SignedInUser;
use crate::service::{App, Error, IssuerAdmin};

/// The context of a console page: the signed-in administrator, and the section and query requested.
pub struct Console {
    pub person: SignedInUser,
    pub admin: IssuerAdmin,
    section: ConsoleSection,
    is_detail: bool,
    /// The path of this page, as a link to it must have it.
    pub path: String,
    pub query: String,
}

impl FromRequestParts<App> for Console {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Response> {
        let person = SignedInUser::from_request_parts(parts, app).await?;
        if !person.user.is_administrator() {
            return Err(Redirect::to(&format!("{}/account", person.tenant.url)).into_response());
        }
        let Ok(OriginalUri(uri)) = OriginalUri::from_request_parts(parts, app).await;
        let Some(&section) = parts.extensions.get::<ConsoleSection>() else {
            let error = Error::Internal("the page is in no console section".into());
            return Err(Problem::from(error).into_response());
        };
        let admin = person.as_admin();
        if let Some(area) = section.area() {
            admin
                .require(area, Access::Read)
                .map_err(|error| Problem::from(error).into_response())?;
        }
        Ok(Self {
            path: format!("{}{}", root_path(&person), uri.path()),
            admin,
            person,
            section,
            is_detail: uri.path().split('/').nth(4).is_some(),
            query: uri.query().unwrap_or_default().to_owned(),
        })
    }
}

impl std::ops::Deref for Console {
    type Target = IssuerAdmin;

    fn deref(&self) -> &IssuerAdmin {
        &self.admin
    }
}

impl Console {
    pub fn new_page(&self, title: impl Display) -> Page {
        let page =
            with_navigation(Page::for_user(&self.person, title), &self.person, Some(self.section));
        match self.is_detail {
            true => page.parent(self.section.link(&self.person, false)),
            false => page,
        }
    }

    pub fn has_permission(&self, area: Area, access: Access) -> bool {
        self.require(area, access).is_ok()
    }

    pub fn may_read(&self, area: Area) -> bool {
        self.has_permission(area, Access::Read)
    }

    pub fn href(&self, rest: impl Display) -> String {
        issuer_path(&self.person, &format!("/console{rest}"))
    }

    pub fn link(&self, rest: impl Display, label: impl Display) -> Html {
        link(self.href(rest), label)
    }

    /// A form for a management route under the issuer.
    pub fn form(&self, method: &'static str, route: impl Display, button: &str) -> Form {
        self.account_form(method, format!("/issuers/{}{route}", self.issuer()), button)
    }

    pub fn account_form(&self, method: &'static str, route: impl Display, button: &str) -> Form {
        self.form_at(method, format!("{}/v1/accounts/me{route}", root_path(&self.person)), button)
    }

    /// A form that is disabled if the administrator lacks write permission for this section.
    pub fn form_at(&self, method: &'static str, action: String, button: &str) -> Form {
        let may_write =
            self.section.area().is_some_and(|area| self.has_permission(area, Access::Write));
        Form::new(method, action, button).enabled(may_write)
    }

    pub fn delete_form(&self, route: impl Display, consequence: &'static str) -> Form {
        self.form("DELETE", route, "Delete").in_dialog("Delete", consequence).dangerous()
    }
}
