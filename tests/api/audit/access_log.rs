//! The access log: what it records, its filters and exports, and its limits on one caller.

use crate::agent_auth::client::Host;
use crate::agent_auth::world_with_capabilities;
use crate::support::agent::Credential;
use crate::support::flows::{Flow, FlowFixture};
use crate::support::*;

fn forward_auth(w: &World, token: &str, scope: &str) -> Call {
    w.public_request(Method::GET, &format!("/forward-auth?resource={API}&scope={scope}"))
        .bearer(token)
}

fn total(entries: &[Value]) -> i64 {
    entries.iter().map(|entry| entry["count"].as_i64().unwrap()).sum()
}

#[tokio::test]
async fn every_grant_is_logged_when_it_is_allowed_and_when_it_is_refused() {
    let w = World::start().await;
    let (fixture, _) = (FlowFixture::new(&w).await, w.resource(API, &[]).await);
    for flow in Flow::all() {
        println!("{flow:?}");
        let agent = fixture.agent(flow).await;
        fixture.request(flow, &agent).await.await.token();
        let next = fixture.request(flow, &agent).await;
        w.suspend(&agent).await;
        assert!(next.await.status >= 400);

        let entries = w.access_log(&format!("agent_id={}", agent.id)).await;
        let [.., allowed, refused] = &entries[..] else { panic!("{entries:?}") };
        let (user, actors) = match Flow::FOR_A_USER.contains(&flow) {
            true => (json!(fixture.ada.user), json!([agent.id])),
            false => (Value::Null, json!([])),
        };
        allowed.assert_has(json!({
            "at": START * 1000, "agent_id": agent.id, "user_id": user, "actors": actors,
            "action": "token", "resource": API, "outcome": "allowed", "cause": null,
            "address": "127.0.0.1",
        }));
        assert!(allowed.text("scope").contains("read"));
        refused.assert_has(json!({"outcome": "refused", "cause": "the agent is suspended"}));
    }
    // The application through which the person signed in is no agent.
    assert!(w.access_log("").await.iter().all(|entry| entry["agent_id"].is_string()));
}

#[tokio::test]
async fn a_check_is_found_by_any_agent_of_its_chain_and_by_every_filter() {
    let w = World::start().await;
    let (ada, first, second) = (w.ada().await, w.delegate_agent().await, w.delegate_agent().await);
    w.create("/resources", json!({"identifier": API, "name": "Payroll"})).await;
    let token = w.exchange(&first, &ada.user_access_token(&[]).await, &[]).await.token();
    let token = w.exchange(&second, &token, &[("resource", API), ("scope", "read")]).await.token();
    w.clock.advance(Duration::MINUTE);
    forward_auth(&w, &token, "read").await.assert_status(200);
    forward_auth(&w, &token, "write").await.assert_status(403);
    w.token(&w.agent().await).await;

    let later = w.millis_from_now(Duration::ZERO);
    let checks = w.access_log(&format!("agent_id={}&after={later}", first.id)).await;
    checks[0].assert_has(json!({
        "action": "forward_auth", "agent_id": second.id, "actors": [first.id, second.id],
        "user_id": ada.user, "username": "ada@example.com", "resource": API, "scope": "read",
    }));
    checks[1].assert_has(json!({"outcome": "refused", "cause": "the token lacks write"}));
    for (query, expected) in [
        (String::new(), 5),
        (format!("agent_id={}", first.id), 4),
        (format!("agent_id={}", second.id), 3),
        (format!("user_id={}", ada.user), 4),
        (format!("user=ada@example.com&agent={}&outcome=allowed", first.id), 3),
        ("resource=payroll".into(), 3),
        ("resource=HTTPS://api.example.com/&outcome=refused".into(), 1),
        ("resource=https://other.example.com".into(), 0),
        (format!("before={later}"), 2),
        ("after=2027-01-15T08:01:00Z".into(), 3),
    ] {
        assert_eq!(w.access_log(&query).await.len(), expected, "{query}");
    }
    for (query, field) in [
        ("outcome=maybe", "outcome"),
        ("agent_id=nobody", "agent_id"),
        ("agent_id=triage", "agent_id"),
        ("resource=nothing", "resource"),
        ("after=1800000000", "after"),
        ("format=xml", "format"),
    ] {
        w.get(&format!("/access-log?{query}")).await.assert_invalid(field);
    }
}

#[tokio::test]
async fn executions_are_logged_without_their_arguments() {
    let (w, upstream) = world_with_capabilities().await;
    let asked = json!(["read", {"name": "pay", "constraints": {"to": {"in": ["ops"]}}}]);
    let task = Host::preregistered(&w, None).await.register_autonomous(asked).await;

    let arguments = || json!({"to": "a-private-value"});
    task.execute("read", arguments()).await.ok();
    task.execute("pay", arguments()).await.assert_status(403);
    task.execute("close", arguments()).await.assert_status(403);
    upstream.respond_with(400, json!({"message": "a-private-value"}));
    task.execute("read", arguments()).await.assert_status(502);
    w.patch(&task.path(), json!({"status": "blocked"})).await.data();
    task.execute("read", arguments()).await.assert_status(403);

    let entries = w.access_log("").await;
    assert_eq!(column(&entries, "scope"), json!(["read", "pay", "close", "read", "read"]));
    assert_eq!(
        column(&entries, "outcome"),
        json!(["allowed", "refused", "refused", "error", "refused"])
    );
    entries[0]
        .assert_has(json!({"action": "execution", "resource": format!("{}/read", upstream.url)}));
    assert!(!w.database_contains("a-private-value").await);
}

#[tokio::test]
async fn equal_requests_share_an_entry_within_a_minute_across_flushes() {
    let w = World::start().await;
    let agent = w.agent().await;
    for _ in 0..3 {
        w.token(&agent).await;
        w.run_jobs().await;
        w.clock.advance(Duration::seconds(25));
    }
    w.token(&agent).await;
    let entries = w.access_log("").await;
    assert_eq!(column(&entries, "count"), json!([3, 1]));
    entries[0].assert_has(json!({"at": START * 1000, "last_at": (START + 50) * 1000}));
    assert_eq!(w.access_log(&format!("after={}", (START + 40) * 1000)).await.len(), 2);
    assert_eq!(w.access_log(&format!("after={}", (START + 51) * 1000)).await.len(), 1);
}

#[tokio::test]
async fn an_agent_can_neither_bloat_the_log_nor_hide_what_it_reached() {
    let w = World::start().await;
    let (agent, _) = (w.agent().await, w.resource(API, &[]).await);
    for number in 0..60 {
        let noise = format!("https://noise.example/{number}");
        w.request_token(&agent, &[("resource", &noise)]).await.token();
        w.request_token(&agent, &[("scope", &noise)]).await.assert_status(400);
    }
    w.request_token(&agent, &[("resource", API)]).await.token();

    let entries = w.access_log("").await;
    assert_eq!((entries.len(), total(&entries)), (2 * 21 + 1, 121));
    assert_eq!(
        column(&w.access_log(&format!("resource={API}")).await, "agent_id"),
        json!([agent.id])
    );
}

#[tokio::test]
async fn a_stranger_adds_few_entries_and_none_of_its_own_text() {
    let w = World::start().await;
    let mut agents = Vec::new();
    for _ in 0..25 {
        agents.push(w.agent().await);
    }
    let sent = [("resource", "https://planted.example"), ("scope", "planted")];
    for agent in &agents {
        let impostor = agent.with_credential(Credential::Secret("planted".into()));
        w.request_token(&impostor, &sent).await.assert_status(401);
        let unknown =
            Agent::new(format!("agt_{:032x}", rand::random::<u64>()), impostor.credential);
        w.request_token(&unknown, &sent).await.assert_status(401);
    }
    let entries = w.access_log("").await;
    assert_eq!((entries.len(), total(&entries)), (21, 50));
    entries[0].assert_has(
        json!({"agent_id": agents[0].id, "cause": "the secret is not one of the agent's"}),
    );
    entries[1].assert_has(json!({"agent_id": null, "count": 25}));
    assert!(!w.database_contains("planted").await);

    w.request_token(&agents[24], &[("scope", "admin")]).await.assert_status(400);
    assert_eq!(
        column(&w.access_log(&format!("agent_id={}", agents[24].id)).await, "scope"),
        json!(["admin"])
    );
}

#[tokio::test]
async fn pages_and_exports_hold_every_entry_once() {
    let w = World::start().await;
    let agent = w.agent_with(json!({"name": "=cmd()"})).await;
    for number in 0..520 {
        let scope = if number % 3 == 0 { "admin" } else { "read" };
        w.request_token(&agent, &[("scope", scope)]).await;
        w.clock.advance(Duration::minutes(number % 3 / 2 + number % 3 % 2));
    }
    w.run_jobs().await;
    let (mut paged, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = w.get(&format!("/access-log?limit=99&cursor={cursor}")).await.ok();
        paged.extend(page["data"].as_array().unwrap().clone());
        let Some(next) = page["next_cursor"].as_str() else { break };
        cursor = next.into();
    }
    assert_eq!(paged.len(), 520);

    let lines = w.get("/access-log?format=jsonl&limit=5").await.assert_ignored("limit").text;
    let lines: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines, paged);
    let csv = w.get("/access-log?outcome=refused").header("accept", "text/csv").await.text;
    assert_eq!(csv.lines().count(), 1 + 174);
    assert!(csv.starts_with("\u{feff}at,last_at,agent_id,") && csv.contains(r#","'=cmd()","#));
    assert!(csv.lines().last().unwrap().starts_with(r#""2027-01-15T08:00:00Z","#));
}

#[tokio::test]
async fn reading_needs_the_events_permission_and_shows_only_the_issuers_own() {
    let w = World::start().await;
    let (agent, beta) = (w.agent().await, w.issuer("beta").await);
    w.request_token(&agent, &[("resource", API)]).await.token();
    for query in [String::new(), format!("agent_id={}", agent.id), format!("resource={API}")] {
        assert_eq!((w.access_log(&query).await.len(), beta.access_log(&query).await.len()), (1, 0));
    }
    let without = w.with_api_key(&["issuers.agents:write"], None).await;
    for query in ["", "format=csv", "agent_id=nobody"] {
        without.get(&format!("/access-log?{query}")).await.assert_status(403);
    }
    w.with_api_key(&["events:read"], Some("acme")).await.get("/access-log").await.ok();
}
