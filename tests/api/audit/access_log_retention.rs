//! How long the access log is kept, and that it survives an outage and a backup.

use crate::support::process::{assert_succeeds, deputy, run_to_completion};
use crate::support::*;

const DAYS: &str = "pg_inherits WHERE inhparent = 'access_log'::regclass";

#[tokio::test]
async fn old_days_are_dropped_whole() {
    let w = World::start().await;
    let agent = w.agent().await;
    assert_eq!(w.get("").await.data()["settings"]["access_log_days"], 7);
    for _ in 0..10 {
        w.clock.advance(Duration::DAY);
        w.token(&agent).await;
        w.run_jobs().await;
    }
    w.clock.advance(Duration::SECOND);
    assert_eq!((w.access_log("").await.len(), w.count(DAYS).await), (7, 8));
}

#[tokio::test]
async fn each_issuer_keeps_its_own_period_and_zero_turns_the_log_off() {
    let w = World::start().await;
    let beta = w.issuer("beta").await;
    w.configure(json!({"access_log_days": 1})).await;
    beta.configure(json!({"access_log_days": 30})).await;
    let (ada, first, second) = (w.ada().await, w.delegate_agent().await, w.delegate_agent().await);
    let token = w.exchange(&first, &ada.user_access_token(&[]).await, &[]).await.token();
    w.exchange(&second, &token, &[]).await.token();
    beta.token(&beta.agent().await).await;
    w.run_jobs().await;
    assert_eq!(w.count("access_log").await, 4);

    w.clock.advance(Duration::days(20));
    w.token(&first).await;
    assert_eq!((w.access_log("").await.len(), beta.access_log("").await.len()), (1, 1));
    assert_eq!(w.count("access_log").await, 2);

    w.configure(json!({"access_log_days": 0})).await;
    w.token(&second).await;
    beta.delete("").await.assert_status(204);
    assert!(w.access_log("").await.is_empty());
    assert_eq!(w.count("access_log").await, 0);
    w.patch("", json!({"settings": {"access_log_days": 91}}))
        .await
        .assert_invalid("settings.access_log_days");
}

#[tokio::test]
async fn entries_outlast_an_outage_and_a_backup() {
    let w = World::start().await;
    let agent = w.agent().await;
    w.token(&agent).await;
    postgres::set_reachable(&w.database_url, false).await;
    assert!(w.node.run_jobs().await.is_err());
    postgres::set_reachable(&w.database_url, true).await;
    let before = w.access_log("").await;
    assert_eq!(before.len(), 1);

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("backup").to_str().unwrap().to_owned();
    assert_succeeds(w.cli(&["backup", &file]).await);
    let url = postgres::new_database().await;
    postgres::run(&url, "CREATE SCHEMA moved").await;
    let url = format!("{url}{}schema=moved", if url.contains('?') { '&' } else { '?' });
    let mut restore = deputy(&[("database_url", &url), ("master_key", MASTER_KEY)]);
    let printed = assert_succeeds(run_to_completion(restore.args(["restore", &file])).await);
    assert!(!printed.contains("Left out"), "{printed}");

    let restored = World { slug: "acme".into(), ..World::open(url, START, &[]).await };
    assert_eq!(restored.access_log("").await, before);
    for _ in 0..2 {
        restored.token(&agent).await;
        restored.clock.advance(Duration::DAY);
    }
    assert_eq!(restored.access_log("").await.len(), 3);
}
