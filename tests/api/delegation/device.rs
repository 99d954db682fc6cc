//! The device flow (RFC 8628).

use crate::support::acting::DEVICE;
use crate::support::agent::Proof;
use crate::support::*;

#[tokio::test]
async fn a_device_waits_at_its_pace_and_gets_what_the_user_ticked() {
    let w = World::start().await;
    let (ada, agent) = (w.ada().await, w.delegate().await);
    let started = w.start_device(&agent, &[("scope", "read write"), ("resource", API)]).await.ok();
    let (code, page) = (started.text("user_code"), w.url() + "/device");
    started.has(json!({
        "verification_uri": page, "verification_uri_complete": format!("{page}?user_code={code}"),
        "expires_in": 600, "interval": 5,
    }));
    let poll = || w.poll_device(&agent, &started);
    poll().await.refused(400, "authorization_pending");
    w.clock.advance(Duration::seconds(4));
    poll().await.refused(400, "slow_down");
    w.clock.advance(Duration::SECOND);
    poll().await.refused(400, "authorization_pending");

    let page = ada.open(&started.text("verification_uri_complete")).await.is(200);
    page.says(&code).says("It proved to be this agent").says(API);
    ada.approve(&code.to_lowercase(), json!({"scopes": ["read"]})).await.ok();
    let reply = poll().await.ok();
    assert!(reply.get("refresh_token").or(reply.get("id_token")).is_none());
    claims(&reply.text("access_token")).has(json!({
        "sub": ada.user, "act": {"sub": agent.id}, "auth_method": "device_code", "scope": "read",
        "aud": API, "agent": true,
    }));
    assert!(!w.stores(&started.text("device_code")).await);
}

#[tokio::test]
async fn a_denied_or_expired_code_says_so() {
    let w = World::start().await;
    let (ada, agent) = (w.ada().await, w.delegate().await);
    let start = async || w.start_device(&agent, &[]).await.ok();
    let (denied, ignored, forgotten) = (start().await, start().await, start().await);
    ada.deny(&denied.text("user_code")).await.ok();
    ada.allow(&forgotten.text("user_code")).await;
    w.poll_device(&agent, &denied).await.refused(400, "access_denied");

    w.clock.advance(Duration::minutes(10));
    ada.open(&ignored.text("verification_uri_complete")).await.is(404);
    w.clock.advance(Duration::HOUR);
    w.run_jobs().await;
    for started in [&ignored, &forgotten] {
        w.poll_device(&agent, started).await.refused(400, "expired_token");
    }
}

#[tokio::test]
async fn of_polls_that_race_on_two_nodes_one_wins_and_keeps_its_token() {
    let w = World::start().await;
    let (agent, other) = (w.delegate().await, w.second_node().await);
    let started = w.ada().await.allow_device(&agent, &[]).await;
    let polls = [&w, &other].repeat(6).into_iter().map(|w| w.poll_device(&agent, &started));
    let replies = futures_util::future::join_all(polls.map(Call::into_future)).await;
    let (mut won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|it| it.status == 200);
    assert_eq!(won.len(), 1);
    for reply in lost {
        reply.refused(400, "invalid_grant");
    }
    assert!(w.is_active(&won.remove(0).token()).await);
}

#[tokio::test]
async fn a_code_is_only_for_the_client_that_asked_proving_itself_as_before() {
    let w = World::start().await;
    let (agent, other) = (w.delegate().await, w.issuer("other").await);
    let started = w.ada().await.allow_device(&agent, &[]).await;
    for proof in [Proof::None, Proof::Secret("wrong".into())] {
        w.poll_device(&agent.proving(proof), &started).await.refused(401, "invalid_client");
    }
    for w in [&w, &other] {
        w.poll_device(&w.delegate().await, &started).await.refused(400, "invalid_grant");
    }
    let by_user_code = w.grant(&agent, DEVICE, &[("device_code", &started.text("user_code"))]);
    by_user_code.await.refused(400, "invalid_grant");
    w.redeem_code(&agent, &started.text("device_code"), &[]).await.refused(400, "invalid_grant");
    w.poll_device(&agent, &started).await.ok();
}

#[tokio::test]
async fn a_request_that_could_never_succeed_gets_no_code() {
    let w = World::start().await;
    let agent = w.delegate().await;
    let wrong = agent.proving(Proof::Secret("wrong".into()));
    w.start_device(&wrong, &[]).await.refused(401, "invalid_client");
    w.start_device(&w.agent().await, &[]).await.refused(400, "unauthorized_client");
    w.start_device(&agent, &[("scope", "pay")]).await.refused(400, "invalid_scope");
    w.start_device(&agent, &[("resource", "api")]).await.refused(400, "invalid_target");

    w.suspend(&agent).await;
    w.start_device(&agent, &[]).await.refused(401, "invalid_client").says("suspended");
    let stranger = w.start_device(&agent.proving(Proof::None), &[]).await.is(401);
    assert_eq!(stranger.body, w.start_device(&Agent::unproved("agt_0"), &[]).await.body);
    assert_eq!(w.count("approvals").await, 0);
}

#[tokio::test]
async fn a_user_lends_only_scopes_that_they_have() {
    let w = World::start().await;
    let bob = w.person("bob@example.com", json!({"scopes": ["read"]})).await;
    let agent = w.delegate().await;
    let started = bob.allow_device(&agent, &[("scope", "read write")]).await;
    assert_eq!(w.poll_device(&agent, &started).await.ok()["scope"], "read");
}

#[tokio::test]
async fn a_device_that_did_not_prove_itself_gains_nothing_for_the_real_agent() {
    let w = World::start().await;
    let (ada, agent) = (w.ada().await, w.delegate_with(json!({"require_consent": true})).await);
    let device = agent.proving(Proof::None);
    let started = w.start_device(&device, &[]).await.ok();
    ada.open(&started.text("verification_uri_complete")).await.says("did not prove");
    ada.allow(&started.text("user_code")).await;
    let token = w.poll_device(&device, &started).await.token();
    assert!(w.is_active(&token).await);

    let passed_on = w.exchange(&w.delegate().await, &token, &[]).await;
    passed_on.refused(400, "invalid_request").says("cannot be exchanged");
    w.exchange(&agent, &ada.own_token(&[]).await, &[]).await.refused(400, "consent_required");
}

#[tokio::test]
async fn a_proved_device_counts_as_consent_and_outlives_an_unproved_one() {
    let w = World::start().await;
    let (ada, agent) = (w.ada().await, w.delegate_with(json!({"require_consent": true})).await);
    let proved = w.poll_device(&agent, &ada.allow_device(&agent, &[]).await).await.token();
    let passed_on = w.exchange(&w.delegate().await, &proved, &[]).await.token();
    w.exchange(&agent, &ada.own_token(&[]).await, &[]).await.ok();

    let device = agent.proving(Proof::None);
    let unproved = w.poll_device(&device, &ada.allow_device(&device, &[]).await).await.token();
    ada.revoke(&device).await.ok();
    assert_eq!((w.is_active(&unproved).await, w.is_active(&passed_on).await), (false, true));
}

#[tokio::test]
async fn strangers_cannot_use_up_an_agents_rate_limit() {
    let w = World::start().await;
    let agent = w.delegate_with(json!({"policy": {"requests_per_minute": 1}})).await;
    let strangers = (0..5).map(|_| w.start_device(&agent.proving(Proof::None), &[]));
    assert_eq!(race(strangers, 200).await, 5);
    w.token(&agent).await;
}

#[tokio::test]
async fn user_codes_cannot_be_guessed_at_speed() {
    let w = World::start().await;
    let (ada, started) = (w.ada().await, w.start_device(&w.delegate().await, &[]).await.ok());
    for _ in 0..5 {
        ada.open("/device?user_code=BBBB-BBBB").await.is(404);
    }
    ada.open(&started.text("verification_uri_complete")).await.is(429);
}
