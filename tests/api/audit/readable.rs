//! The audit log as people read it: summaries, stops by name, and no events for idle edits.

use super::webhooks::subscribe;
use crate::support::delegated_grants::CALLBACK;
use crate::support::mock_server::MockServer;
use crate::support::*;

#[tokio::test]
async fn a_summary_says_who_did_what_and_why() {
    let w = World::start().await;
    let (agent, admin) = (w.agent().await, w.administrator().await);
    for (patch, summary) in [
        (
            json!({"status": "suspended", "status_reason": "looping\n{agent}"}),
            "suspended triage: looping {agent}",
        ),
        (json!({"model": "m1", "scopes": ["read"]}), "changed model and scopes of triage"),
        (json!({"status": "active", "name": "sorter"}), "reactivated sorter and changed name"),
        (json!({"policy": {"enabled": false}}), "switched off sorter"),
        (json!({"policy": {"require_dpop": true}}), "changed policy.require_dpop of sorter"),
        (json!({"status": "blocked"}), "blocked sorter"),
    ] {
        admin.manage(Method::PATCH, &agent.path, patch).await.data();
        assert_eq!(
            w.events("").await.last().unwrap()["summary"],
            format!("admin@example.com {summary}")
        );
    }
    w.delete(&agent.path).await.assert_status(204);
    let events = w.events(&format!("agent_id={}", agent.id)).await;
    assert_eq!(events[1]["summary"], "API key \"Bootstrap key\" added a credential to sorter");

    let csv =
        w.account_request(Method::GET, "/events?format=csv&event_types=agent.suspended").await;
    assert_eq!(
        csv.assert_contains(r#""admin@example.com blocked sorter""#).text.lines().count(),
        3
    );
}

#[tokio::test]
async fn stops_have_events_of_their_own_beside_the_update() {
    let w = World::start().await;
    let (agent, old, new) = (w.agent().await, MockServer::start().await, MockServer::start().await);
    let stops = ["agent.suspended", "agent.switched_off", "agent.switched_on", "agent.reactivated"];
    subscribe(&w, &old.url, json!({"events": ["agent.updated"]})).await.created();
    subscribe(&w, &new.url, json!({"events": stops})).await.assert_ignored("");
    w.suspend(&agent).await;
    w.set_policy(&agent, json!({"enabled": false})).await;
    w.set_policy(&agent, json!({"require_dpop": true})).await;
    w.set_policy(&agent, json!({"enabled": true})).await;
    w.patch(&agent.path, json!({"status": "active"})).await.data();
    w.run_jobs().await;

    assert_eq!(w.event_types(&format!("event_types={}", stops.join(","))).await, stops);
    let received = |receiver: &MockServer| {
        let mut events: Vec<_> =
            receiver.take_requests().iter().map(|it| it.json()["data"].take()).collect();
        events.sort_by_key(|event| event["sequence"].as_i64());
        events
    };
    let (updates, named) = (received(&old), received(&new));
    assert_eq!(column(&updates, "type"), json!(vec!["agent.updated"; 5]));
    assert_eq!(updates[0]["data"]["previous"]["status"], "active");
    assert_eq!(column(&named, "type"), json!(stops));
    assert_eq!(named[0]["summary"], "API key \"Bootstrap key\" suspended triage: a test");
}

#[tokio::test]
async fn an_edit_that_changes_nothing_writes_nothing() {
    let w = World::start().await;
    let (agent, user) = (w.agent().await, w.user("ada@example.com").await);
    let own = "/issuers/acme".to_owned();
    let mut paths =
        vec![own.clone(), format!("{own}{}", agent.path), format!("{own}/users/{user}")];
    let org =
        format!("/organizations/{}", w.create("/organizations", json!({"name": "Ops"})).await);
    w.post(&format!("{org}/members"), json!({"member_id": user})).await.created();
    paths.extend([format!("{own}{org}"), format!("{own}{org}/members/{user}")]);
    let provider =
        json!({"issuer": "https://idp.example.com", "client_id": "d", "client_secret": "one"});
    for (list, fields) in [
        ("/roles", json!({})),
        ("/resources", json!({"identifier": API})),
        ("/applications", json!({"redirect_uris": [CALLBACK]})),
        ("/capabilities", json!({"location": API})),
        ("/hosts", json!({})),
        (&format!("{org}/groups"), json!({})),
        ("/trusted-issuers", provider),
    ] {
        let id = w.create(list, merged(json!({"name": "same"}), fields)).await;
        paths.push(format!("{own}{list}/{id}"));
    }
    let provider = paths.last().unwrap().clone();
    let webhook = subscribe(&w, "http://127.0.0.1:9", json!({})).await.created().text("id");
    paths.push(format!("/webhooks/{webhook}"));
    paths.push(format!("/api-keys/{}", w.with_api_key(&["*"], None).await.key_id()));

    let events = w.count("events").await;
    w.clock.advance(Duration::MINUTE);
    for path in paths {
        let before = w.account_request(Method::GET, &path).await.data();
        let mut same = json!({});
        for name in ["name", "status", "scopes"].into_iter().filter(|&it| before.get(it).is_some())
        {
            same[name] = before[name].clone();
        }
        let after = w.account_request(Method::PATCH, &path).json(same).await.data();
        assert_eq!(after["updated_at"], before["updated_at"], "{path}");
        assert_eq!(w.count("events").await, events, "{path}");
    }
    // A secret is in no event, but changing it is a change.
    w.account_request(Method::PATCH, &provider).json(json!({"client_secret": "two"})).await.data();
    assert_eq!(w.count("events").await, events + 1);
}

#[tokio::test]
async fn an_agents_events_include_the_exchanges_of_its_tokens() {
    let w = World::start().await;
    let ada = w.ada().await;
    let mut token = ada.user_access_token(&[]).await;
    let mut chain = Vec::new();
    for name in ["planner", "reader", "writer"] {
        chain.push(w.delegate_agent_with(json!({"name": name})).await);
        token = w.exchange(chain.last().unwrap(), &token, &[("resource", API)]).await.token();
    }
    for (agent, expected) in chain.iter().zip([3, 2, 1]) {
        let query = format!("agent_id={}&event_types=oauth.token.exchange", agent.id);
        let events = w.events(&query).await;
        assert_eq!(events.len(), expected);
        assert_eq!(
            events.last().unwrap()["summary"],
            format!("Agent writer got a token for {API} on behalf of ada@example.com")
        );
        let counted = w.account_request(Method::GET, &format!("/events/aggregate?{query}")).await;
        assert_eq!(counted.data()["buckets"][0]["count"], expected);
    }
    let path = format!("/events?agent_id={}&limit=2", chain[0].id);
    let first = w.account_request(Method::GET, &path).await.ok();
    let second = format!("{path}&cursor={}", first.text("next_cursor"));
    assert_eq!(
        w.account_request(Method::GET, &second).await.list()[0]["subject"]["agent_id"],
        chain[0].id
    );
    let beta = w.issuer("beta").await.with_api_key(&["*"], Some("beta")).await;
    assert!(beta.account_request(Method::GET, &path).await.list().is_empty());
}
