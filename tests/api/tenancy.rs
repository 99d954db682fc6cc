//! Tenant isolation: calls every route of the OpenAPI document with another tenant's credentials.

use std::collections::HashMap;

use crate::agent_auth::client::Host;
use crate::support::mock_server::MockServer;
use crate::support::*;

/// Creates one record of every kind. Returns the ids, keyed by the name of their path parameter.
async fn create_one_of_everything(w: &World) -> HashMap<&'static str, String> {
    let receiver = MockServer::start().await;
    let webhook = json!({
        "name": "hook", "url": receiver.url, "auth": {"type": "none"}, "events": ["agent.created"],
        "issuer_id": w.slug,
    });
    let webhook =
        w.account_request(Method::POST, "/webhooks").json(webhook).await.created().text("id");
    let agent = w
        .agent_with(json!({"grant_types": ["urn:ietf:params:oauth:grant-type:device_code"]}))
        .await;
    let person = w.signed_in_user("ops@example.com", json!({})).await;
    let device =
        w.public_request(Method::POST, "/device/code").form(&[("client_id", &agent.id)]).await.ok();
    person.approve(&device.text("user_code"), json!({"scopes": ["read"]})).await.ok();
    let user = person.user;
    let trusted = w
        .create(
            "/trusted-issuers",
            json!({"issuer": "https://idp.example.com", "audience": "deputy"}),
        )
        .await;
    let link = json!({"issuer": "https://idp.example.com", "subject": "ops"});
    let application = json!({"name": "Wiki", "redirect_uris": ["https://wiki.example.com/cb"]});
    let org = w.create("/organizations", json!({"name": "Platform"})).await;
    w.post(&format!("/organizations/{org}/members"), json!({"member_id": user})).await.created();
    let wallet =
        json!({"type": "wallet", "network": "solana:main", "address": format!("Of{}", w.slug)});
    let verifier = w.create(&format!("{}/verifiers", agent.path), wallet).await;
    let capability = json!({"name": "read", "location": "https://api.example.com/read"});
    let capability = w.create("/capabilities", capability).await;
    w.create("/capabilities", json!({"name": "pay", "location": API})).await;
    let host = Host::preregistered(w, None).await;
    Host::unregistered(w).register_autonomous(json!(["read"])).await;
    let stopped = w.agent().await;
    let action = json!({"action": "suspend", "ids": [stopped.id], "reason": "a test"});
    let action = w.post("/agent-actions", action).await.data().text("id");
    w.request_token(&stopped, &[]).await.assert_status(401);
    w.run_jobs().await;

    let first = async |call: Call| call.await.list()[0].text("id");
    let deliveries = w.account_request(Method::GET, &format!("/webhooks/{webhook}/deliveries"));
    HashMap::from([
        ("account", "me".into()),
        ("issuer", w.slug.clone()),
        ("registration", w.aid_agent().await.uuid()),
        ("role", w.role(&[]).await.to_string()),
        ("resource", w.resource(API, &[]).await[..36].into()),
        (
            "group",
            w.create(&format!("/organizations/{org}/groups"), json!({"name": "On call"})).await,
        ),
        ("key", w.with_api_key(&[], Some(&w.slug)).await.key_id().into()),
        ("anomaly", first(w.get("/anomalies")).await),
        ("event", w.events("").await[0].text("id")),
        ("delivery", first(deliveries).await),
        ("application", w.create("/applications", application).await),
        ("delegation", first(w.get("/delegations")).await),
        ("passkey", first(w.get(&format!("/users/{user}/passkeys"))).await),
        ("link", w.create(&format!("/users/{user}/links"), link).await),
        ("approval", first(w.get("/approvals")).await),
        ("capability", capability),
        ("agent_action", action),
        ("grant", "read".into()),
        ("host", host.id),
        ("trusted_issuer", trusted),
        ("network", "solana:main".into()),
        ("address", format!("Of{}", w.slug)),
        ("agent", agent.id),
        ("verifier", verifier),
        ("member", user.clone()),
        ("user", user),
        ("organization", org),
        ("webhook", webhook),
    ])
}

/// Lists every operation that requires credentials and has an id in its path.
async fn guarded_routes(w: &World) -> Vec<(Method, String)> {
    let document = w.root_request(Method::GET, "/openapi.json").await.ok();
    let mut routes = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            if operation.get("security").is_none() && path.replace("{account}", "").contains('{') {
                routes.push((method.to_uppercase().parse().unwrap(), path.clone()));
            }
        }
    }
    assert!(routes.len() > 70, "{}", routes.len());
    routes
}

fn fill_path(route: &str, ids: &HashMap<&str, String>) -> String {
    let path = ids
        .iter()
        .fold(route.to_owned(), |path, (name, id)| path.replace(&format!("{{{name}}}"), id));
    assert!(!path.contains('{'), "nothing to put into {path}");
    path
}

fn is_oauth(route: &str) -> bool {
    ["/token", "/introspect", "/revoke", "/device/code"]
        .iter()
        .any(|end| route.ends_with(end) && route.matches('{').count() == 1)
}

#[tokio::test]
async fn no_route_accepts_another_tenants_credentials() {
    let acme = World::start().await;
    let beta = acme.issuer("beta").await;
    let ids = create_one_of_everything(&acme).await;
    let token = acme.token(&acme.agent().await).await;
    let request = agent::AidKey::generate().registration(json!({}));
    let request =
        acme.public_request(Method::POST, "/agent_registrations/request").json(request).await;
    let code = request.assert_status(202).body["data"]["attributes"].text("user_code");
    let beta_agent = beta.agent().await;
    let other_account = acme.with_api_key(&["*"], None).await;
    acme.sql(&format!(
        "WITH new AS (INSERT INTO accounts VALUES (gen_random_uuid(), 'Other', now()) RETURNING id)
         UPDATE api_keys SET account_id = (SELECT id FROM new) WHERE id = '{}'",
        &other_account.key_id()[4..]
    ))
    .await;
    let strangers = [
        beta.with_api_key(&["*"], Some("beta")).await.key,
        other_account.key,
        beta_agent.credentials(),
        beta.resource(API, &[]).await,
        beta.request_token(&beta_agent, &[("resource", API)]).await.token(),
    ];
    let events = acme.count("events").await;

    for (method, route) in guarded_routes(&acme).await {
        let mut path = fill_path(&route, &ids);
        if route.ends_with("/resolve") || route.ends_with("/forward-auth") {
            path += &format!("?code={code}&resource={API}");
        }
        let takes_a_token = route.ends_with("/userinfo") || route.ends_with("/forward-auth");
        if method == Method::GET && !takes_a_token {
            acme.root_request(Method::GET, &path).bearer(&acme.key).await.assert_status(200);
        }
        for stranger in &strangers {
            let call = acme.root_request(method.clone(), &path);
            let call =
                if stranger.contains(':') { call.basic(stranger) } else { call.bearer(stranger) };
            let form = [("grant_type", "client_credentials"), ("token", &token)];
            let reply = if is_oauth(&route) { call.form(&form) } else { call }.await;
            assert!(matches!(reply.status, 401 | 404), "{method} {reply:?}");
        }
        // Advance the clock so that the rejected requests stay under the rate limit on failures.
        acme.clock.advance(Duration::SECOND);
    }
    assert_eq!(acme.count("events").await, events);
}

#[tokio::test]
async fn ids_of_one_issuer_are_not_found_at_another() {
    let acme = World::start().await;
    acme.issuer("beta").await;
    let mut ids = create_one_of_everything(&acme).await;
    ids.insert("issuer", "beta".into());
    for (method, route) in guarded_routes(&acme).await {
        let names_something =
            route.split_once("{issuer}").is_some_and(|(_, rest)| rest.contains('{'));
        if names_something {
            let reply =
                acme.root_request(method.clone(), &fill_path(&route, &ids)).bearer(&acme.key).await;
            assert_eq!(reply.status, 404, "{method} {reply:?}");
        }
    }
}

#[tokio::test]
async fn tokens_keys_and_references_do_not_work_across_issuers() {
    let acme = World::start().await;
    let beta = acme.issuer("beta").await;
    let (agent, by_key) = (acme.agent().await, acme.aid_agent().await);
    let token = acme.token(&agent).await;
    assert_eq!(beta.introspect(&token).await["reason"], "invalid_token");
    assert!(!agent::verifies_with_jwks(&beta, &token).await);
    beta.admin_request(Method::POST, "/oauth/revoke")
        .form(&[("token", &token)])
        .await
        .assert_status(200);
    assert_eq!(acme.introspect(&token).await["active"], true);
    beta.request_token(&by_key, &[]).await.assert_error(400, "agent_not_registered");

    beta.post("/agents", json!({"name": "a", "role_id": 1})).await.assert_invalid("role_id");
    beta.post("/agents", json!({"name": "a", "owner_id": acme.user("a@example.com").await}))
        .await
        .assert_invalid("owner_id");
    let org = beta.create("/organizations", json!({"name": "B"})).await;
    beta.post(&format!("/organizations/{org}/members"), json!({"member_id": agent.id}))
        .await
        .assert_invalid("member_id");
}

#[tokio::test]
async fn a_key_confined_to_an_issuer_lists_only_that_issuers_records() {
    let acme = World::start().await;
    create_one_of_everything(&acme).await;
    let beta = acme.issuer("beta").await.with_api_key(&["*"], Some("beta")).await;
    let beta_id = beta.get("").await.data().text("id");
    let list = async |path: &str| beta.account_request(Method::GET, path).await.list();

    assert_eq!(
        (
            list("/issuers").await.len(),
            list("/api-keys").await.len(),
            list("/webhooks").await.len()
        ),
        (1, 1, 0)
    );
    assert!(list("/events").await.iter().all(|event| event["subject"]["issuer_id"] == beta_id));
    assert_eq!(
        beta.account_request(Method::GET, "/events/aggregate").await.data()["buckets"][0]["count"],
        2
    );
    let acme_id = acme.get("").await.data().text("id");
    beta.account_request(Method::GET, &format!("/events?issuer_id={acme_id}"))
        .await
        .assert_status(404);
    beta.account_request(Method::GET, &format!("/api-keys/{}", acme.key_id()))
        .await
        .assert_status(404);
    beta.account_request(Method::POST, "/issuers")
        .json(json!({"name": "mine"}))
        .await
        .assert_status(403);
    beta.delete("").await.assert_status(403);
}

#[tokio::test]
async fn management_rejects_an_agents_token_whatever_its_scopes() {
    let w = World::start().await;
    let agent = w
        .agent_with(json!({"scopes": ["*", "issuers.agents:write", "agent_registrations:write"]}))
        .await;
    let management = format!("{}/v1", w.node.public_url());
    for token in
        [w.token(&agent).await, w.request_token(&agent, &[("resource", &management)]).await.token()]
    {
        let agent = World { key: token, ..w.clone() };
        for call in [
            agent.get("/agents"),
            agent.admin_request(Method::GET, "/agent_registrations"),
            agent.admin_request(Method::GET, "/v1/admin/agents"),
        ] {
            call.await.assert_status(401);
        }
    }
}
