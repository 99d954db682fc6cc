//! Global token revocation and back-channel logout.

use super::*;
use crate::agent_auth::client::Host;
use crate::agent_auth::world_with_capabilities;
use crate::support::flows::{Flow, FlowFixture};
use crate::support::trusted_issuer::{AUDIENCE, TrustedIssuer};

fn revocation_jwt(w: &World, provider: &TrustedIssuer, claims: Value) -> String {
    let own = json!({"sub": AUDIENCE, "aud": w.url() + "/global-token-revocation"});
    provider.sign(json!({"typ": "global-token-revocation+jwt"}), merged(own, claims))
}

fn revoke_with(w: &World, jwt: &str, subject: Value) -> Call {
    w.public_request(Method::POST, "/global-token-revocation")
        .bearer(jwt)
        .json(json!({"sub_id": subject}))
}

fn revoke(w: &World, provider: &TrustedIssuer, subject: Value) -> Call {
    revoke_with(w, &revocation_jwt(w, provider, json!({})), subject)
}

fn by_email() -> Value {
    json!({"format": "email", "email": EMAIL})
}

async fn link(w: &World, user: &str, provider: &TrustedIssuer) {
    w.create(&format!("/users/{user}/links"), json!({"issuer": provider.issuer, "subject": "ada"}))
        .await;
}

#[tokio::test]
async fn a_revocation_ends_every_grant_for_the_person_on_another_node() {
    let w = World::start().await;
    let (other, okta) = (w.second_node().await, w.trusted_issuer("https://okta.example.com").await);
    let fixture = FlowFixture::new(&other).await;
    link(&w, &fixture.ada.user, &okta).await;
    let mut prepared = Vec::new();
    for flow in Flow::FOR_A_USER {
        let agent = fixture.agent(flow).await;
        let token = fixture.request(flow, &agent).await.await.token();
        prepared.push((flow, token, fixture.request(flow, &agent).await, agent));
    }
    let own_token = w.token(&w.agent_with(json!({"owner_id": fixture.ada.user})).await).await;

    revoke(&w, &okta, by_email()).await.assert_status(204);
    assert!(!is_signed_in(&fixture.ada).await);
    assert!(other.is_active(&own_token).await);
    w.clock.advance(Duration::SECOND);
    fixture.ada.sign_in().await.ok();
    for (flow, token, next, agent) in prepared {
        println!("{flow:?}");
        assert!(!other.is_active(&token).await);
        next.await.assert_status(400);
        // The fixture's own token for an exchange is among the revoked ones.
        if flow != Flow::Exchange {
            assert!(other.is_active(&fixture.request(flow, &agent).await.await.token()).await);
        }
    }
    let summary =
        format!("Deputy revoked all sessions and tokens of {EMAIL}, as {} asked", okta.issuer);
    assert_eq!(
        column(&w.events("event_types=user.tokens.revoked").await, "summary"),
        json!([summary])
    );
}

#[tokio::test]
async fn a_revocation_ends_the_agent_auth_agents_that_act_for_the_person() {
    let (w, _upstream) = world_with_capabilities().await;
    let (ada, okta) = (w.ada().await, w.trusted_issuer("https://okta.example.com").await);
    link(&w, &ada.user, &okta).await;
    let host = Host::preregistered(&w, Some(&ada.user)).await;
    let agent = host.register(json!({"capabilities": ["read"]})).await;
    agent.execute_read().await.ok();
    revoke(&w, &okta, json!({"format": "iss_sub", "iss": okta.issuer, "sub": "ada"}))
        .await
        .assert_status(204);
    agent.execute_read().await.assert_error(403, "agent_revoked");
    assert_eq!(
        host.register(json!({"capabilities": ["read"]})).await.current_status().await,
        "pending"
    );
}

#[tokio::test]
async fn a_revocation_needs_its_own_kind_of_jwt_once_and_reaches_only_linked_users() {
    let w = World::start().await;
    let (ada, okta) = (w.ada().await, w.trusted_issuer("https://okta.example.com").await);
    let (partner, beta) =
        (w.trusted_issuer("https://partner.example.com").await, w.issuer("beta").await);
    link(&w, &ada.user, &okta).await;
    let now = w.clock.unix_seconds();
    let mistakes = [
        json!({"aud": w.url()}),
        json!({"sub": "ada"}),
        json!({"exp": now - 60}),
        json!({"exp": now + 86400}),
        json!({"iss": partner.issuer}),
    ];
    let wrong_type = okta.sign(json!({}), claims(&revocation_jwt(&w, &okta, json!({}))));
    let others = [
        wrong_type,
        revocation_jwt(&beta, &okta, json!({})),
        key::unsigned(&revocation_jwt(&w, &okta, json!({}))),
        w.key.clone(),
    ];
    for jwt in mistakes.map(|claims| revocation_jwt(&w, &okta, claims)).into_iter().chain(others) {
        revoke_with(&w, &jwt, by_email()).await.assert_error(401, "invalid_token");
    }
    revoke(&beta, &okta, by_email()).await.assert_status(401);
    let by_id = json!({"format": "opaque", "id": ada.user});
    for subject in
        [by_email(), by_id.clone(), json!({"format": "iss_sub", "iss": okta.issuer, "sub": "ada"})]
    {
        revoke(&w, &partner, subject).await.assert_status(404);
    }
    revoke(&w, &okta, json!({"format": "phone_number", "phone_number": "+14155550100"}))
        .await
        .assert_status(400);
    assert!(is_signed_in(&ada).await);

    let jwt = revocation_jwt(&w, &okta, json!({}));
    revoke_with(&w, &jwt, by_id.clone()).await.assert_status(204);
    revoke_with(&w.second_node().await, &jwt, by_id)
        .await
        .assert_status(401)
        .assert_contains("used before");
}

fn logout_token(provider: &MockProvider, claims: Value) -> String {
    let own = json!({"aud": "CLIENT_ID", "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    provider.sign(json!({"typ": "logout+jwt"}), merged(own, claims))
}

fn log_out(w: &World, token: &str) -> Call {
    w.public_request(Method::POST, "/backchannel-logout").form(&[("logout_token", token)])
}

#[tokio::test]
async fn a_logout_token_ends_the_persons_sessions_but_not_their_agents_tokens() {
    let w = World::start().await;
    let (provider, other) =
        (MockProvider::start(&w, Vendor::Keycloak).await, w.second_node().await);
    let by_passkey = w.ada().await;
    let token = by_passkey.user_access_token(&[]).await;
    provider.set_claims(json!({"sid": "s1"}));
    for claims in [json!({}), json!({"sub": null, "sid": "s1", "exp": null})] {
        let browser = provider.signed_in().await;
        let logout = logout_token(&provider, claims);
        assert_eq!(
            log_out(&other, &logout).await.assert_status(200).header("cache-control"),
            "no-store"
        );
        assert!(!is_signed_in(&browser).await && !is_signed_in(&by_passkey).await);

        let again = provider.signed_in().await;
        log_out(&w, &logout).await.assert_error(400, "invalid_request");
        assert!(is_signed_in(&again).await);
    }
    assert!(w.is_active(&token).await);
}

#[tokio::test]
async fn a_wrong_logout_token_or_another_providers_ends_no_session() {
    let w = World::start().await;
    let (provider, partner) = (
        MockProvider::start(&w, Vendor::Keycloak).await,
        MockProvider::start(&w, Vendor::Keycloak).await,
    );
    w.user(EMAIL).await;
    provider.set_claims(json!({"sid": "s1"}));
    let ada = provider.signed_in().await;
    let long_ago = w.clock.unix_seconds() - 3600;
    for claims in [
        json!({"aud": "deputy"}),
        json!({"events": {}}),
        json!({"nonce": "1"}),
        json!({"sub": null}),
        json!({"iat": null}),
        json!({"exp": long_ago}),
        json!({"iat": long_ago, "exp": null}),
        json!({"iss": "https://idp.example.com"}),
    ] {
        log_out(&w, &logout_token(&provider, claims)).await.assert_error(400, "invalid_request");
    }
    log_out(&w.issuer("beta").await, &logout_token(&provider, json!({}))).await.assert_status(400);
    for claims in [json!({}), json!({"sub": null, "sid": "s1"})] {
        log_out(&w, &logout_token(&partner, claims)).await.assert_status(200);
    }
    assert!(is_signed_in(&ada).await);
}

#[tokio::test]
async fn a_sign_in_that_began_before_a_revocation_is_refused() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Keycloak).await;
    w.user(EMAIL).await;
    let browser = provider.signed_in().await;
    let callback = provider.begin(&browser, "").await;
    w.clock.advance(Duration::SECOND);
    let claims = json!({"sub": "CLIENT_ID", "aud": w.url() + "/global-token-revocation"});
    revoke_with(
        &w,
        &provider.sign(json!({"typ": "global-token-revocation+jwt"}), claims),
        by_email(),
    )
    .await
    .assert_status(204);
    browser.open(&callback).await.assert_status(403);
    provider.signed_in().await;
}

#[tokio::test]
async fn a_revocation_finds_a_person_by_their_new_address() {
    let w = World::start().await;
    let (okta, agent) =
        (w.trusted_issuer("https://okta.example.com").await, w.delegate_agent().await);
    w.user(EMAIL).await;
    w.user("king@example.com").await;
    w.exchange(&agent, &okta.user_token(json!({})), &[]).await.ok();
    let renamed = okta.user_token(json!({"email": "king@example.com"}));
    let token = w.exchange(&agent, &renamed, &[]).await.token();
    revoke(&w, &okta, json!({"format": "email", "email": "King@example.com"}))
        .await
        .assert_status(204);
    assert!(!w.is_active(&token).await);
}
