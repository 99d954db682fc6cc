//! An incident on the command line: who reached an API, what else it got, and stopping all like it.

use std::io::{Seek, Write};

use crate::support::process::*;
use crate::support::*;

async fn answering(w: &World, answer: &str, arguments: &[&str]) -> (bool, String) {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(answer.as_bytes()).and_then(|()| input.rewind()).unwrap();
    let settings = [("database_url", &*w.database_url), ("master_key", MASTER_KEY)];
    run_to_completion(deputy(&settings).args(arguments).args(["--issuer", "acme"]).stdin(input))
        .await
}

/// Commands run on the real clock.
async fn world_an_hour_ago() -> World {
    World::start_with(time::OffsetDateTime::now_utc().unix_timestamp() - 3600, &[]).await
}

#[tokio::test]
async fn three_commands_find_the_agent_and_stop_all_like_it() {
    let w = world_an_hour_ago().await;
    w.create("/resources", json!({"identifier": API, "name": "Payroll"})).await;
    let (ada, innocent) = (w.ada().await, w.agent().await);
    let culprit = w.delegate_agent_with(json!({"name": "digger", "model": "m1"})).await;
    w.agent_with(json!({"name": "twin", "model": "m1"})).await;
    w.request_token(&innocent, &[("resource", API)]).await.token();
    w.clock.advance(Duration::minutes(50));
    ada.sign_in().await.ok();
    w.exchange(&culprit, &ada.user_access_token(&[]).await, &[("resource", API)]).await.token();
    w.request_token(&culprit, &[("resource", "https://mail.example.com")]).await.token();
    w.run_jobs().await;
    let run = async |arguments: &[&str]| assert_succeeds(answering(&w, "y\n", arguments).await);

    let who =
        run(&["access-log", "--resource", "payroll", "--since", "20m", "--until", "5m"]).await;
    let row: Vec<_> = who.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!((who.lines().count(), &row[1..4]), (2, &["digger", "m1", "ada@example.com"][..]));
    assert!(run(&["access-log", "--agent", "digger"]).await.contains("https://mail.example.com"));
    let stopped = run(&["agents", "suspend", "--model", "m1"]).await;
    assert!(
        stopped.contains("This will suspend 2 agents.") && stopped.contains("Suspended 2 agents.")
    );
    w.request_token(&culprit, &[]).await.assert_status(401);
    w.token(&innocent).await;

    let user = nix::unistd::User::from_uid(nix::unistd::getuid()).unwrap().unwrap().name;
    let events = run(&["events", "--agent", "digger", "--since", "5m"]).await;
    assert!(events.contains(&format!("{user} (command line) suspended digger")), "{events}");
    assert_eq!(events.lines().count(), 2);
    let json = w.cli_json(&["events", "--issuer", "acme", "--type", "agent.suspended"]).await;
    assert_eq!(json[1]["auth"], json!({"type": "system", "id": "system", "name": user}));

    assert!(
        run(&["delegations", "--user", "ada@example.com", "--since", "1m"])
            .await
            .contains("digger")
    );
    assert!(!run(&["delegations", "--until", "30m"]).await.contains("digger"));
    assert!(
        run(&["agents", "undo", printed_after(&stopped, "agents undo ")])
            .await
            .contains("Reactivated 2")
    );
}

#[tokio::test]
async fn nothing_is_changed_without_a_clear_choice_and_a_yes() {
    let w = world_an_hour_ago().await;
    for name in ["twin", "twin", "solo"] {
        w.agent_with(json!({"name": name, "model": "m1"})).await;
    }
    for (answer, arguments, expected) in [
        ("n\n", &["agents", "suspend", "--model", "m1"][..], "nothing was changed"),
        ("", &["agents", "suspend", "--model", "m1"], "add --yes"),
        ("y\n", &["agents", "suspend"], "name the agents"),
        ("y\n", &["agents", "suspend", "--model", ""], "must not be empty"),
        ("y\n", &["agents", "suspend", "solo", "--model", "m1"], "not both"),
        ("y\n", &["agents", "suspend", "solo", "twin"], "more than one agent"),
        ("y\n", &["agents", "suspend", "sol"], "not a known agent"),
        ("", &["events", "--since", "yesterday"], "is not a time"),
        ("", &["events", "--since", "1h", "--until", "2h"], "earlier than --until"),
        ("", &["events", "--since", "2999-01-01"], "in the future"),
        ("", &["events", "--type", "agent.stopped"], "not an event type"),
    ] {
        assert_fails(answering(&w, answer, arguments).await, expected);
    }
    let preview = answering(&w, "", &["agents", "suspend", "--model", "m1", "--dry-run"]).await;
    assert!(assert_succeeds(preview).contains("would suspend 3 agents"));
    assert_eq!(w.get("/agents?status=active").await.list().len(), 3);

    assert_eq!(
        w.cli_json(&["agents", "suspend", "solo", "--issuer", "acme"]).await["status"],
        "suspended"
    );
    let rest =
        w.cli_json(&["agents", "suspend", "--model", "m1", "--yes", "--issuer", "acme"]).await;
    rest.assert_has(json!({"count": 2, "skipped": 1}));
}

#[tokio::test]
async fn a_suspension_by_name_neither_weakens_a_block_nor_hits_another_agent() {
    let w = world_an_hour_ago().await;
    w.agent_with(json!({"name": "bad", "status": "blocked", "status_reason": "stolen"})).await;
    let printed = w.cli_json(&["agents", "suspend", "bad", "--issuer", "acme"]).await;
    printed.assert_has(json!({"status": "blocked", "status_reason": "stolen"}));

    let victim = w.agent_with(json!({"name": "victim"})).await;
    let (decoy, exact) = (format!("helper ({})", victim.id), format!("victim ({})", victim.id));
    let impostor = w.agent_with(json!({"name": decoy})).await;
    w.agent_with(json!({"name": exact})).await;
    assert_eq!(
        w.cli_json(&["agents", "suspend", &decoy, "--issuer", "acme"]).await["id"],
        *impostor.id
    );
    assert_fails(answering(&w, "", &["agents", "suspend", &exact]).await, "more than one agent");
    w.token(&victim).await;
}
