//! Parses the query string. An empty value counts as absent.

use std::borrow::Cow;
use std::collections::HashSet;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use crate::domain::common::struct_fields::{self, FieldNames};
use crate::domain::{IgnoredTracker, Invalid, Timestamp};
use crate::http::common::problem::{Problem, Result};
use crate::service::App;

/// Pairs of an alias and the filter that it stands for. List endpoints name the same filter
/// differently, so each accepts the others' names.
const ALIASES: [(&str, &str); 7] = [
    ("agent", "agent_id"),
    ("agent_client_id", "agent_id"),
    ("client_id", "agent_id"),
    ("event_type", "event_types"),
    ("host", "host_id"),
    ("issuer", "issuer_id"),
    ("user", "user_id"),
];
const TIME_PARAMETERS: [&str; 2] = ["after", "before"];

pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        QueryParams::from_request_parts(parts, app).await?.parse().map(Self)
    }
}

/// The query's name-value pairs, before they are deserialized into a type.
pub struct QueryParams {
    pairs: Vec<(String, String)>,
    /// Set only on routes that report ignored input. Only those routes accept aliases.
    ignored: Option<IgnoredTracker>,
    route_aliases: &'static [(&'static str, &'static str)],
}

impl FromRequestParts<App> for QueryParams {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self> {
        let query = parts.uri.query().unwrap_or_default();
        if query.contains("%00") {
            return Err(Invalid::new("query", "must not contain the NUL character").into());
        }
        let pairs = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        Ok(Self { pairs, ignored: parts.extensions.get().cloned(), route_aliases: &[] })
    }
}

impl QueryParams {
    /// Parameters that came from elsewhere than a URL. `ignored` learns which of them are used.
    pub fn from_pairs(pairs: Vec<(String, String)>, ignored: IgnoredTracker) -> Self {
        Self { pairs, ignored: Some(ignored), route_aliases: &[] }
    }

    pub fn is_empty(&self) -> bool {
        self.pairs.is_empty()
    }

    /// Also accepts these route-specific aliases, which must be given in snake_case.
    pub fn with_aliases(self, own_aliases: &'static [(&'static str, &'static str)]) -> Self {
        Self { route_aliases: own_aliases, ..self }
    }

    pub fn without(mut self, names: &[&str]) -> Self {
        self.pairs.retain(|(name, _)| !names.contains(&name.as_str()));
        self
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        match &self.ignored {
            Some(ignored) => {
                query.extend_pairs(self.known_pairs(struct_fields::field_names::<T>(), ignored)?)
            }
            None => query.extend_pairs(self.non_empty_pairs()),
        };
        let query = query.finish();
        let input = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
        Ok(serde_path_to_error::deserialize(input).map_err(Invalid::from)?)
    }

    fn non_empty_pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value)).filter(|it| !it.1.is_empty())
    }

    /// The parameters that match one of `known`, directly or by an alias, renamed to the known
    /// name. If both a name and its alias were sent, the name wins.
    fn known_pairs(
        &self,
        known: FieldNames,
        ignored: &IgnoredTracker,
    ) -> Result<Vec<(&str, Cow<'_, str>)>> {
        // Paging loops send an empty cursor for the first page, so it is not reported as ignored.
        if known.contains(&"cursor") {
            ignored.record_used_parameter("cursor");
        }
        let mut taken: HashSet<_> = self.non_empty_pairs().map(|(name, _)| name).collect();
        let mut pairs = Vec::new();
        for (sent_name, value) in self.non_empty_pairs() {
            let by_alias =
                || self.resolve_alias(sent_name, known).filter(|name| taken.insert(name));
            let Some(name) = known.contains(&sent_name).then_some(sent_name).or_else(by_alias)
            else {
                continue;
            };
            ignored.record_used_parameter(sent_name);
            pairs.push((
                name,
                if TIME_PARAMETERS.contains(&name) {
                    normalize_time(sent_name, value)?
                } else {
                    value.into()
                },
            ));
        }
        Ok(pairs)
    }

    fn resolve_alias(&self, sent_name: &str, known: FieldNames) -> Option<&'static str> {
        let sent_name = snake_case(sent_name);
        let alias = ALIASES.iter().chain(self.route_aliases).find(|(alias, _)| *alias == sent_name);
        let is_match =
            |name: &&str| snake_case(name) == sent_name || alias.is_some_and(|it| it.1 == *name);
        known.iter().copied().find(is_match)
    }
}

fn normalize_time<'a>(name: &str, time: &'a str) -> Result<Cow<'a, str>> {
    if let Ok(number) = time.parse() {
        Timestamp::reject_if_seconds(number).map_err(|why| Invalid::new(name, why))?;
    }
    Ok(Timestamp::parse_rfc3339(time).map_or(time.into(), |it| it.millis().to_string().into()))
}

fn snake_case(name: &str) -> String {
    let letters = |c: char| [c.is_ascii_uppercase().then_some('_'), Some(c.to_ascii_lowercase())];
    name.chars().flat_map(letters).flatten().collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::seeded_config;

    #[derive(serde::Deserialize)]
    struct Filter {
        agent_id: Option<String>,
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn one_alias_is_used_and_the_others_are_reported_as_ignored(
            names in prop::collection::btree_set("agent_id|agentId|agent|clientId|[x-z]{1,2}", 0..6),
        ) {
            let ignored = IgnoredTracker::default();
            let pairs = names.iter().map(|name| (name.clone(), name.clone())).collect();
            let query = QueryParams { pairs, ignored: Some(ignored.clone()), route_aliases: &[] };
            let winner = query.parse::<Filter>().ok().unwrap().agent_id;
            prop_assert_eq!(winner.is_some(), names.iter().any(|name| name.len() > 2));
            prop_assert_eq!(winner.as_deref() == Some("agent_id"), names.contains("agent_id"));
            let others = names.iter().filter(|name| Some(*name) != winner.as_ref()).cloned();
            prop_assert_eq!(ignored.names(names.iter().cloned()), others.collect::<Vec<_>>());
        }
    }
}
