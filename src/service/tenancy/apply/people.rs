//! Applies the file's users (matched by username) and trusted issuers (by `iss`).

use secrecy::ExposeSecret;
use serde_json::json;

use super::document::TomlTable;
use super::leftovers::RecordKey;
use super::plan::Plan;
use super::records::{FROM_TABLE_NAME, STATUS_FIELDS};
use super::step::{Difference, suspension_taken_over};
use crate::domain::Fields;
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, TrustedIssuerSpec};
use crate::domain::people::user::{User, UserSpec, UsernameType};
use crate::domain::tenancy::issuer::Issuer;
use crate::service::oauth::trusted_issuers;
use crate::service::people::users;
use crate::service::{AuditedTx, Edit, Error, Result};
use crate::store;
use crate::store::tenancy::applied_records;

/// Keeps a file that declares the user, whom a sync has deleted, from creating them again.
pub(in crate::service) async fn remember_leaver(tx: &mut AuditedTx<'_>, user: &User) -> Result<()> {
    let record = RecordKey::User(user.issuer_id, user.id).stored_form();
    Ok(applied_records::mark_leaver(tx.db(), user, &record).await?)
}

impl Plan<'_> {
    pub(super) async fn apply_user(
        &mut self,
        issuer: &Issuer,
        entry: &mut TomlTable,
    ) -> Result<()> {
        let (written, username) = (json!(entry.fields()), entry.name().to_owned());
        entry.set_derived("username", &username, FROM_TABLE_NAME)?;
        let status = entry.take_fields(STATUS_FIELDS)?.parse()?;
        let is_type_given = entry.fields().contains_key("username_type");
        let is_profile_given = entry.fields().contains_key("profile");
        entry.set_default("username_type", UsernameType::of(&username));
        let mut spec = entry.parse_spec::<UserSpec>()?.validated()?;

        let db = self.tx.db();
        let Some(found) =
            store::people::users::find_by_username(db, issuer.id, &spec.username).await?
        else {
            if applied_records::is_leaver(self.tx.db(), issuer.id, &spec.username).await? {
                let why = "a SCIM sync has deleted this user; remove them from the file";
                return Err(Error::Conflict(why.into()));
            }
            let user = users::insert(&mut self.tx, issuer.id, spec, status).await?;
            self.add_creation_step(entry, &written, None);
            return self.declare(entry, RecordKey::User(issuer.id, user.id));
        };
        self.declare(entry, RecordKey::User(issuer.id, found.id))?;
        let mut user = Edit::new(self.tx.lock::<User>(issuer.id, found.id).await?);
        // People choose their own emoji id.
        spec.emoji_id = spec.emoji_id.or(user.spec.emoji_id.clone());
        if !is_type_given {
            spec.username_type = user.spec.username_type;
        }
        if !is_profile_given && user.provisioning.managed_by_provider {
            spec.profile = user.spec.profile.clone();
        }
        users::apply_change(self.admin, &mut self.tx, &mut user, spec, status).await?;
        let is_taken_over = !user.is_active()
            && user.before.provisioning.suspended_by_sync_at == Some(user.state.status_at)
            && user.provisioning.suspended_by_sync_at.is_none();
        let hidden = if is_taken_over { suspension_taken_over("a SCIM sync") } else { Vec::new() };
        self.save_with_hidden(entry, user, hidden, None).await.map(drop)
    }

    pub(super) async fn apply_trusted_issuer(
        &mut self,
        issuer: &Issuer,
        existing: &[TrustedIssuer],
        entry: &mut TomlTable,
    ) -> Result<()> {
        let written = json!(entry.fields());
        entry.set_derived("issuer", entry.name().to_owned(), FROM_TABLE_NAME)?;
        let secret = self.read_secret("client_secret", entry.take("client_secret")?)?;
        self.expand_keys(entry, "jwks")?;
        let spec: TrustedIssuerSpec = entry.parse_spec()?;
        let unused = spec.client_id.is_none().then_some("client_secret");
        self.report_ignored_keys(entry, &written, unused.into_iter());

        let Some(existing) = existing.iter().find(|it| it.spec.issuer == spec.issuer) else {
            let new =
                trusted_issuers::insert(&mut self.tx, issuer, spec, &secret_field(secret)?).await?;
            self.add_creation_step(entry, &written, None);
            return self.declare(entry, RecordKey::TrustedIssuer(issuer.id, new.id));
        };
        self.declare(entry, RecordKey::TrustedIssuer(issuer.id, existing.id))?;
        let mut trusted = Edit::new(self.tx.lock::<TrustedIssuer>(issuer.id, existing.id).await?);
        // Sealing gives other bytes every time, so only the plaintexts can be compared.
        let open = |sealed| self.tx.app.keyring.open(&existing.id.to_string(), sealed);
        let stored = trusted.sealed_client_secret.as_deref().map(open).transpose()?;
        let secret = secret
            .filter(|new| stored.as_ref().is_none_or(|old| old.expose_secret() != new.as_bytes()));
        let hidden =
            secret.is_some().then(|| Difference::secret("client_secret", stored.is_some()));
        trusted.spec = spec;
        trusted_issuers::apply_change(&mut self.tx, issuer, &mut trusted, &secret_field(secret)?)
            .await?;
        self.save_with_hidden(entry, trusted, hidden, None).await.map(drop)
    }
}

/// An absent field keeps the stored secret, whereas a null would clear it.
fn secret_field(secret: Option<String>) -> Result<Fields> {
    let field = secret.map(|secret| json!({"client_secret": secret}));
    Ok(Fields::try_from(field.unwrap_or(json!({})))?)
}
