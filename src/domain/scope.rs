//! Scopes: opaque strings that match only themselves.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::text::{MAX_LIST, checked_text, short_list};

checked_text!(
    /// 1 to 256 printable ASCII characters, without spaces.
    Scope, 256, printable
);

fn printable(text: String) -> Result<String, &'static str> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("must be printable ASCII without spaces");
    }
    Ok(text)
}

/// Distinct scopes, in the order in which they were given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Scopes(#[serde(deserialize_with = "short_list")] pub Vec<Scope>);

impl Scopes {
    /// An agent's own scopes and its role's together.
    const MAX_IN_TOKEN: usize = 2 * MAX_LIST;

    /// Parses a `scope` parameter or claim (RFC 6749 §3.3).
    pub fn parse(text: &str) -> Result<Self, String> {
        let words = || text.split(' ').filter(|word| !word.is_empty());
        if words().count() > Self::MAX_IN_TOKEN {
            return Err(format!("at most {} scopes can be named", Self::MAX_IN_TOKEN));
        }
        words()
            .map(|word| Scope::try_from(word.to_owned()).map_err(|why| format!("a scope {why}")))
            .collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Scope> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, scope: &str) -> bool {
        self.iter().any(|held| &**held == scope)
    }

    /// Whether these scopes, read as a ceiling, let `scope` through. An empty ceiling is none.
    pub fn admits(&self, scope: &str) -> bool {
        self.is_empty() || self.contains(scope)
    }

    pub fn only(&self, keep: impl Fn(&str) -> bool) -> Self {
        Self(self.iter().filter(|scope| keep(scope)).cloned().collect())
    }

    /// The value of a `scope` member, which is left out when there are none.
    pub fn joined(&self) -> Option<String> {
        (!self.is_empty()).then(|| self.to_string())
    }
}

impl FromIterator<Scope> for Scopes {
    fn from_iter<I: IntoIterator<Item = Scope>>(scopes: I) -> Self {
        let mut distinct = Self::default();
        for scope in scopes {
            if !distinct.contains(&scope) {
                distinct.0.push(scope);
            }
        }
        distinct
    }
}

impl fmt::Display for Scopes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, scope) in self.iter().enumerate() {
            write!(f, "{}{scope}", if index == 0 { "" } else { " " })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::seeded;

    #[test]
    fn a_parameter_keeps_its_order_and_loses_its_repeats() {
        assert_eq!(Scopes::parse(" b a  b ").unwrap().to_string(), "b a");
        assert!(Scopes::parse("a\tb").is_err());
        assert!(!Scopes::parse("read:*").unwrap().contains("read:files"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_parses_prints_back_to_itself(text in "[ -~é\t]{0,60}") {
            if let Ok(scopes) = Scopes::parse(&text) {
                prop_assert_eq!(Scopes::parse(&scopes.to_string()), Ok(scopes));
            }
        }
    }
}
