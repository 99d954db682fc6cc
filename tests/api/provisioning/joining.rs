//! Users whom their first sign-in creates.

use super::*;

#[tokio::test]
async fn a_first_sign_in_creates_a_user_only_for_a_vouched_address() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Keycloak).await;
    provider.sign_in(&w.browser()).await.assert_status(403);
    provider.configure(json!({"create_users": true})).await;
    for claims in [json!({"email_verified": false}), json!({"email": "ada@example.org"})] {
        provider.set_claims(claims);
        provider.sign_in(&w.browser()).await.assert_status(403);
    }
    let vouched = json!({"aud": "deputy", "email": EMAIL, "email_verified": true});
    w.exchange(&w.delegate_agent().await, &provider.sign(json!({}), vouched), &[])
        .await
        .assert_status(400);
    assert_eq!(w.count("users").await, 0);

    provider.set_claims(json!({"given_name": "Ada", "permissions": ["*"]}));
    let (first, second) = (w.browser(), w.browser());
    let replies = tokio::join!(provider.sign_in(&first), provider.sign_in(&second));
    assert_eq!((replies.0.status, replies.1.status), (303, 303));
    let [user] = &w.get("/users").await.list()[..] else { panic!("there is one user") };
    user.assert_has(json!({
        "username": EMAIL, "profile": {"first_name": "Ada"}, "permissions": [],
        "effective_scopes": [], "managed_by_provider": true,
    }));
}

#[tokio::test]
async fn a_created_user_without_scopes_lends_none_of_the_providers() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Keycloak).await;
    provider.configure(json!({"create_users": true})).await;
    provider.signed_in().await;
    let agent = w.delegate_agent().await;
    w.exchange(&agent, &provider.access_token(), &[("scope", "read")])
        .await
        .assert_error(400, "invalid_scope");

    w.user("bob@example.com").await;
    let bob = json!({"sub": "bob", "aud": "deputy", "email": "bob@example.com", "email_verified": true, "scope": "read"});
    assert_eq!(w.exchange(&agent, &provider.sign(json!({}), bob), &[]).await.ok()["scope"], "read");
}

#[tokio::test]
async fn a_sign_in_finds_a_provisioned_user_by_their_email_and_makes_no_second_one() {
    let w = World::start().await;
    let (provider, scim) = (MockProvider::start(&w, Vendor::Entra).await, w.scim().await);
    provider.configure(json!({"create_users": true})).await;
    let emails = json!({"emails": [{"value": "Ada@Example.com", "type": "work"}]});
    let ada = scim.user("a.king@corp.example.com", emails.clone()).await;
    let twin = scim.user("twin@corp.example.com", emails).await;
    provider.sign_in(&w.browser()).await.assert_status(403);

    scim.delete(&format!("/Users/{twin}")).await.assert_status(204);
    provider.signed_in().await;
    assert_eq!(
        (w.count("users").await, w.get(&format!("/users/{ada}/links")).await.list().len()),
        (1, 1)
    );
}

#[tokio::test]
async fn a_sign_in_neither_revives_a_stopped_user_nor_takes_an_administrators_address() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Auth0).await;
    provider.configure(json!({"create_users": true})).await;
    let user = w.create("/users", json!({"username": EMAIL, "permissions": ["*"]})).await;
    provider.sign_in(&w.browser()).await.assert_status(403);
    w.patch(&format!("/users/{user}"), json!({"permissions": [], "status": "suspended"}))
        .await
        .data();
    provider.sign_in(&w.browser()).await.assert_status(403).assert_contains("suspended");
    assert_eq!(w.count("users").await, 1);

    let no_domains =
        w.patch(&format!("/trusted-issuers/{}", provider.id), json!({"email_domains": []}));
    no_domains.await.assert_invalid("email_domains");
}

#[tokio::test]
async fn names_and_groups_are_asked_for_only_where_the_provider_lists_them() {
    let w = World::start().await;
    let settings =
        json!({"create_users": true, "group_roles": {"Support": w.role(&["read"]).await}});
    for (vendor, scope) in
        [(Vendor::Okta, "openid email profile groups"), (Vendor::Entra, "openid email")]
    {
        let provider = MockProvider::start(&w, vendor).await;
        provider.configure(settings.clone()).await;
        let started = w
            .browser()
            .submit("/sign-in/provider", json!({"provider": provider.id, "next": ""}))
            .await;
        assert_eq!(query_param(&started.ok().text("next_page"), "scope"), scope);
    }
}

#[tokio::test]
async fn a_deactivated_person_does_not_come_back_by_another_of_their_addresses() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Keycloak).await;
    provider.configure(json!({"create_users": true})).await;
    let emails = json!([{"value": EMAIL}, {"value": "ada@example.org"}]);
    w.scim().await.user("aking@example.com", json!({"active": false, "emails": emails})).await;
    provider.sign_in(&w.browser()).await.assert_status(403);
    assert_eq!(w.count("users").await, 1);
}
