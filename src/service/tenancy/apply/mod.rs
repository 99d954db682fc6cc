//! Declarative configuration: updates issuers and their records to match a TOML file, in one
//! transaction.
//!
//! A record in the file gets the file's values, and defaults for the keys that the file omits. The
//! exceptions are fields that people change in an emergency, such as a status: when omitted, they
//! keep their stored values. Records that are not in the file are not touched.

mod agents;
mod applications;
mod document;
mod leftovers;
mod people;
mod plan;
mod records;
mod references;
mod step;
mod verifiers;
mod webhooks;

use serde_json::{Value, json};

pub use self::document::ApplyError;
use self::document::TomlTable;
use self::leftovers::{FileName, RecordKey};
pub(in crate::service) use self::people::remember_leaver;
pub use self::plan::Plan;
pub use self::references::{Reference, Resolver};
pub use self::step::{SettingsReset, Step};
use crate::domain::common::text::Name;
use crate::domain::tenancy::permission::{Area, Permissions};
use crate::service::{Admin, Error, Result};
use crate::store;

pub struct Input<'a> {
    pub text: &'a str,
    /// The last part of the file's path. It identifies a file that has no `name` key.
    pub file_name: &'a str,
    pub resolver: Resolver<'a>,
    /// Whether to stop naming the records that have left the file.
    pub forget: bool,
}

pub async fn plan<'a>(admin: &'a Admin, input: Input<'a>) -> Result<Plan<'a>, ApplyError> {
    admin.require_permissions(&Permissions::all())?;
    let mut root = document::parse(input.text)?;
    let issuers = root.take_tables("issuers")?;
    let webhooks = root.take_tables("webhooks")?;
    let name: Option<Name> = root.take("name").map_err(|error| root.locate_error(error))?;
    root.reject_unknown_keys(&Value::Null).map_err(|error| root.locate_error(error))?;
    // Empty input or the wrong file must not look like a successful deploy with no changes.
    if issuers.is_empty() && webhooks.is_empty() {
        return Err(Error::invalid("the file", "has no [issuers.SLUG] table").into());
    }

    let mut tx = admin.begin_write(Area::Issuers).await?;
    // Serializes concurrent deploys, so that they cannot both create the same missing agent.
    store::tenancy::accounts::lock(tx.db(), admin.account()).await.map_err(Error::from)?;
    let mut plan = Plan::new(admin, tx, input.resolver);
    for issuer in issuers {
        plan.apply_issuer_tree(issuer).await?;
    }
    for mut entry in webhooks {
        plan.apply_webhook(None, &mut entry).await.map_err(|error| entry.locate_error(error))?;
    }
    plan.tx.check_cache_size_limit().await?;
    let file = name.as_deref().map_or(FileName::Default(input.file_name), FileName::Declared);
    plan.find_leftovers(file, input.forget).await?;
    Ok(plan)
}

impl Plan<'_> {
    /// Applies each kind of record after those that it can name.
    async fn apply_issuer_tree(&mut self, mut entry: TomlTable) -> Result<(), ApplyError> {
        let roles = entry.take_tables("roles")?;
        let resources = entry.take_tables("resources")?;
        let capabilities = entry.take_tables("capabilities")?;
        let users = entry.take_tables("users")?;
        let trusted_issuers = entry.take_tables("trusted_issuers")?;
        let agents = entry.take_tables("agents")?;
        let applications = entry.take_tables("applications")?;
        let webhooks = entry.take_tables("webhooks")?;

        let (written, earlier_steps) = (json!(entry.fields()), self.steps.len());
        let issuer =
            &self.apply_issuer(&mut entry).await.map_err(|error| entry.locate_error(error))?;
        self.declare(&entry, RecordKey::Issuer(issuer.id))?;
        self.resets.extend(
            self.steps.get(earlier_steps).and_then(|it| SettingsReset::from_step(it, &written)),
        );
        self.report_ignored_keys(&entry, &written, issuer.spec.ineffective_fields());
        self.roles = self.load_all(issuer).await?;
        for mut entry in roles {
            self.apply_role(issuer, &mut entry).await.map_err(|error| entry.locate_error(error))?;
        }
        let existing = self.load_all(issuer).await?;
        for mut entry in resources {
            self.apply_resource(issuer, &existing, &mut entry)
                .await
                .map_err(|error| entry.locate_error(error))?;
        }
        let existing = self.load_all(issuer).await?;
        for mut entry in capabilities {
            self.apply_capability(issuer, &existing, &mut entry)
                .await
                .map_err(|error| entry.locate_error(error))?;
        }
        for mut entry in users {
            self.apply_user(issuer, &mut entry).await.map_err(|error| entry.locate_error(error))?;
        }
        let existing = self.load_all(issuer).await?;
        for mut entry in trusted_issuers {
            self.apply_trusted_issuer(issuer, &existing, &mut entry)
                .await
                .map_err(|error| entry.locate_error(error))?;
        }
        let trusted = self.load_all(issuer).await?;
        let mut matches = self.load_agent_matches(issuer, &agents).await?;
        for mut entry in agents {
            let verifiers = entry.take_tables("verifiers")?;
            let agent = self
                .apply_agent(issuer, &mut matches, &mut entry, !verifiers.is_empty())
                .await
                .map_err(|error| entry.locate_error(error))?;
            for mut entry in verifiers {
                self.apply_verifier(issuer, &trusted, &agent, &mut entry)
                    .await
                    .map_err(|error| entry.locate_error(error))?;
            }
        }
        for mut entry in applications {
            self.apply_application(issuer, &matches, &mut entry)
                .await
                .map_err(|error| entry.locate_error(error))?;
        }
        for mut entry in webhooks {
            self.apply_webhook(Some(issuer.id), &mut entry)
                .await
                .map_err(|error| entry.locate_error(error))?;
        }
        Ok(())
    }
}
