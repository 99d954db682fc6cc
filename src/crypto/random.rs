//! New ids and secrets.

use rand::distr::{Alphanumeric, SampleString};
use uuid::Uuid;

/// Ids sort by their time of creation, which is the order of lists.
pub fn id<T: From<Uuid>>() -> T {
    Uuid::now_v7().into()
}

/// 42 letters and digits: 250 bits, and nothing that form encoding changes.
pub fn secret() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 42)
}

/// A version 4 UUID without a system call, for the token path.
pub fn uuid() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}
