//! Clients whose id is the URL of their metadata.

use super::open_world;
use crate::support::acting::CALLBACK;
use crate::support::agent::Proof;
use crate::support::receiver::Receiver;
use crate::support::*;

struct Site {
    server: Receiver,
    client: Agent,
}

impl Site {
    async fn start() -> Self {
        let server = Receiver::start().await;
        let site = Self { client: Agent::unproved(&format!("{}/client.json", server.url)), server };
        site.publish(json!({}));
        site
    }

    fn publish(&self, fields: Value) {
        let usual = json!({"client_id": self.client.id, "client_name": "Notes", "redirect_uris": [CALLBACK]});
        self.server.answer_with(200, merged(usual, fields));
    }
}

#[tokio::test]
async fn a_document_is_one_agent_for_all_users_made_once_somebody_signs_in() {
    let (w, site) = (open_world().await, Site::start().await);
    site.publish(json!({"grant_types": ["authorization_code", "urn:example:unknown"]}));
    let stranger = w.browser().sent_by(&site.client, &[]).await.is(303);
    assert!(stranger.header("location").contains("/sign-in"));
    assert_eq!(w.count("agents").await, 0);

    let mut holders = Vec::new();
    for person in [w.ada().await, w.person("bob@example.com", json!({})).await] {
        let code = person.connect(&site.client, &[("resource", API)]).await;
        let tokens = w.redeem_code(&site.client, &code, &[]).await.ok();
        let token = w.renew(&site.client, &tokens, &[]).await.token();
        claims(&token).has(json!({"sub": person.user, "aud": API, "scope": "read write"}));
        holders.push(claims(&token).text("client_id"));
    }
    assert_eq!(holders[0], holders[1]);
    assert_eq!(site.server.take().len(), 1, "it is cached");
}

#[tokio::test]
async fn a_bad_document_is_refused_on_our_own_page() {
    let (w, site) = (open_world().await, Site::start().await);
    let ada = w.ada().await;
    let refused = async |why| {
        ada.sent_by(&site.client, &[]).await.is(400).says(why);
        w.clock.advance(Duration::HOUR);
    };
    for (fields, why) in [
        (json!({"client_id": site.server.url.clone() + "/other.json"}), "another client_id"),
        (json!({"token_endpoint_auth_method": "client_secret_post"}), "shared secret"),
        (json!({"redirect_uris": []}), "redirect_uris"),
        (json!({"redirect_uris": ["javascript:alert(1)"]}), "redirect_uris"),
        (json!({"padding": "x".repeat(130 * 1024)}), "cannot be fetched"),
    ] {
        site.publish(fields);
        refused(why).await;
    }
    for (status, body, why) in [
        (404, "{}", "cannot be fetched"),
        (200, "<html>", "cannot be fetched"),
        (200, "[]", "another"),
    ] {
        site.server.answer_with(status, body);
        refused(why).await;
    }
    site.server.take();
    site.server.answer_with(302, "");
    refused("cannot be fetched").await;
    assert_eq!(site.server.take().len(), 1, "no redirect is followed");
    assert_eq!(w.count("agents").await, 0);
}

#[tokio::test]
async fn nothing_is_fetched_for_a_url_that_is_not_allowed() {
    let site = Site::start().await;
    let w = World::start_with(START, &[("allow_outbound", "acme=127.0.0.1/32")]).await;
    let refused = async |w: &World, id: &str, status| {
        w.browser().sent_by(&Agent::unproved(id), &[]).await.is(status)
    };
    refused(&w, &site.client.id, 403).await;
    w.configure(json!({"client_registration": "open"})).await;
    for path in ["", "/", "/a/../client.json", "/client.json#x"] {
        refused(&w, &format!("{}{path}", site.server.url), 400).await;
    }
    refused(&w, &site.client.id.replace("//", "//user:password@"), 400).await;
    w.configure(json!({"client_domains": ["example.com"]})).await;
    refused(&w, &site.client.id, 400).await.says("not on a domain");

    let other = w.issuer("other").await;
    other.configure(json!({"client_registration": "open"})).await;
    refused(&other, &site.client.id, 400).await.says("cannot be fetched");
    assert!(site.server.take().is_empty());
}

#[tokio::test]
async fn a_changed_document_changes_redirects_and_keys_but_lifts_no_stop() {
    let (w, site) = (open_world().await, Site::start().await);
    let (ada, old, new) = (w.ada().await, Key::p256(), Key::p256());
    let publish = |key: &Key, uri: &str| {
        w.clock.advance(Duration::minutes(5));
        let method = "private_key_jwt";
        site.publish(
            json!({"token_endpoint_auth_method": method, "jwks": key.jwks(), "redirect_uris": [uri]}),
        );
        site.client.proving(Proof::Key(key.clone()))
    };
    let before = publish(&old, CALLBACK);
    let code = ada.connect(&before, &[]).await;
    w.redeem_code(&site.client, &code, &[]).await.refused(401, "invalid_client");
    let token = w.redeem_code(&before, &code, &[]).await.token();

    let after = publish(&new, "http://localhost/new");
    ada.sent_by(&after, &[("redirect_uri", CALLBACK)]).await.is(400);
    let code = ada.connect(&after, &[]).await;
    w.redeem_code(&before, &code, &[]).await.refused(401, "invalid_client");
    w.redeem_code(&after, &code, &[]).await.ok();

    w.set_policy(&Agent::unproved(&claims(&token).text("client_id")), json!({"enabled": false}))
        .await;
    let sent_back = ada.sent_by(&publish(&old, CALLBACK), &[]).await.is(303);
    assert_eq!(parameter(sent_back.header("location"), "error"), "unauthorized_client");
}
