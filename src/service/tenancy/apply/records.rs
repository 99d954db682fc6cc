//! Applies the file's issuers (matched by slug), roles and capabilities (by name), and resources
//! (by identifier).

use serde_json::json;

use super::document::TomlTable;
use super::leftovers::RecordKey;
use super::plan::Plan;
use super::step::Difference;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::common::uri;
use crate::domain::fleet::role::Role;
use crate::domain::oauth::resource::Resource;
use crate::domain::tenancy::issuer::{Issuer, IssuerSpec};
use crate::domain::{EventKind, Fields};
use crate::service::agent_auth::capabilities;
use crate::service::fleet::roles;
use crate::service::oauth::resources;
use crate::service::tenancy::issuers;
use crate::service::{Audited, Edit, Error, Result};
use crate::store;
use crate::store::runtime::record;

pub(super) const STATUS_FIELDS: &[&str] = &["status", "status_reason"];
pub(super) const FROM_TABLE_NAME: &str = "the table's name";

impl Plan<'_> {
    pub(super) async fn apply_issuer(&mut self, entry: &mut TomlTable) -> Result<Issuer> {
        let (written, slug) = (json!(entry.fields()), entry.name().to_owned());
        entry.set_default("name", &slug);
        let mut all_fields = json!(entry.fields());
        all_fields["slug"] = json!(slug);
        let all_fields = Fields::try_from(all_fields)?;
        let status = entry.take_fields(STATUS_FIELDS)?;
        let spec: IssuerSpec = entry.parse_spec()?;

        let (account, db) = (self.tx.audit_context.account, self.tx.db());
        let existing = match store::tenancy::issuers::find_id_by_slug(db, &slug).await? {
            Some(id) => record::lock::<Issuer>(db, account, id).await?,
            None => None,
        };
        let Some(mut issuer) = existing.map(Edit::new) else {
            self.add_creation_step(entry, &written, None);
            return issuers::insert(&mut self.tx, &all_fields).await;
        };
        issuer.spec = spec;
        let (by, now) = (&self.tx.audit_context.actor.id, self.tx.now);
        issuer.state.apply(issuers::parse_state_change(&status)?, by, now);
        self.save_if_changed(entry, issuer).await
    }

    pub(super) async fn apply_role(
        &mut self,
        issuer: &Issuer,
        entry: &mut TomlTable,
    ) -> Result<()> {
        let (written, name) = (json!(entry.fields()), entry.name().to_owned());
        entry.set_derived("name", &name, FROM_TABLE_NAME)?;
        let spec = entry.parse_spec()?;
        let Some(existing) = self.find_role(&name).map(|role| role.id) else {
            self.add_creation_step(entry, &written, None);
            let role = roles::insert(&mut self.tx, issuer.id, spec).await?;
            self.declare(entry, RecordKey::Role(issuer.id, role.id))?;
            self.roles.push(role);
            return Ok(());
        };
        let mut role = Edit::new(self.tx.lock::<Role>(issuer.id, existing).await?);
        self.declare(entry, RecordKey::Role(issuer.id, role.id))?;
        role.spec = spec;
        self.save_if_changed(entry, role).await.map(drop)
    }

    pub(super) async fn apply_resource(
        &mut self,
        issuer: &Issuer,
        existing: &[Resource],
        entry: &mut TomlTable,
    ) -> Result<()> {
        let (written, identifier) = (json!(entry.fields()), entry.name().to_owned());
        entry.set_derived("identifier", &identifier, FROM_TABLE_NAME)?;
        entry.set_default("name", &identifier);
        let given_hash = self.take_secret_hash(entry, "client_secret")?;
        let closed: Vec<String> = entry.take("closed_to_roles")?.unwrap_or_default();
        let closed = closed.iter().map(|name| self.role_id("closed_to_roles", name));
        entry.set_default("closed_to_roles", closed.collect::<Result<Vec<_>>>()?);

        let find_existing = |identifier: &str| {
            existing.iter().find(|existing| *existing.spec.identifier == *identifier).or_else(
                || {
                    let form = uri::canonical(identifier);
                    existing
                        .iter()
                        .find(|existing| uri::canonical(&existing.spec.identifier) == form)
                },
            )
        };
        let Some(existing) = find_existing(&identifier) else {
            let (mut new, secret) =
                resources::insert(&mut self.tx, issuer, entry.parse_spec()?).await?;
            let mut secret = Some(secret);
            if let Some(hash) = given_hash {
                (new.secret_hash, secret) = (hash, None);
                record::update(self.tx.db(), &new).await?;
            }
            self.add_client_creation_step(entry, &written, new.id, secret);
            return self.declare(entry, RecordKey::Resource(issuer.id, new.id));
        };
        if *existing.spec.identifier != identifier
            && let Some(duplicate) = entry
                .siblings()
                .find(|name| find_existing(name).is_some_and(|it| it.id == existing.id))
        {
            return Err(Error::Conflict(format!("the file also has this resource as {duplicate}")));
        }
        let mut resource = Edit::new(self.tx.lock::<Resource>(issuer.id, existing.id).await?);
        entry.set_default("status", resource.spec.status);
        resources::apply_spec(self.tx.app, issuer, &mut resource, entry.parse_spec()?)?;
        self.declare(entry, RecordKey::Resource(issuer.id, resource.id))?;
        let mut hidden = None;
        if let Some(hash) = given_hash.filter(|hash| *hash != resource.secret_hash) {
            resource.secret_hash = hash;
            self.tx.record_event(EventKind::ResourceSecretRotated, resource.subject(), &*resource);
            hidden = Some(Difference::secret("client_secret", true));
        }
        self.save_with_hidden(entry, resource, hidden, None).await.map(drop)
    }

    pub(super) async fn apply_capability(
        &mut self,
        issuer: &Issuer,
        existing: &[Capability],
        entry: &mut TomlTable,
    ) -> Result<()> {
        let (written, name) = (json!(entry.fields()), entry.name().to_owned());
        entry.set_derived("name", &name, FROM_TABLE_NAME)?;
        let spec = entry.parse_spec()?;
        let Some(existing) = existing.iter().find(|existing| *existing.spec.name == name) else {
            self.add_creation_step(entry, &written, None);
            let new = capabilities::insert(&mut self.tx, issuer.id, spec).await?;
            return self.declare(entry, RecordKey::Capability(issuer.id, new.id));
        };
        self.declare(entry, RecordKey::Capability(issuer.id, existing.id))?;
        let mut capability = Edit::new(self.tx.lock::<Capability>(issuer.id, existing.id).await?);
        capabilities::validate(&mut self.tx, issuer.id, &spec).await?;
        capability.spec = spec;
        self.save_if_changed(entry, capability).await.map(drop)
    }
}
