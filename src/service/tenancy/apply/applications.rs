//! Applies the file's applications, matched by `id` or by name.

use serde_json::json;

use super::agents::AgentMatches;
use super::document::TomlTable;
use super::leftovers::RecordKey;
use super::plan::Plan;
use super::records::FROM_TABLE_NAME;
use super::step::Difference;
use crate::domain::EventKind;
use crate::domain::common::id::AgentId;
use crate::domain::oauth::application::{Application, ApplicationSpec};
use crate::domain::tenancy::issuer::Issuer;
use crate::service::oauth::applications;
use crate::service::{Audited, Edit, Error, Result};
use crate::store;
use crate::store::runtime::record;

impl Plan<'_> {
    pub(super) async fn apply_application(
        &mut self,
        issuer: &Issuer,
        agents: &AgentMatches,
        entry: &mut TomlTable,
    ) -> Result<()> {
        let written = json!(entry.fields());
        let existing = self.lock_by_id_or_name::<Application>(issuer.id, entry, |_| true).await?;
        entry.set_derived("name", entry.name().to_owned(), FROM_TABLE_NAME)?;
        let given_hash = self.take_secret_hash(entry, "client_secret")?;
        let mut allowed = Vec::new();
        for name in entry.take::<Vec<String>>("allowed_agents")?.unwrap_or_default() {
            allowed.push(self.find_allowed_agent(issuer, agents, &name).await?);
        }
        entry.set_default("allowed_agents", allowed);
        if let Some(existing) = &existing {
            entry.set_default("status", existing.spec.status);
        }
        let spec: ApplicationSpec = entry.parse_spec()?;
        if spec.public && given_hash.is_some() {
            return Err(Error::invalid("client_secret", "cannot be given to a public application"));
        }

        let Some(mut application) = existing.map(Edit::new) else {
            let (mut new, mut secret) =
                applications::insert(self.admin, &mut self.tx, issuer.id, spec).await?;
            if given_hash.is_some() {
                (new.secret_hash, secret) = (given_hash, None);
                record::update(self.tx.db(), &new).await?;
            }
            self.add_client_creation_step(entry, &written, new.id, secret);
            return self.declare(entry, RecordKey::Application(issuer.id, new.id));
        };
        self.declare(entry, RecordKey::Application(issuer.id, application.id))?;
        application.spec = spec;
        applications::validate_change(self.admin, &mut self.tx, &application).await?;
        let mut hidden = None;
        if given_hash.is_some() && given_hash != application.secret_hash {
            application.secret_hash = given_hash;
            let kind = EventKind::ApplicationSecretRotated;
            self.tx.record_event(kind, application.subject(), &*application);
            hidden = Some(Difference::secret("client_secret", true));
        }
        let ids = [&*application.before.spec.allowed_agents, &application.spec.allowed_agents];
        self.agent_names =
            store::fleet::agents::names(self.tx.db(), issuer.id, &ids.concat()).await?;
        self.save_with_hidden(entry, application, hidden, None).await.map(drop)
    }

    /// Finds an agent of this file, or else a managed agent of that name or any agent of that id.
    async fn find_allowed_agent(
        &mut self,
        issuer: &Issuer,
        agents: &AgentMatches,
        name: &str,
    ) -> Result<AgentId> {
        if let Some(id) = AgentId::parse(name).or(agents.in_file.get(name).copied()) {
            return Ok(id);
        }
        let found =
            store::fleet::agents::find_managed_by_names(self.tx.db(), issuer.id, &[name]).await?;
        let problem = match found[..] {
            [(_, id)] => return Ok(id),
            [] => "which is not an agent that an administrator made".into(),
            [(_, one), (_, other), ..] => {
                format!("as both {one} and {other} are called; give an id")
            }
        };
        Err(Error::invalid("allowed_agents", format!("names {name:?}, {problem}")))
    }
}
