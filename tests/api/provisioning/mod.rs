//! People who join and leave through their company's provider, and what becomes of their agents.

mod administrators;
mod groups;
mod joining;
mod logout;
mod owners;
mod scim_requests;
mod scim_search;
mod vendors;

use crate::providers::is_signed_in;
use crate::providers::mock::{EMAIL, MockProvider, Overrides, Vendor};
use crate::support::*;

impl MockProvider {
    async fn configure(&self, fields: Value) {
        self.w.patch(&format!("/trusted-issuers/{}", self.id), fields).await.data();
    }

    /// Signs in with a new browser, and loads a page to learn the session's CSRF token.
    async fn signed_in(&self) -> Browser {
        let browser = self.w.browser();
        self.sign_in(&browser).await.assert_status(303);
        assert!(is_signed_in(&browser).await);
        browser
    }
}

async fn scope_of(w: &World, token: &str) -> Value {
    let answer = w.introspect(token).await;
    assert_eq!(answer["active"], true, "{answer}");
    answer["scope"].clone()
}

#[tokio::test]
async fn a_person_is_provisioned_lends_loses_a_group_and_leaves() {
    let w = World::start().await;
    let (other, scim) = (w.second_node().await, w.scim().await);
    let provider = MockProvider::start(&other, Vendor::Keycloak).await;
    let roles = json!({"Support": w.role(&["read"]).await, "Editors": [w.role(&["write"]).await]});
    provider.configure(json!({"group_roles": roles})).await;
    w.configure(json!({"stop_agents_with_owner": true})).await;
    provider.sign_in(&other.browser()).await.assert_status(403);

    let id = scim.user(EMAIL, json!({})).await;
    let (_, editors) = (scim.group("Support", &[&id]).await, scim.group("Editors", &[&id]).await);
    provider.set_claims(json!({"groups": ["Support", "Editors"]}));
    let ada = provider.signed_in().await;

    ada.enrol(&w.enrolment_token(&id).await).await.ok();
    let (planner, worker) = (w.delegate_agent().await, w.delegate_agent().await);
    let tokens = other.poll_device(&planner, &ada.approve_device(&planner, &[]).await).await.ok();
    let lent = tokens.text("access_token");
    let passed_on = other.exchange(&worker, &lent, &[]).await.token();
    let own_agent = w.agent_with(json!({"owner_id": id})).await;
    let own_token = other.token(&own_agent).await;
    assert_eq!(scope_of(&other, &passed_on).await, "read write");

    scim.change_members(&editors, "remove", &[&id]).await.assert_status(204);
    for token in [&lent, &passed_on] {
        assert_eq!(scope_of(&other, token).await, "read");
    }
    other.exchange(&worker, &lent, &[("scope", "write")]).await.assert_error(400, "invalid_scope");

    scim.set_active(&id, false).await.ok();
    for token in [&lent, &passed_on, &own_token] {
        assert!(!other.is_active(token).await);
    }
    other.request_token(&own_agent, &[]).await.assert_error(401, "invalid_client");
    assert!(!is_signed_in(&ada).await);
    provider.sign_in(&other.browser()).await.assert_status(403);
}
