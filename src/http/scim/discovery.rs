//! The three routes by which a SCIM client learns what the server supports (RFC 7644 §4).

use axum::extract::Path;
use serde_json::{Value, json};

use super::request::MAX_PAGE_SIZE;
use super::response::{self, Scim};
use crate::domain::scim::schema::{Attribute, GROUP, Kind, Mutability, ResourceType, USER};
use crate::http::common::problem::Result;
use crate::service::Error;
use crate::service::scim::{BASE_PATH, ScimClient};

const CORE: &str = "urn:ietf:params:scim:schemas:core:2.0";
static RESOURCE_TYPES: [&ResourceType; 2] = [&USER, &GROUP];

pub async fn configuration(client: ScimClient) -> Scim {
    let unsupported = json!({"supported": false});
    Scim(json!({
        "schemas": [format!("{CORE}:ServiceProviderConfig")],
        "patch": {"supported": true},
        "filter": {"supported": true, "maxResults": MAX_PAGE_SIZE},
        "bulk": {"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
        "changePassword": unsupported,
        "sort": unsupported,
        "etag": unsupported,
        "authenticationSchemes": [{
            "type": "oauthbearertoken",
            "name": "API key",
            "description": "An API key with issuers.users:write, sent as the bearer token key_…:secret.",
            "primary": true,
        }],
        "meta": {
            "resourceType": "ServiceProviderConfig",
            "location": format!("{}{BASE_PATH}/ServiceProviderConfig", client.admin.tenant.url),
        },
    }))
}

pub async fn resource_types(client: ScimClient) -> Scim {
    whole_list(describe_resource_types(&client))
}

pub async fn resource_type(
    client: ScimClient,
    Path((_, id)): Path<(String, String)>,
) -> Result<Scim> {
    find(describe_resource_types(&client), &id, "resource type")
}

pub async fn schemas(client: ScimClient) -> Scim {
    whole_list(describe_schemas(&client))
}

pub async fn schema(client: ScimClient, Path((_, id)): Path<(String, String)>) -> Result<Scim> {
    find(describe_schemas(&client), &id, "schema")
}

fn whole_list(all: Vec<Value>) -> Scim {
    response::list(all.len() as i64, 1, all)
}

fn find(all: Vec<Value>, id: &str, noun: &'static str) -> Result<Scim> {
    Ok(Scim(all.into_iter().find(|it| it["id"] == id).ok_or(Error::NotFound(noun))?))
}

fn describe_resource_types(client: &ScimClient) -> Vec<Value> {
    let describe = |kind: &ResourceType| {
        let extensions: Vec<_> =
            kind.extensions().map(|it| json!({"schema": it.name, "required": false})).collect();
        json!({
            "schemas": [format!("{CORE}:ResourceType")],
            "id": kind.name,
            "name": kind.name,
            "endpoint": kind.endpoint,
            "schema": kind.schema,
            "schemaExtensions": extensions,
            "meta": {"resourceType": "ResourceType", "location": response::location(client, "/ResourceTypes", kind.name)},
        })
    };
    RESOURCE_TYPES.map(describe).into()
}

fn describe_schemas(client: &ScimClient) -> Vec<Value> {
    let core = RESOURCE_TYPES.map(|kind| (kind.schema, kind.name, kind.attributes));
    let extensions = USER.extensions().map(|it| (it.name, "EnterpriseUser", it.sub_attributes));
    let describe = |(id, name, attributes): (&str, &str, &[Attribute])| {
        let own = attributes.iter().filter(|it| !it.is_extension());
        json!({
            "schemas": [format!("{CORE}:Schema")],
            "id": id,
            "name": name,
            "attributes": Vec::from_iter(own.map(describe_attribute)),
            "meta": {"resourceType": "Schema", "location": response::location(client, "/Schemas", id)},
        })
    };
    core.into_iter().chain(extensions).map(describe).collect()
}

fn describe_attribute(attribute: &Attribute) -> Value {
    let mut described = json!({
        "name": attribute.name,
        "type": attribute.kind,
        "multiValued": attribute.is_multi_valued,
        "required": attribute.is_required,
        "caseExact": attribute.is_case_exact,
        "mutability": attribute.mutability,
        "returned": if attribute.mutability == Mutability::WriteOnly { "never" } else { "default" },
        // The only required attributes are the names of users and groups.
        "uniqueness": if attribute.is_required { "server" } else { "none" },
    });
    match attribute.kind {
        Kind::Complex => {
            described["subAttributes"] =
                attribute.sub_attributes.iter().map(describe_attribute).collect()
        }
        Kind::Reference => {
            described["referenceTypes"] =
                json!([if attribute.name == "$ref" { "User" } else { "external" }])
        }
        Kind::String | Kind::Boolean | Kind::DateTime => {}
    }
    described
}
