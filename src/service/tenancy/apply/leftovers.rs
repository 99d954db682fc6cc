//! Remembers which file declares each record, and finds those that have left it.
//!
//! A record belongs to the file that declared it last, so it can move between files, and a file can
//! be renamed.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::document::TomlTable;
use super::plan::Plan;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::audit::webhook::Webhook;
use crate::domain::common::id::{
    AgentId, ApplicationId, CapabilityId, IssuerId, ResourceId, TrustedIssuerId, UserId, WebhookId,
};
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::oauth::application::Application;
use crate::domain::oauth::resource::Resource;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::Issuer;
use crate::service::{Error, Result};
use crate::store::runtime::record::find;
use crate::store::tenancy::applied_records::{self, AppliedRecord};

/// Identifies a record within its account. Its JSON is stored, so variants keep their names.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum RecordKey {
    Issuer(IssuerId),
    Role(IssuerId, RoleId),
    Resource(IssuerId, ResourceId),
    Capability(IssuerId, CapabilityId),
    User(IssuerId, UserId),
    TrustedIssuer(IssuerId, TrustedIssuerId),
    Agent(IssuerId, AgentId),
    /// By name, because a changed verifier gets a new id.
    Verifier(IssuerId, AgentId, String),
    Application(IssuerId, ApplicationId),
    Webhook(Option<IssuerId>, WebhookId),
}

impl RecordKey {
    fn issuer(&self) -> Option<IssuerId> {
        match *self {
            Self::Issuer(issuer)
            | Self::Role(issuer, _)
            | Self::Resource(issuer, _)
            | Self::Capability(issuer, _)
            | Self::User(issuer, _)
            | Self::TrustedIssuer(issuer, _)
            | Self::Agent(issuer, _)
            | Self::Verifier(issuer, ..)
            | Self::Application(issuer, _) => Some(issuer),
            Self::Webhook(issuer, _) => issuer,
        }
    }

    pub(super) fn stored_form(&self) -> String {
        json!(self).to_string()
    }
}

/// A record of the file that is being applied.
pub(super) struct Declaration {
    issuer_id: Option<IssuerId>,
    header: String,
}

pub(super) enum FileName<'a> {
    /// The file's `name` key.
    Declared(&'a str),
    /// The last part of its path, which other files may share.
    Default(&'a str),
}

impl Plan<'_> {
    /// Notes that the entry is this record. Fails if another entry already is.
    pub(super) fn declare(&mut self, entry: &TomlTable, key: RecordKey) -> Result<()> {
        let declaration = Declaration { issuer_id: key.issuer(), header: entry.header() };
        match self.declared.insert(key.stored_form(), declaration) {
            Some(other) => {
                Err(Error::Conflict(format!("the file also has it as {}", other.header)))
            }
            None => Ok(()),
        }
    }

    pub(super) async fn was_declared_before(&mut self, key: &RecordKey) -> Result<bool> {
        let account = self.admin.account();
        Ok(applied_records::exists(self.tx.db(), account, &key.stored_form()).await?)
    }

    /// Stores the file's declarations, and fills in `leftovers`. With `forget`, later runs do not
    /// name those again.
    pub(super) async fn find_leftovers(&mut self, file: FileName<'_>, forget: bool) -> Result<()> {
        let (FileName::Declared(name) | FileName::Default(name)) = file;
        let account = self.admin.account();
        let mut earlier = applied_records::list(self.tx.db(), account, name).await?;
        if let FileName::Default(_) = file {
            let ids = self.ids_of_overlapping_files(&earlier);
            earlier.retain(|row| ids.contains(&row.file_id));
        }
        let file_id = earlier.iter().map(|row| row.file_id).min().unwrap_or_else(Uuid::now_v7);

        let (mut kept, mut dropped) = (Vec::new(), Vec::new());
        for row in earlier {
            if self.declared.contains_key(&row.record) {
                continue;
            }
            // A later release may have stored a kind of record that this one does not know.
            let Ok(key) = serde_json::from_str(&row.record) else { continue };
            let exists = self.still_exists(key).await?;
            self.leftovers.extend(exists.then(|| row.header.clone()));
            if exists && !forget {
                kept.push(AppliedRecord { file_id, ..row });
            } else {
                dropped.push(row.record);
            }
        }
        kept.extend(self.declared.drain().map(|(record, Declaration { issuer_id, header })| {
            AppliedRecord { record, issuer_id, header, file_id }
        }));
        applied_records::delete(self.tx.db(), account, &dropped).await?;
        Ok(applied_records::assign(self.tx.db(), account, name, &kept).await?)
    }

    /// Two teams may each have a `fleet.toml`, or both use standard input. So an earlier file of
    /// the same name is this one only if they have an issuer or a webhook in common.
    fn ids_of_overlapping_files(&self, earlier: &[AppliedRecord]) -> HashSet<Uuid> {
        let issuers: HashSet<_> = self.declared.values().filter_map(|it| it.issuer_id).collect();
        let overlaps = |row: &&AppliedRecord| match row.issuer_id {
            Some(issuer) => issuers.contains(&issuer),
            None => self.declared.contains_key(&row.record),
        };
        earlier.iter().filter(overlaps).map(|row| row.file_id).collect()
    }

    /// An agent in a final status can never act again, so it counts as gone, with its verifiers.
    async fn still_exists(&mut self, key: RecordKey) -> Result<bool> {
        let (account, db) = (self.admin.account(), self.tx.db());
        if let Some(issuer) = key.issuer()
            && find::<Issuer>(db, account, issuer).await?.is_none()
        {
            return Ok(false);
        }
        let is_live = |agent: Agent| !agent.state.status.is_final();
        Ok(match key {
            RecordKey::Issuer(_) => true,
            RecordKey::Role(issuer, id) => find::<Role>(db, issuer, id).await?.is_some(),
            RecordKey::Resource(issuer, id) => find::<Resource>(db, issuer, id).await?.is_some(),
            RecordKey::Capability(issuer, id) => {
                find::<Capability>(db, issuer, id).await?.is_some()
            }
            RecordKey::User(issuer, id) => find::<User>(db, issuer, id).await?.is_some(),
            RecordKey::TrustedIssuer(issuer, id) => {
                find::<TrustedIssuer>(db, issuer, id).await?.is_some()
            }
            RecordKey::Agent(issuer, id) => find(db, issuer, id).await?.is_some_and(is_live),
            RecordKey::Verifier(issuer, agent, name) => {
                find(db, issuer, agent).await?.is_some_and(is_live)
                    && !self.verifiers_named(issuer, agent, &name).await?.is_empty()
            }
            RecordKey::Application(issuer, id) => {
                find::<Application>(db, issuer, id).await?.is_some()
            }
            RecordKey::Webhook(_, id) => find::<Webhook>(db, account, id).await?.is_some(),
        })
    }
}
