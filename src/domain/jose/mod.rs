//! JWTs and keys that others made. Signatures are checked in `crypto`.

mod jwk;
mod jws;

pub use jwk::{Jwk, KeySet, KeySource};
pub use jws::{Jws, LEEWAY};
