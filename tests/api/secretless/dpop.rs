//! Tokens that are bound to a key (RFC 9449).

use crate::support::key::unsigned;
use crate::support::ways::{Stage, Way};
use crate::support::*;

const BAD_PROOF: &str = "invalid_dpop_proof";

fn cnf(key: &Key) -> Value {
    json!({"jkt": key.thumbprint()})
}

#[tokio::test]
async fn every_grant_binds_its_token_and_spends_the_proof() {
    let w = World::start().await;
    let (stage, key, _) = (Stage::set(&w).await, Key::p256(), w.resource(API, &[]).await);
    for way in Way::all() {
        println!("{way:?}");
        let (agent, proof) = (stage.agent(way).await, w.dpop_proof(&key, json!({})));
        let (first, second) = (stage.request(way, &agent).await, stage.request(way, &agent).await);
        w.set_policy(&agent, json!({"require_dpop": true})).await;
        let reply = first.header("dpop", &proof).await.ok();
        assert_eq!(reply["token_type"], "DPoP");
        let token = reply.text("access_token");
        assert!(way == Way::OpaqueAid || claims(&token)["cnf"] == cnf(&key));
        w.introspect(&token).await.has(json!({"token_type": "DPoP", "cnf": cnf(&key)}));
        second.header("dpop", &proof).await.refused(400, BAD_PROOF).says("used before");
    }
}

#[tokio::test]
async fn a_proof_is_good_once_on_any_node_and_only_a_known_caller_spends_one() {
    let w = World::start().await;
    let (agent, other) = (w.agent().await, w.second_node().await);
    let proof = w.dpop_proof(&Key::ed25519(), json!({"iat": START + 60}));
    w.ask(&Agent::unproved(&agent.id), &[]).header("dpop", &proof).await.is(401);
    assert_eq!(w.count("spent").await, 0);

    let calls =
        [&w, &other].repeat(5).into_iter().map(|w| w.ask(&agent, &[]).header("dpop", &proof));
    assert_eq!(race(calls, 200).await, 1);
    w.clock.advance(Duration::minutes(2));
    w.run_jobs().await;
    w.ask(&agent, &[]).header("dpop", &proof).await.refused(400, BAD_PROOF).says("used before");
}

#[tokio::test]
async fn a_bad_proof_is_refused_and_its_fault_named() {
    let w = World::start().await;
    let (agent, key, other) = (w.agent().await, Key::p256(), w.issuer("other").await);
    let good = w.dpop_proof(&key, json!({}));
    let headed = |more| key.sign(merged(header(&good), more), claims(&good));
    for (proof, why) in [
        (w.dpop_proof(&key, json!({"htm": "GET"})), "htm"),
        (w.dpop_proof(&key, json!({"htu": w.url() + "/oauth/revoke"})), "htu"),
        (other.dpop_proof(&key, json!({})), "htu"),
        (w.dpop_proof(&key, json!({"iat": START - 61})), "iat"),
        (w.dpop_proof(&key, json!({"iat": START + 61})), "iat"),
        (w.dpop_proof(&key, json!({"iat": -1e300})), "iat"),
        (w.dpop_proof(&key, json!({"jti": null})), "jti"),
        (headed(json!({"typ": "JWT"})), "typ"),
        (headed(json!({"jwk": null})), "jwk"),
        (headed(json!({"jwk": merged(key.jwk(), json!({"d": "AA"}))})), "private part"),
        (headed(json!({"jwk": Key::p256().jwk()})), "signature"),
        (unsigned(&good), "signature"),
        (String::new(), "one JWT"),
    ] {
        w.ask(&agent, &[]).header("dpop", &proof).await.refused(400, BAD_PROOF).says(why);
    }
    let twice = w.bound(w.ask(&agent, &[]).header("dpop", &good), &key);
    twice.await.refused(400, BAD_PROOF).says("one DPoP header");
    w.ask(&agent, &[]).header("dpop", &good).await.ok();
}

#[tokio::test]
async fn behind_a_proxy_a_proof_names_the_public_url() {
    let w = World::start_with(START, &[("public_url", "https://auth.example.com/id")]).await;
    let (agent, key) = (w.agent().await, Key::rsa());
    let ask = |htu: &str| {
        let call = w.ask(&agent, &[]).header("x-forwarded-host", &w.node.address().to_string());
        call.header("dpop", &w.dpop_proof(&key, json!({"htu": htu})))
    };
    let token = ask("HTTPS://AUTH.example.com:443/id/acme/oauth/token?a#b").await.token();
    assert_eq!(claims(&token)["cnf"], cnf(&key));
    ask(&format!("http://{}/acme/oauth/token", w.node.address())).await.refused(400, BAD_PROOF);
}

#[tokio::test]
async fn exchanging_a_bound_token_binds_the_result_to_the_delegates_key() {
    let w = World::start().await;
    let (ada, idp) = (w.ada().await, w.trust("https://idp.example.com").await);
    let (first, second, keys) =
        (w.delegate().await, w.delegate().await, [Key::p256(), Key::p256()]);
    let own = w.bound(w.exchange(&first, &ada.own_token(&[]).await, &[]), &keys[0]).await.token();
    for subject in [own, idp.user_token(json!({"cnf": cnf(&keys[0])}))] {
        w.exchange(&second, &subject, &[]).await.refused(400, BAD_PROOF).says("must be bound");
        let token = w.bound(w.exchange(&second, &subject, &[]), &keys[1]).await.token();
        assert_eq!(claims(&token)["cnf"], cnf(&keys[1]));
    }
}

#[tokio::test]
async fn a_refresh_token_stays_with_its_key_and_a_copy_cannot_even_revoke_it_by_reuse() {
    let w = World::start().await;
    let (agent, key) =
        (w.delegate_with(json!({"policy": {"require_dpop": true}})).await, Key::p256());
    let started = w.ada().await.allow_device(&agent, &[("scope", "read offline_access")]).await;
    w.poll_device(&agent, &started).await.refused(400, BAD_PROOF);
    let first = w.bound(w.poll_device(&agent, &started), &key).await.ok();
    w.set_policy(&agent, Value::Null).await;
    let second = w.bound(w.renew(&agent, &first, &[]), &key).await.ok();

    w.clock.advance(Duration::MINUTE);
    for tokens in [&first, &second] {
        w.renew(&agent, tokens, &[]).await.refused(400, BAD_PROOF);
        w.bound(w.renew(&agent, tokens, &[]), &Key::p256()).await.refused(400, BAD_PROOF);
    }
    let token = w.bound(w.renew(&agent, &second, &[]), &key).await.token();
    assert_eq!(claims(&token)["cnf"], cnf(&key));
}

#[tokio::test]
async fn dpop_jkt_binds_a_code_before_it_is_redeemed() {
    let w = World::start().await;
    let (agent, key) = (w.delegate().await, Key::p256());
    let code = w.ada().await.connect(&agent, &[("dpop_jkt", &key.thumbprint())]).await;
    w.redeem_code(&agent, &code, &[]).await.refused(400, BAD_PROOF);
    w.bound(w.redeem_code(&agent, &code, &[]), &Key::p256()).await.refused(400, BAD_PROOF);
    w.bound(w.redeem_code(&agent, &code, &[]), &key).await.ok();
}
