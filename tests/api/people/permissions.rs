//! Management permissions of signed-in users, and the actions that need a recent sign-in.

use super::*;

async fn user_with_permissions(w: &World, permissions: &[&str]) -> Browser {
    w.signed_in_user("deputy@example.com", json!({"permissions": permissions})).await
}

#[tokio::test]
async fn pages_and_calls_use_the_users_current_permissions() {
    let w = World::start().await;
    let (person, agent) = (user_with_permissions(&w, &[]).await, w.agent().await);
    let rename = || person.manage(Method::PATCH, &agent.path, json!({"name": "new"}));
    assert_eq!(location(person.open("/console/agents").await), format!("{}/account", w.url()));
    rename().await.assert_status(403);

    change_user(&person, json!({"permissions": ["issuers.agents:read"]})).await;
    person.open("/console/agents").await.assert_status(200).assert_contains("triage");
    rename().await.assert_status(403).assert_contains("issuers.agents:write");
    person.form("/console/agents", json!({"name": "new"})).await.assert_status(403);

    change_user(&person, json!({"permissions": ["issuers.agents:write"]})).await;
    rename().await.data();
    let event = w.events("event_types=agent.updated").await.remove(0);
    assert_eq!(event["auth"]["id"], person.user);

    change_user(&person, json!({"permissions": ["events:read"]})).await;
    rename().await.assert_status(403);
    person.open("/console/agents").await.assert_status(403);
}

#[tokio::test]
async fn each_section_of_the_console_needs_its_own_permission() {
    let w = World::start().await;
    let (person, agent) =
        (user_with_permissions(&w, &["issuers.tokens:read"]).await, w.agent().await);
    let overview = person.open("/console").await.assert_status(200);
    assert!(!overview.text.contains("triage") && !overview.text.contains("/console/"));
    for (section, area) in [
        ("/agents", "issuers.agents"),
        ("/agents.csv", "issuers.agents"),
        (&agent.path, "issuers.agents"),
        ("/anomalies", "issuers.agents"),
        ("/approvals", "agent_registrations"),
        ("/delegations", "issuers.delegations"),
        ("/hosts", "issuers.hosts"),
        ("/capabilities", "issuers.capabilities"),
        ("/people", "issuers.users"),
        (&format!("/people/{}", person.user), "issuers.users"),
        ("/organizations", "issuers.organizations"),
        ("/roles", "issuers.roles"),
        ("/resources", "issuers.resources"),
        ("/applications", "issuers.applications"),
        ("/trusted-issuers", "issuers.trusted-issuers"),
        ("/webhooks", "webhooks"),
        ("/keys", "api-keys"),
        ("/audit", "events"),
        ("/audit?format=csv", "events"),
        ("/access-log", "events"),
        ("/access-log?format=jsonl", "events"),
        ("/bulk-actions", "issuers.agents"),
        ("/settings", "issuers"),
    ] {
        let (page, permission) = (format!("/console{section}"), format!("{area}:read"));
        change_user(&person, json!({"permissions": ["issuers.tokens:read"]})).await;
        person.open(&page).await.assert_status(403).assert_contains(&permission);
        change_user(&person, json!({"permissions": [permission]})).await;
        person.open(&page).await.assert_status(200);
    }
}

#[tokio::test]
async fn changing_an_agents_access_requires_a_sign_in_within_five_minutes() {
    let w = World::start().await;
    let (admin, agent) = (w.administrator().await, w.aid_agent().await);
    let patch = |body| admin.manage(Method::PATCH, &agent.path, body);
    w.clock.advance(Duration::minutes(5));
    patch(json!({"scopes": ["read"]})).await.data();

    for change in [
        json!({"owner_id": admin.user}),
        json!({"expires_at": w.millis_from_now(Duration::DAY)}),
        json!({"policy": {"max_token_ttl_seconds": 60}}),
        json!({"scopes": ["read", "write"]}),
        json!({"role_id": w.role(&["admin"]).await}),
        json!({"require_consent": false}),
        json!({"token_lifetime": 7200}),
        json!({"address": "trusted@example.com"}),
    ] {
        w.clock.advance(Duration::minutes(5) + Duration::SECOND);
        patch(change.clone()).await.assert_error(403, "sign_in_again");
        admin.sign_in().await.ok();
        patch(change).await.data();
    }
}

#[tokio::test]
async fn an_old_session_can_remove_access_but_not_grant_it() {
    let w = World::start().await;
    let (admin, agent, role) = (w.administrator().await, w.agent().await, w.role(&["read"]).await);
    let user = format!("/users/{}", w.user("user@example.com").await);
    let resource = w.create("/resources", json!({"identifier": API, "name": "An API"})).await;
    w.clock.advance(Duration::minutes(6));

    let (manage, governed) =
        ("/v1/accounts/me/issuers/acme", format!("/acme/v1/admin{}", agent.path));
    let key = json!({"name": "key", "restrictions": {"scopes": ["*"]}});
    let application = json!({"name": "app", "redirect_uris": ["https://app.example.com/"]});
    let registration = AidKey::generate().registration(json!({"role_id": role}));
    for (method, path, body) in [
        (Method::PUT, format!("{governed}/identity"), json!({"owner": "user@example.com"})),
        (
            Method::PUT,
            format!("{governed}/policy"),
            json!({"enabled": true, "maxTokenTtlSeconds": 60}),
        ),
        (Method::POST, format!("{governed}/secret"), json!({})),
        (Method::POST, format!("{manage}{}/verifiers", agent.path), json!({"type": "secret"})),
        (Method::POST, format!("{manage}/agents"), json!({"name": "new", "owner_id": admin.user})),
        (Method::POST, "/acme/console/agents".into(), json!({"name": "new"})),
        (Method::POST, "/acme/agent_registrations".into(), registration),
        (Method::PATCH, format!("{manage}/roles/{role}"), json!({"scopes": ["admin"]})),
        (Method::DELETE, format!("{manage}/resources/{resource}"), json!({})),
        (Method::POST, format!("{manage}/users"), json!({"username": "new@example.com"})),
        (Method::PATCH, format!("{manage}{user}"), json!({"permissions": ["*"]})),
        (Method::POST, format!("{manage}{user}/enrollment-links"), json!({})),
        (Method::POST, format!("{manage}/applications"), application),
        (Method::POST, format!("{manage}/trusted-issuers"), json!({})),
        (Method::PATCH, manage.into(), json!({"settings": {"insecure_open_introspection": true}})),
        (Method::POST, "/v1/accounts/me/api-keys".into(), key),
    ] {
        admin
            .with_session(w.root_request(method, &path))
            .json(body)
            .await
            .assert_error(403, "sign_in_again");
    }

    for path in [&agent.path, &user] {
        let set = |status| {
            admin.manage(Method::PATCH, path, json!({"status": status, "status_reason": "a test"}))
        };
        set("suspended").await.data();
        set("active").await.assert_error(403, "sign_in_again");
    }
    admin.manage(Method::DELETE, &agent.path, json!({})).await.assert_status(204);
}

#[tokio::test]
async fn removing_a_safeguard_requires_a_recent_sign_in_but_a_stop_does_not() {
    let w = World::start().await;
    let (admin, agent, blocked) = (w.administrator().await, w.agent().await, w.agent().await);
    w.patch(&blocked.path, json!({"status": "blocked"})).await.data();
    let (idp, user) =
        (w.trusted_issuer("https://idp.example.com").await, w.user("user@example.com").await);
    let made = async |list: &str, body| format!("{list}/{}", w.create(list, body).await);
    let link =
        made(&format!("/users/{user}/links"), json!({"issuer": idp.issuer, "subject": "1"})).await;
    let org = made("/organizations", json!({"name": "Sales"})).await;
    made(&format!("{org}/members"), json!({"member_id": user})).await;
    let (host, role) = (made("/hosts", json!({"name": "ci"})).await, w.role(&[]).await);
    let capability = made("/capabilities", json!({"name": "read", "location": API})).await;
    let verifier = made(&format!("{}/verifiers", agent.path), json!({"type": "secret"})).await;
    let webhook = json!({"name": "SIEM", "url": "http://127.0.0.1:9", "events": ["user.created"],
        "auth": {"type": "signature"}, "issuer_id": "acme"});
    let webhook =
        w.account_request(Method::POST, "/webhooks").json(webhook).await.created().text("id");
    let with_secret = || {
        admin
            .manage(Method::POST, &format!("{}/verifiers", agent.path), json!({"type": "secret"}))
            .header("idempotency-key", "once")
    };
    with_secret().await.created();
    w.clock.advance(Duration::minutes(6));

    let delete = |path: &str| admin.manage(Method::DELETE, path, json!({}));
    let post = |path: &str, body| admin.manage(Method::POST, path, body);
    let set = |path: &str, status| {
        admin.manage(Method::PATCH, path, json!({"status": status, "status_reason": "a test"}))
    };
    for widening in [
        admin.with_session(
            w.root_request(Method::DELETE, &format!("/v1/accounts/me/webhooks/{webhook}")),
        ),
        admin.with_session(
            w.public_request(Method::POST, &format!("/v1/admin{}/review", agent.path)),
        ),
        post(&format!("/anomalies/anm_{:032}/resolve", 1), json!({})),
        set(&blocked.path, "suspended"),
        delete(&link),
        delete(&format!("/roles/{role}")),
        post("/roles", json!({"name": "new"})),
        post(&format!("{org}/members"), json!({"member_id": agent.id})),
        post(&format!("{org}/groups"), json!({"name": "Leads"})),
        admin.manage(Method::PATCH, &org, json!({"default_member_scopes": ["admin"]})),
        with_secret(),
    ] {
        widening.await.assert_error(403, "sign_in_again");
    }
    for stop in [
        post(&format!("{}/revoke-tokens", agent.path), json!({})),
        delete(&verifier),
        set(&agent.path, "blocked"),
        post(&format!("{host}/revoke"), json!({})),
        delete(&capability),
        delete(&format!("{org}/members/{user}")),
        set(&org, "suspended"),
        delete(&org),
        delete(&format!("/users/{user}")),
    ] {
        let reply = stop.await;
        assert!(reply.status < 300, "{reply:?}");
    }
}

#[tokio::test]
async fn a_user_cannot_grant_a_permission_that_they_lack() {
    let w = World::start().await;
    let own = ["issuers.users:write", "issuers.applications:write", "api-keys:write"];
    let (weak, user) = (user_with_permissions(&w, &own).await, w.user("user@example.com").await);
    for (permission, status) in
        [("issuers.agents:write", 403), ("*", 403), ("issuers.users:read", 201)]
    {
        let new = json!({"username": "new@example.com", "permissions": [permission]});
        weak.manage(Method::POST, "/users", new).await.assert_status(status);
        let application = json!({"name": "app", "redirect_uris": ["https://app.example.com/"], "scopes": [permission]});
        weak.manage(Method::POST, "/applications", application).await.assert_status(status);
        let key = json!({"name": "key", "restrictions": {"scopes": [permission]}});
        weak.with_session(w.root_request(Method::POST, "/v1/accounts/me/api-keys"))
            .json(key)
            .await
            .assert_status(status);
    }
    for id in [&user, &weak.user] {
        let raise = json!({"permissions": ["events:read"]});
        weak.manage(Method::PATCH, &format!("/users/{id}"), raise)
            .await
            .assert_status(403)
            .assert_contains("events:read");
    }

    let strong = application::Application::new(&w, json!({"scopes": ["*"]})).await.path();
    let divert = json!({"redirect_uris": ["https://elsewhere.example/"], "scopes": []});
    weak.manage(Method::PATCH, &strong, divert).await.assert_status(403);
    weak.manage(Method::POST, &format!("{strong}/rotate"), json!({})).await.assert_status(403);
}

#[tokio::test]
async fn a_user_cannot_edit_a_more_privileged_user_or_their_credentials() {
    let w = World::start().await;
    let (weak, issuer) =
        (user_with_permissions(&w, &["issuers.users:write"]).await, "https://idp.example.com");
    let jwks = Key::p256().jwks();
    w.create("/trusted-issuers", json!({"issuer": issuer, "audience": "deputy", "jwks": jwks}))
        .await;

    for (target, is_stronger) in [
        (w.administrator().await, true),
        (w.signed_in_user("user@example.com", json!({})).await, false),
    ] {
        let user = format!("/users/{}", target.user);
        let passkey = w.get(&format!("{user}/passkeys")).await.list()[0].text("id");
        let link =
            w.create(&format!("{user}/links"), json!({"issuer": issuer, "subject": user})).await;
        for (method, rest, body, success) in [
            (Method::POST, "/enrollment-links".to_owned(), json!({}), 201),
            (Method::DELETE, format!("/links/{link}"), json!({}), 204),
            (Method::POST, "/links".into(), json!({"issuer": issuer, "subject": "mine"}), 201),
            (Method::DELETE, format!("/passkeys/{passkey}"), json!({}), 204),
            (Method::PATCH, String::new(), json!({"username": "mine@example.com"}), 200),
            (Method::PATCH, String::new(), json!({"permissions": []}), 200),
            (Method::PATCH, String::new(), json!({"status": "suspended"}), 200),
            (Method::DELETE, String::new(), json!({}), 204),
        ] {
            let reply = weak.manage(method, &format!("{user}{rest}"), body).await;
            reply.assert_status(if is_stronger { 403 } else { success });
        }
        // The target's passkey and link are not reachable through another user's path either.
        for rest in [format!("passkeys/{passkey}"), format!("links/{link}")] {
            weak.manage(Method::DELETE, &format!("/users/{}/{rest}", weak.user), json!({}))
                .await
                .assert_status(404);
        }
        assert_eq!(is_signed_in(&target).await, is_stronger);
    }
}

#[tokio::test]
async fn editing_a_trusted_issuer_requires_every_permission_that_any_user_has() {
    let w = World::start().await;
    let weak = user_with_permissions(&w, &["issuers.trusted-issuers:write"]).await;
    let jwks = || json!({"jwks": Key::p256().jwks()});
    let add = |issuer| {
        weak.manage(
            Method::POST,
            "/trusted-issuers",
            merged(jwks(), json!({"issuer": issuer, "audience": "deputy"})),
        )
    };
    add("https://idp.example.com").await.assert_status(403).assert_contains("issuers.users:write");
    let enough = ["issuers.trusted-issuers:write", "issuers.users:write", "issuers.agents:write"];
    change_user(&weak, json!({"permissions": enough})).await;
    let path =
        format!("/trusted-issuers/{}", add("https://idp.example.com").await.created().text("id"));

    w.signed_in_user("auditor@example.com", json!({"permissions": ["events:read"]})).await;
    add("https://other.example.com").await.assert_status(403).assert_contains("events:read");
    for method in [Method::PATCH, Method::DELETE] {
        weak.manage(method, &path, jwks()).await.assert_status(403).assert_contains("events:read");
    }
}
