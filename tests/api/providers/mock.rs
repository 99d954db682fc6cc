//! A mock OpenID Connect provider that behaves like one of five real ones.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::{Json, Router};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Vendor {
    Okta,
    Entra,
    Google,
    Auth0,
    Keycloak,
}

use Vendor::*;

pub const EMAIL: &str = "ada@example.com";
pub const SECRET: &str = "CLIENT_SECRET";

#[derive(Clone)]
pub struct MockProvider {
    pub w: World,
    vendor: Vendor,
    pub issuer: String,
    /// The trusted issuer's id.
    pub id: String,
    key: Key,
    overrides: Arc<Mutex<Overrides>>,
}

/// What a test changes in the provider's answers. A null claim is left out.
#[derive(Default)]
pub struct Overrides {
    pub id_token: Option<Value>,
    pub userinfo: Option<(u16, Value)>,
    pub token_error: Option<Value>,
}

impl MockProvider {
    /// Starts the provider, and trusts it by the vendor's recipe with only the origin changed.
    pub async fn start(w: &World, vendor: Vendor) -> Self {
        let text = recipe(
            include_str!("../../../docs/providers.md"),
            &format!("{vendor:?}"),
            "/trusted-issuers",
        );
        let trusted: Value = serde_json::from_str(&text).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let real = trusted.text("issuer");
        let path = real.match_indices('/').nth(2).map_or("", |(start, _)| &real[start..]);
        let issuer = format!("http://{}{path}", listener.local_addr().unwrap());
        let id = w.create("/trusted-issuers", merged(trusted, json!({"issuer": issuer}))).await;
        let this =
            Self { w: w.clone(), vendor, issuer, id, key: Key::rsa(), overrides: Arc::default() };
        let router = Router::new().fallback(Self::respond).with_state(this.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        this
    }

    pub fn set(&self, overrides: Overrides) {
        *self.overrides.lock() = overrides;
    }

    pub fn set_claims(&self, claims: Value) {
        self.set(Overrides { id_token: Some(claims), ..Overrides::default() });
    }

    /// Starts a sign-in, and returns the callback to which the provider would send the browser. The
    /// code is the nonce, which saves the mock from storing it.
    pub async fn begin(&self, browser: &Browser, next: &str) -> String {
        let started =
            browser.submit("/sign-in/provider", json!({"provider": self.id, "next": next})).await;
        let url = started.ok().text("next_page");
        let mut query =
            vec![("code", query_param(&url, "nonce")), ("state", query_param(&url, "state"))];
        match self.vendor {
            Keycloak => query.extend([("iss", self.issuer.clone()), ("session_state", "1".into())]),
            Entra => query.push(("session_state", "1".into())),
            Google => query.extend([("scope", "email openid".into()), ("authuser", "0".into())]),
            Okta | Auth0 => {}
        }
        format!("/sign-in/callback?{}", serde_urlencoded::to_string(query).unwrap())
    }

    pub async fn sign_in(&self, browser: &Browser) -> Reply {
        browser.open(&self.begin(browser, "").await).await
    }

    pub fn subject(&self) -> &'static str {
        match self.vendor {
            Okta => "00u1",
            Entra => "AAAAAAAAAAAAAAAAAAAAAIkzqFVrSaSaFHy782bbtaQ",
            Google => "107691503500061507151",
            Auth0 => "auth0|64f1",
            Keycloak => "f3b2a1c0-0000-4000-8000-000000000001",
        }
    }

    pub fn sign(&self, header: Value, claims: Value) -> String {
        let defaults = json!({"iss": self.issuer, "sub": self.subject()});
        self.key.sign(header, self.w.fresh_claims(600, merged(defaults, claims)))
    }

    /// The user's access token with the scope `read`, for the audience of the vendor's recipe.
    pub fn access_token(&self) -> String {
        self.sign(json!({}), match self.vendor {
            Okta => json!({"sub": EMAIL, "uid": "00u1", "aud": "api://default", "scp": ["openid", "read"]}),
            Entra => json!({"aud": "CLIENT_ID", "scp": "read", "jti": null, "uti": "1"}),
            Auth0 => json!({"aud": ["https://agents.example.com", format!("{}userinfo", self.issuer)], "scope": "openid read"}),
            Keycloak => json!({"aud": ["deputy", "account"], "typ": "Bearer", "scope": "email read"}),
            Google => return "ya29.opaque".into(),
        })
    }

    fn id_token(&self, nonce: &str) -> String {
        let now = self.w.clock.unix_seconds();
        let own = match self.vendor {
            Okta => json!({"auth_time": now}),
            Entra => json!({"auth_time": now, "xms_edov": true, "tid": "TENANT_ID"}),
            Google => json!({"email_verified": true, "hd": "example.com", "azp": "CLIENT_ID"}),
            Auth0 => json!({"auth_time": now, "email_verified": true}),
            Keycloak => {
                json!({"auth_time": now, "email_verified": true, "typ": "ID", "azp": "CLIENT_ID"})
            }
        };
        let claims = merged(json!({"aud": "CLIENT_ID", "nonce": nonce, "email": EMAIL}), own);
        self.sign(
            json!({}),
            merged(claims, self.overrides.lock().id_token.clone().unwrap_or(json!({}))),
        )
    }

    fn keys(&self) -> Value {
        let key = merged(self.key.jwks()["keys"][0].take(), json!({"use": "sig"}));
        match self.vendor {
            Keycloak => {
                json!({"keys": [merged(key.clone(), json!({"use": "enc", "alg": "RSA-OAEP"})), key]})
            }
            Entra | Auth0 => json!({"keys": [merged(key, json!({"x5t": "1", "x5c": ["MIIC"]}))]}),
            Okta | Google => json!({"keys": [key]}),
        }
    }

    fn token_response(&self, headers: &HeaderMap, body: &str) -> (u16, Value) {
        let form: HashMap<String, String> = serde_urlencoded::from_str(body).unwrap();
        // Auth0 lists both methods, but an application is registered for one.
        let is_authenticated = match self.vendor {
            Auth0 => form.get("client_secret").is_some_and(|secret| secret == SECRET),
            _ => headers.contains_key("authorization"),
        };
        let error = self.overrides.lock().token_error.clone();
        match error {
            Some(error) => (400, error),
            None if is_authenticated => {
                (200, json!({"access_token": "1", "id_token": self.id_token(&form["code"])}))
            }
            None => (401, json!({"error": "access_denied", "error_description": "Unauthorized"})),
        }
    }

    async fn respond(
        State(this): State<Self>,
        uri: Uri,
        headers: HeaderMap,
        body: String,
    ) -> (StatusCode, Json<Value>) {
        let base = this.issuer.trim_end_matches('/');
        let (status, body) = match uri.path().rsplit('/').next().unwrap() {
            _ if uri.path().contains("//") => (404, json!({})),
            "openid-configuration" => (
                200,
                json!({
                    "issuer": this.issuer, "authorization_endpoint": format!("{base}/authorize"),
                    "token_endpoint": format!("{base}/token"), "userinfo_endpoint": format!("{base}/userinfo"),
                    "jwks_uri": format!("{base}/keys"),
                    "scopes_supported": if this.vendor == Okta { json!(["openid", "email", "profile", "groups"]) } else { json!(["openid", "email"]) },
                    "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
                }),
            ),
            "keys" => (200, this.keys()),
            "token" => this.token_response(&headers, &body),
            "userinfo" => this.overrides.lock().userinfo.clone().unwrap_or_else(|| {
                let verified =
                    if this.vendor == Entra { json!({}) } else { json!({"email_verified": true}) };
                (200, merged(json!({"sub": this.subject(), "email": EMAIL}), verified))
            }),
            _ => (404, json!({})),
        };
        (StatusCode::from_u16(status).unwrap(), Json(body))
    }
}
