//! Tracks which fields and query parameters of a request were ignored.
//!
//! Code that reads the request records the names that it recognises, and all other names are
//! reported as ignored. New routes and fields are therefore covered automatically. Fields are
//! identified by dotted paths.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Map, Value};

use super::struct_fields::join_path;

/// The tracker for one request. Clones share the same state.
#[derive(Debug, Clone, Default)]
pub struct IgnoredTracker(Arc<Mutex<TrackerState>>);

#[derive(Debug, Default)]
struct TrackerState {
    body: Option<Arc<Map<String, Value>>>,
    /// The recognised member names of each object that was read, keyed by the object's path.
    known: HashMap<String, HashSet<String>>,
    /// Pairs of an alias that was sent and the field that it stands for.
    aliases: Vec<(String, String)>,
    ineffective: HashSet<String>,
    used_parameters: HashSet<String>,
    others: Vec<String>,
}

impl IgnoredTracker {
    pub fn set_body(&self, body: Arc<Map<String, Value>>) {
        self.0.lock().body = Some(body);
    }

    /// `parent` is empty for the body itself.
    pub fn record_known_fields(&self, parent: &str, names: &[&str]) {
        let names = names.iter().map(|&name| name.to_owned());
        self.0.lock().known.entry(parent.to_owned()).or_default().extend(names);
    }

    pub fn record_alias(&self, alias: String, field: String) {
        self.0.lock().aliases.push((alias, field));
    }

    /// Records a recognised field that has no effect here. It is reported if sent with a value.
    pub fn record_ineffective(&self, field: String) {
        self.0.lock().ineffective.insert(field);
    }

    pub fn record_used_parameter(&self, name: &str) {
        self.0.lock().used_parameters.insert(name.to_owned());
    }

    /// Takes back [`Self::record_used_parameter`].
    pub fn record_unused_parameter(&self, name: &str) {
        self.0.lock().used_parameters.remove(name);
    }

    /// Reports a name as ignored unconditionally, such as an event type that does not exist.
    pub fn add(&self, name: &str) {
        self.0.lock().others.push(name.to_owned());
    }

    /// The ignored names without duplicates: query parameters first, then body fields, then those
    /// passed to [`Self::add`].
    pub fn names(&self, parameters: impl Iterator<Item = String>) -> Vec<String> {
        let state = self.0.lock();
        let mut names: Vec<_> =
            parameters.filter(|name| !state.used_parameters.contains(name)).collect();
        if let Some(body) = &state.body {
            state.collect_ignored("", body, &mut names);
        }
        names.extend(state.others.iter().cloned());
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        names
    }
}

impl TrackerState {
    fn collect_ignored(&self, parent: &str, object: &Map<String, Value>, found: &mut Vec<String>) {
        for (name, value) in object {
            // Parent and name are compared separately, because a name may itself contain a dot.
            let sent = (parent, name.as_str());
            let alias = self.aliases.iter().find(|(alias, _)| split_path(alias) == sent);
            let (owner, field) = alias.map_or(sent, |(_, field)| split_path(field));
            let is_known = self.known.get(owner).is_some_and(|names| names.contains(field));
            let path = join_path(parent, name);
            if !is_known
                || (!value.is_null() && self.ineffective.contains(&join_path(owner, field)))
            {
                found.push(path);
            } else if let Value::Object(inner) = value
                && self.known.contains_key(&path)
            {
                self.collect_ignored(&path, inner, found);
            }
        }
    }
}

/// Splits a dotted path into the parent's path and the last segment.
pub fn split_path(path: &str) -> (&str, &str) {
    path.rsplit_once('.').unwrap_or(("", path))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::Deserialize;
    use serde_json::json;

    use super::*;
    use crate::domain::Fields;
    use crate::domain::samples::seeded_config;

    #[derive(Debug, PartialEq, Deserialize)]
    struct Outer {
        a: Option<i64>,
        inner: Option<Inner>,
    }

    #[derive(Debug, PartialEq, Deserialize)]
    struct Inner {
        b: Option<i64>,
    }

    fn read(body: &Value) -> (Outer, Vec<String>) {
        let ignored = IgnoredTracker::default();
        let fields = Fields::try_from(body.clone()).unwrap().reporting_to(ignored.clone());
        (fields.resolve_alias("b", "inner.b").parse().unwrap(), ignored.names([].into_iter()))
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn a_field_is_reported_exactly_if_omitting_it_changes_nothing(
            outer in prop::collection::hash_set("a|b|c|inner\\.b|\\.a|", 0..6),
            inner in prop::collection::hash_set("a|b|d", 0..3),
        ) {
            let mut body = json!({"inner": {}});
            outer.iter().for_each(|name| body[name] = json!(1));
            inner.iter().for_each(|name| body["inner"][name] = json!(2));
            let (whole, named) = read(&body);

            let mut expected = HashSet::new();
            let sent = outer.iter().map(|it| ("", it)).chain(inner.iter().map(|it| ("inner", it)));
            for (parent, name) in sent {
                let mut less = body.clone();
                let object = if parent.is_empty() { &mut less } else { &mut less[parent] };
                object.as_object_mut().unwrap().shift_remove(name);
                expected.extend((read(&less).0 == whole).then(|| join_path(parent, name)));
            }
            prop_assert_eq!(named.into_iter().collect::<HashSet<_>>(), expected);
        }
    }
}
