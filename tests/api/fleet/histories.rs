//! Summaries of agents' activity, which must never change a trust score, and loading agents together.

use crate::support::*;

async fn trust(w: &World, agent: &Agent) -> Value {
    w.get(&format!("{}/trust", agent.path)).await.data()
}

/// Asserts that the agent's summary gives the same trust as its hourly rows alone.
async fn assert_summary_is_exact(w: &World, agent: &Agent) {
    let summarized = trust(w, agent).await;
    w.sql(
        "ALTER TABLE activity_summaries RENAME hours TO kept;
           ALTER TABLE activity_summaries RENAME through TO kept_through;
           ALTER TABLE activity_summaries ADD hours bytea, ADD through timestamptz",
    )
    .await;
    assert_eq!(trust(w, agent).await, summarized);
    w.sql(
        "ALTER TABLE activity_summaries DROP hours, DROP through;
           ALTER TABLE activity_summaries RENAME kept TO hours;
           ALTER TABLE activity_summaries RENAME kept_through TO through",
    )
    .await;
}

#[tokio::test]
async fn a_summary_keeps_the_trust_score_as_days_enter_and_leave_it() {
    let w = World::start().await;
    let agent = w.agent().await;
    for hours in [3, 1, 30, 200, 5, 400, 150, 800] {
        w.token(&agent).await;
        w.request_token(&agent, &[("scope", "admin")]).await.assert_status(400);
        w.run_jobs().await;
        w.clock.advance(Duration::hours(hours));
        assert_summary_is_exact(&w, &agent).await;
    }
    assert_eq!(w.count("activity_summaries").await, 1);
    w.delete(&agent.path).await.assert_status(204);
    assert_eq!(w.count("activity_summaries").await, 0);
}

#[tokio::test]
async fn counts_that_a_node_stores_hours_late_are_not_lost_behind_a_summary() {
    let w = World::start().await;
    let (agent, late) = (w.agent().await, w.second_node().await);
    w.token(&agent).await;
    w.run_jobs().await;
    late.request_token(&agent, &[("scope", "admin")]).await.assert_status(400);
    w.clock.advance(Duration::hours(4));
    w.token(&agent).await;
    w.run_jobs().await;
    assert_eq!(w.count("activity_summaries").await, 1);

    let before = trust(&w, &agent).await;
    late.run_jobs().await;
    assert_ne!(trust(&w, &agent).await, before);
    assert_summary_is_exact(&w, &agent).await;
}

#[tokio::test]
async fn activity_from_an_earlier_release_is_summarized_in_steps() {
    let w = World::start().await;
    let agent = w.agent().await;
    w.sql(&format!(
        "INSERT INTO activity
         SELECT issuer_id, CASE n WHEN 0 THEN id ELSE md5(n::text)::uuid END,
                to_timestamp({START}) - ago * interval '1 day', 'client_credentials', '', 'issued', ago
         FROM agents, generate_series(0, 2500) AS n, generate_series(1, 3) AS ago;
         INSERT INTO summary_backlog SELECT nil, nil FROM (SELECT repeat('0', 32)::uuid AS nil) AS start"
    ))
    .await;
    let before = trust(&w, &agent).await;
    w.run_jobs().await;
    assert_eq!((w.count("activity_summaries").await, w.count("summary_backlog").await), (2501, 0));
    w.sql("DELETE FROM activity").await;
    assert_eq!(trust(&w, &agent).await, before);
}

#[tokio::test]
async fn agents_that_are_loaded_together_each_get_their_own_answer() {
    let w = World::start().await;
    let (mut agents, beta) = (Vec::new(), w.issuer("beta").await);
    for number in 0..12 {
        let fields =
            json!({"scopes": [format!("s{number}")], "policy": {"enabled": number % 3 != 0}});
        agents.push(w.agent_with(fields).await);
    }
    agents.push(beta.agent().await);
    let damaged = w.agent().await;
    let unreadable = r#"credential = '{"type": "unknown"}'"#;
    w.sql(&format!("UPDATE verifiers SET {unreadable} WHERE agent_id = '{}'", damaged.uuid()))
        .await;
    agents.push(damaged);
    let other = w.second_node().await;
    let calls = agents.iter().map(async |agent| other.request_token(agent, &[]).await);
    for (number, reply) in futures_util::future::join_all(calls).await.into_iter().enumerate() {
        match number % 3 {
            _ if number == 13 => drop(reply.assert_status(500)),
            0 => drop(reply.assert_error(401, "invalid_client")),
            _ => assert_eq!(reply.ok()["scope"], format!("s{number}")),
        }
    }
}

#[tokio::test]
async fn the_longest_name_and_address_fit_into_the_search_index() {
    let w = World::start().await;
    // Characters of four bytes, in an order that does not compress.
    let text = |length: u32| -> String {
        (1..=length).filter_map(|n| char::from_u32(0x20000 + n * n * 7919 % 40_000)).collect()
    };
    let fields = json!({"name": text(256), "address": format!("{}@a", text(252))});
    let id = w.create("/agents", fields).await;
    let query = serde_urlencoded::to_string([("q", text(3))]).unwrap();
    assert_eq!(column(&w.get(&format!("/agents?{query}")).await.list(), "id"), json!([id]));
}

#[tokio::test]
async fn a_search_finds_a_name_an_address_or_an_emoji_as_it_was_typed() {
    let w = World::start().await;
    let fields =
        json!({"name": "Payroll", "address": "İzmir-ΟΔΟΣ@example.com", "emoji_id": "1️⃣🅰️ℹ️"});
    let id = w.create("/agents", fields).await;
    for text in ["PAYroll", "İzmir", "ΟΔΟΣ@", "EXAMPLE", "🅰"] {
        let query = serde_urlencoded::to_string([("q", text)]).unwrap();
        assert_eq!(
            column(&w.get(&format!("/agents?{query}")).await.list(), "id"),
            json!([id]),
            "{text}"
        );
    }
}
