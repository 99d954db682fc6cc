//! The differences that applying a file makes to each record.

use serde::Serialize;
use serde_json::json;
use serde_json::{Map, Value};

/// Fields that are left out of a diff, because they change only as a result of other changes. A
/// hint is also part of a secret.
const DERIVED_FIELDS: [&str; 5] = [
    "status_at",
    "status_by",
    "auth.signature_algorithm",
    "auth.signature_secret_hint",
    "auth.bearer_token_hint",
];

/// The creation or update of one record.
#[derive(Serialize)]
pub struct Step {
    /// The header of the record's table.
    pub record: String,
    pub is_new: bool,
    pub differences: Vec<Difference>,
    /// A new client's id, unless `credentials` has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The credentials that were generated, as `id:secret`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials: Option<String>,
}

#[derive(Clone, Serialize)]
pub struct Difference {
    pub key: String,
    pub from: Value,
    pub to: Value,
}

impl Difference {
    /// Says that a secret was set or replaced, and nothing about its value.
    pub fn secret(key: &str, had_one: bool) -> Self {
        let from = had_one.then_some("(old secret)");
        Self { key: key.into(), from: from.into(), to: "(new secret)".into() }
    }
}

/// The values that differ between two objects, keyed by dotted path. A missing value counts as
/// null.
pub fn differences(before: &Value, after: &Value) -> Vec<Difference> {
    let mut found = Vec::new();
    collect_differences("", before, after, &mut found);
    found.retain(|difference| !DERIVED_FIELDS.contains(&&*difference.key));
    found
}

fn collect_differences(key: &str, from: &Value, to: &Value, found: &mut Vec<Difference>) {
    let (count, none) = (found.len(), Map::new());
    if [from, to].iter().all(|value| value.is_object() || value.is_null()) {
        let [old, new] = [from, to].map(|value| value.as_object().unwrap_or(&none));
        for name in new.keys().chain(old.keys().filter(|name| !new.contains_key(*name))) {
            let key = if key.is_empty() { name.clone() } else { format!("{key}.{name}") };
            collect_differences(&key, &from[name], &to[name], found);
        }
    }
    if found.len() == count && from != to && !key.is_empty() {
        found.push(Difference { key: key.into(), from: from.clone(), to: to.clone() });
    }
}

/// Issuer settings that revert to their defaults because the file omits them. This may be
/// unintended, for example in a file that was only meant to add one agent.
pub struct SettingsReset {
    /// The header of the issuer's table.
    pub issuer: String,
    pub keys: Vec<Difference>,
}

impl SettingsReset {
    /// Finds the resets in an issuer's step. `written` is the issuer as it appears in the file.
    pub fn from_step(step: &Step, written: &Value) -> Option<Self> {
        let is_reset = |it: &&Difference| {
            value_at(written, &it.key).is_null() && !it.from.is_null() && it.key != "status_reason"
        };
        let keys: Vec<_> = step.differences.iter().filter(is_reset).cloned().collect();
        (!keys.is_empty()).then(|| Self { issuer: step.record.clone(), keys })
    }
}

/// The value under a dotted key, or null.
pub fn value_at<'a>(table: &'a Value, key: &str) -> &'a Value {
    key.split('.').fold(table, |table, name| &table[name])
}

/// The file repeats a suspension that `cause` made, and that would otherwise end with it.
pub(super) fn suspension_taken_over(cause: &str) -> Vec<Difference> {
    differences(&json!({"suspended_by": cause}), &json!({"suspended_by": "this file"}))
}
