//! Actions on many agents at once, and undoing a suspension.

use crate::support::flows::{Flow, FlowFixture};
use crate::support::process::assert_succeeds;
use crate::support::*;

fn act(w: &World, action: &str, fields: Value) -> Call {
    w.post("/agent-actions", merged(json!({"action": action, "reason": "a bad model"}), fields))
}

fn on_m1() -> Value {
    json!({"filter": {"model": "m1"}})
}

async fn agents_on_m1<const COUNT: usize>(w: &World) -> [Agent; COUNT] {
    let mut agents = Vec::new();
    for _ in 0..COUNT {
        agents.push(w.agent_with(json!({"model": "m1"})).await);
    }
    agents.try_into().ok().unwrap()
}

async fn status(w: &World, agent: &Agent) -> String {
    w.get(&agent.path).await.data().text("status")
}

#[tokio::test]
async fn a_suspension_or_revocation_of_many_stops_every_grant_on_another_node() {
    let w = World::start().await;
    let (other, _) = (w.second_node().await, w.resource(API, &[]).await);
    let (fixture, mut prepared) = (FlowFixture::new(&other).await, Vec::new());
    for flow in Flow::all() {
        let agent = fixture.agent(flow).await;
        let token = fixture.request(flow, &agent).await.await.token();
        let next = [fixture.request(flow, &agent).await, fixture.request(flow, &agent).await];
        prepared.push((flow, token, Vec::from(next)));
    }
    let all = json!({"filter": {"status": "active"}});
    let id = act(&w, "suspend", all.clone()).await.data().text("id");
    for (flow, token, next) in &mut prepared {
        assert!(matches!(next.remove(0).await.status, 401 | 403), "{flow:?}");
        assert!(!other.is_active(token).await, "{flow:?}");
    }
    w.post(&format!("/agent-actions/{id}/undo"), json!({})).await.data();
    assert!(other.is_active(&prepared[0].1).await);

    assert_eq!(act(&w, "revoke_tokens", all).await.data()["count"], prepared.len());
    for (flow, token, mut next) in prepared {
        assert!(!other.is_active(&token).await, "{flow:?}");
        let was_approved = matches!(flow, Flow::Device | Flow::Code | Flow::Refresh);
        assert_eq!(next.remove(0).await.status, if was_approved { 400 } else { 200 }, "{flow:?}");
    }
}

#[tokio::test]
async fn a_dry_run_counts_and_the_action_gives_each_changed_agent_its_event() {
    let w = World::start().await;
    let ([one, _, stopped, blocked], bystander) = (agents_on_m1(&w).await, w.agent().await);
    let beta = w.issuer("beta").await;
    let [elsewhere] = agents_on_m1(&beta).await;
    w.suspend(&stopped).await;
    w.patch(&blocked.path, json!({"status": "blocked"})).await.data();
    let events = w.count("events").await;

    let preview = act(&w, "suspend", merged(on_m1(), json!({"dry_run": true}))).await;
    preview.assert_ignored("").data().assert_has(json!({"id": null, "count": 2, "skipped": 2}));
    assert_eq!((w.count("events").await, w.count("agent_actions").await), (events, 0));

    let done = act(&w, "suspend", on_m1()).await.data();
    done.assert_has(json!({"count": 2, "skipped": 2, "dry_run": false}));
    w.get(&one.path)
        .await
        .data()
        .assert_has(json!({"status": "suspended", "status_reason": "a bad model"}));
    assert_eq!(
        [status(&w, &blocked).await, status(&w, &bystander).await, status(&beta, &elsewhere).await],
        ["blocked", "active", "active"]
    );
    let own = w.events(&format!("agent_id={}", one.id)).await;
    assert_eq!(column(&own[2..], "type"), json!(["agent.suspended", "agent.updated"]));
    assert_eq!(own[3]["subject"]["agent_action_id"], done["id"]);
    assert_eq!(
        w.events("").await.last().unwrap()["summary"],
        "API key \"Bootstrap key\" suspended 2 agents: a bad model"
    );
    w.get("/agent-actions").await.list()[0]
        .assert_has(json!({"id": done["id"], "filter": {"model": "m1"}}));

    let events = w.count("events").await;
    assert_eq!(act(&w, "suspend", on_m1()).await.data()["count"], 0);
    assert_eq!(w.count("events").await, events);
    assert_eq!(act(&w, "reactivate", on_m1()).await.data()["count"], 3);
    assert_eq!(
        act(&w, "reactivate", json!({"ids": [blocked.id, blocked.id]})).await.data()["count"],
        1
    );
}

#[tokio::test]
async fn a_second_suspension_skips_an_agent_but_holds_it_against_the_first_ones_undo() {
    let w = World::start().await;
    let [plain, by_id, by_filter, by_patch] = agents_on_m1(&w).await;
    let id = act(&w, "suspend", on_m1()).await.data().text("id");
    for selection in [json!({"ids": [by_id.id]}), json!({"filter": {"q": by_filter.id}})] {
        act(&w, "suspend", selection).await.data().assert_has(json!({"count": 0, "skipped": 1}));
    }
    w.patch(&by_patch.path, json!({"status": "suspended"})).await.data();
    w.post(&format!("/agent-actions/{id}/undo"), json!({})).await.data();
    assert_eq!(column(&w.get("/agents?status=active").await.list(), "id"), json!([plain.id]));

    for name in ["owner", "role"] {
        act(&w, "suspend", json!({"filter": {name: "nobody"}}))
            .await
            .assert_invalid(&format!("filter.{name}"));
    }
}

#[tokio::test]
async fn undo_leaves_alone_whatever_somebody_has_stopped_again() {
    let w = World::start().await;
    let [plain, edited, earlier, again, reworded, blocked, switched_off, by_action] =
        agents_on_m1(&w).await;
    w.suspend(&earlier).await;
    let id = act(&w, "suspend", on_m1()).await.data().text("id");
    w.patch(&edited.path, json!({"name": "renamed"})).await.data();
    w.post(&format!("{}/revoke-tokens", edited.path), json!({})).await.data();
    act(&w, "reactivate", json!({"ids": [again.id, by_action.id]})).await.data();
    w.patch(&again.path, json!({"status": "suspended", "status_reason": "a bad model"}))
        .await
        .data();
    act(&w, "suspend", on_m1()).await.data();
    w.suspend(&reworded).await;
    w.patch(&blocked.path, json!({"status": "blocked"})).await.data();
    w.set_policy(&switched_off, json!({"enabled": false})).await;

    let undo = || w.post(&format!("/agent-actions/{id}/undo"), json!({}));
    undo().await.data().assert_has(json!({"id": id, "count": 2, "skipped": 5}));
    let active = w.get("/agents?status=active").await.list();
    assert_eq!(column(&active, "id"), json!([edited.id, plain.id]));
    w.suspend(&plain).await;
    assert_eq!(undo().await.data()["count"], 0);

    let review = act(&w, "review", on_m1()).await.data().text("id");
    w.post(&format!("/agent-actions/{review}/undo"), json!({})).await.assert_error(409, "conflict");
}

#[tokio::test]
async fn agents_are_reviewed_and_handed_over_by_any_of_the_lists_filters() {
    let w = World::start().await;
    let (ada, [owned, orphan, distrusted]) =
        (w.user("ada@example.com").await, agents_on_m1(&w).await);
    w.patch(&owned.path, json!({"owner_id": ada})).await.data();
    w.set_policy(&distrusted, json!({"min_trust_score": 0.9})).await;
    w.set_policy(&orphan, json!({"min_trust_score": 0.0})).await;

    let stopped = json!({"filter": {"effectiveStatus": "suspended", "enabled": true}});
    assert_eq!(act(&w, "review", stopped).await.data()["count"], 1);
    assert_eq!(
        column(&w.get("/agents?needs_review=false").await.list(), "id"),
        json!([distrusted.id])
    );
    let handed = act(&w, "set_owner", merged(on_m1(), json!({"owner": "ada@example.com"}))).await;
    handed.data().assert_has(json!({"count": 2, "skipped": 1}));
    assert_eq!(w.get(&orphan.path).await.data()["owner_id"], ada);
}

#[tokio::test]
async fn a_request_that_could_do_more_than_was_meant_changes_nothing() {
    let w = World::start().await;
    let ([agent], beta) = (agents_on_m1(&w).await, w.issuer("beta").await);
    let (foreign, foreign_user) = (beta.agent().await.id, beta.user("b@example.com").await);
    let events = w.count("events").await;
    for (fields, field) in [
        (json!({}), "filter"),
        (json!({"filter": {}}), "filter"),
        (json!({"filter": {"model": null}}), "filter.model"),
        (json!({"filter": {"model": null, "status": "active"}}), "filter.model"),
        (json!({"filter": {"model": "", "status": "active"}}), "filter.model"),
        (json!({"filter": {"q": " "}}), "filter.q"),
        (json!({"filter": {"modle": "m1", "status": "active"}}), "filter.modle"),
        (json!({"filter": {"model": "m1", "limit": 1}}), "filter.limit"),
        (json!({"filter": {"model": ["m1"]}}), "filter.model"),
        (json!({"filter": {"status": "asleep"}}), "filter.status"),
        (json!({"filter": {"model": "m1"}, "ids": [agent.id]}), "filter"),
        (json!({"ids": []}), "ids"),
        (json!({"ids": [agent.id, foreign]}), "ids[1]"),
        (json!({"ids": [agent.id], "dryRun": true}), "dryRun"),
        (json!({"ids": [agent.id], "reason": " "}), "reason"),
        (json!({"ids": [agent.id], "action": "delete"}), "action"),
        (json!({"ids": [agent.id], "action": "set_owner"}), "owner_id"),
        (json!({"ids": [agent.id], "action": "set_owner", "owner_id": foreign_user}), "owner_id"),
        (json!({"ids": [agent.id], "owner_id": foreign_user}), "owner_id"),
    ] {
        act(&w, "suspend", fields).await.assert_invalid(field);
    }
    let body = json!({"action": "review", "ids": [agent.id]});
    w.post("/agent-actions?dry_run=true", body).await.assert_invalid("query");
    assert_eq!((w.count("events").await, status(&w, &agent).await), (events, "active".into()));
}

#[tokio::test]
async fn only_a_stop_needs_no_fresh_sign_in_and_all_need_the_permission() {
    let w = World::start().await;
    let (admin, [_]) = (w.administrator().await, agents_on_m1(&w).await);
    let reader = w.with_api_key(&["issuers.agents:read"], None).await;
    act(&reader, "suspend", on_m1()).await.assert_status(403);
    w.clock.advance(Duration::minutes(6));
    let post = |action: &str| {
        let body = merged(on_m1(), json!({"action": action, "reason": "a test"}));
        admin.manage(Method::POST, "/agent-actions", body)
    };
    post("revoke_tokens").await.data();
    let undo = format!("/agent-actions/{}/undo", post("suspend").await.data().text("id"));
    for call in [
        post("reactivate"),
        post("review"),
        post("set_owner"),
        admin.manage(Method::POST, &undo, json!({})),
    ] {
        call.await.assert_error(403, "sign_in_again");
    }
    reader.post(&undo, json!({})).await.assert_status(403);
}

#[tokio::test]
async fn an_action_of_several_batches_is_all_or_nothing() {
    let w = World::start().await;
    let filler = json!({"text": "x".repeat(30_000)});
    let mut last = String::new();
    for _ in 0..100 {
        last = w.create("/agents", json!({"name": "big", "model": "m1", "metadata": filler})).await;
    }
    let events = w.count("events").await;
    w.sql(&format!(
        "ALTER TABLE agents ADD CONSTRAINT fails CHECK (status = 'active' OR id <> '{}')",
        &last[4..]
    ))
    .await;
    act(&w, "suspend", on_m1()).await.assert_status(500);
    assert_eq!(
        (w.count("agents WHERE status <> 'active'").await, w.count("events").await),
        (0, events)
    );

    w.sql("ALTER TABLE agents DROP CONSTRAINT fails").await;
    assert_eq!(act(&w, "suspend", on_m1()).await.data()["count"], 100);
    assert_eq!(w.count("events WHERE type = 'agent.suspended'").await, 100);
    assert_succeeds(w.cli(&["audit", "verify"]).await);
}
