//! PATCH (RFC 7644 §3.5.2), with the forms that Okta and Entra send.

use scim_v2::filter::PatchPath;
use serde_json::Value;

use super::filter::{Condition, Operand, Operator};
use super::path::Path;
use super::schema::{Attribute, Kind, Mutability, ResourceType};
use super::values::{self, MAX_TEXT_BYTES, MAX_VALUES, as_list};
use super::{BadRequest, Document, ScimType, member};
use crate::domain::IgnoredTracker;
use crate::domain::common::text::FreeObject;

const MAX_OPERATIONS: usize = 1000;
/// An operation on a user's list, such as `emails`, reads all of it, once for each comparison.
const MAX_LIST_READS: usize = 100;
/// RFC 7643 §4.1.2.
const STANDARD_TYPES: [&str; 6] = ["work", "home", "other", "mobile", "fax", "pager"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verb {
    Add,
    Replace,
    Remove,
}

/// A change of one attribute. An operation whose value is an object becomes one for each member.
#[derive(Debug)]
pub struct Operation<'a> {
    pub verb: Verb,
    pub path: Path,
    /// Selects values of the multi-valued attribute with which the path starts.
    pub filter: Option<Condition>,
    /// Null if none was sent.
    pub value: &'a Value,
}

pub fn parse<'a>(
    resource: &ResourceType,
    body: &'a Document,
    ignored: &IgnoredTracker,
) -> Result<Vec<Operation<'a>>, BadRequest> {
    let syntax = |rule: &str| ScimType::InvalidSyntax.because(rule);
    let sent = member(body, "Operations").and_then(Value::as_array).filter(|all| !all.is_empty());
    let mut parser =
        Parser { resource, ignored, paths_read: 0, operations: Vec::new(), unknown_path: None };
    for operation in sent.ok_or_else(|| syntax("Operations must be a list that is not empty"))? {
        let operation =
            operation.as_object().ok_or_else(|| syntax("an operation must be an object"))?;
        let verb = member(operation, "op").and_then(Value::as_str).map(str::to_ascii_lowercase);
        let verb = match verb.as_deref() {
            Some("add") => Verb::Add,
            Some("replace") => Verb::Replace,
            Some("remove") => Verb::Remove,
            _ => return Err(syntax("op must be add, replace or remove")),
        };
        let value = operation.iter().find(|(name, _)| name.eq_ignore_ascii_case("value"));
        let value = match value {
            Some((_, value)) => value,
            None if verb == Verb::Remove => &Value::Null,
            None => return Err(ScimType::InvalidValue.because("add and replace need a value")),
        };
        match member(operation, "path").filter(|&path| path != "") {
            Some(Value::String(path)) => parser.add_with_path(verb, path, value)?,
            Some(_) => return Err(ScimType::InvalidPath.because("path must be a string")),
            None => parser.add_without_path(verb, value)?,
        }
    }
    if let Some(path) = parser.unknown_path.filter(|_| parser.operations.is_empty()) {
        return Err(not_an_attribute(&path));
    }
    if parser.operations.iter().map(Operation::list_reads).sum::<usize>() > MAX_LIST_READS {
        let rule = format!(
            "a PATCH may have at most {MAX_LIST_READS} operations and comparisons on a user's lists"
        );
        return Err(ScimType::InvalidValue.because(rule));
    }
    Ok(parser.operations)
}

fn not_an_attribute(path: &str) -> BadRequest {
    ScimType::InvalidPath.because(format!("{path} is not the path of an attribute"))
}

struct Parser<'a, 'b> {
    resource: &'b ResourceType,
    ignored: &'b IgnoredTracker,
    paths_read: usize,
    operations: Vec<Operation<'a>>,
    /// A well-formed path that names no attribute. It is an error only if nothing else is left to do.
    unknown_path: Option<String>,
}

impl<'a> Parser<'a, '_> {
    fn add_with_path(
        &mut self,
        verb: Verb,
        written: &str,
        value: &'a Value,
    ) -> Result<(), BadRequest> {
        let mut own_schemas =
            self.resource.extensions().map(|it| it.name).chain([self.resource.schema]);
        let lower = written.to_ascii_lowercase();
        match self.resolve(written)? {
            Some((path, _)) if is_read_only(&path) => {
                Err(ScimType::Mutability.because(format!("{written} is read-only")))
            }
            Some((path, _)) if verb == Verb::Remove && path.attribute().is_required => {
                Err(ScimType::Mutability.because(format!("{written} is required")))
            }
            Some((path, filter)) => {
                self.add(Operation { verb, path, filter, value });
                Ok(())
            }
            // An unknown attribute must not keep the same request from deactivating somebody.
            None if lower.starts_with("urn:")
                && !own_schemas.any(|own| lower.starts_with(&own.to_ascii_lowercase())) =>
            {
                self.ignored.add(written);
                Ok(())
            }
            None if written.len() <= MAX_TEXT_BYTES && written.parse::<PatchPath>().is_ok() => {
                self.ignored.add(written);
                self.unknown_path = Some(written.into());
                Ok(())
            }
            None => Err(not_an_attribute(written)),
        }
    }

    /// The names in `value` may be paths. Read-only ones are skipped, since Okta repeats a group's id.
    fn add_without_path(&mut self, verb: Verb, value: &'a Value) -> Result<(), BadRequest> {
        if verb == Verb::Remove {
            return Err(ScimType::NoTarget.because("remove needs a path"));
        }
        let not_an_object =
            || ScimType::InvalidValue.because("without a path, value must be an object");
        for (name, value) in value.as_object().ok_or_else(not_an_object)? {
            match self.resolve(name)? {
                Some((path, _)) if is_read_only(&path) => {}
                Some((path, filter)) => self.add(Operation { verb, path, filter, value }),
                None => self.ignored.add(name),
            }
        }
        Ok(())
    }

    fn add(&mut self, operation: Operation<'a>) {
        let Operation { verb, ref path, value, .. } = operation;
        let attribute = path.attribute();
        let is_complex = attribute.kind == Kind::Complex && !attribute.is_multi_valued;
        match value.as_object().filter(|_| is_complex && verb != Verb::Remove) {
            Some(members) => {
                for (name, value) in members {
                    match path.child(name) {
                        Some(path) => self.add(Operation { verb, path, filter: None, value }),
                        None => self.ignored.add(name),
                    }
                }
            }
            None if attribute.mutability == Mutability::WriteOnly => {
                self.ignored.add(attribute.name)
            }
            None => self.operations.push(operation),
        }
    }

    /// `None` if the text names no attribute.
    fn resolve(&mut self, written: &str) -> Result<Option<(Path, Option<Condition>)>, BadRequest> {
        self.paths_read += 1;
        if self.paths_read > MAX_OPERATIONS {
            let rule = format!("a PATCH may have at most {MAX_OPERATIONS} operations");
            return Err(ScimType::InvalidValue.because(rule));
        }
        let parsed =
            Some(written).filter(|it| it.len() <= MAX_TEXT_BYTES).and_then(|it| it.parse().ok());
        let values = match parsed {
            Some(PatchPath::Attr(name)) => {
                return Ok(Path::resolve(self.resource, &name).map(|path| (path, None)));
            }
            Some(PatchPath::Value(values)) => values,
            None => return Ok(None),
        };
        let list =
            Path::resolve(self.resource, &values.attr).filter(|it| it.attribute().is_multi_valued);
        let Some(list) = list else { return Ok(None) };
        let filter = Condition::for_values_of(list.attribute(), &values.filter)?;
        let path = match &values.sub_attr {
            Some(name) => list.child(name),
            None => Some(list),
        };
        Ok(path.map(|path| (path, Some(filter))))
    }
}

fn is_read_only(path: &Path) -> bool {
    path.attributes().iter().any(|attribute| attribute.mutability == Mutability::ReadOnly)
}

impl Operation<'_> {
    /// May leave empty lists and objects behind, which [`values::read_resource`] drops.
    pub fn apply(
        &self,
        document: &mut Document,
        ignored: &IgnoredTracker,
    ) -> Result<(), BadRequest> {
        let Some((attribute, sub_attribute)) = self.path.split_multi_valued() else {
            let value = self.new_value(self.path.attribute(), ignored)?;
            set(document, &self.path.names(), value);
            return Ok(());
        };
        let mut items = document.get(attribute.name).map(as_list).unwrap_or_default().to_vec();
        let before = items.clone();
        match (&self.filter, sub_attribute) {
            (None, None) => self.change_list(attribute, &mut items, ignored)?,
            _ => self.change_selected(attribute, sub_attribute, &mut items, ignored)?,
        }
        if items.len() > MAX_VALUES {
            return Err(values::invalid(
                attribute,
                &format!("must have at most {MAX_VALUES} values"),
            ));
        }
        if items.iter().map(text_bytes).sum::<usize>() > FreeObject::MAX_BYTES {
            let rule = format!("must have at most {} bytes", FreeObject::MAX_BYTES);
            return Err(values::invalid(attribute, &rule));
        }
        keep_one_primary(&mut items, &before);
        document.insert(attribute.name.into(), items.into());
        Ok(())
    }

    fn list_reads(&self) -> usize {
        match self.path.split_multi_valued() {
            Some((list, _)) if list.name != "members" => {
                self.filter.as_ref().map_or(1, Condition::comparisons)
            }
            _ => 0,
        }
    }

    fn new_value(
        &self,
        attribute: &Attribute,
        ignored: &IgnoredTracker,
    ) -> Result<Option<Value>, BadRequest> {
        match self.verb {
            Verb::Add | Verb::Replace => values::read_one(attribute, self.value, ignored),
            Verb::Remove => Ok(None),
        }
    }

    fn change_list(
        &self,
        attribute: &Attribute,
        items: &mut Vec<Value>,
        ignored: &IgnoredTracker,
    ) -> Result<(), BadRequest> {
        let sent = values::read(attribute, self.value, ignored)?.unwrap_or_default();
        let sent = as_list(&sent);
        match self.verb {
            Verb::Replace => *items = sent.to_vec(),
            Verb::Add => {
                let new: Vec<_> = sent.iter().filter(|it| !items.contains(it)).cloned().collect();
                items.extend(new);
            }
            Verb::Remove if self.value.is_null() => items.clear(),
            // Entra lists the values to remove.
            Verb::Remove => items.retain(|item| {
                !sent.iter().any(|it| {
                    it == item || it.get("value").is_some_and(|value| *value == item["value"])
                })
            }),
        }
        Ok(())
    }

    fn change_selected(
        &self,
        attribute: &Attribute,
        sub_attribute: Option<&Attribute>,
        items: &mut Vec<Value>,
        ignored: &IgnoredTracker,
    ) -> Result<(), BadRequest> {
        let is_selected = |item: &Value| self.filter.as_ref().is_none_or(|it| it.matches(item));
        let value = self.new_value(sub_attribute.unwrap_or(attribute), ignored)?;
        if value.is_some() && !items.iter().any(is_selected) {
            let no_target =
                || ScimType::NoTarget.because(format!("no value of {} matches", attribute.name));
            items.push(self.value_to_create().ok_or_else(no_target)?.into());
        }
        for item in
            items.iter_mut().filter(|item| is_selected(item)).filter_map(Value::as_object_mut)
        {
            match (sub_attribute, &value) {
                (Some(sub_attribute), _) => set(item, &[sub_attribute.name], value.clone()),
                (None, Some(Value::Object(members))) => item.extend(members.clone()),
                (None, _) => item.clear(),
            }
        }
        Ok(())
    }

    /// Entra sets `emails[type eq "work"].value` also if there is no such email, and means a new one.
    fn value_to_create(&self) -> Option<Document> {
        let parts = match &self.filter {
            Some(Condition::And(parts)) => parts,
            filter => filter.as_slice(),
        };
        let member = |part: &Condition| match part {
            Condition::Compare(path, Operator::Equal, Operand::Boolean(flag)) => {
                Some((path.attribute().name.into(), (*flag).into()))
            }
            Condition::Compare(path, Operator::Equal, Operand::Text(text))
                if self.verb == Verb::Add || STANDARD_TYPES.contains(&text.as_str()) =>
            {
                Some((path.attribute().name.into(), text.as_str().into()))
            }
            _ => None,
        };
        parts.iter().map(member).collect()
    }
}

/// Sets or removes the value under nested `names`, and creates the objects above it.
pub(super) fn set(object: &mut Document, names: &[&str], value: Option<Value>) {
    match (names, value) {
        ([], _) => {}
        ([name], Some(value)) => drop(object.insert((*name).into(), value)),
        ([name], None) => drop(object.shift_remove(*name)),
        ([name, rest @ ..], value) => {
            let inner = object.entry(*name).or_insert_with(|| Document::new().into());
            if let Some(inner) = inner.as_object_mut() {
                set(inner, rest, value);
            }
        }
    }
}

fn text_bytes(item: &Value) -> usize {
    let members = item.as_object().into_iter().flat_map(Document::values);
    members.filter_map(Value::as_str).map(str::len).sum()
}

/// A new primary value takes that mark from the others (RFC 7644 §3.5.2).
fn keep_one_primary(items: &mut [Value], before: &[Value]) {
    let Some(new) = items.iter().rposition(|it| it["primary"] == true && !before.contains(it))
    else {
        return;
    };
    for (_, item) in
        items.iter_mut().enumerate().filter(|(index, it)| *index != new && it["primary"] == true)
    {
        item["primary"] = false.into();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::domain::samples::seeded_config;
    use crate::domain::scim::schema::{ENTERPRISE_USER, USER};

    fn patched(operations: Value) -> Result<Value, ScimType> {
        let ada = json!({
            "userName": "ada", "name": {"givenName": "Ada", "familyName": "King"},
            "emails": [{"type": "work", "value": "ada@example.com", "primary": true}],
        });
        let (body, ignored) = (json!({"Operations": operations}), &IgnoredTracker::default());
        let mut document = ada.as_object().unwrap().clone();
        let mut apply = || {
            for operation in parse(&USER, body.as_object().unwrap(), ignored)? {
                operation.apply(&mut document, ignored)?;
            }
            values::read_resource(&USER, &document, ignored)
        };
        apply().map(Value::from).map_err(|error| error.scim_type)
    }

    #[test]
    fn an_object_changes_only_the_members_that_it_has() {
        let value = json!({
            "NAME": {"familyName": "Lovelace"}, "name.middleName": "Augusta",
            format!("{ENTERPRISE_USER}:manager"): "usr_1", "active": "False",
        });
        let user = patched(json!([{"op": "Replace", "value": value}])).unwrap();
        assert_eq!(
            user["name"],
            json!({"givenName": "Ada", "familyName": "Lovelace", "middleName": "Augusta"})
        );
        assert_eq!(user[ENTERPRISE_USER], json!({"manager": {"value": "usr_1"}}));
        assert_eq!(user["active"], false);
    }

    #[test]
    fn a_new_primary_email_takes_the_mark_from_the_old_one() {
        let new = json!({"value": "ada@example.org", "primary": "True"});
        let user = patched(json!([{"op": "add", "path": "emails", "value": [new]}])).unwrap();
        assert_eq!([&user["emails"][0]["primary"], &user["emails"][1]["primary"]], [false, true]);
    }

    #[test]
    fn each_kind_of_mistake_has_its_own_type() {
        let mistakes = [
            (json!({"op": "move", "path": "title"}), ScimType::InvalidSyntax),
            (json!({"op": "remove"}), ScimType::NoTarget),
            (
                json!({"op": "replace", "path": r#"emails[value eq "x"].type"#, "value": "home"}),
                ScimType::NoTarget,
            ),
            (json!({"op": "add", "path": "shoeSize", "value": "9"}), ScimType::InvalidPath),
            (
                json!({"op": "add", "path": r#"emails[colour eq "x"]"#, "value": {}}),
                ScimType::InvalidFilter,
            ),
            (json!({"op": "replace", "path": "id", "value": "x"}), ScimType::Mutability),
            (json!({"op": "remove", "path": "userName"}), ScimType::Mutability),
            (json!({"op": "replace", "path": "active", "value": "maybe"}), ScimType::InvalidValue),
            (json!({"op": "replace", "path": "active"}), ScimType::InvalidValue),
        ];
        for (operation, expected) in mistakes {
            assert_eq!(patched(json!([operation])), Err(expected), "{operation}");
        }
    }

    #[test]
    fn an_unknown_attribute_does_not_hold_up_a_deactivation() {
        let unknown = json!({"op": "add", "path": "costCentre", "value": "9"});
        let leave = json!({"op": "replace", "path": "active", "value": "False"});
        assert_eq!(patched(json!([unknown, leave])).unwrap()["active"], false);
    }

    #[test]
    fn no_step_of_a_patch_may_be_large_even_if_its_result_is_small() {
        let set = |path, value| json!({"op": "replace", "path": path, "value": value});
        let emails: Value = (0..100).map(|number| json!({"value": number.to_string()})).collect();
        let undo = json!({"op": "remove", "path": "emails.display"});
        let costly = [
            json!([set("emails.display", json!("x".repeat(2049))), undo]),
            json!([set("emails", emails), set("emails.display", json!("x".repeat(400))), undo]),
            json!(vec![&undo; 101]),
        ];
        for operations in costly {
            assert_eq!(patched(operations), Err(ScimType::InvalidValue));
        }
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn adding_twice_is_adding_once_and_removing_undoes_it(
            path in prop::sample::select(vec![
                "title", "name.middleName", "department", r#"emails[type eq "work"].display"#,
            ]),
            value in "\\PC{1,20}",
        ) {
            let add = json!({"op": "add", "path": path, "value": value});
            let unchanged = patched(json!([{"op": "remove", "path": "nickName"}]));
            prop_assert_ne!(&patched(json!([add])), &unchanged);
            prop_assert_eq!(patched(json!([add, add])), patched(json!([add])));
            prop_assert_eq!(patched(json!([add, {"op": "remove", "path": path}])), unchanged);
        }
    }
}
