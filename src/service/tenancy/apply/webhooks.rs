//! Applies the webhooks of an issuer or of the whole account, matched by `id` or by name.

use serde::Deserialize;
use serde_json::{Value, json};

use super::document::TomlTable;
use super::leftovers::RecordKey;
use super::plan::Plan;
use super::records::{FROM_TABLE_NAME, STATUS_FIELDS};
use super::step::Difference;
use crate::domain::audit::webhook::{AuthKind, Webhook, WebhookSpec, attempt_budget};
use crate::domain::common::id::IssuerId;
use crate::domain::tenancy::api_key::validate_custom_secret;
use crate::domain::{EventKind, Invalid, StrEnum};
use crate::service::audit::webhooks::{self, Secrets};
use crate::service::{Edit, Error, Result};

const SIGNATURE_SECRET: &str = "auth.signature_secret";
const BEARER_TOKEN: &str = "auth.bearer_token";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Auth {
    #[serde(rename = "type")]
    kind: AuthKind,
    signature_secret: Option<Value>,
    bearer_token: Option<Value>,
}

impl Plan<'_> {
    pub(super) async fn apply_webhook(
        &mut self,
        issuer: Option<IssuerId>,
        entry: &mut TomlTable,
    ) -> Result<()> {
        let (written, account) = (json!(entry.fields()), self.admin.account());
        let is_here = |webhook: &Webhook| webhook.issuer_id == issuer;
        let existing = self.lock_by_id_or_name(account, entry, is_here).await?;
        entry.set_derived("name", entry.name().to_owned(), FROM_TABLE_NAME)?;
        let status = entry.take_fields(STATUS_FIELDS)?.parse()?;
        let (kind, given) = self.take_auth(entry)?;
        let spec: WebhookSpec = entry.parse_spec()?;
        self.report_ignored_webhook_keys(entry, &written, &spec);

        let stored = existing.as_ref().map(|it| Secrets::unseal(self.tx.app, it)).transpose()?;
        let stored = stored.unwrap_or_default();
        let (secrets, generated) = choose_secrets(kind, given, &stored)?;
        let Some(mut webhook) = existing.map(Edit::new) else {
            let new = webhooks::insert(&mut self.tx, issuer, spec, status, kind, &secrets).await?;
            self.add_client_creation_step(entry, &written, new.id, generated);
            return self.declare(entry, RecordKey::Webhook(issuer, new.id));
        };
        self.declare(entry, RecordKey::Webhook(issuer, webhook.id))?;
        webhook.spec = spec;
        webhooks::apply_change(&mut self.tx, &mut webhook, status).await?;
        (webhook.auth, webhook.sealed_secrets) = secrets.seal(self.tx.app, webhook.id, kind)?;
        let hidden = [
            (SIGNATURE_SECRET, stored.signature_secret_plain, secrets.signature_secret_plain),
            (BEARER_TOKEN, stored.bearer_token_plain, secrets.bearer_token_plain),
        ]
        .into_iter()
        .filter(|(_, old, new)| new.is_some() && new != old)
        .map(|(key, old, _)| Difference::secret(key, old.is_some()));
        let credentials = generated.map(|secret| format!("{}:{secret}", webhook.id));
        self.save_with_hidden(entry, webhook, hidden, credentials).await.map(drop)
    }

    fn take_auth(&self, entry: &mut TomlTable) -> Result<(AuthKind, Secrets)> {
        // Serde's error would quote a string, which here is likely to be the secret.
        if entry.fields().get("auth").is_some_and(|auth| !auth.is_object()) {
            return Err(Error::invalid(
                "auth",
                r#"must be a table, as in auth.type = "signature""#,
            ));
        }
        let auth: Auth = entry.take("auth")?.ok_or_else(|| Invalid::required("auth.type"))?;
        let given = Secrets {
            signature_secret_plain: self.read_secret(SIGNATURE_SECRET, auth.signature_secret)?,
            bearer_token_plain: self.read_secret(BEARER_TOKEN, auth.bearer_token)?,
        };
        if let Some(token) = &given.bearer_token_plain {
            validate_custom_secret(token).map_err(|why| Error::invalid(BEARER_TOKEN, why))?;
        }
        // The sizes that the Standard Webhooks specification allows.
        let is_key = given.signing_key().is_some_and(|key| (24..=64).contains(&key.len()));
        if given.signature_secret_plain.is_some() && !is_key {
            let rule = "must be whsec_ and the base64 of 24 to 64 bytes, as from \
                        `echo whsec_$(openssl rand -base64 32)`";
            return Err(Error::invalid(SIGNATURE_SECRET, rule));
        }
        Ok((auth.kind, given))
    }

    fn report_ignored_webhook_keys(
        &mut self,
        entry: &TomlTable,
        written: &Value,
        spec: &WebhookSpec,
    ) {
        let mut keys = vec!["circuit_breaker".to_owned()];
        for (name, value) in written["retry"].as_object().into_iter().flatten() {
            if name != "max_attempts" || *value != attempt_budget(value.as_i64()) {
                keys.push(format!("retry.{name}"));
            }
        }
        self.report_ignored_keys(entry, written, keys.iter().map(String::as_str));
        let unknown = spec.events.iter().filter(|name| EventKind::parse(name).is_none());
        self.ignored
            .extend(unknown.map(|name| format!("the unknown event {name} in {}", entry.header())));
    }
}

/// Takes each secret that `kind` uses from the file, or else keeps the stored one, or else makes
/// one. Also returns those that it made, joined by a colon.
fn choose_secrets(
    kind: AuthKind,
    given: Secrets,
    stored: &Secrets,
) -> Result<(Secrets, Option<String>)> {
    let (new, mut generated) = (Secrets::generate(kind)?, Vec::new());
    let mut choose =
        |key, given: Option<String>, stored: &Option<String>, new: Option<String>| match (
            given, new,
        ) {
            (Some(_), None) => Err(Error::invalid(key, format!("is not used by the type {kind}"))),
            (None, None) => Ok(None),
            (given, Some(new)) => Ok(given.or(stored.clone()).or_else(|| {
                generated.push(new.clone());
                Some(new)
            })),
        };
    let secrets = Secrets {
        signature_secret_plain: choose(
            SIGNATURE_SECRET,
            given.signature_secret_plain,
            &stored.signature_secret_plain,
            new.signature_secret_plain,
        )?,
        bearer_token_plain: choose(
            BEARER_TOKEN,
            given.bearer_token_plain,
            &stored.bearer_token_plain,
            new.bearer_token_plain,
        )?,
    };
    Ok((secrets, (!generated.is_empty()).then(|| generated.join(":"))))
}
