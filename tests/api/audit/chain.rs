//! Audit events, and tamper detection by `deputy audit verify`.

use crate::support::process::{assert_fails, assert_succeeds};
use crate::support::*;

#[tokio::test]
async fn every_change_records_an_event_with_its_actor() {
    let w = World::start().await;
    let (agent, _) = (w.agent().await, w.agent().await);
    w.clock.advance(Duration::HOUR);
    w.patch(&agent.path, json!({"name": "sorter"})).header("x-request-id", "req-1").await.data();
    w.patch(&agent.path, json!({"name": ""})).await.assert_status(400);
    w.delete(&agent.path).await.assert_status(204);

    let query = format!("agent_id={}", agent.id);
    let expected = ["created", "verifier.added", "updated", "verifier.removed", "deleted"];
    assert_eq!(w.event_types(&query).await, expected.map(|verb| format!("agent.{verb}")));
    let update = &w.events(&query).await[2];
    update.assert_has(json!({"trace": "req-1", "auth": {"type": "api_key", "id": w.key_id(), "name": "Bootstrap key"}}));
    update["data"].assert_has(json!({"name": "sorter", "previous": {"name": "triage"}}));
    assert_eq!(
        &w.account_request(Method::GET, &format!("/events/{}", update.text("id"))).await.data(),
        update
    );

    let now = w.millis_from_now(Duration::ZERO);
    assert_eq!(w.events(&format!("client_id={}&after={now}.0", agent.id)).await.len(), 3);
    assert_eq!(
        w.events(&format!("before={now}&event_types=agent.created,agent.deleted")).await.len(),
        2
    );
    let counts = "/events/aggregate?event_types=agent.created&group_by=type&interval=day&count_unique=agent_id";
    let buckets = w.account_request(Method::GET, counts).await.data()["buckets"].take();
    assert_eq!(
        buckets,
        json!([{"timestamp": (START - 8 * 3600) * 1000, "key": "agent.created", "count": 2, "unique": 2}])
    );
}

#[tokio::test]
async fn a_change_rolls_back_if_its_event_cannot_be_written() {
    let w = World::start().await;
    w.sql("ALTER TABLE events ADD CHECK (type <> 'agent.created')").await;
    w.post("/agents", json!({"name": "a"})).await.assert_error(500, "server_error");
    assert_eq!(w.count("agents").await, 0);
}

#[tokio::test]
async fn verify_names_the_first_altered_or_missing_event() {
    let w = World::start().await;
    let other = w.second_node().await;
    let create = |n: usize| {
        [&w, &other][n % 2].post("/agents", json!({"name": "Zoë", "metadata": {"n": 1.5e300}}))
    };
    assert_eq!(count_concurrent((0..9).map(create), 201).await, 9);
    let (is_valid, report) = w.cli(&["audit", "verify"]).await;
    assert!(is_valid && report.contains("issuer acme: 10 events"), "{report}");

    let acme = "(SELECT id FROM issuers WHERE slug = 'acme')";
    let at = |seq: u8| format!("WHERE chain_id = {acme} AND seq = {seq}");
    let rewind = format!(
        "UPDATE audit_chains SET seq = 9, link = (SELECT mac FROM events {}) WHERE id = {acme}",
        at(9)
    );
    for (tampering, verdict) in [
        (format!("DELETE FROM events {}", at(10)), "event 10 is missing"),
        (rewind, "its head does not match event 9"),
        (format!("UPDATE events SET at = at - interval '1 hour' {}", at(7)), "event 7 (evt_"),
        (format!("DELETE FROM events {}", at(5)), "event 5 is missing"),
        (format!("UPDATE events SET data = '{{}}' {}", at(3)), "event 3 (evt_"),
        (
            format!(
                "DELETE FROM events WHERE chain_id = {acme}; DELETE FROM audit_chains WHERE id = {acme}"
            ),
            "event 1 is missing",
        ),
    ] {
        w.sql(&tampering).await;
        let (is_valid, report) = w.cli(&["audit", "verify"]).await;
        assert!(!is_valid && report.contains(&format!("issuer acme: {verdict}")), "{report}");
    }
}

#[tokio::test]
async fn verify_fails_for_a_chain_that_was_removed_and_has_started_again() {
    let w = World::start().await;
    w.sql("DELETE FROM events; DELETE FROM audit_chains").await;
    w.agent().await;
    w.with_api_key(&["*"], None).await;
    let (is_valid, report) = w.cli(&["audit", "verify"]).await;
    assert!(!is_valid, "{report}");
    for chain in ["issuer acme", "account acc_"] {
        let line = report.lines().find(|line| line.contains(chain)).unwrap();
        assert!(line.contains("its start was removed"), "{report}");
    }
}

#[tokio::test]
async fn verify_fails_for_any_event_that_deputy_did_not_write() {
    let w = World::start().await;
    let acme = "(SELECT id FROM issuers WHERE slug = 'acme')";
    let forged = |issuer: &str, seq: &str| {
        format!(
            "INSERT INTO events (id, account_id, issuer_id, seq, type, at, actor, subject, data, mac)
             SELECT gen_random_uuid(), account_id, {issuer}, {seq}, type, at, actor, subject, data, mac
             FROM events WHERE chain_id = {acme} AND seq = 1"
        )
    };
    let unknown = "00000000-0000-0000-0000-000000000007";
    let foreign = "issuer acme: it holds events that Deputy did not write";
    w.sql("CREATE TABLE genuine AS SELECT id, at FROM events").await;
    for (tampering, verdict) in [
        (forged("issuer_id", "0"), foreign),
        (forged("issuer_id", "-1"), foreign),
        (forged("issuer_id", "2"), "issuer acme: event 2 (evt_"),
        (forged("issuer_id", "9"), "issuer acme: event 2 is missing"),
        (forged(&format!("'{unknown}'"), "1"), unknown),
        (format!("UPDATE events SET at = at + interval '9 us' WHERE chain_id = {acme}"), foreign),
    ] {
        w.sql(&tampering).await;
        assert_fails(w.cli(&["audit", "verify"]).await, verdict);
        w.sql(
            "DELETE FROM events WHERE id NOT IN (SELECT id FROM genuine);
             UPDATE events SET at = genuine.at FROM genuine WHERE events.id = genuine.id",
        )
        .await;
        assert_succeeds(w.cli(&["audit", "verify"]).await);
    }
}

#[tokio::test]
async fn an_issuer_can_have_an_event_for_every_token() {
    let w = World::start().await;
    let agent = w.agent().await;
    w.token(&agent).await;
    w.configure(json!({"token_events": true})).await;
    let token = w.request_token(&agent, &[("resource", API)]).await.token();
    w.run_jobs().await;
    let [event] = &w.events("event_types=machine.token.issued").await[..] else {
        panic!("not one event")
    };
    event["data"]
        .assert_has(json!({"jti": claims(&token)["jti"], "audience": API, "scope": "read write"}));
    assert_eq!(event["auth"]["id"], agent.id);
}

#[tokio::test]
async fn exchanges_that_share_a_commit_are_each_in_the_chain_before_their_answer() {
    let w = World::start().await;
    let (provider, agent) =
        (w.trusted_issuer("https://idp.example.com").await, w.delegate_agent().await);
    let (nodes, mut people) = ([w.clone(), w.second_node().await], Vec::new());
    for number in 0..8 {
        let email = format!("{number}@example.com");
        people.push((
            w.user(&email).await,
            provider.user_token(json!({"sub": email, "email": email})),
        ));
    }
    let exchanges = (0..32).map(async |number| {
        let (user, token) = &people[number % 8];
        let issued = claims(&nodes[number / 16].exchange(&agent, token, &[]).await.token());
        assert_eq!(issued["sub"], *user);
        let own = format!("events WHERE strpos(data::text, '{}') > 0", issued.text("jti"));
        assert_eq!(w.count(&own).await, 1);
    });
    futures_util::future::join_all(exchanges).await;
    let (is_valid, report) = w.cli(&["audit", "verify"]).await;
    assert!(is_valid, "{report}");

    // A node that knows the chain's head must still notice a new subscriber.
    w.exchange(&agent, &people[0].1, &[]).await.ok();
    let webhook = json!({"name": "Log", "url": "https://hooks.example.com", "events": ["oauth.token.exchange"], "auth": {"type": "signature"}});
    w.account_request(Method::POST, "/webhooks").json(webhook).await.created();
    w.exchange(&agent, &people[0].1, &[]).await.ok();
    assert_eq!(w.count("deliveries").await, 1);

    w.sql("ALTER TABLE events ADD CHECK (false) NOT VALID").await;
    let refusals = people
        .iter()
        .map(async |(_, token)| w.exchange(&agent, token, &[]).await.assert_status(500));
    futures_util::future::join_all(refusals).await;
}
