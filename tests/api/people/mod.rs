//! People: how they sign in, what they may do, and what they approve.

mod account;
mod aid_credentials;
mod aid_decisions;
mod aid_requests;
mod application;
mod authorize;
mod console;
mod id_token_hint;
mod management_tokens;
mod passkeys;
mod permissions;
mod provider;
mod races;
mod redemption;
mod sessions;
mod status_events;

use crate::support::agent::AidKey;
use crate::support::*;

/// An AID agent with a pending registration request.
struct Applicant {
    key: AidKey,
    agent: Agent,
    /// The `code` parameter of the request's authorization URL.
    code: String,
    user_code: String,
}

impl Applicant {
    async fn new(w: &World) -> Self {
        Self::with(w, AidKey::generate(), json!({})).await
    }

    async fn with(w: &World, key: AidKey, fields: Value) -> Self {
        let document =
            request_registration(w, &key, fields).await.assert_status(202).body["data"].take();
        let attributes = &document["attributes"];
        let code = query_param(&attributes.text("authorization_url"), "code");
        Self { agent: key.agent(&document), key, code, user_code: attributes.text("user_code") }
    }

    fn route(&self, action: &str) -> String {
        format!("/agent_registrations/{}/{action}", self.agent.uuid())
    }

    fn poll(&self, w: &World) -> Call {
        w.public_request(Method::POST, &self.route("status"))
    }

    fn approve(&self, w: &World, role: i64) -> Call {
        w.admin_request(Method::POST, &self.route("approve")).json(json!({"role_id": role}))
    }

    fn reject(&self, w: &World) -> Call {
        w.admin_request(Method::POST, &self.route("reject")).json(json!({}))
    }

    async fn status(&self, w: &World) -> String {
        w.get(&self.agent.path).await.data().text("status")
    }
}

fn request_registration(w: &World, key: &AidKey, fields: Value) -> Call {
    w.public_request(Method::POST, "/agent_registrations/request").json(key.registration(fields))
}

fn resolve(w: &World, code: &str) -> Call {
    w.admin_request(Method::GET, &with_query("/agent_registrations/resolve", &[("code", code)]))
}

fn with_query(path: &str, pairs: &[(&str, &str)]) -> String {
    format!("{path}?{}", serde_urlencoded::to_string(pairs).unwrap())
}

#[track_caller]
fn location(reply: Reply) -> String {
    reply.assert_status(303).header("location").to_owned()
}

async fn is_signed_in(browser: &Browser) -> bool {
    let reply = browser.open("/account").await;
    if reply.status == 200 {
        return true;
    }
    assert!(location(reply).starts_with(&format!("{}/sign-in?", browser.world.url())));
    false
}

async fn change_user(browser: &Browser, fields: Value) {
    browser.world.patch(&format!("/users/{}", browser.user), fields).await.data();
}
