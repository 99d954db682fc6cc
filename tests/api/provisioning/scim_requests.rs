//! SCIM's credentials, tenancy, errors and limits.

use super::*;
use crate::support::scim::{Scim, members};

fn every_call(scim: &Scim, user: &str, group: &str) -> Vec<Call> {
    let (user, body) = (format!("/Users/{user}"), json!({"userName": "eve", "displayName": "eve"}));
    let calls = |path: &str| {
        [
            scim.get(path),
            scim.send(Method::PUT, path, body.clone()),
            scim.replace(path, "displayName", "eve"),
            scim.delete(path),
        ]
    };
    calls(&user).into_iter().chain(calls(group)).collect()
}

#[tokio::test]
async fn only_this_issuers_key_with_users_write_gets_in() {
    let w = World::start().await;
    let (scim, beta) = (w.scim().await, w.issuer("beta").await);
    let ada = scim.user(EMAIL, json!({})).await;
    let group = scim.group("All", &[&ada]).await;
    let management = format!("{}/v1", w.node.public_url());
    let admin_token = w
        .administrator()
        .await
        .user_tokens(&[("scope", "issuers.agents:read"), ("resource", &management)])
        .await;
    let keys = [
        (String::new(), 401),
        (format!("{}x", scim.0.key), 401),
        (beta.scim().await.0.key, 401),
        (w.token(&w.agent().await).await, 401),
        (admin_token.text("access_token"), 401),
        (w.with_api_key(&["issuers.users:read", "issuers.agents:write"], None).await.key, 403),
    ];
    for (key, status) in keys {
        let stranger = Scim(World { key, ..w.clone() });
        let lists = ["/Users", "/Groups", "/Schemas", "/ServiceProviderConfig", "/ResourceTypes"]
            .map(|path| stranger.get(path));
        for call in every_call(&stranger, &ada, &group).into_iter().chain(lists) {
            call.await.assert_scim_error(status, "");
        }
    }

    let neighbour = Scim(beta);
    for call in every_call(&neighbour, &ada, &group) {
        call.await.assert_scim_error(404, "");
    }
    let own_group = neighbour.group("All", &[]).await;
    neighbour
        .change_members(&own_group, "add", &[&ada])
        .await
        .assert_scim_error(400, "invalidValue");
    neighbour.change_members(&own_group, "remove", &[&ada]).await.assert_status(204);
    assert_eq!(
        neighbour
            .search("/Users", &format!(r#"id eq "{ada}" or userName pr"#))
            .await
            .resources("id"),
        json!([])
    );
    assert_eq!(scim.member_ids(&group).await, json!([ada]));
}

#[tokio::test]
async fn scim_and_the_management_api_share_one_record() {
    let w = World::start().await;
    let scim = w.scim().await;
    let own =
        json!({"username": EMAIL, "scopes": ["read"], "profile": {"first_name": "Ada", "desk": 4}});
    let id = w.create("/users", own).await;
    let path = format!("/Users/{id}");
    scim.get(&path)
        .await
        .ok()
        .assert_has(json!({"userName": EMAIL, "name": {"givenName": "Ada"}, "active": true}));

    let update = json!({"userName": EMAIL, "name": {"familyName": "King"}, "externalId": "00u1", "password": "a-dummy-password"});
    scim.send(Method::PUT, &path, update.clone()).await.assert_ignored("password");
    scim.send(Method::PUT, &path, update).await.ok();
    w.get(&format!("/users/{id}")).await.data().assert_has(json!({
        "profile": {"last_name": "King", "desk": 4}, "scopes": ["read"], "external_id": "00u1", "status": "active",
    }));
    assert_eq!(w.event_types(&format!("user_id={id}")).await, ["user.created", "user.updated"]);
    assert!(!w.database_contains("a-dummy-password").await);
}

#[tokio::test]
async fn a_mistake_has_its_scim_type_and_changes_nothing() {
    let w = World::start().await;
    let scim = w.scim().await;
    let (ada, _) = (scim.user(EMAIL, json!({})).await, scim.user("bob", json!({})).await);
    let (user, group, _) =
        (format!("/Users/{ada}"), scim.group("All", &[&ada]).await, scim.group("Other", &[]).await);
    let create = |body| scim.send(Method::POST, "/Users", body);
    let suspend = json!({"op": "replace", "path": "active", "value": false});
    let empty_it = json!({"op": "remove", "path": "members"});
    let before =
        (scim.get(&user).await.ok(), scim.get(&group).await.ok(), w.events("").await.len());
    let mistakes = [
        (create(json!({"userName": "ADA@example.com"})), 409, "uniqueness"),
        (create(json!({"displayName": "Eve"})), 400, "invalidValue"),
        (create(json!({"userName": "eve\nsmith"})), 400, "invalidValue"),
        (create(json!({"userName": "eve", "title": "\0"})), 400, "invalidValue"),
        (create(json!({"userName": "eve", "title": "x".repeat(40_000)})), 400, "invalidValue"),
        (
            create(json!({"userName": "eve", "emails": vec![json!({"value": "x"}); 101]})),
            400,
            "invalidValue",
        ),
        (create(json!([])), 400, "invalidSyntax"),
        (scim.request(Method::POST, "/Users").body("{"), 400, "invalidSyntax"),
        (scim.request(Method::POST, "/Users").body(" ".repeat(2 << 20)), 413, ""),
        (
            scim.patch(
                &user,
                json!([suspend, {"op": "replace", "path": "userName", "value": "Bob"}]),
            ),
            409,
            "uniqueness",
        ),
        (
            scim.patch(&user, json!([suspend, {"op": "add", "path": "groups", "value": []}])),
            400,
            "mutability",
        ),
        (
            scim.patch(&user, json!([suspend, {"op": "add", "path": "name..", "value": "x"}])),
            400,
            "invalidPath",
        ),
        (scim.patch(&user, json!(vec![&suspend; 1001])), 400, "invalidValue"),
        (scim.patch(&user, json!([])), 400, "invalidSyntax"),
        (
            scim.patch(
                &group,
                json!([empty_it, {"op": "replace", "value": {"displayName": "other"}}]),
            ),
            409,
            "uniqueness",
        ),
        (
            scim.patch(
                &group,
                json!([empty_it, {"op": "add", "path": "members", "value": members(&["nobody"])}]),
            ),
            400,
            "invalidValue",
        ),
        (
            scim.patch(&group, json!([{"op": "remove", "path": r#"members[display co "a"]"#}])),
            400,
            "invalidFilter",
        ),
        (scim.get("/Users?count=many"), 400, "invalidValue"),
        (scim.get("/Users/nobody"), 404, ""),
        (scim.get("/Bulk"), 404, ""),
        (scim.delete("/Schemas"), 405, ""),
    ];
    for (call, status, scim_type) in mistakes {
        call.await.assert_scim_error(status, scim_type);
    }
    assert_eq!(
        (scim.get(&user).await.ok(), scim.get(&group).await.ok(), w.events("").await.len()),
        before
    );
}

#[tokio::test]
async fn an_empty_list_removes_nobody_and_no_list_removes_everybody() {
    let w = World::start().await;
    let scim = w.scim().await;
    let ada = scim.user(EMAIL, json!({})).await;
    let group = scim.group("All", &[&ada]).await;
    scim.change_members(&group, "remove", &[]).await.assert_status(204);
    assert_eq!(scim.member_ids(&group).await, json!([ada]));
    scim.patch(&group, json!([{"op": "remove", "path": "members"}])).await.assert_status(204);
    assert_eq!(scim.member_ids(&group).await, json!([]));
}

#[tokio::test]
async fn removing_active_does_not_reactivate() {
    let w = World::start().await;
    let scim = w.scim().await;
    let ada = scim.user(EMAIL, json!({"active": false})).await;
    let path = format!("/Users/{ada}");
    scim.patch(&path, json!([{"op": "remove", "path": "active"}])).await.ok();
    assert_eq!(
        scim.send(Method::PUT, &path, json!({"userName": EMAIL})).await.ok()["active"],
        false
    );
}
