//! Applies the file's agents. An entry is matched by `id` if it has one, and otherwise by name
//! among the agents created through management. Other agents chose their own names, so matching
//! them by name would let them claim the permissions in the file.

use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value, json};

use super::document::TomlTable;
use super::leftovers::RecordKey;
use super::plan::{Plan, choose_id};
use super::records::{FROM_TABLE_NAME, STATUS_FIELDS};
use super::step::suspension_taken_over;
use crate::domain::common::id::AgentId;
use crate::domain::fleet::agent::{Agent, AgentStatus, Provenance};
use crate::domain::fleet::verifier::VerifierSpec;
use crate::domain::tenancy::issuer::Issuer;
use crate::service::fleet::{agents, verifiers};
use crate::service::{Edit, Error, Result};
use crate::store;
use crate::store::runtime::record;

/// Fields that keep their stored values when the file omits them, as the status and the kill switch
/// also do.
const PRESERVED_FIELDS: &[&str] = &["owner_id", "expires_at", "emoji_id"];
/// Fields that are also preserved for an agent that registered through a protocol, which set them.
const PRESERVED_PROTOCOL_FIELDS: &[&str] =
    &["grant_types", "address", "redirect_uris", "public_client"];

/// The state used to match the file's entries to an issuer's existing agents.
#[derive(Default)]
pub(super) struct AgentMatches {
    by_name: HashMap<String, Vec<AgentId>>,
    matched_ids: HashSet<AgentId>,
    /// The agents that have been applied, by the names of their tables.
    pub in_file: HashMap<String, AgentId>,
}

impl Plan<'_> {
    pub(super) async fn load_agent_matches(
        &mut self,
        issuer: &Issuer,
        entries: &[TomlTable],
    ) -> Result<AgentMatches> {
        // Postgres text cannot contain NUL. Skip such names here; name validation reports them.
        let names: Vec<_> = entries
            .iter()
            .flat_map(TomlTable::stored_names)
            .filter(|it| !it.contains('\0'))
            .collect();
        let mut matches = AgentMatches::default();
        for (name, id) in
            store::fleet::agents::find_managed_by_names(self.tx.db(), issuer.id, &names).await?
        {
            matches.by_name.entry(name).or_default().push(id);
        }
        Ok(matches)
    }

    /// Returns the agent as its verifiers must see it. Only an active agent can be given one, so
    /// that is its state before a suspension, and after a reactivation.
    pub(super) async fn apply_agent(
        &mut self,
        issuer: &Issuer,
        matches: &mut AgentMatches,
        entry: &mut TomlTable,
        has_verifiers: bool,
    ) -> Result<Agent> {
        let written = json!(entry.fields());
        let existing = self.lock_matching_agent(issuer, matches, entry).await?;
        // Serde's error would quote the value, which here is likely to be a secret.
        if entry.fields().get("secret").is_some_and(|value| !value.is_boolean()) {
            let rule = "must be true or false; a secret of your own goes in a verifier's table";
            return Err(Error::invalid("secret", rule));
        }
        let gets_secret = entry.take("secret")?.unwrap_or(!has_verifiers);
        let status = entry.take_fields(STATUS_FIELDS)?.parse()?;
        self.convert_agent_fields(issuer, entry).await?;

        let before;
        let after = if let Some(mut agent) = existing.map(Edit::new) {
            before = agent.before.clone();
            preserve_omitted_fields(&agent, entry)?;
            let old = std::mem::replace(&mut agent.spec, entry.parse_spec()?);
            agents::validate(&mut self.tx, Some(&old), &mut agent).await?;
            agents::apply_status_change(&self.tx, &mut agent, status)?;
            let is_taken_over = before.suspended_with_owner
                && !agent.suspended_with_owner
                && agent.state.status == AgentStatus::Suspended;
            let hidden = if is_taken_over {
                suspension_taken_over("its owner's deletion")
            } else {
                Vec::new()
            };
            self.save_with_hidden(entry, agent, hidden, None).await?
        } else {
            let agent =
                agents::build(&self.tx, issuer.id, entry.parse_spec()?, Provenance::Managed);
            before = agents::insert(&mut self.tx, agent).await?;
            let mut secret = None;
            if gets_secret {
                let (credential, new) = verifiers::new_secret();
                verifiers::attach(&mut self.tx, &before, VerifierSpec::default(), credential)
                    .await?;
                secret = Some(new);
            }
            self.add_client_creation_step(entry, &written, before.id, secret);
            let mut agent = Edit::new(before.clone());
            agents::apply_status_change(&self.tx, &mut agent, status)?;
            let is_unchanged = json!(agent.state) == json!(before.state);
            if is_unchanged { agent.before } else { self.tx.save(agent).await? }
        };
        self.report_ignored_keys(entry, &written, after.spec.ineffective_fields());
        self.declare(entry, RecordKey::Agent(issuer.id, after.id))?;
        matches.in_file.insert(entry.name().to_owned(), after.id);
        Ok(if before.state.status == AgentStatus::Active { before } else { after })
    }

    async fn lock_matching_agent(
        &mut self,
        issuer: &Issuer,
        matches: &mut AgentMatches,
        entry: &mut TomlTable,
    ) -> Result<Option<Agent>> {
        let named = entry.stored_names().into_iter().find_map(|name| matches.by_name.get(name));
        let named = named.map_or(&[][..], Vec::as_slice);
        let Some(id) = choose_id(entry, named)? else { return Ok(None) };
        if !matches.matched_ids.insert(id) {
            return Err(Error::Conflict(format!("{id} is in the file twice")));
        }
        let agent = record::lock(self.tx.db(), issuer.id, id).await?;
        agent.map(Some).ok_or_else(|| Error::invalid("id", "is not an agent of this issuer"))
    }

    /// Converts the file's role names, usernames and dates to the API's ids and Unix milliseconds.
    async fn convert_agent_fields(&mut self, issuer: &Issuer, entry: &mut TomlTable) -> Result<()> {
        entry.set_derived("name", entry.name().to_owned(), FROM_TABLE_NAME)?;
        let role = entry.take::<String>("role")?.map(|name| self.role_id("role", &name));
        entry.set_derived("role_id", role.transpose()?, "`role`")?;
        if let Some(name) = entry.take::<String>("owner")? {
            let owner =
                store::people::users::find_by_username(self.tx.db(), issuer.id, &name).await?;
            let unknown = || Error::invalid("owner", format!("names {name:?}, who is not a user"));
            entry.set_derived("owner_id", owner.ok_or_else(unknown)?.id, "`owner`")?;
        }
        Ok(entry.convert_time("expires_at")?)
    }
}

/// Fills in the preserved fields that the entry omits with the agent's stored values.
fn preserve_omitted_fields(agent: &Agent, entry: &mut TomlTable) -> Result<()> {
    let protocol_fields =
        if agent.origin == Provenance::Managed { &[] } else { PRESERVED_PROTOCOL_FIELDS };
    let existing = json!(agent.spec);
    for key in PRESERVED_FIELDS.iter().chain(protocol_fields) {
        entry.set_default(key, &existing[key]);
    }
    let mut policy: Map<String, Value> = entry.take("policy")?.unwrap_or_default();
    policy.entry("enabled").or_insert(agent.spec.policy.enabled.into());
    entry.set_default("policy", policy);
    Ok(())
}
