//! The scopes that groups give, from a token's claim and from SCIM.

use super::*;
use crate::support::trusted_issuer::TrustedIssuer;

/// A provider whose group `Support` gives `read`, and `Editors` gives `write`.
async fn provider_with_roles(w: &World) -> TrustedIssuer {
    let provider = w.trusted_issuer("https://idp.example.com").await;
    w.create("/roles", json!({"name": "reader", "scopes": ["read"]})).await;
    w.create("/roles", json!({"name": "writer", "scopes": ["write"]})).await;
    let saved = w
        .patch(&provider.path, json!({"group_roles": {"Support": "reader", "Editors": [2]}}))
        .await;
    assert_eq!(saved.data()["group_roles"], json!({"Support": 1, "Editors": [2]}));
    provider
}

#[tokio::test]
async fn the_newest_tokens_claim_decides_for_every_token_below() {
    let w = World::start().await;
    let (provider, agent, other) =
        (provider_with_roles(&w).await, w.delegate_agent().await, w.second_node().await);
    let user = w.user(EMAIL).await;
    let old = provider.user_token(json!({"groups": ["Support", "Editors", "Unmapped"]}));
    let token = w.exchange(&agent, &old, &[]).await.token();
    assert_eq!(scope_of(&other, &token).await, "read write");

    w.clock.advance(Duration::SECOND);
    w.exchange(&agent, &provider.user_token(json!({"groups": ["Support"]})), &[]).await.ok();
    assert_eq!(scope_of(&other, &token).await, "read");
    assert_eq!(other.exchange(&agent, &old, &[]).await.ok()["scope"], "read");

    // The provider leaves out an empty claim. With no scopes left, the token's own do not count.
    w.clock.advance(Duration::SECOND);
    w.exchange(&agent, &provider.user_token(json!({})), &[("scope", "read")])
        .await
        .assert_error(400, "invalid_scope");
    assert_eq!(scope_of(&other, &token).await, Value::Null);
    let left = w.events(&format!("user_id={user}&event_types=user.group.left")).await;
    let summaries = ["Editors", "Support"]
        .map(|group| format!("Deputy removed {EMAIL} from the group {group}"));
    assert_eq!(column(&left, "summary"), json!(summaries));
}

#[tokio::test]
async fn a_claim_counts_only_at_the_provider_that_made_it_and_only_while_it_is_linked() {
    let w = World::start().await;
    let (provider, agent) = (provider_with_roles(&w).await, w.delegate_agent().await);
    let partner = w.trusted_issuer("https://partner.example.com").await;
    w.patch(&partner.path, json!({"group_roles": {"Guests": 1}})).await.data();
    let path = format!("/users/{}", w.user(EMAIL).await);
    let scopes = async || w.get(&path).await.data()["effective_scopes"].take();
    w.exchange(&agent, &partner.user_token(json!({"groups": ["Editors"]})), &[]).await.ok();
    assert_eq!(scopes().await, json!([]));

    w.exchange(&agent, &provider.user_token(json!({"groups": "Editors"})), &[]).await.ok();
    assert_eq!(scopes().await, json!(["write"]));
    for link in w.get(&format!("{path}/links")).await.list() {
        w.delete(&format!("{path}/links/{}", link.text("id"))).await.assert_status(204);
    }
    assert_eq!(scopes().await, json!([]));
}

#[tokio::test]
async fn groups_come_from_userinfo_and_outlast_access_tokens_that_never_have_them() {
    let w = World::start().await;
    let provider = MockProvider::start(&w, Vendor::Keycloak).await;
    provider
        .configure(
            json!({"create_users": true, "group_roles": {"Support": w.role(&["read"]).await}}),
        )
        .await;
    let userinfo = json!({"sub": provider.subject(), "groups": ["Support"]});
    provider.set(Overrides { userinfo: Some((200, userinfo)), ..Overrides::default() });
    provider.signed_in().await;
    w.clock.advance(Duration::SECOND);
    let token = w.exchange(&w.delegate_agent().await, &provider.access_token(), &[]).await.token();
    assert_eq!(scope_of(&w, &token).await, "read");

    provider.set(Overrides::default());
    provider.signed_in().await;
    assert_eq!(scope_of(&w, &token).await, Value::Null);
}

#[tokio::test]
async fn every_way_of_losing_a_scim_group_reaches_another_node() {
    let w = World::start().await;
    let (provider, agent, other) =
        (provider_with_roles(&w).await, w.delegate_agent().await, w.second_node().await);
    let scim = w.scim().await;
    let ada = scim.user(EMAIL, json!({})).await;
    let group = scim.group("Support", &[&ada]).await;
    let token = other.exchange(&agent, &provider.user_token(json!({})), &[]).await.token();
    let mapping = |roles| w.patch(&provider.path, json!({"group_roles": roles}));
    let losses_and_remedies = [
        (scim.change_members(&group, "replace", &[]), scim.change_members(&group, "add", &[&ada])),
        (
            scim.replace(&group, "displayName", "Sales"),
            scim.replace(&group, "externalId", "Support"),
        ),
        (mapping(json!({"Editors": 2})), mapping(json!({"Support": 1}))),
        (
            w.patch("/roles/1", json!({"scopes": []})),
            w.patch("/roles/1", json!({"scopes": ["read"]})),
        ),
    ];
    for (loss, remedy) in losses_and_remedies {
        assert_eq!(loss.await.status / 100, 2);
        assert_eq!(scope_of(&other, &token).await, Value::Null);
        assert_eq!(remedy.await.status / 100, 2);
        assert_eq!(scope_of(&other, &token).await, "read");
    }
    scim.delete(&group).await.assert_status(204);
    assert_eq!(scope_of(&other, &token).await, Value::Null);
}

#[tokio::test]
async fn a_token_from_before_a_scim_removal_does_not_bring_the_group_back() {
    let w = World::start().await;
    let (provider, agent, scim) =
        (provider_with_roles(&w).await, w.delegate_agent().await, w.scim().await);
    let ada = scim.user(EMAIL, json!({})).await;
    let editors = scim.group("Editors", &[&ada]).await;
    let old = provider.user_token(json!({"groups": ["Support", "Editors"]}));
    assert_eq!(w.exchange(&agent, &old, &[]).await.ok()["scope"], "read write");
    scim.change_members(&editors, "remove", &[&ada]).await.assert_status(204);
    assert_eq!(w.exchange(&agent, &old, &[]).await.ok()["scope"], "read");
}

#[tokio::test]
async fn a_role_gives_an_application_its_scopes_but_never_a_permission() {
    let w = World::start().await;
    let (provider, scim) = (w.trusted_issuer("https://idp.example.com").await, w.scim().await);
    w.patch(
        &provider.path,
        json!({"group_roles": {"Admins": w.role(&["read", "*", "issuers.agents:read"]).await}}),
    )
    .await
    .data();
    let ada = w.signed_in_user(EMAIL, json!({"scopes": []})).await;
    scim.group("Admins", &[&ada.user]).await;
    assert_eq!(claims(&ada.user_access_token(&[]).await)["scope"], "read");

    let management = format!("{}/v1", w.node.public_url());
    let tokens =
        ada.user_tokens(&[("scope", "issuers.agents:read"), ("resource", &management)]).await;
    World { key: tokens.text("access_token"), ..w.clone() }.get("/agents").await.assert_status(403);
    ada.open("/console").await.assert_status(303);
}

#[tokio::test]
async fn a_mapping_names_only_this_issuers_roles_and_keeps_them_from_deletion() {
    let w = World::start().await;
    let provider = provider_with_roles(&w).await;
    let too_many: Value = (0..1001).map(|number| (format!("g{number}"), 1)).collect();
    for roles in [json!({"A": 3}), json!({"A": "nobody"}), json!({" ": 1}), too_many] {
        w.patch(&provider.path, json!({"group_roles": roles})).await.assert_invalid("group_roles");
    }
    w.delete("/roles/1").await.assert_status(409).assert_contains("group_roles");

    let admin = w.administrator().await;
    let page = format!("/console{}", provider.path);
    admin
        .open(&page)
        .await
        .assert_contains("/scim/v2")
        .assert_contains("reader")
        .assert_contains("None yet");
    w.scim().await.get("/Users").await.ok();
    admin.open(&page).await.assert_contains("With the API key test");
    admin
        .submit(
            &format!("{page}/group-roles"),
            json!({"group": "Support", "role_id": 1, "remove": true}),
        )
        .await
        .ok();
    w.delete("/roles/1").await.assert_status(204);

    let weak = w
        .signed_in_user(
            "weak@example.com",
            json!({"permissions": ["issuers.trusted-issuers:write"]}),
        )
        .await;
    weak.submit(&format!("{page}/group-roles"), json!({"group": "All", "role_id": 2}))
        .await
        .assert_status(403);
}

#[tokio::test]
async fn changing_one_member_writes_one_users_row() {
    let w = World::start().await;
    let scim = w.scim().await;
    let (ada, bob, eve) = (
        scim.user("ada", json!({})).await,
        scim.user("bob", json!({})).await,
        scim.user("eve", json!({})).await,
    );
    let group = scim.group("All", &[&ada, &bob]).await;
    w.sql("CREATE TABLE versions AS SELECT id, xmin::text AS version FROM users").await;
    let rewritten = "users JOIN versions USING (id) WHERE users.xmin::text <> version";
    scim.change_members(&group, "add", &[&ada, &eve]).await.assert_status(204);
    assert_eq!(w.count(rewritten).await, 1);
    scim.change_members(&group, "replace", &[&bob, &eve]).await.assert_status(204);
    assert_eq!(w.count(rewritten).await, 2);
    assert_eq!(scim.member_ids(&group).await, json!([bob, eve]));
}

#[tokio::test]
async fn scim_takes_away_a_group_that_only_a_token_named() {
    let w = World::start().await;
    let (provider, agent, scim) =
        (provider_with_roles(&w).await, w.delegate_agent().await, w.scim().await);
    let ada = scim.user(EMAIL, json!({})).await;
    let group = scim.group("Support", &[]).await;
    let losses = [
        scim.change_members(&group, "remove", &[&ada]),
        scim.replace(&group, "displayName", "Editors"),
        scim.delete(&group),
    ];
    for (loss, name) in losses.into_iter().zip(["Support", "Support", "Editors"]) {
        w.clock.advance(Duration::MINUTE);
        let ahead =
            provider.user_token(json!({"groups": [name], "iat": w.clock.unix_seconds() + 20}));
        let token = w.exchange(&agent, &ahead, &[]).await.token();
        assert_ne!(scope_of(&w, &token).await, Value::Null);
        assert_eq!(loss.await.status / 100, 2);
        assert_eq!(w.exchange(&agent, &ahead, &[]).await.ok()["scope"], Value::Null);
        assert_eq!(scope_of(&w, &token).await, Value::Null);
    }
}

#[tokio::test]
async fn a_deleted_user_in_the_list_does_not_keep_a_leaver_in_the_group() {
    let w = World::start().await;
    let scim = w.scim().await;
    let (ada, bob) = (scim.user("ada", json!({})).await, scim.user("bob", json!({})).await);
    let group = scim.group("All", &[&ada, &bob]).await;
    scim.delete(&format!("/Users/{bob}")).await.assert_status(204);
    scim.change_members(&group, "add", &[&bob]).await.assert_scim_error(400, "invalidValue");
    scim.change_members(&group, "replace", &[&bob]).await.assert_status(204);
    assert_eq!(scim.member_ids(&group).await, json!([]));
}
