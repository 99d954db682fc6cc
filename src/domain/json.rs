//! Parsing JSON that somebody else wrote.
//!
//! serde_json takes an object with a certain key for a string of JSON, and parses that string with
//! a fresh allowance of depth. Nested often enough, that overflows the stack, which ends the
//! process. axum and sqlx switch the feature on, so the key is refused here instead.

use std::fmt;

use serde::de::{
    Deserialize, DeserializeOwned, Deserializer, Error, MapAccess, SeqAccess, Visitor,
};

const RESERVED: &str = "$serde_json::private::";

pub fn parse<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    check(json)?;
    serde_json::from_slice(json)
}

/// For JSON that a library is going to parse.
pub fn check(json: &[u8]) -> serde_json::Result<()> {
    serde_json::from_slice(json).map(|Plain| ())
}

/// Any value in which no key or string is a reserved word.
struct Plain;

impl<'de> Deserialize<'de> for Plain {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

impl<'de> Visitor<'de> for Plain {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        if text.starts_with(RESERVED) {
            return Err(E::custom(format!("text must not start with {RESERVED}")));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        while members.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn the_key_that_restarts_the_parser_is_refused_in_any_place_and_spelling() {
        let smuggled = br#"[{"\u0024serde_json::private::RawValue": "[1]"}]"#;
        assert_eq!(serde_json::from_slice::<Value>(smuggled).unwrap(), json!([[1]]));
        assert!(parse::<Value>(smuggled).is_err());
        // Postgres reorders members, so a later one can come back as the first.
        assert!(parse::<Value>(br#"{"a": 1, "$serde_json::private::RawValue": "1"}"#).is_err());

        let usual = json!({"$ref": [null, true, -1, 1, 0.5, "$"]});
        assert_eq!(parse::<Value>(usual.to_string().as_bytes()).unwrap(), usual);
    }
}
