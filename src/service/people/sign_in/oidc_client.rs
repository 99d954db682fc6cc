//! Deputy's requests to an OpenID Connect provider, as that provider's client.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reqwest::{Method, StatusCode};
use secrecy::ExposeSecret;
use serde_json::{Map, Value};

use super::BrowserRequest;
use crate::domain::common::jose::Jws;
use crate::domain::common::json;
use crate::domain::common::text::shorten;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::outbound::{self, OutboundError};
use crate::service::runtime::remote_documents::{self, MAX_DOCUMENT_BYTES};
use crate::service::{Error, Result};

#[derive(Clone, Copy)]
pub(super) struct OidcClient<'a> {
    pub browser: &'a BrowserRequest,
    pub provider: &'a TrustedIssuer,
    pub client_id: &'a str,
}

#[derive(Clone, Copy)]
enum ClientAuth<'a> {
    Basic(&'a str),
    Post(&'a str),
    None,
}

impl OidcClient<'_> {
    /// `reason` completes a sentence that starts with the provider's name.
    pub fn refusal(&self, reason: &str) -> Error {
        Error::Forbidden(format!("{} {reason}", self.provider.label()))
    }

    /// The scopes to ask for. Many providers refuse one that they do not list.
    pub async fn scope(&self) -> Result<String> {
        let Self { browser: BrowserRequest { app, tenant, .. }, provider, .. } = *self;
        let metadata = remote_documents::discover(app, tenant, provider).await?;
        let listed = metadata.json["scopes_supported"].as_array();
        let is_listed = |scope: &str| listed.is_some_and(|all| all.iter().any(|it| it == scope));
        let mut scope = String::from("openid email");
        if provider.spec.create_users && is_listed("profile") {
            scope += " profile";
        }
        if !provider.spec.group_roles.is_empty() && is_listed("groups") {
            scope += " groups";
        }
        Ok(scope)
    }

    /// Returns the provider's token response.
    pub async fn exchange_code(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: &str,
    ) -> Result<Value> {
        let Self { browser: BrowserRequest { app, tenant, .. }, provider, .. } = *self;
        let endpoint =
            remote_documents::discover_endpoint(app, tenant, provider, "token_endpoint").await?;
        let sealed = provider.sealed_client_secret.as_ref();
        let secret =
            sealed.map(|sealed| app.keyring.open(&provider.id.to_string(), sealed)).transpose()?;
        let secret = secret.as_ref().map(|secret| String::from_utf8_lossy(secret.expose_secret()));
        let failed = |why: String| {
            let why = self.redact(why, secret.as_deref(), &[code, verifier]);
            Error::Upstream(format!(
                "{} did not take the code: {}",
                provider.label(),
                shorten(&why, 500)
            ))
        };

        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        let mut refusal = String::new();
        for auth in self.auth_methods(secret.as_deref()).await? {
            let response = self.post_form(&endpoint, &form, auth).await;
            let (status, body) = response.map_err(|error| failed(error.to_string()))?;
            refusal = match (body["error"].as_str(), body["error_description"].as_str()) {
                (Some(error), Some(description)) => format!("{error}: {description}"),
                (Some(error), None) => error.into(),
                (None, _) if !status.is_success() => format!("it answered {}", status.as_u16()),
                (None, _) if !body.is_object() => "its answer is not JSON".into(),
                (None, _) => return Ok(body),
            };
            if status != StatusCode::UNAUTHORIZED && body["error"] != "invalid_client" {
                break;
            }
        }
        Err(failed(refusal))
    }

    /// Removes credentials from a provider's error, which may repeat the request as it was sent.
    fn redact(&self, message: String, secret: Option<&str>, others: &[&str]) -> String {
        let basic = secret.map(|secret| {
            STANDARD.encode(format!("{}:{}", form_encode(self.client_id), form_encode(secret)))
        });
        let spellings =
            secret.iter().chain(others).flat_map(|&text| [form_encode(text), text.to_owned()]);
        basic
            .into_iter()
            .chain(spellings)
            .filter(|text| !text.is_empty())
            .fold(message, |message, text| message.replace(&text, "(hidden)"))
    }

    /// The ways to try, in order. Discovery lists what the provider supports, but each client may be
    /// registered for only one of them.
    async fn auth_methods<'s>(&self, secret: Option<&'s str>) -> Result<Vec<ClientAuth<'s>>> {
        let Some(secret) = secret else { return Ok(vec![ClientAuth::None]) };
        let metadata =
            remote_documents::discover(&self.browser.app, &self.browser.tenant, self.provider)
                .await?;
        let listed = metadata.json["token_endpoint_auth_methods_supported"].as_array();
        let supports_basic =
            listed.is_none_or(|methods| methods.contains(&"client_secret_basic".into()));
        Ok(supports_basic
            .then_some(ClientAuth::Basic(secret))
            .into_iter()
            .chain([ClientAuth::Post(secret)])
            .collect())
    }

    /// The body is null if it is not JSON.
    async fn post_form(
        &self,
        endpoint: &str,
        form: &[(&str, &str)],
        auth: ClientAuth<'_>,
    ) -> Result<(StatusCode, Value), OutboundError> {
        let mut request =
            self.request(Method::POST, endpoint)?.header("accept", "application/json");
        let (mut form, client_id) = (form.to_vec(), ("client_id", self.client_id));

        match auth {
            ClientAuth::Basic(secret) => {
                request = request.basic_auth(form_encode(self.client_id), Some(form_encode(secret)))
            }
            ClientAuth::Post(secret) => form.extend([client_id, ("client_secret", secret)]),
            ClientAuth::None => form.push(client_id),
        }
        let (status, body) =
            outbound::fetch(outbound::with_form(request, &form), MAX_DOCUMENT_BYTES).await?;
        Ok((status, json::parse(&body, json::MAX_VALUES_IN_FETCHED_DOCUMENT).unwrap_or_default()))
    }

    fn request(&self, method: Method, url: &str) -> Result<reqwest::RequestBuilder, OutboundError> {
        self.browser.app.outbound.request(Some(&self.browser.tenant.issuer.slug), method, url)
    }

    /// OpenID Connect Core §3.1.3.7.
    pub async fn validate_id_token(&self, tokens: &Value, nonce: &str) -> Result<Jws> {
        let Self { browser: BrowserRequest { app, tenant, .. }, provider, client_id } = *self;
        let reject =
            |why: &str| self.refusal(&format!("sent an ID token that does not hold up: {why}"));
        let text = tokens["id_token"].as_str().ok_or_else(|| self.refusal("sent no ID token"))?;
        let token = Jws::parse(text).ok_or_else(|| reject("it is not a signed JWT"))?;
        let checks = [
            ("iss", token.string_claim("iss").is_some_and(|iss| provider.has_iss(iss))),
            ("aud", token.list_claim("aud").contains(&client_id)),
            (
                "azp",
                token
                    .string_claim("azp")
                    .map_or(token.list_claim("aud").len() == 1, |party| party == client_id),
            ),
            ("iat", token.time_claim("iat").is_some()),
        ];
        if let Some((claim, _)) = checks.into_iter().find(|(_, is_right)| !is_right) {
            return Err(reject(&format!("its {claim} is {}", token.describe_claim(claim))));
        }
        if token.string_claim("nonce") != Some(nonce) {
            return Err(reject("its nonce is not that of this sign-in"));
        }
        token.validate_times(app.now()).map_err(|why| reject(&format!("it {why}")))?;
        if !remote_documents::is_signed_by_issuer(app, tenant, provider, &token).await? {
            return Err(reject(&token.describe_bad_signature()));
        }
        Ok(token)
    }

    /// Returns `None` if the provider has no userinfo.
    pub async fn userinfo(
        &self,
        tokens: &Value,
        subject: &str,
    ) -> Result<Option<Map<String, Value>>, OutboundError> {
        let BrowserRequest { app, tenant, .. } = self.browser;
        let endpoint =
            remote_documents::discover_endpoint(app, tenant, self.provider, "userinfo_endpoint")
                .await;
        let Some((endpoint, token)) = endpoint.ok().zip(tokens["access_token"].as_str()) else {
            return Ok(None);
        };
        match outbound::json(
            self.request(Method::GET, &endpoint)?.bearer_auth(token),
            MAX_DOCUMENT_BYTES,
        )
        .await?
        {
            Value::Object(info) if info.get("sub").is_some_and(|sub| sub == subject) => {
                Ok(Some(info))
            }
            _ => Err(OutboundError::Failed("it is about another subject".into())),
        }
    }
}

fn form_encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// An OAuth error from a provider, for a person to read.
pub(super) fn describe_error(error: &str, description: Option<&str>) -> String {
    let text = description
        .map_or_else(|| error.to_owned(), |description| format!("{error}: {description}"));
    shorten(&text, 500)
}
