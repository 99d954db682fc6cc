//! What a sync may not do: lift an administrator's stop, or take over or lock out administrators.

use super::*;
use crate::support::process::assert_succeeds;

async fn status(w: &World, user: &str) -> String {
    w.get(&format!("/users/{user}")).await.data().text("status")
}

async fn add_administrator(w: &World, username: &str) -> String {
    w.create("/users", json!({"username": username, "permissions": ["*"]})).await
}

#[tokio::test]
async fn a_sync_lifts_only_its_own_stop() {
    let w = World::start().await;
    let scim = w.scim().await;
    let ada = scim.user(EMAIL, json!({"active": false})).await;
    let (path, scim_path) = (format!("/users/{ada}"), format!("/Users/{ada}"));
    assert_eq!(scim.set_active(&ada, true).await.ok()["active"], true);

    for (stop, is_synced_first) in
        [("suspended", false), ("suspended", true), ("blocked", true), ("disabled", false)]
    {
        scim.set_active(&ada, !is_synced_first).await.ok();
        // The key's own id as `status_by` must not make it the sync's stop.
        w.patch(&path, json!({"status": stop, "status_by": scim.0.key_id()})).await.data();
        scim.set_active(&ada, false).await.ok();
        scim.set_active(&ada, true)
            .await
            .assert_scim_error(403, "")
            .assert_contains("stopped by an administrator");
        scim.delete(&scim_path).await.assert_scim_error(403, "");

        let title = format!("{stop} {is_synced_first}");
        let update = scim.send(
            Method::PUT,
            &scim_path,
            json!({"userName": EMAIL, "title": title, "active": true}),
        );
        update
            .await
            .assert_ignored("active")
            .body
            .assert_has(json!({"title": title, "active": false}));
        assert_eq!(status(&w, &ada).await, stop);
        w.patch(&path, json!({"status": "active"})).await.data();
    }
}

#[tokio::test]
async fn an_administrator_is_suspended_but_never_reactivated_deleted_or_taken_over() {
    let w = World::start().await;
    let (ada, _) =
        (add_administrator(&w, EMAIL).await, add_administrator(&w, "bob@example.com").await);
    let (scim, strong, path) = (w.scim().await, scim::Scim(w.clone()), format!("/Users/{ada}"));
    let adoption = json!({"userName": "Ada@example.com", "externalId": "00u1", "active": true, "permissions": []});
    scim.send(Method::PUT, &path, adoption).await.assert_ignored("permissions");
    for attribute in ["userName", "externalId"] {
        scim.replace(&path, attribute, "eve@example.com").await.assert_scim_error(403, "");
    }
    scim.send(Method::PUT, &path, json!({"userName": EMAIL})).await.assert_scim_error(403, "");
    scim.replace(&path, "emails", json!([{"value": "eve@example.com"}])).await.ok();
    let provider = MockProvider::start(&w, Vendor::Auth0).await;
    provider.set_claims(json!({"email": "eve@example.com"}));
    provider.sign_in(&w.browser()).await.assert_status(403);
    strong.replace(&path, "userName", "king@example.com").await.ok();

    scim.set_active(&ada, false).await.ok();
    for client in [&scim, &strong] {
        client.set_active(&ada, true).await.assert_scim_error(403, "");
        client.delete(&path).await.assert_scim_error(403, "");
    }
    assert_succeeds(w.cli(&["admin", "link", "king@example.com", "--issuer", "acme"]).await);
    assert_eq!(status(&w, &ada).await, "suspended");
    let printed = assert_succeeds(
        w.cli(&["admin", "link", "king@example.com", "--issuer", "acme", "--reactivate"]).await,
    );
    assert!(printed.contains("/enroll"), "{printed}");
    w.get(&format!("/users/{ada}"))
        .await
        .data()
        .assert_has(json!({"status": "active", "permissions": ["*"]}));
}

#[tokio::test]
async fn the_last_administrator_stays_even_if_all_are_deactivated_at_once() {
    let w = World::start().await;
    let scim = w.scim().await;
    add_administrator(&w.issuer("beta").await, EMAIL).await;
    let mut calls = Vec::new();
    for number in 0..6 {
        calls.push(
            scim.set_active(
                &add_administrator(&w, &format!("ops{number}@example.com")).await,
                false,
            ),
        );
    }
    assert_eq!(count_concurrent(calls, 200).await, 5);
    let last = w.get("/users?status=active").await.list()[0].text("id");
    scim.set_active(&last, false)
        .await
        .assert_scim_error(403, "")
        .assert_contains("last active administrator");
}

#[tokio::test]
async fn a_leaver_is_suspended_even_if_the_same_request_may_not_rename_them() {
    let w = World::start().await;
    let (ada, _) =
        (add_administrator(&w, EMAIL).await, add_administrator(&w, "bob@example.com").await);
    let leave = json!({"userName": "0a1bada@example.com", "active": false});
    let answer = w.scim().await.send(Method::PUT, &format!("/Users/{ada}"), leave).await;
    answer.assert_ignored("userName").body.assert_has(json!({"userName": EMAIL, "active": false}));
}

#[tokio::test]
async fn a_sync_does_not_free_the_name_of_a_user_whom_an_administrator_stopped() {
    let w = World::start().await;
    let scim = w.scim().await;
    let ops = w.create("/users", json!({"username": "+ops", "username_type": "unique-name"})).await;
    scim.set_active(&ops, false).await.ok();
    w.patch(&format!("/users/{ops}"), json!({"status": "blocked"})).await.data();
    scim.replace(&format!("/Users/{ops}"), "userName", "old").await.assert_scim_error(403, "");
}

#[tokio::test]
async fn a_deploy_keeps_what_a_sync_did_and_its_own_stop_holds() {
    let w = World::start().await;
    let scim = w.scim().await;
    let apply = async |users: &str| w.apply(format!("name = 'team'\n{users}"), &[]).await;
    let (ada, bob) = ("[issuers.acme.users.ada]\n", "[issuers.acme.users.bob]\n");
    assert_succeeds(apply(&format!("{ada}{bob}")).await);
    let id_of = async |name| w.get(&format!("/users?username={name}")).await.list()[0].text("id");
    let (ada_id, bob_id) = (id_of("ada").await, id_of("bob").await);
    scim.replace(&format!("/Users/{ada_id}"), "displayName", "Ada King").await.ok();
    scim.set_active(&ada_id, false).await.ok();
    assert_succeeds(apply(&format!("{ada}status = 'suspended'\n{bob}")).await);
    scim.set_active(&ada_id, true).await.assert_scim_error(403, "");
    assert_eq!(scim.get(&format!("/Users/{ada_id}")).await.ok()["displayName"], "Ada King");

    scim.delete(&format!("/Users/{bob_id}")).await.assert_status(204);
    let (succeeded, printed) = apply(&format!("{ada}{bob}")).await;
    assert!(!succeeded && printed.contains("a SCIM sync has deleted"), "{printed}");
    assert_eq!(w.count("users").await, 1);
    assert_succeeds(apply(ada).await);
    assert_succeeds(apply(&format!("{ada}{bob}")).await);
}
