//! Bare handlers that do a request's cryptography and nothing else: the most that any server on
//! this stack could do. `benches/run` starts it as `ceiling ADDRESS ED25519_PUBLIC_KEY_IN_HEX`.

use anyhow::{Context, Result};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
};
use axum::body::Bytes;
use axum::extract::State;
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::Serialize;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Keys {
    rsa: RsaKeyPair,
    p256: EcdsaKeyPair,
    /// Signs the JWTs that `/ed25519` is sent.
    caller: VerifyingKey,
    aid_key: [u8; 32],
    /// Stand-ins for an identity document and a proof, of their usual sizes.
    aid_messages: [(Vec<u8>, Signature); 2],
}

type Shared = State<&'static Keys>;
type Reply = Result<Json<Token>, StatusCode>;

#[derive(Serialize)]
struct Token {
    access_token: String,
    token_type: &'static str,
    expires_in: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    let [_, address, caller] = &std::env::args().collect::<Vec<_>>()[..] else {
        println!("This is one part of the benchmark. Run benches/run.");
        return Ok(());
    };
    let aid = SigningKey::from_bytes(&rand::random());
    let keys = Keys {
        rsa: RsaKeyPair::generate(KeySize::Rsa2048)?,
        p256: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?,
        caller: hex::decode(caller)?[..].try_into().context("not an Ed25519 public key")?,
        aid_key: aid.verifying_key().to_bytes(),
        aid_messages: [vec![b'x'; 320], vec![b'x'; 60]].map(|it| (it.clone(), aid.sign(&it))),
    };
    let router = Router::new()
        .route("/rs256", post(rs256))
        .route("/es256", post(es256))
        .route("/aid", post(aid_grant))
        .route("/ed25519", get(ed25519))
        .with_state(&*Box::leak(Box::new(keys)));
    let listener = tokio::net::TcpListener::bind(address).await?;
    Ok(axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), router).await?)
}

async fn rs256(State(keys): Shared, _form: Bytes) -> Reply {
    token("RS256", |message| {
        let mut signature = vec![0; keys.rsa.public_modulus_len()];
        keys.rsa.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature).ok()?;
        Some(signature)
    })
}

async fn es256(State(keys): Shared, _form: Bytes) -> Reply {
    token("ES256", |message| keys.p256.sign(&SystemRandom::new(), message).ok())
}

async fn aid_grant(keys: Shared, form: Bytes) -> Reply {
    let key = VerifyingKey::from_bytes(&keys.aid_key).map_err(|_| StatusCode::UNAUTHORIZED)?;
    for (message, signature) in &keys.aid_messages {
        key.verify_strict(message, signature).map_err(|_| StatusCode::UNAUTHORIZED)?;
    }
    rs256(keys, form).await
}

async fn ed25519(State(keys): Shared, headers: HeaderMap) -> Result<&'static str, StatusCode> {
    let verify = || {
        let jwt = headers.get(AUTHORIZATION)?.to_str().ok()?.strip_prefix("Bearer ")?;
        let (message, signature) = jwt.rsplit_once('.')?;
        let signature = Signature::from_slice(&BASE64URL.decode(signature).ok()?).ok()?;
        keys.caller.verify_strict(message.as_bytes(), &signature).ok()
    };
    verify().map(|()| r#"{"verified":true}"#).ok_or(StatusCode::UNAUTHORIZED)
}

/// A JWT about as long as Deputy's.
fn token<S: AsRef<[u8]>>(alg: &str, sign: impl FnOnce(&[u8]) -> Option<S>) -> Reply {
    let (id, jti) = ("agt_0123456789abcdef0123456789abcdef", rand::random::<u128>());
    let header = format!(r#"{{"alg":"{alg}","typ":"at+jwt","kid":"{id}"}}"#);
    let claims = format!(
        r#"{{"iss":"http://localhost:8080/ceiling","sub":"{id}","aud":"{id}","client_id":"{id}",
        "iat":1800000000,"exp":1800000300,"jti":"{jti:032x}","scope":"read write","agent":true,
        "dat":{{"type":"agent"}},"auth_method":"api_key","trust_score":0.5}}"#
    );
    let mut jwt = format!("{}.{}", BASE64URL.encode(header), BASE64URL.encode(claims));
    let signature = sign(jwt.as_bytes()).ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
    jwt.push('.');
    BASE64URL.encode_string(signature, &mut jwt);
    Ok(Json(Token { access_token: jwt, token_type: "Bearer", expires_in: 300 }))
}
