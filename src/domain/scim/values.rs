//! Validates the values that a client sends, and gives them the names and types of the schema.

use serde_json::Value;

use super::schema::{Attribute, COMMON, Kind, Mutability, ResourceType};
use super::{BadRequest, Document, ScimType};
use crate::domain::IgnoredTracker;

pub const MAX_VALUES: usize = 100;
pub const MAX_TEXT_BYTES: usize = 2048;

/// Reads the writable attributes of a whole resource. Unknown ones are reported to `ignored`.
pub fn read_resource(
    resource: &ResourceType,
    sent: &Document,
    ignored: &IgnoredTracker,
) -> Result<Document, BadRequest> {
    let document = read_members(sent, |name| resource.attribute(name), ignored)?;
    let mut required = COMMON.iter().chain(resource.attributes).filter(|it| it.is_required);
    match required.find(|attribute| !document.contains_key(attribute.name)) {
        Some(missing) => Err(invalid(missing, "is required")),
        None => Ok(document),
    }
}

/// Returns `None` for the forms of "unassigned": null, an empty list or an empty object.
pub fn read(
    attribute: &Attribute,
    sent: &Value,
    ignored: &IgnoredTracker,
) -> Result<Option<Value>, BadRequest> {
    if !attribute.is_multi_valued {
        return read_one(attribute, sent, ignored);
    }
    let items = as_list(sent);
    if items.len() > MAX_VALUES {
        return Err(invalid(attribute, &format!("must have at most {MAX_VALUES} values")));
    }
    let read = items.iter().filter_map(|item| read_one(attribute, item, ignored).transpose());
    let values: Vec<_> = read.collect::<Result<_, _>>()?;
    Ok((!values.is_empty()).then(|| values.into()))
}

/// Reads a single-valued attribute, or one value of a multi-valued one.
pub fn read_one(
    attribute: &Attribute,
    sent: &Value,
    ignored: &IgnoredTracker,
) -> Result<Option<Value>, BadRequest> {
    match (attribute.kind, sent) {
        (_, Value::Null) => Ok(None),
        // Entra sends a manager as a bare id, or in a list.
        (Kind::Complex, Value::String(id)) if attribute.name == "manager" => {
            Ok((!id.is_empty()).then(|| serde_json::json!({"value": id})))
        }
        (_, Value::Array(items)) if items.len() == 1 => read_one(attribute, &items[0], ignored),
        (Kind::Complex, Value::Object(members)) => {
            let members = read_members(members, |name| attribute.sub_attribute(name), ignored)?;
            Ok((!members.is_empty()).then(|| members.into()))
        }
        (Kind::Complex, _) => Err(invalid(attribute, "must be an object")),
        (Kind::Boolean, _) => as_boolean(sent)
            .map(|it| Some(it.into()))
            .ok_or_else(|| invalid(attribute, "must be true or false")),
        (_, Value::String(text)) if text.len() > MAX_TEXT_BYTES => {
            Err(invalid(attribute, &format!("must have at most {MAX_TEXT_BYTES} bytes")))
        }
        (_, Value::String(_)) => Ok(Some(sent.clone())),
        _ => Err(invalid(attribute, "must be a string")),
    }
}

/// Entra sends `"True"` and `"False"`.
pub fn as_boolean(value: &Value) -> Option<bool> {
    value.as_bool().or_else(|| value.as_str()?.to_ascii_lowercase().parse().ok())
}

/// Clients may send one value in place of a list.
pub fn as_list(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        single => std::slice::from_ref(single),
    }
}

/// Skips read-only attributes, which clients send back as they got them (RFC 7644 §3.5.1), and the
/// password.
fn read_members(
    sent: &Document,
    find: impl Fn(&str) -> Option<&'static Attribute>,
    ignored: &IgnoredTracker,
) -> Result<Document, BadRequest> {
    let mut members = Document::new();
    for (name, value) in sent {
        match find(name).map(|attribute| (attribute, attribute.mutability)) {
            Some((attribute, Mutability::ReadWrite)) => {
                members
                    .extend(read(attribute, value, ignored)?.map(|it| (attribute.name.into(), it)));
            }
            Some((_, Mutability::ReadOnly)) => {}
            Some((_, Mutability::WriteOnly)) | None => ignored.add(name),
        }
    }
    Ok(members)
}

pub(super) fn invalid(attribute: &Attribute, rule: &str) -> BadRequest {
    ScimType::InvalidValue.because(format!("{} {rule}", attribute.name))
}

/// Removes a string attribute from a document, as one of Deputy's validated types.
pub(super) fn take<T: TryFrom<String, Error = String>>(
    document: &mut Document,
    name: &str,
) -> Result<Option<T>, BadRequest> {
    let text = document.shift_remove(name).and_then(|value| value.as_str().map(String::from));
    let invalid = |why| ScimType::InvalidValue.because(format!("{name} {why}"));
    text.map(|text| T::try_from(text).map_err(invalid)).transpose()
}
