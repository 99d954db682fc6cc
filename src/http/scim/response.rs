//! SCIM's resources and lists as responses.

use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, LOCATION};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::domain::common::time::Timestamps;
use crate::domain::scim::Document;
use crate::domain::scim::projection::Projection;
use crate::domain::scim::schema::ResourceType;
use crate::http::common::dialect::SCIM_MEDIA_TYPE;
use crate::service::scim::{BASE_PATH, ScimClient};

pub struct Scim(pub Value);

impl IntoResponse for Scim {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, SCIM_MEDIA_TYPE)], Json(self.0)).into_response()
    }
}

pub fn created(location: String, resource: Scim) -> Response {
    (StatusCode::CREATED, [(LOCATION, location)], resource).into_response()
}

pub fn list(total: i64, start_index: i64, resources: Vec<Value>) -> Scim {
    let mut list = json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
        "totalResults": total,
        "startIndex": start_index,
        "itemsPerPage": resources.len(),
    });
    list["Resources"] = resources.into();
    Scim(list)
}

pub fn location(client: &ScimClient, endpoint: &str, id: impl Display) -> String {
    format!("{}{BASE_PATH}{endpoint}/{id}", client.admin.tenant.url)
}

/// Adds what every resource has to its attributes, and keeps those that were asked for.
pub fn resource(
    client: &ScimClient,
    (kind, id, timestamps): (&ResourceType, impl Display, Timestamps),
    attributes: Document,
    projection: &Projection,
) -> Value {
    let extensions =
        kind.extensions().map(|it| it.name).filter(|name| attributes.contains_key(*name));
    let schemas: Vec<_> = [kind.schema].into_iter().chain(extensions).collect();
    let meta = json!({
        "resourceType": kind.name,
        "created": timestamps.created_at.rfc3339(),
        "lastModified": timestamps.updated_at.rfc3339(),
        "location": location(client, kind.endpoint, &id),
    });
    let mut document = Document::from_iter([
        ("schemas".into(), json!(schemas)),
        ("id".into(), id.to_string().into()),
    ]);
    document.extend(attributes);
    document.insert("meta".into(), meta);
    projection.apply(&mut document);
    document.into()
}
