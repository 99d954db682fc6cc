//! A form posted to an OAuth endpoint, and the client credentials that came with it.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::domain::id::IssuerId;
use crate::domain::{Fields, Invalid};
use crate::http::auth::Authorization;
use crate::http::extract::{Context, IssuerName, media_type, read_body};
use crate::http::{Problem, Result};
use crate::service::tokens::Call;
use crate::service::tokens::client::Credentials;
use crate::service::{App, Error, directory};

const MAX_PARAMETERS: usize = 64;

pub struct Posted {
    app: App,
    issuer: IssuerId,
    context: Context,
    authorization: std::result::Result<Option<Authorization>, Error>,
    fields: Fields,
}

impl FromRequest<App> for Posted {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &App) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let body = read_body(body).await?;
        let IssuerName(name) = IssuerName::from_request_parts(&mut parts, app).await?;
        let fields = match media_type(&parts.headers).as_deref() {
            _ if body.is_empty() => Fields::default(),
            None | Some("application/x-www-form-urlencoded") => parse_form(&body)?,
            // AID's SDK sends its introspection requests so.
            Some("application/json") if parts.uri.path().ends_with("/introspect") => {
                Fields::from_json(&body)?
            }
            Some(_) => {
                let message = "send Content-Type: application/x-www-form-urlencoded";
                return Err(Problem::new(StatusCode::BAD_REQUEST, message));
            }
        };
        Ok(Self {
            issuer: directory::issuer_id(app, &name).await?,
            context: Context::from_request_parts(&mut parts, app).await?,
            authorization: Authorization::of(&parts.headers),
            app: app.clone(),
            fields,
        })
    }
}

/// RFC 6749 §3.2: a parameter without a value is absent, and none may come twice.
fn parse_form(body: &[u8]) -> Result<Fields> {
    let mut parameters = serde_json::Map::new();
    for (name, value) in form_urlencoded::parse(body).filter(|(_, value)| !value.is_empty()) {
        if parameters.len() == MAX_PARAMETERS {
            return Err(Invalid::new(
                "body",
                format!("must have at most {MAX_PARAMETERS} parameters"),
            )
            .into());
        }
        if parameters.insert(name.to_string(), value.into()).is_some() {
            let code = if name == "resource" { "invalid_target" } else { "invalid_request" };
            let name = &name[..name.floor_char_boundary(64)];
            return Err(Problem::from(Invalid::new(name, "must be sent only once")).code(code));
        }
    }
    Ok(Fields::try_from(serde_json::Value::Object(parameters))?)
}

impl Posted {
    pub fn call(&self) -> Call<'_> {
        let Context { request_id, from } = &self.context;
        Call { app: &self.app, issuer: self.issuer, from: *from, request_id }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(self.fields.parse()?)
    }

    /// From the `Authorization` header or the form, but not both (RFC 6749 §2.3).
    pub fn credentials(&self) -> Result<Option<Credentials>> {
        #[derive(Deserialize)]
        struct InForm {
            client_id: Option<String>,
            client_secret: Option<String>,
        }
        let InForm { client_id, client_secret } = self.parse()?;
        let Some(header) = self.authorization.as_ref().map_err(Error::clone)? else {
            return Ok(client_id
                .zip(client_secret)
                .map(|(id, secret)| Credentials { id, secret: secret.into() }));
        };
        let (Authorization::Basic(pair) | Authorization::Bearer(pair)) = header;
        let (id, secret) = pair.split_once(':').unwrap_or(("", pair));
        // §2.3.1 has clients form-encode both. An API key is sent as it is, as everywhere else.
        let decode = |text: &str| match id.starts_with("key_") {
            true => text.to_owned(),
            false => percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned(),
        };
        let credentials = Credentials { id: decode(id), secret: decode(secret).into() };
        if client_secret.is_some() {
            return Err(Invalid::new(
                "client_secret",
                "must not be sent with an Authorization header",
            )
            .into());
        }
        if client_id.is_some_and(|id| id != credentials.id) {
            return Err(
                Invalid::new("client_id", "is not the client of the Authorization header").into()
            );
        }
        Ok(Some(credentials))
    }
}
