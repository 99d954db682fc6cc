//! A provider's group, as SCIM keeps it, and changes of its members.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::{Value, json};

use super::filter::{Condition, Operand, Operator};
use super::patch::{Operation, Verb};
use super::values::{as_list, take};
use super::{BadRequest, Document, ScimType, member};
use crate::domain::common::id::{IssuerId, ScimGroupId, UserId};
use crate::domain::common::text::{ExternalId, Name};
use crate::domain::common::time::Timestamps;

#[derive(Debug, Clone, Serialize)]
pub struct ScimGroup {
    pub id: ScimGroupId,
    pub issuer_id: IssuerId,
    /// Unique within the issuer, ignoring case.
    pub name: Name,
    pub external_id: Option<ExternalId>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

impl ScimGroup {
    /// The writable attributes, without the members.
    pub fn to_document(&self) -> Document {
        let external_id = self.external_id.as_ref().map(|id| ("externalId".into(), json!(id)));
        [("displayName".into(), json!(self.name))].into_iter().chain(external_id).collect()
    }

    /// The names by which `group_roles` and a token's claim may refer to the group.
    pub fn keys(&self) -> Vec<&str> {
        [&*self.name].into_iter().chain(self.external_id.as_deref()).collect()
    }
}

/// A group's name and external id. `document` must come from
/// [`read_resource`](super::values::read_resource).
pub fn read_names(mut document: Document) -> Result<(Name, Option<ExternalId>), BadRequest> {
    let missing = || ScimType::InvalidValue.because("displayName is required");
    Ok((
        take(&mut document, "displayName")?.ok_or_else(missing)?,
        take(&mut document, "externalId")?,
    ))
}

/// What a request's operations do to a group's members in the end. The members are never loaded.
#[derive(Debug, Default, PartialEq)]
pub struct MemberChanges {
    pub added: BTreeSet<UserId>,
    pub removed: BTreeSet<UserId>,
    /// Whether everybody who is not in `added` leaves.
    pub removes_others: bool,
}

impl MemberChanges {
    pub fn replace_with(&mut self, members: &Value) -> Result<(), BadRequest> {
        *self = Self { removes_others: true, ..Self::default() };
        self.add(members)
    }

    /// The operation's path must start with `members`.
    pub fn apply(&mut self, operation: &Operation<'_>) -> Result<(), BadRequest> {
        let Operation { verb, path, filter, value } = operation;
        match (verb, filter) {
            _ if path.attribute().name != "members" => Err(immutable()),
            (Verb::Add, None) => self.add(value),
            (Verb::Replace, None) => self.replace_with(value),
            (Verb::Add | Verb::Replace, Some(_)) => Err(immutable()),
            (Verb::Remove, None) if value.is_null() => self.replace_with(value),
            // Entra lists those who leave.
            (Verb::Remove, None) => {
                as_list(value).iter().try_for_each(|member| id_of(member).map(|id| self.remove(id)))
            }
            (Verb::Remove, Some(filter)) => self.remove_matching(filter),
        }
    }

    fn add(&mut self, members: &Value) -> Result<(), BadRequest> {
        for member in as_list(members) {
            let written = id_of(member)?;
            let id = UserId::parse(written).ok_or_else(|| not_a_user(written))?;
            self.removed.remove(&id);
            self.added.insert(id);
        }
        Ok(())
    }

    /// Somebody who is no user is no member either, so there is nothing to do.
    fn remove(&mut self, written: &str) {
        if let Some(id) = UserId::parse(written) {
            self.added.remove(&id);
            self.removed.insert(id);
        }
    }

    fn remove_matching(&mut self, filter: &Condition) -> Result<(), BadRequest> {
        match filter {
            Condition::Or(filters) => filters.iter().try_for_each(|it| self.remove_matching(it)),
            Condition::Compare(path, Operator::Equal, Operand::Text(id))
                if path.names() == ["value"] =>
            {
                self.remove(id);
                Ok(())
            }
            _ => Err(ScimType::InvalidFilter.because("members can be selected only by `value eq`")),
        }
    }
}

fn id_of(sent: &Value) -> Result<&str, BadRequest> {
    let id = sent.as_object().and_then(|object| member(object, "value")?.as_str());
    id.ok_or_else(|| {
        ScimType::InvalidValue.because("each of members must be an object with a value")
    })
}

pub fn not_a_user(id: impl std::fmt::Display) -> BadRequest {
    ScimType::InvalidValue.because(format!("members has {id}, which is not a user of this issuer"))
}

fn immutable() -> BadRequest {
    ScimType::Mutability.because("a member can be added or removed, but not changed")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use uuid::Uuid;

    use super::*;
    use crate::domain::samples::seeded_config;
    use crate::domain::scim::patch;
    use crate::domain::scim::schema::GROUP;

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn the_net_change_equals_the_operations_in_turn(
            start in prop::collection::btree_set(0..5u128, 0..5),
            steps in prop::collection::vec((0..3usize, prop::collection::btree_set(0..5u128, 0..3)), 1..6),
        ) {
            let users = |numbers: &BTreeSet<u128>| -> BTreeSet<_> {
                numbers.iter().map(|&number| UserId(Uuid::from_u128(number))).collect()
            };
            let (mut expected, mut operations) = (users(&start), Vec::new());
            for (verb, numbers) in &steps {
                let (verb, named) = (["add", "remove", "replace"][*verb], users(numbers));
                let value: Vec<_> = named.iter().map(|id| json!({"value": id})).collect();
                operations.push(json!({"op": verb, "path": "members", "value": value}));
                expected = match verb {
                    "add" => &expected | &named,
                    "remove" => &expected - &named,
                    _ => named,
                };
            }
            let (body, mut changes) = (json!({"Operations": operations}), MemberChanges::default());
            for operation in patch::parse(&GROUP, body.as_object().unwrap(), &Default::default()).unwrap() {
                changes.apply(&operation).unwrap();
            }
            let kept = if changes.removes_others { BTreeSet::new() } else { &users(&start) - &changes.removed };
            prop_assert_eq!(&kept | &changes.added, expected);
        }
    }
}
