//! Signing and verifying JWTs.
//!
//! `jsonwebtoken::encode` parses the private key on every call, which halves the speed of RS256,
//! so signing goes straight to aws-lc-rs with a key that is parsed once.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair as _,
    RSA_PKCS1_SHA256, RsaKeyPair,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use jsonwebtoken::{DecodingKey, Validation};
use secrecy::SecretSlice;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::CryptoError;
use crate::domain::signing_key::Algorithm;

pub enum KeyPair {
    Rs256(RsaKeyPair),
    Es256(EcdsaKeyPair),
    EdDsa(Ed25519KeyPair),
}

impl KeyPair {
    /// For RS256 this takes up to a second.
    pub fn generate(alg: Algorithm) -> Result<Self, CryptoError> {
        match alg {
            Algorithm::Rs256 => RsaKeyPair::generate(KeySize::Rsa2048).map(Self::Rs256),
            Algorithm::Es256 => EcdsaKeyPair::generate(&P256).map(Self::Es256),
            Algorithm::EdDsa => Ed25519KeyPair::generate().map(Self::EdDsa),
        }
        .map_err(|_| CryptoError("cannot generate a signing key"))
    }

    pub fn from_pkcs8(alg: Algorithm, der: &[u8]) -> Result<Self, CryptoError> {
        match alg {
            Algorithm::Rs256 => RsaKeyPair::from_pkcs8(der).map(Self::Rs256),
            Algorithm::Es256 => EcdsaKeyPair::from_pkcs8(&P256, der).map(Self::Es256),
            Algorithm::EdDsa => Ed25519KeyPair::from_pkcs8(der).map(Self::EdDsa),
        }
        .map_err(|_| CryptoError("cannot read a signing key"))
    }

    pub fn to_pkcs8(&self) -> Result<SecretSlice<u8>, CryptoError> {
        match self {
            Self::Rs256(pair) => pair.as_der().map(|der| der.as_ref().to_vec()),
            Self::Es256(pair) => pair.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            Self::EdDsa(pair) => pair.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
        }
        .map(SecretSlice::from)
        .map_err(|_| CryptoError("cannot write a signing key"))
    }

    pub fn public_jwk(&self, kid: &str) -> Map<String, Value> {
        let text = |bytes: &[u8]| BASE64URL.encode(bytes);
        let members = match self {
            Self::Rs256(pair) => vec![
                ("kty", "RSA".into()),
                ("n", text(pair.public_key().modulus().big_endian_without_leading_zero())),
                ("e", text(pair.public_key().exponent().big_endian_without_leading_zero())),
            ],
            Self::Es256(pair) => {
                // An uncompressed point: one tag byte, then x and y.
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                vec![("kty", "EC".into()), ("crv", "P-256".into()), ("x", text(x)), ("y", text(y))]
            }
            Self::EdDsa(pair) => vec![
                ("kty", "OKP".into()),
                ("crv", "Ed25519".into()),
                ("x", text(pair.public_key().as_ref())),
            ],
        };
        let common = [("kid", kid.into()), ("use", "sig".into()), ("alg", self.alg().to_string())];
        members.into_iter().chain(common).map(|(name, text)| (name.into(), text.into())).collect()
    }

    fn alg(&self) -> Algorithm {
        match self {
            Self::Rs256(_) => Algorithm::Rs256,
            Self::Es256(_) => Algorithm::Es256,
            Self::EdDsa(_) => Algorithm::EdDsa,
        }
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, CryptoError> {
        let random = SystemRandom::new();
        match self {
            Self::Rs256(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut signature).map(|()| signature)
            }
            Self::Es256(pair) => pair.sign(&random, message).map(|s| s.as_ref().to_vec()),
            Self::EdDsa(pair) => pair.try_sign(message).map(|s| s.as_ref().to_vec()),
        }
        .map_err(|_| CryptoError("cannot sign"))
    }
}

pub struct Signer {
    pair: KeyPair,
    kid: String,
}

impl Signer {
    pub fn new(pair: KeyPair, kid: String) -> Self {
        Self { pair, kid }
    }

    pub fn sign(&self, typ: &str, claims: &impl Serialize) -> Result<String, CryptoError> {
        let header = json!({"alg": self.pair.alg(), "typ": typ, "kid": self.kid}).to_string();
        let claims = serde_json::to_vec(claims).map_err(|_| CryptoError("claims are not JSON"))?;
        let mut jwt = String::with_capacity(2 * claims.len() + 512);
        BASE64URL.encode_string(header, &mut jwt);
        jwt.push('.');
        BASE64URL.encode_string(claims, &mut jwt);
        let signature = self.pair.sign(jwt.as_bytes())?;
        jwt.push('.');
        BASE64URL.encode_string(signature, &mut jwt);
        Ok(jwt)
    }
}

/// Checks a JWT's signature, and only that: times are the caller's, who has the clock.
pub struct Verifier {
    key: DecodingKey,
    validation: Validation,
}

impl Verifier {
    pub fn from_jwk(jwk: &Map<String, Value>, alg: Algorithm) -> Result<Self, CryptoError> {
        let key = serde_json::from_value(Value::Object(jwk.clone()))
            .ok()
            .and_then(|jwk| DecodingKey::from_jwk(&jwk).ok())
            .ok_or(CryptoError("not a usable JWK"))?;
        let mut validation = Validation::new(match alg {
            Algorithm::Rs256 => jsonwebtoken::Algorithm::RS256,
            Algorithm::Es256 => jsonwebtoken::Algorithm::ES256,
            Algorithm::EdDsa => jsonwebtoken::Algorithm::EdDSA,
        });
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        Ok(Self { key, validation })
    }

    pub fn verifies(&self, jwt: &str) -> bool {
        self.claims::<serde::de::IgnoredAny>(jwt).is_some()
    }

    pub fn claims<T: DeserializeOwned>(&self, jwt: &str) -> Option<T> {
        jsonwebtoken::decode(jwt, &self.key, &self.validation).ok().map(|token| token.claims)
    }
}
