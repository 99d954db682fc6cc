//! SCIM 2.0 (RFC 7643 and RFC 7644): its schemas, filters and patches, and how its resources map to
//! Deputy's users.

pub mod filter;
pub mod group;
pub mod patch;
pub mod path;
pub mod projection;
pub mod schema;
pub mod user;
pub mod values;

use crate::domain::Invalid;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::shorten;

/// A resource's attributes, under the names that its schema gives them.
pub type Document = serde_json::Map<String, serde_json::Value>;

str_enum! {
    /// RFC 7644 §3.12.
    ScimType {
        InvalidFilter = "invalidFilter",
        InvalidPath = "invalidPath",
        InvalidSyntax = "invalidSyntax",
        InvalidValue = "invalidValue",
        Mutability = "mutability",
        NoTarget = "noTarget",
        TooMany = "tooMany",
        Uniqueness = "uniqueness",
    }
}

/// A request that breaks one of SCIM's rules.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{detail}")]
pub struct BadRequest {
    pub scim_type: ScimType,
    pub detail: String,
}

impl ScimType {
    /// The detail is shortened, because it may quote the request.
    pub fn because(self, detail: impl AsRef<str>) -> BadRequest {
        BadRequest { scim_type: self, detail: shorten(detail.as_ref(), 400) }
    }
}

impl From<Invalid> for BadRequest {
    fn from(invalid: Invalid) -> Self {
        ScimType::InvalidValue.because(invalid.to_string())
    }
}

/// A member of a request's object. SCIM ignores the case of names.
pub fn member<'a>(object: &'a Document, name: &str) -> Option<&'a serde_json::Value> {
    let found = object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value).filter(|value| !value.is_null())
}
