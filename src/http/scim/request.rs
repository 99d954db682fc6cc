//! Reads a SCIM request's caller, body and search parameters, and turns its errors into problems.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use serde_json::Value;

use crate::domain::scim::filter::Condition;
use crate::domain::scim::projection::Projection;
use crate::domain::scim::schema::ResourceType;
use crate::domain::scim::values::as_list;
use crate::domain::scim::{BadRequest, Document, ScimType, member};
use crate::domain::{Fields, IgnoredTracker, StrEnum};
use crate::http::common::extract::read_body;
use crate::http::common::problem::{Problem, Result};
use crate::service::scim::{ScimClient, ScimError};
use crate::service::{App, IssuerAdmin};

pub const MAX_PAGE_SIZE: i64 = 1000;
const DEFAULT_PAGE_SIZE: i64 = 100;
/// Enough for as many members of a group as fit into a body.
const MAX_JSON_VALUES: usize = 100_000;

/// Entra's administrators add this to the base URL.
const ENTRA_FLAG: &str = "aadOptscim062020";

impl FromRequestParts<App> for ScimClient {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let admin = IssuerAdmin::from_request_parts(parts, app).await?;
        let ignored = IgnoredTracker::from_request_parts(parts, app).await?;
        ignored.record_used_parameter(ENTRA_FLAG);
        Ok(Self::new(admin, ignored).await?)
    }
}

/// A JSON object, whatever its `Content-Type`.
pub struct Body(pub Document);

impl FromRequest<App> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let bytes = read_body(request.into_body()).await?;
        let fields = Fields::from_json_with_limit(&bytes, MAX_JSON_VALUES).map_err(|invalid| {
            let kind = if invalid.field == "body" {
                ScimType::InvalidSyntax
            } else {
                ScimType::InvalidValue
            };
            kind.because(invalid.to_string())
        })?;
        Ok(Self(fields.into_object()))
    }
}

/// The parameters of the query, or the members of a `.search` body. Their names ignore case.
pub struct Parameters {
    values: Document,
    ignored: IgnoredTracker,
}

impl FromRequestParts<App> for Parameters {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let values = pairs.map(|(name, value)| (name.into(), value.into())).collect();
        Ok(Self { values, ignored: IgnoredTracker::from_request_parts(parts, app).await? })
    }
}

impl Parameters {
    pub fn projection(&self, resource: &ResourceType) -> Result<Projection> {
        let list = |name| {
            let names: Vec<_> = as_list(self.get(name)?).iter().filter_map(Value::as_str).collect();
            Some(names.join(",")).filter(|list| !list.is_empty())
        };
        let (attributes, excluded) = (list("attributes"), list("excludedAttributes"));
        Ok(Projection::parse(resource, attributes.as_deref(), excluded.as_deref(), &self.ignored)?)
    }

    fn get(&self, name: &str) -> Option<&Value> {
        for sent in self.values.keys().filter(|sent| sent.eq_ignore_ascii_case(name)) {
            self.ignored.record_used_parameter(sent);
        }
        member(&self.values, name)
    }

    fn integer(&self, name: &str) -> Result<Option<i64>> {
        let parse = |value: &Value| value.as_i64().or_else(|| value.as_str()?.parse().ok());
        let invalid =
            || ScimType::InvalidValue.because(format!("{name} must be a whole number")).into();
        self.get(name).map(|value| parse(value).ok_or_else(invalid)).transpose()
    }
}

/// A `GET` of a list, or a `POST` to its `.search`.
pub struct Search(Parameters);

impl FromRequest<App> for Search {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &App) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let mut parameters = Parameters::from_request_parts(&mut parts, app).await?;
        if parts.method == Method::POST {
            Body(parameters.values) =
                Body::from_request(Request::from_parts(parts, body), app).await?;
            for name in
                ["sortBy", "sortOrder"].into_iter().filter(|name| parameters.get(name).is_some())
            {
                parameters.ignored.add(name);
            }
        }
        Ok(Self(parameters))
    }
}

pub struct ParsedSearch {
    pub filter: Option<Condition>,
    /// Counted from 1.
    pub start_index: i64,
    pub count: i64,
    pub projection: Projection,
}

impl Search {
    /// RFC 7644 §3.4.2.4 reads an index or count that is out of range as the nearest one in range.
    pub fn parse(&self, resource: &ResourceType) -> Result<ParsedSearch> {
        let Self(parameters) = self;
        let filter = parameters.get("filter").map(|it| it.as_str().unwrap_or_default());
        Ok(ParsedSearch {
            filter: filter.map(|text| Condition::parse(resource, text)).transpose()?,
            start_index: parameters.integer("startIndex")?.unwrap_or(1).max(1),
            count: parameters
                .integer("count")?
                .unwrap_or(DEFAULT_PAGE_SIZE)
                .clamp(0, MAX_PAGE_SIZE),
            projection: parameters.projection(resource)?,
        })
    }
}

impl From<BadRequest> for Problem {
    fn from(error: BadRequest) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error.detail).code(error.scim_type.as_str())
    }
}

impl From<ScimError> for Problem {
    fn from(error: ScimError) -> Self {
        match error {
            ScimError::BadRequest(error) => error.into(),
            ScimError::NotUnique(detail) => {
                Self::new(StatusCode::CONFLICT, detail).code(ScimType::Uniqueness.as_str())
            }
            ScimError::Service(error) => error.into(),
        }
    }
}
