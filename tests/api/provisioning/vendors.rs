//! Okta's and Entra's whole provisioning sequences, in the forms that their documentation gives.

use super::*;
use crate::support::scim::{ENTERPRISE, GROUP_SCHEMA, USER_SCHEMA};

#[tokio::test]
async fn oktas_sequence() {
    let w = World::start().await;
    let scim = w.scim().await;
    for endpoint in ["/Users?startIndex=1&count=2", "/Groups?startIndex=1&count=100"] {
        scim.get(endpoint)
            .await
            .ok()
            .assert_has(json!({"totalResults": 0, "startIndex": 1, "Resources": []}));
    }
    let look_up = "/Users?filter=userName%20eq%20%22ada%40example.com%22&startIndex=1&count=100";
    assert_eq!(scim.get(look_up).await.resources("id"), json!([]));

    let profile = json!({
        "schemas": [USER_SCHEMA], "userName": EMAIL, "name": {"givenName": "Ada", "familyName": "King"},
        "emails": [{"primary": true, "value": EMAIL, "type": "work"}], "displayName": "Ada King",
        "locale": "en-US", "externalId": "00u1", "active": true,
    });
    let new = merged(profile.clone(), json!({"groups": [], "password": "1mz050nq"}));
    let created = scim.send(Method::POST, "/Users", new.clone()).await.assert_status(201);
    created.body.assert_has(profile);
    assert_eq!(
        (created.header("location"), created.body.get("password")),
        (&*created.body["meta"].text("location"), None)
    );
    let id = created.body.text("id");
    let user = format!("/Users/{id}");
    scim.send(Method::POST, "/Users", new).await.assert_scim_error(409, "uniqueness");
    assert_eq!(scim.get(look_up).await.resources("id"), json!([id]));

    assert_eq!(
        scim.search("/Groups", r#"displayName eq "Support""#).await.resources("id"),
        json!([])
    );
    let group = scim.group("Support", &[]).await;
    let group_id = group.trim_start_matches("/Groups/");
    let rename = json!([{"op": "replace", "value": {"id": group_id, "displayName": "Help desk"}}]);
    scim.patch(&group, rename).await.assert_ignored("");
    let (bob, member) =
        (scim.user("bob@example.com", json!({})).await, json!([{"value": id, "display": EMAIL}]));
    scim.change_members(&group, "add", &[&bob]).await.assert_status(204);
    let swap = json!([
        {"op": "remove", "path": format!(r#"members[value eq "{bob}"]"#)},
        {"op": "add", "path": "members", "value": member},
    ]);
    scim.patch(&group, swap).await.assert_status(204);
    scim.get(&group).await.ok().assert_has(json!({"displayName": "Help desk", "members": member}));

    // An update sends back what Okta has just read, with its changes.
    let mut read = scim.get(&user).await.ok();
    assert_eq!(read["groups"], json!([{"value": group_id, "display": "Help desk"}]));
    read["name"]["familyName"] = "Lovelace".into();
    let updated = scim.send(Method::PUT, &user, read.clone()).await.assert_ignored("").body;
    updated.assert_has(json!({"name": read["name"], "groups": read["groups"]}));

    for active in [false, true] {
        let reply =
            scim.patch(&user, json!([{"op": "replace", "value": {"active": active}}])).await;
        assert_eq!(reply.ok()["active"], active);
    }
    // An integration made with the wizard uses PUT throughout.
    scim.send(Method::PUT, &user, merged(read, json!({"active": false}))).await.ok();
    assert_eq!(w.get(&format!("/users/{id}")).await.data()["status"], "suspended");
    let whole = json!({"schemas": [GROUP_SCHEMA], "id": group_id, "displayName": "Help desk", "members": [{"value": bob}]});
    assert_eq!(
        column(
            scim.send(Method::PUT, &group, whole).await.ok()["members"].as_array().unwrap(),
            "value"
        ),
        json!([bob])
    );

    assert_eq!(
        scim.get("/Users?startIndex=1&count=100").await.resources("active"),
        json!([false, true])
    );
    scim.delete(&group).await.assert_status(204);
    scim.get(&group).await.assert_scim_error(404, "");
}

#[tokio::test]
async fn entras_sequence() {
    let w = World::start().await;
    let scim = w.scim().await;
    let probe =
        "/Users?aadOptscim062020&filter=userName+eq+%22f0e1d2c3-0000-4000-8000-000000000000%22";
    assert_eq!(scim.get(probe).await.assert_ignored("").resources("id"), json!([]));
    assert_eq!(
        scim.get("/Schemas").await.resources("id"),
        json!([USER_SCHEMA, GROUP_SCHEMA, ENTERPRISE])
    );

    let profile = json!({
        "externalId": "0a21f0f2", "userName": "Ada.King@Example.com", "active": true,
        "emails": [{"primary": true, "type": "work", "value": EMAIL}],
        "name": {"formatted": "Ada King", "familyName": "King", "givenName": "Ada"},
    });
    let extras = json!({"schemas": [USER_SCHEMA, ENTERPRISE], "meta": {"resourceType": "User"}, "roles": [], "title": null});
    let created = scim
        .send(Method::POST, "/Users", merged(profile.clone(), extras))
        .await
        .assert_status(201)
        .body;
    created.assert_has(profile);
    let (id, boss) = (created.text("id"), scim.user("boss@example.com", json!({})).await);
    let user = format!("/Users/{id}");
    for filter in [
        r#"userName eq "ada.king@example.com""#,
        r#"externalId eq "0a21f0f2""#,
        r#"emails[type eq "work"].value eq "ada@example.com""#,
    ] {
        assert_eq!(scim.search("/Users", filter).await.resources("id"), json!([id]));
    }

    let custom = "urn:ietf:params:scim:schemas:extension:Acme:2.0:User:badge";
    let changes = json!([
        {"op": "Replace", "path": r#"emails[type eq "work"].value"#, "value": "lovelace@example.com"},
        {"op": "Replace", "path": "name.familyName", "value": "Lovelace"},
        {"op": "Add", "path": r#"phoneNumbers[type eq "mobile"].value"#, "value": "+14155550100"},
        {"op": "Replace", "path": r#"addresses[type eq "work"].locality"#, "value": "London"},
        {"op": "Add", "path": r#"roles[primary eq "True"].value"#, "value": "User"},
        {"op": "Add", "path": format!("{ENTERPRISE}:manager"), "value": boss},
        {"op": "Add", "path": custom, "value": "7"},
    ]);
    scim.patch(&user, changes).await.assert_ignored(custom).body.assert_has(json!({
        "emails": [{"primary": true, "type": "work", "value": "lovelace@example.com"}],
        "phoneNumbers": [{"type": "mobile", "value": "+14155550100"}],
        "addresses": [{"type": "work", "locality": "London"}],
        "roles": [{"primary": true, "value": "User"}],
        ENTERPRISE: {"manager": {"value": boss}},
    }));
    assert_eq!(
        scim.search("/Users", &format!(r#"id eq "{id}" and manager eq "{boss}""#))
            .await
            .resources("id"),
        json!([id])
    );
    let compliant = json!([
        {"op": "replace", "value": {"userName": "lovelace@example.com", "name.givenName": "Augusta", format!("{ENTERPRISE}:department"): "Sales"}},
        {"op": "remove", "path": format!("{ENTERPRISE}:manager")},
    ]);
    scim.patch(&format!("{user}?aadOptscim062020"), compliant)
        .await
        .assert_ignored("")
        .body
        .assert_has(json!({
            "userName": "lovelace@example.com", ENTERPRISE: {"department": "Sales"},
            "name": {"formatted": "Ada King", "familyName": "Lovelace", "givenName": "Augusta"},
        }));

    let new_group = json!({
        "schemas": [GROUP_SCHEMA, "http://schemas.microsoft.com/2006/11/ResourceManagement/ADSCIM/2.0/Group"],
        "externalId": "8aa1a0c0", "displayName": "Sales", "meta": {"resourceType": "Group"},
    });
    let group = format!(
        "/Groups/{}",
        scim.send(Method::POST, "/Groups", new_group.clone())
            .await
            .assert_status(201)
            .body
            .text("id")
    );
    scim.send(Method::POST, "/Groups", new_group).await.assert_scim_error(409, "uniqueness");
    scim.patch(&group, json!([{"op": "Replace", "path": "displayName", "value": "Sales EU"}]))
        .await
        .assert_status(204);
    let change =
        |op, id| json!({"op": op, "path": "members", "value": [{"$ref": null, "value": id}]});
    scim.patch(&group, json!([change("Add", &id), change("Add", &boss)])).await.assert_status(204);
    let found =
        scim.get("/Groups?excludedAttributes=members&filter=displayName+eq+%22Sales+EU%22").await;
    assert_eq!(found.resources("members"), json!([null]));
    scim.patch(&group, json!([change("Remove", &boss)])).await.assert_status(204);
    assert_eq!(scim.member_ids(&group).await, json!([id]));

    for (sent, active) in [("False", false), ("True", true), ("False", false)] {
        scim.patch(&user, json!([{"op": "Replace", "path": "active", "value": sent}])).await.ok();
        assert_eq!(
            scim.search("/Users", r#"externalId eq "0a21f0f2""#).await.resources("active"),
            json!([active])
        );
    }
    scim.delete(&user).await.assert_status(204);
    scim.get(&user).await.assert_scim_error(404, "");
    scim.patch(&group, json!([change("Remove", &id)])).await.assert_status(204);
    assert_eq!(scim.member_ids(&group).await, json!([]));
    scim.delete(&group).await.assert_status(204);
}
