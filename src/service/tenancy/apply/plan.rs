//! The uncommitted transaction that applies a file, and the steps that describe it.

use std::collections::HashMap;
use std::fmt::Display;

use serde_json::{Value, json};

use super::document::TomlTable;
use super::leftovers::Declaration;
use super::references::Resolver;
use super::step::{Difference, SettingsReset, Step, differences};
use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::common::text::trim_pasted;
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::tenancy::issuer::Issuer;
use crate::service::{Admin, Audited, AuditedTx, Edit, Error, Result};
use crate::store::runtime::record;

/// A file that has been validated and written in an uncommitted transaction. Dropping the plan
/// without committing is a dry run.
pub struct Plan<'a> {
    pub(super) admin: &'a Admin,
    pub(super) tx: AuditedTx<'a>,
    pub(super) resolver: Resolver<'a>,
    pub steps: Vec<Step>,
    pub resets: Vec<SettingsReset>,
    /// The file's keys that have no effect.
    pub ignored: Vec<String>,
    /// The headers of the verifiers that were removed since the file added them, and stay removed.
    pub withheld: Vec<String>,
    /// The former headers of the records that have left the file and still exist.
    pub leftovers: Vec<String>,
    /// The file's records so far, by the stored form of their keys.
    pub(super) declared: HashMap<String, Declaration>,
    /// The roles of the issuer that is being applied.
    pub(super) roles: Vec<Role>,
    /// The allowed agents of the application that is being applied.
    pub(super) agent_names: HashMap<AgentId, String>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(admin: &'a Admin, tx: AuditedTx<'a>, resolver: Resolver<'a>) -> Self {
        Self {
            admin,
            tx,
            resolver,
            steps: Vec::new(),
            resets: Vec::new(),
            ignored: Vec::new(),
            withheld: Vec::new(),
            leftovers: Vec::new(),
            declared: HashMap::new(),
            roles: Vec::new(),
            agent_names: HashMap::new(),
        }
    }

    pub async fn commit(self) -> Result<Vec<Step>> {
        self.tx.commit().await?;
        Ok(self.steps)
    }

    pub(super) async fn load_all<T>(&mut self, issuer: &Issuer) -> Result<Vec<T>>
    where
        T: Audited<Tenant = IssuerId>,
    {
        Ok(record::all(self.tx.db(), issuer.id).await?)
    }

    /// Locks the record with the entry's `id`, or else the only one with its name.
    pub(super) async fn lock_by_id_or_name<T: Audited<Id: Display>>(
        &mut self,
        tenant: T::Tenant,
        entry: &mut TomlTable,
        is_here: impl Fn(&T) -> bool,
    ) -> Result<Option<T>> {
        // Postgres text cannot contain NUL. Name validation reports it.
        let name = trim_pasted(entry.name()).replace('\0', "");
        let named = record::find_by_name::<T>(self.tx.db(), tenant, &name).await?;
        let named: Vec<_> = named.iter().filter(|it| is_here(it)).map(|it| it.key().1).collect();
        let Some(id) = choose_id(entry, &named)? else { return Ok(None) };
        let found = record::lock::<T>(self.tx.db(), tenant, id).await?.filter(is_here);
        found.map(Some).ok_or_else(|| Error::invalid("id", format!("names no {} here", T::NOUN)))
    }

    pub(super) fn find_role(&self, name: &str) -> Option<&Role> {
        let named = |name: &str| self.roles.iter().find(|role| *role.spec.name == *name);
        named(name).or_else(|| named(trim_pasted(name)))
    }

    pub(super) fn role_id(&self, field: &str, name: &str) -> Result<RoleId> {
        let role = self.find_role(name);
        let unknown = || Error::invalid(field, format!("names {name:?}, which is not a role"));
        Ok(role.ok_or_else(unknown)?.id)
    }

    /// Reports as ignored each of `keys` that the file sets.
    pub(super) fn report_ignored_keys<'k>(
        &mut self,
        entry: &TomlTable,
        written: &Value,
        keys: impl Iterator<Item = &'k str>,
    ) {
        let is_written = |key: &&str| !super::step::value_at(written, key).is_null();
        self.ignored.extend(keys.filter(is_written).map(|key| format!("{}.{key}", entry.header())));
    }

    /// Adds the step for a new record. `written` is the record as it appears in the file.
    pub(super) fn add_creation_step(
        &mut self,
        entry: &TomlTable,
        written: &Value,
        credentials: Option<String>,
    ) {
        let differences = differences(&Value::Null, written);
        let record = entry.header();
        self.steps.push(Step { record, is_new: true, differences, id: None, credentials });
    }

    /// Adds the step for a new record whose id its user needs, with any generated secret.
    pub(super) fn add_client_creation_step(
        &mut self,
        entry: &TomlTable,
        written: &Value,
        id: impl Display,
        secret: Option<String>,
    ) {
        self.add_creation_step(entry, written, secret.map(|secret| format!("{id}:{secret}")));
        if let Some(step) = self.steps.last_mut().filter(|step| step.credentials.is_none()) {
            step.id = Some(id.to_string());
        }
    }

    pub(super) fn add_change_step(
        &mut self,
        entry: &TomlTable,
        differences: Vec<Difference>,
        credentials: Option<String>,
    ) {
        let record = entry.header();
        self.steps.push(Step { record, is_new: false, differences, id: None, credentials });
    }

    /// Saves the edit and adds its step. If nothing differs, it writes nothing, not even an event.
    pub(super) async fn save_if_changed<T: Audited>(
        &mut self,
        entry: &TomlTable,
        edit: Edit<T>,
    ) -> Result<T> {
        self.save_with_hidden(entry, edit, [], None).await
    }

    /// Like [`Self::save_if_changed`], with `hidden` differences that the record's JSON does not show.
    pub(super) async fn save_with_hidden<T: Audited>(
        &mut self,
        entry: &TomlTable,
        edit: Edit<T>,
        hidden: impl IntoIterator<Item = Difference>,
        credentials: Option<String>,
    ) -> Result<T> {
        let mut differences =
            differences(&self.to_file_notation(&edit.before), &self.to_file_notation(&*edit));
        differences.extend(hidden);
        if differences.is_empty() {
            return Ok(edit.before);
        }
        self.add_change_step(entry, differences, credentials);
        self.tx.save(edit).await
    }

    /// Serializes a record in the file's notation, with names for ids and the expiry as a date.
    pub(super) fn to_file_notation(&self, record: &impl Audited) -> Value {
        let name = |id: &Value| {
            let role = self.roles.iter().find(|role| *id == role.id.0);
            role.map_or(id.clone(), |role| json!(role.spec.name))
        };
        let mut fields = json!(record);
        if let Some(id) = fields.get_mut("role_id").map(Value::take) {
            fields["role"] = name(&id);
        }
        if let Some(Value::Array(ids)) = fields.get_mut("closed_to_roles") {
            ids.iter_mut().for_each(|id| *id = name(id));
        }
        if let Some(Value::Array(ids)) = fields.get_mut("allowed_agents") {
            for id in ids {
                let name =
                    id.as_str().and_then(AgentId::parse).and_then(|id| self.agent_names.get(&id));
                // Names are not unique, and a diff must not hide one agent taking another's place.
                let is_unique =
                    |name: &&String| self.agent_names.values().filter(|it| it == name).count() == 1;
                if let Some(name) = name.filter(is_unique) {
                    *id = json!(name);
                }
            }
        }
        if let Some(millis) = fields["expires_at"].as_i64() {
            fields["expires_at"] = Timestamp::from_millis(millis).rfc3339().into();
        }
        fields
    }
}

/// Removes and returns the entry's `id`. Without one, returns the only id in `named`, if any.
pub(super) fn choose_id<Id>(entry: &mut TomlTable, named: &[Id]) -> Result<Option<Id>>
where
    Id: Copy + Display + serde::de::DeserializeOwned,
{
    match (entry.take("id")?, named) {
        (Some(id), _) | (None, &[id]) => Ok(Some(id)),
        (None, []) => Ok(None),
        (None, [one, other, ..]) => {
            Err(Error::invalid("id", format!("is required: both {one} and {other} have this name")))
        }
    }
}
