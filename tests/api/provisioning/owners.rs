//! Agents whose owner is stopped or deleted.

use super::*;
use crate::agent_auth::client::Host;
use crate::agent_auth::world_with_capabilities;
use crate::support::flows::{Flow, FlowFixture};

async fn stopping_world() -> World {
    let w = World::start().await;
    w.configure(json!({"stop_agents_with_owner": true})).await;
    w
}

async fn set_status(w: &World, user: &str, status: &str) {
    w.patch(&format!("/users/{user}"), json!({"status": status})).await.data();
}

async fn names(w: &World, query: &str) -> Value {
    column(&w.get(&format!("/agents?{query}")).await.list(), "name")
}

#[tokio::test]
async fn a_suspended_owner_stops_every_grant_on_another_node_until_they_return() {
    let w = stopping_world().await;
    let (other, owner) = (w.second_node().await, w.user("owner@example.com").await);
    let fixture = FlowFixture::new(&other).await;
    w.resource(API, &[]).await;
    for flow in Flow::all() {
        println!("{flow:?}");
        let agent = fixture.agent(flow).await;
        w.patch(&agent.path, json!({"owner_id": owner})).await.data();
        let token = fixture.request(flow, &agent).await.await.token();
        let next = fixture.request(flow, &agent).await;
        set_status(&w, &owner, "suspended").await;
        assert_eq!(
            next.await.status,
            if matches!(flow, Flow::Aid | Flow::OpaqueAid) { 403 } else { 401 }
        );
        assert_eq!(
            other.introspect(&token).await,
            json!({"active": false, "reason": "agent_suspended"})
        );
        set_status(&w, &owner, "active").await;
        assert!(other.is_active(&token).await);
    }
}

#[tokio::test]
async fn an_autonomous_agent_auth_agent_stops_with_its_owner() {
    let (w, _upstream) = world_with_capabilities().await;
    let owner = w.user(EMAIL).await;
    let agent = Host::preregistered(&w, None).await.register_autonomous(json!(["read"])).await;
    w.patch(&agent.path(), json!({"owner_id": owner})).await.data();
    set_status(&w, &owner, "blocked").await;
    agent.execute_read().await.ok();
    w.configure(json!({"stop_agents_with_owner": true})).await;
    agent.execute_read().await.assert_error(403, "agent_suspended");
    assert_eq!(agent.current_status().await, "suspended");
}

#[tokio::test]
async fn by_default_agents_run_on_but_are_listed_and_handed_over() {
    let w = World::start().await;
    let (ada, bob, admin) =
        (w.user(EMAIL).await, w.user("bob@example.com").await, w.administrator().await);
    let of_ada = w.agent_with(json!({"name": "of-ada", "owner_id": ada})).await;
    let of_bob = w.agent_with(json!({"name": "of-bob", "owner_id": bob})).await;
    w.agent_with(json!({"name": "unowned"})).await;
    set_status(&w, &ada, "suspended").await;
    w.delete(&format!("/users/{bob}")).await.assert_status(204);
    w.token(&of_ada).await;
    w.token(&of_bob).await;
    assert_eq!(names(&w, "owner_stopped=true").await, json!(["of-bob", "of-ada"]));
    assert_eq!(names(&w, "effective_status=suspended").await, json!([]));
    admin
        .open("/console/agents?owner_stopped=true")
        .await
        .assert_contains("Hand all over")
        .assert_contains("of-ada");

    let hand_over =
        json!({"action": "set_owner", "filter": {"owner_stopped": true}, "owner_id": admin.user});
    assert_eq!(w.post("/agent-actions", hand_over).await.data()["count"], 2);
    assert_eq!(names(&w, "owner_stopped=true").await, json!([]));
}

#[tokio::test]
async fn a_new_owner_lifts_only_the_stop_that_the_old_one_caused() {
    for (is_deleted, is_in_bulk) in [(false, false), (false, true), (true, false), (true, true)] {
        let w = stopping_world().await;
        let (ada, bob) = (w.user(EMAIL).await, w.user("bob@example.com").await);
        let mut agents = Vec::new();
        for name in ["only-owner", "before", "after", "after-in-bulk", "switched-off"] {
            agents.push(w.agent_with(json!({"name": name, "owner_id": ada})).await);
        }
        w.suspend(&agents[1]).await;
        w.set_policy(&agents[4], json!({"enabled": false})).await;
        match is_deleted {
            true => drop(w.scim().await.delete(&format!("/Users/{ada}")).await.assert_status(204)),
            false => set_status(&w, &ada, "suspended").await,
        }
        w.suspend(&agents[2]).await;
        w.post(
            "/agent-actions",
            json!({"action": "suspend", "reason": "a test", "ids": [agents[3].id]}),
        )
        .await
        .data();
        w.request_token(&agents[0], &[]).await.assert_status(401);
        assert_eq!(names(&w, "effective_status=active").await, json!([]));

        if is_in_bulk {
            w.post(
                "/agent-actions",
                json!({"action": "set_owner", "filter": {"owner_stopped": true}, "owner_id": bob}),
            )
            .await
            .data();
        }
        for (index, agent) in agents.iter().enumerate().filter(|_| !is_in_bulk) {
            let saved = w.patch(&agent.path, json!({"owner_id": bob})).await.data();
            assert_eq!(saved["effective_status"], if index == 0 { "active" } else { "suspended" });
        }
        assert_eq!(names(&w, "effective_status=active").await, json!(["only-owner"]));
        w.token(&agents[0]).await;
    }
}

#[tokio::test]
async fn an_undo_does_not_revive_an_agent_whose_owner_was_deleted_since() {
    let w = stopping_world().await;
    let ada = w.user(EMAIL).await;
    let agent = w.agent_with(json!({"owner_id": ada})).await;
    let action = w
        .post("/agent-actions", json!({"action": "suspend", "reason": "a test", "ids": [agent.id]}))
        .await
        .data()
        .text("id");
    w.delete(&format!("/users/{ada}")).await.assert_status(204);
    assert_eq!(
        w.post(&format!("/agent-actions/{action}/undo"), json!({})).await.data()["count"],
        0
    );
}

#[tokio::test]
async fn an_agent_that_is_given_to_somebody_during_their_suspension_is_stopped() {
    let w = stopping_world().await;
    for round in 0..10 {
        let (owner, agent) = (w.user(&format!("owner{round}@example.com")).await, w.agent().await);
        let calls = [
            w.patch(&agent.path, json!({"owner_id": owner})),
            w.patch(&format!("/users/{owner}"), json!({"status": "suspended"})),
            w.post("/agents", json!({"name": "new", "owner_id": owner})),
        ];
        assert_eq!(count_concurrent(calls, 200).await, 2);
    }
    assert_eq!(names(&w, "owner_stopped=false").await, json!([]));
}
