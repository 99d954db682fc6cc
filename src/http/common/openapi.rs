//! Routes and their OpenAPI descriptions, declared together so that they cannot drift apart.

use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::from_fn;
use axum::routing::{MethodFilter, MethodRouter, on};
use serde_json::{Map, Value, json};
use utoipa::openapi::path::ParameterIn;
use utoipa::{IntoParams, ToSchema};

use super::dialect::Dialect;
use super::extract::Paging;
use super::ignored;
use super::response_doc::{DocumentedHandler, ResponseDoc, object_schema, register_schema};
use super::routes::Routes;
use crate::service::App;

/// Builds a router and its OpenAPI document at the same time.
pub struct Api {
    routes: Routes,
    paths: Map<String, Value>,
    schemas: Map<String, Value>,

    tag: &'static str,
}

macro_rules! methods {
    ($($name:ident = $method:ident),+) => {$(
        pub fn $name<T: 'static>(self, path: &str, handler: impl Handler<T, App> + DocumentedHandler<T>, doc: OperationDoc) -> Self {
            let response = handler.response_doc();
            self.add(Method::$method, path, on(MethodFilter::$method, handler), doc, response)
        }
    )+};
}

impl Api {
    pub fn new(dialect: Dialect, prefix: impl Into<String>, tag: &'static str) -> Self {
        Self { routes: Routes::new(dialect, prefix), paths: Map::new(), schemas: Map::new(), tag }
    }

    methods!(get = GET, post = POST, put = PUT, patch = PATCH, delete = DELETE);

    pub fn merge(mut self, other: Self) -> Self {
        self.paths.extend(other.paths);
        self.schemas.extend(other.schemas);
        self.map_routes(|routes| routes.merge(other.routes))
    }

    /// For middleware, and for routes that the document does not describe.
    pub fn map_routes(self, change: impl FnOnce(Routes) -> Routes) -> Self {
        Self { routes: change(self.routes), ..self }
    }

    /// Adds the `Deputy-Ignored` header to the routes registered so far, and documents it.
    pub fn with_ignored_header(mut self) -> Self {
        let operations = self.paths.values_mut().flat_map(members_mut).map(|(_, it)| it);
        let responses = operations.flat_map(|operation| members_mut(&mut operation["responses"]));
        for (_, success) in responses.filter(|(status, _)| *status != "default") {
            success["headers"] =
                json!({"Deputy-Ignored": {"$ref": "#/components/headers/Deputy-Ignored"}});
        }
        self.map_routes(|routes| routes.layer(from_fn(ignored::layer)))
    }

    pub fn finish(self, public_url: &str) -> (Routes, Value) {
        let document = json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Deputy",
                "version": env!("CARGO_PKG_VERSION"),
                "description": env!("CARGO_PKG_DESCRIPTION"),
            },
            "servers": [{"url": public_url}],
            "security": [{"bearer": []}, {"basic": []}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas,
                "headers": {
                    "Deputy-Ignored": {"description": ignored::DESCRIPTION, "schema": {"type": "string"}},
                },
                "securitySchemes": {
                    "bearer": {"type": "http", "scheme": "bearer", "description": "`key_…:secret`"},
                    "signed": {"type": "http", "scheme": "bearer", "description": "A host's, an agent's or a trusted issuer's JWT."},
                    "basic": {"type": "http", "scheme": "basic", "description": "An id and its secret."},
                },
            },
        });
        (self.routes, document)
    }

    fn add(
        mut self,
        method: Method,
        path: &str,
        handler: MethodRouter<App>,
        mut doc: OperationDoc,
        mut response: ResponseDoc,
    ) -> Self {
        if response.is_paged {
            doc = doc.query::<Paging>();
        }
        let full_path = self.routes.full_path(path);
        self.schemas.append(&mut doc.schemas);
        self.schemas.append(&mut response.schemas);
        let item = self.paths.entry(&full_path).or_insert_with(|| json!({}));
        item[method.as_str().to_lowercase()] =
            doc.into_operation(&method, &full_path, self.tag, response);
        self.map_routes(|routes| routes.route(path, handler))
    }
}

/// The description of one operation, but for its response, which comes from the handler's return
/// type.
pub struct OperationDoc {
    summary: &'static str,
    parameters: Vec<Value>,
    /// The schemas that make up the request body, combined with `allOf`.
    body: Vec<Value>,
    media_type: &'static str,

    /// `None` means the document's default: the management API's credentials.
    security: Option<Value>,
    schemas: Map<String, Value>,
}

pub fn doc(summary: &'static str) -> OperationDoc {
    OperationDoc {
        summary,
        parameters: Vec::new(),
        body: Vec::new(),
        media_type: "application/json",

        security: None,
        schemas: Map::new(),
    }
}

impl OperationDoc {
    pub fn public(self) -> Self {
        Self { security: Some(json!([])), ..self }
    }

    /// Marks the operation as requiring a JWT signed by an Agent Auth host or agent, or by a trusted
    /// issuer.
    pub fn signed(self) -> Self {
        Self { security: Some(json!([{"signed": []}])), ..self }
    }

    /// Adds `T`'s query parameters. If two have the same name, the first is kept.
    pub fn query<T: IntoParams>(mut self) -> Self {
        for parameter in T::into_params(|| Some(ParameterIn::Query)) {
            if self.parameters.iter().all(|known| known["name"] != parameter.name) {
                self.parameters.push(json!(parameter));
            }
        }
        self
    }

    pub fn body<T: ToSchema>(mut self) -> Self {
        self.body.push(register_schema::<T>(&mut self.schemas));
        self
    }

    pub fn form<T: ToSchema>(self) -> Self {
        Self { media_type: "application/x-www-form-urlencoded", ..self.body::<T>() }
    }

    fn into_operation(
        mut self,
        method: &Method,
        path: &str,
        tag: &str,
        response: ResponseDoc,
    ) -> Value {
        let segments = path.split('/').filter_map(|it| it.strip_prefix('{')?.strip_suffix('}'));
        let in_path = segments.map(|name| {
            json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}})
        });
        let header = match *method {
            _ if !path.starts_with("/v1/") => None,
            Method::POST => Some("Idempotency-Key"),
            Method::PATCH | Method::DELETE => Some("If-Match"),
            _ => None,
        };
        let header =
            header.map(|name| json!({"name": name, "in": "header", "schema": {"type": "string"}}));
        let parameters: Vec<_> = in_path.chain(header).chain(self.parameters).collect();

        let content = |media_type: &str, schema: Value| json!({media_type: {"schema": schema}});
        let mut success = json!({"description": "Done."});
        if !response.content.is_empty() {
            success["content"] = response.content.into();
        }
        let error_response = json!({
            "description": "An error, in the format of the route's protocol.",
            "content": content("application/json", object_schema(json!({"error": {}}))),
        });
        let words =
            path.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let mut operation = json!({
            "operationId": format!("{method}_{}", words.collect::<Vec<_>>().join("_")).to_lowercase(),
            "summary": self.summary,
            "tags": [tag],
            "parameters": parameters,
            "responses": {response.status.to_string(): success, "default": error_response},
        });
        if method == Method::PATCH {
            for part in self.body.iter_mut().filter_map(Value::as_object_mut) {
                part.shift_remove("required");
            }
        }
        if !self.body.is_empty() {
            let required = self.body.iter().any(|part| part.get("required").is_some());
            let content = content(self.media_type, json!({"allOf": self.body}));
            operation["requestBody"] = json!({"required": required, "content": content});
        }
        if let Some(security) = self.security {
            operation["security"] = security;
        }
        operation
    }
}

fn members_mut(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}
