//! What the console's pages show, and to whom.

use crate::support::*;

/// The target of the first link with this label.
fn link_to(page: &str, label: &str) -> Option<String> {
    let (before, _) = page.split_once(&format!("\">{label}</a>"))?;
    Some(before.rsplit('"').next()?.replace("&#38;", "&").replace("&amp;", "&"))
}

#[tokio::test]
async fn search_and_suggestions_show_only_what_the_administrator_may_read() {
    let w = World::start().await;
    w.agent_with(json!({"name": "pay-agent", "model": "pay-model", "scopes": ["pay:scope"]})).await;
    w.create("/resources", json!({"identifier": API, "name": "Pay-resource"})).await;
    w.create(
        "/users",
        json!({"username": "x@example.com", "profile": {"last_name": "Pay-person"}}),
    )
    .await;
    w.issuer("beta").await.agent_with(json!({"name": "pay-foreign", "model": "pay-foreign"})).await;
    let admin = w.administrator().await;
    let all = ["pay-agent", "pay-model", "Pay-resource", "Pay-person", "pay-foreign"];
    for (area, shown, suggested) in [
        ("agents", &all[..2], &["agent", "member", "model", "scope"][..]),
        ("resources", &all[2..3], &["resource"]),
        ("users", &all[3..4], &["user", "member"]),
        ("tokens", &[], &[]),
    ] {
        let permissions = json!({"permissions": [format!("issuers.{area}:read")]});
        w.patch(&format!("/users/{}", admin.user), permissions).await.data();
        let page = admin.open("/console/search?q=PAY").await.assert_status(200).text;
        assert_eq!(Vec::from_iter(all.into_iter().filter(|it| page.contains(it))), shown);
        for kind in ["agent", "user", "member", "resource", "model", "scope"] {
            let found =
                admin.form("/console/suggestions", json!({"kind": kind, "q": "pay"})).await.ok();
            let count = found["suggestions"].as_array().unwrap().len();
            assert_eq!(count, usize::from(suggested.contains(&kind)), "{area} {kind}");
        }
    }
    let named = json!({"kind": "agent", "field": "allowed_agents", "names": ["pay-agent"]});
    admin.form("/console/ids", named).await.assert_status(403);
}

#[tokio::test]
async fn an_agents_timeline_pages_through_both_logs_without_a_gap() {
    let w = World::start().await;
    let (admin, agent) = (w.administrator().await, w.agent().await);
    for step in 0..45 {
        w.clock.advance(Duration::minutes(step % 2));
        if step % 3 == 0 {
            w.patch(&agent.path, json!({"description": format!("step-{step}-")})).await.data();
        } else {
            w.request_token(&agent, &[("resource", &format!("urn:x:step-{step}-"))]).await.token();
        }
    }
    w.run_jobs().await;
    let (mut query, mut steps) = (Some(String::new()), Vec::new());
    while let Some(next) = query {
        let page =
            admin.open(&format!("/console{}{next}", agent.path)).await.assert_status(200).text;
        let (_, timeline) = page.split_once(r#"id="timeline""#).unwrap();
        for row in timeline.split("<tr>") {
            let numbers = row.split("step-").filter_map(|it| it.split('-').next()?.parse().ok());
            steps.extend(numbers.max_by_key(|&step: &i64| step));
        }
        query = link_to(timeline, "Next page");
    }
    assert!(steps.is_sorted_by_key(|step| -((step + 1) / 2)), "{steps:?}");
    steps.sort_unstable();
    assert_eq!(steps, Vec::from_iter(0..45));

    w.delete(&agent.path).await.assert_status(204);
    let gone = admin.open(&format!("/console{}", agent.path)).await.assert_status(303);
    assert!(gone.header("location").ends_with(&format!("/audit?agent_id={}", agent.id)));
}

#[tokio::test]
async fn every_order_of_the_agent_list_pages_through_all_agents() {
    let w = World::start().await;
    let admin = w.administrator().await;
    for (name, model) in
        [("n-c", json!("m")), ("n-A", Value::Null), ("n-b", json!("m")), ("n-d", json!("k"))]
    {
        let owner = (name == "n-b").then_some(&admin.user);
        let agent = w.agent_with(json!({"name": name, "model": model, "owner_id": owner})).await;
        w.clock.advance(Duration::SECOND);
        if name != "n-d" {
            w.token(&agent).await;
        }
    }
    w.run_jobs().await;
    for (sort, expected) in [
        ("name", "Abcd"),
        ("-name", "dcbA"),
        ("model", "Adcb"),
        ("-owner", "bdAc"),
        ("-last_used", "bAcd"),
        ("status", "cAbd"),
    ] {
        let (mut query, mut order) = (Some(format!("?sort={sort}&limit=1")), String::new());
        while let Some(next) = query {
            let page = admin.open(&format!("/console/agents{next}")).await.assert_status(200).text;
            order += &page.split_once("<bdi>n-").unwrap().1[..1];
            query = link_to(&page, "Next page");
        }
        assert_eq!(order, expected, "{sort}");
    }
    admin.open("/console/roles?sort=model").await.assert_status(400);
}

#[tokio::test]
async fn a_new_issuer_shows_its_first_steps_and_a_new_agent_is_not_due_for_review() {
    let w = World::start().await;
    let (admin, agent) = (w.administrator().await, w.agent().await);
    let shows = async |page: &str, text: &str| {
        admin.open(page).await.assert_status(200).text.contains(text)
    };
    assert!(
        shows("/console", "First steps").await && !shows("/console/agents", "review due").await
    );
    assert!(shows("/console/keys", "1 account-wide key also reaches this issuer").await);
    assert_eq!(w.get(&agent.path).await.data()["needs_review"], true);
    w.token(&agent).await;
    w.run_jobs().await;
    assert!(!shows("/console", "First steps").await);

    w.clock.advance(Duration::days(91));
    admin.sign_in().await.ok();
    assert!(shows("/console/agents?review_due=true", "review due").await);
    assert!(w.get("/agents?review_due=false").await.list().is_empty());
}
