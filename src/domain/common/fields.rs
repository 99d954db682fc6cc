//! The JSON fields of a create or update request.
//!
//! Each kind of record has a `…Spec` type with its writable fields. A create request is parsed into
//! that type. An update is merged into the current value and the result is parsed, so both go
//! through the same validation.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::ignored::{IgnoredTracker, split_path};
use super::struct_fields::{ObservingDeserializer, join_path};
use super::text::shorten;

const MAX_DEPTH: usize = 32;

/// Objects with caller-defined keys. An update replaces them instead of merging into them.
const REPLACED_WHOLE: [&str; 9] = [
    "claims",
    "group_roles",
    "jwks",
    "metadata",
    "custom_fields",
    "links",
    "input",
    "output",
    "arguments",
];

/// A JSON object from a request, not yet parsed into a typed value.
#[derive(Debug, Clone, Default)]
pub struct Fields {
    object: Arc<Map<String, Value>>,
    /// The dotted path of this object within the request body. Empty for the body itself.
    path: String,
    /// Tracks which fields were read, on routes that report ignored fields.
    ignored: Option<IgnoredTracker>,
}

impl Fields {
    pub fn from_json(bytes: &[u8]) -> Result<Self, Invalid> {
        Self::from_json_with_limit(bytes, super::json::MAX_VALUES_IN_REQUEST)
    }

    pub fn from_json_with_limit(bytes: &[u8], max_values: usize) -> Result<Self, Invalid> {
        let bytes = super::json::without_byte_order_mark(bytes);
        let value: Value = super::json::parse(bytes, max_values)
            .map_err(|error| Invalid::new("body", super::json::explain_error(bytes, &error)))?;
        Self::try_from(value)
    }

    pub fn into_object(self) -> Map<String, Value> {
        Arc::unwrap_or_clone(self.object)
    }

    pub fn reporting_to(self, ignored: IgnoredTracker) -> Self {
        ignored.set_body(self.object.clone());
        Self { ignored: Some(ignored), ..self }
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.report(|ignored| ignored.record_known_fields(&self.path, &[name]));
        self.object.get(name)
    }

    /// The value at a dotted path. Unlike [`get`](Self::get), does not mark the field as read.
    pub fn peek(&self, path: &str) -> Option<&Value> {
        match split_path(path) {
            ("", name) => self.object.get(name),
            (parent, name) => self.object.get(parent)?.get(name),
        }
    }

    /// The fields of the nested object `name`.
    pub fn nested(&self, name: &str) -> Option<Self> {
        let object = Arc::new(self.get(name)?.as_object()?.clone());
        Some(Self { object, path: join_path(&self.path, name), ignored: self.ignored.clone() })
    }

    /// Reports a known field as ignored, if it was sent with a value.
    pub fn report_ignored(&self, path: &str) {
        self.report(|ignored| ignored.record_ineffective(join_path(&self.path, path)));
    }

    /// The value of `alias`, unless the canonical field at `path` was also sent.
    pub fn alias_value(&self, alias: &str, path: &str) -> Option<&Value> {
        let parent_is_replaced = match split_path(path) {
            ("", _) => false,
            (parent, _) => self.peek(parent).is_some_and(|parent| !parent.is_object()),
        };
        self.peek(alias).filter(|_| self.peek(path).is_none() && !parent_is_replaced)
    }

    /// Returns a copy with the field `alias` moved to `path`. If `path` was also sent, the alias is
    /// dropped.
    pub fn resolve_alias(&self, alias: &str, path: &str) -> Self {
        match self.alias_value(alias, path) {
            Some(value) => self.replace_alias(alias, path, value.clone()),
            None => self.without(alias),
        }
    }

    /// Returns a copy with `alias` removed and `value` set at `path`.
    pub fn replace_alias(&self, alias: &str, path: &str, value: Value) -> Self {
        self.report(|it| {
            it.record_alias(join_path(&self.path, alias), join_path(&self.path, path))
        });
        self.without(alias).with(path, value)
    }

    pub fn with(mut self, path: &str, value: Value) -> Self {
        let (parent, name) = split_path(path);
        self.object_mut(parent).map(|object| object.insert(name.to_owned(), value));
        self
    }

    fn without(&self, path: &str) -> Self {
        let (mut fields, (parent, name)) = (self.clone(), split_path(path));
        if self.peek(path).is_some() {
            fields.object_mut(parent).map(|object| object.shift_remove(name));
        }
        fields
    }

    /// The nested object `name`, created if missing, or the top-level object if `name` is empty.
    fn object_mut(&mut self, name: &str) -> Option<&mut Map<String, Value>> {
        let object = Arc::make_mut(&mut self.object);
        match name {
            "" => Some(object),
            _ => object.entry(name).or_insert_with(|| Map::new().into()).as_object_mut(),
        }
    }

    fn report(&self, note: impl FnOnce(&IgnoredTracker)) {
        if let Some(ignored) = &self.ignored {
            note(ignored);
        }
    }

    /// Reads the fields as a `T`. A null counts as absent.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        // All-string input, such as a form, has no nulls to remove and so needs no copy.
        if self.ignored.is_none() && self.object.values().all(Value::is_string) {
            return self.parse_in_place();
        }
        self.merge_and_parse(Map::new())
    }

    /// Parses without copying or tracking ignored fields. Nulls are not removed, so `T` must accept
    /// null for every optional field.
    pub fn parse_in_place<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        Ok(serde_path_to_error::deserialize(&*self.object)?)
    }

    /// Applies the fields to `current` as a JSON merge patch (RFC 7396).
    pub fn merge_patch<T: Serialize + DeserializeOwned>(&self, current: &T) -> Result<T, Invalid> {
        match serde_json::to_value(current) {
            Ok(Value::Object(base)) => self.merge_and_parse(base),
            _ => unreachable!("specs are structs"),
        }
    }

    fn merge_and_parse<T: DeserializeOwned>(
        &self,
        mut base: Map<String, Value>,
    ) -> Result<T, Invalid> {
        merge(&mut base, &self.object);
        let merged = Value::Object(base);
        let Some(ignored) = &self.ignored else {
            return Ok(serde_path_to_error::deserialize(merged)?);
        };
        let observer = |path: &str, names| ignored.record_known_fields(path, names);
        Ok(serde_path_to_error::deserialize(ObservingDeserializer::new(
            &merged, &self.path, &observer,
        ))?)
    }
}

impl TryFrom<Value> for Fields {
    type Error = Invalid;

    fn try_from(value: Value) -> Result<Self, Invalid> {
        let Value::Object(object) = value else {
            return Err(Invalid::new("body", "must be a JSON object"));
        };
        for (name, value) in &object {
            check_storable(name, value, 1)
                .map_err(|why| Invalid::new(name.replace('\0', ""), why))?;
        }
        Ok(Self { object: Arc::new(object), ..Self::default() })
    }
}

/// Rejects excessive nesting, and the NUL character, which Postgres cannot store in text or JSON.
fn check_storable(name: &str, value: &Value, depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH {
        return Err(format!("must not nest deeper than {MAX_DEPTH} levels"));
    }
    if name.contains('\0') || value.as_str().is_some_and(|text| text.contains('\0')) {
        return Err("must not contain the NUL character".into());
    }
    match value {
        Value::Array(items) => {
            items.iter().try_for_each(|item| check_storable("", item, depth + 1))
        }
        Value::Object(object) => {
            object.iter().try_for_each(|(k, v)| check_storable(k, v, depth + 1))
        }
        _ => Ok(()),
    }
}

fn merge(base: &mut Map<String, Value>, patch: &Map<String, Value>) {
    for (name, value) in patch {
        match value {
            Value::Null => drop(base.shift_remove(name)),
            Value::Object(inner) if !REPLACED_WHOLE.contains(&name.as_str()) => {
                let mut merged = match base.get_mut(name).map(Value::take) {
                    Some(Value::Object(current)) => current,
                    _ => Map::new(),
                };
                merge(&mut merged, inner);
                base.insert(name.clone(), Value::Object(merged));
            }
            _ => drop(base.insert(name.clone(), value.clone())),
        }
    }
}

/// A validation error in one field of a request.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error, utoipa::ToSchema)]
#[error("{field} {message}")]
pub struct Invalid {
    pub field: String,
    /// `required`, `unknown` or `invalid`.
    pub code: &'static str,
    pub message: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self { field: field.into(), code: "invalid", message: message.into() }
    }

    pub fn required(field: impl Into<String>) -> Self {
        Self { field: field.into(), code: "required", message: "is required".into() }
    }

    /// The error without the caller's own text: a quoted value, or a name that no real field has.
    pub fn without_input(&self) -> String {
        let is_plain = self.field.len() <= 32
            && self.field.bytes().all(|byte| byte.is_ascii_lowercase() || b"_. ".contains(&byte));
        let message =
            if self.message.starts_with("is not valid:") { "is not valid" } else { &self.message };
        format!("{} {message}", if is_plain { &self.field } else { "a field" })
    }
}

impl<E: std::fmt::Display> From<serde_path_to_error::Error<E>> for Invalid {
    fn from(error: serde_path_to_error::Error<E>) -> Self {
        let path = error.path().to_string();
        let message = error.inner().to_string();
        if let Some(name) = message.strip_prefix("missing field `") {
            let name = name.trim_end_matches('`');
            return Self::required(if path == "." {
                name.into()
            } else {
                format!("{path}.{name}")
            });
        }
        let field = truncate(if path == "." { "request" } else { &path });
        if message.starts_with("unknown field") {
            let known = message.rsplit_once(", expected").map_or("", |(_, known)| known);
            let message = format!("is not a known field; expected{known}");
            return Self { field, code: "unknown", message };
        }
        if message.starts_with("must ") {
            return Self::new(field, truncate(&message));
        }
        Self::new(field, format!("is not valid: {}", truncate(&message)))
    }
}

/// Shortens an error message. Serde quotes the offending value, which may be as long as the whole
/// request.
fn truncate(text: &str) -> String {
    shorten(text, 400)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::domain::fleet::agent::AgentSpec;

    fn fields(value: Value) -> Fields {
        Fields::try_from(value).unwrap()
    }

    #[test]
    fn a_patch_merges_settings_replaces_metadata_and_clears_on_null() {
        let spec: AgentSpec = fields(json!({
            "name": "a", "model": "m", "metadata": {"x": 1, "kept": null},
            "policy": {"max_token_ttl_seconds": 60},
        }))
        .parse()
        .unwrap();
        assert_eq!(json!(spec.metadata), json!({"x": 1, "kept": null}));

        let patch = json!({"model": null, "metadata": {"y": 2}, "policy": {"enabled": false}});
        let spec = fields(patch).merge_patch(&spec).unwrap();
        assert_eq!((&*spec.name, spec.model), ("a", None));
        assert_eq!(json!(spec.metadata), json!({"y": 2}));
        assert_eq!((spec.policy.enabled, spec.policy.max_token_ttl_seconds.0), (false, 60));
    }

    #[test]
    fn an_error_names_its_field() {
        let error_for = |value| fields(value).parse::<AgentSpec>().unwrap_err();
        assert_eq!(error_for(json!({})), Invalid::required("name"));
        assert_eq!(error_for(json!({"name": "a", "scopes": ["ok", "a b"]})).field, "scopes[1]");
        let unknown = error_for(json!({"name": "a", "policy": {"enabeld": true}}));
        assert_eq!((unknown.field.as_str(), unknown.code), ("policy.enabeld", "unknown"));
    }
}
