//! The credentials on an agent's page.

use serde_json::json;

use super::agent::{governance_form, route};
use super::agents;
use super::context::Console;
use crate::domain::common::jose::KeySource;
use crate::domain::fleet::activity::Usage;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::verifier::{Credential, Verifier};
use crate::domain::oauth::grant_type::Grant;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::fleet::verifiers;

pub async fn section(console: &Console, agent: &Agent) -> Result<Section> {
    let row = |(verifier, usage): (Verifier, Usage)| {
        let (kind, detail) = match &verifier.credential {
            Credential::Secret { .. } => ("Secret", verifier.id.to_string()),
            Credential::AidKey { fingerprint, .. } => ("AID key", fingerprint.clone()),
            Credential::AssertionKeys { keys: KeySource::JwksUri(url) } => {
                ("Published keys", url.to_string())
            }
            Credential::AssertionKeys { keys: KeySource::Jwks(set) } => {
                ("Public key", set.keys.iter().map(|key| key.thumbprint() + " ").collect())
            }
            Credential::AgentAuthKey { key, .. } => ("Agent Auth key", key.unique_id()),
            Credential::Federated(workload) => {
                ("Workload", format!("{} at {}", workload.subject, workload.issuer))
            }
            Credential::Wallet(wallet) => {
                ("Wallet", format!("{}:{}", wallet.network, wallet.address))
            }
        };
        let remove =
            console.form("DELETE", route(agent, &format!("/verifiers/{}", verifier.id)), "Remove");
        let remove = remove
            .in_dialog("Remove", "The agent can get no new token with it. Tokens that it already has last until they expire.")
            .dangerous();
        let name = join![strong(kind), verifier.spec.name.as_deref().unwrap_or_default()];
        row![
            stacked(name, code(detail)),
            expiry(verifier.spec.expires_at),
            usage.last_used_at,
            text(usage.usage_count),
            remove
        ]
    };
    let rows = verifiers::list_with_usage(console, agent.id).await?.into_iter().map(row);
    let table = Table::new(&["Credential", "Expires", "Last used", "Uses", ""], rows)
        .empty_text("It has no way to prove itself. Add a secret or a key.");

    let add = |kind| {
        console
            .form("POST", route(agent, "/verifiers"), "Add")
            .with_fixed_body(json!({"type": kind}))
    };
    let revealing = |form| agents::show_secret_once(console, form, &agent.id.to_string());
    let secret = add("secret").fields([
        Field::text("name", "Name"),
        Field::instant("expires_at", "Expires").hint("Empty for never."),
    ]);
    let key = add("public_key").fields([
        Field::prose("public_key", "Public key")
            .hint("Ed25519, P-256, P-384 or RSA, as PEM or a JWK."),
        Field::text("jwks_uri", "Or a JWKS URL"),
    ]);
    let aid_key = agent.spec.grant_types.contains(&Grant::AgentIdentity).then(|| {
        add("public_key")
            .with_fixed_body(json!({"type": "public_key", "use": "aid"}))
            .fields([Field::prose("public_key", "Public key").hint("Ed25519, in PEM.").required()])
            .in_dialog(
                "Add AID key",
                "It signs its AID (Agent Identity) requests with this key. To replace a key, add the new one and then remove the old one.",
            )
    });
    let platforms = &console.tenant.trusted_issuers;
    let workload = add("federated").fields([
        platforms.iter().fold(Field::select("issuer", "Trusted issuer"), |field, it| {
            field.choice(&it.spec.issuer, it.label())
        }),
        Field::text("subject", "Subject")
            .hint("Such as system:serviceaccount:support:triage.")
            .required(),
    ]);
    let workload = (!platforms.is_empty()).then(|| {
        workload.in_dialog(
            "Add workload",
            "It proves itself with its platform's token, and needs no secret.",
        )
    });
    Ok(Section::new("Credentials", table).actions(join![
        revealing(secret).in_dialog(
            "Add secret",
            "Its other secrets keep working, so it can change over with no downtime."
        ),
        key.in_dialog(
            "Add key",
            "It proves itself by signing with the private key (private_key_jwt)."
        ),
        Html::from_iter(aid_key),
        Html::from_iter(workload),
        revealing(governance_form(console, "POST", agent, "/secret", "Rotate"))
            .in_dialog("Rotate secret", "All its secrets end at once, and it gets a new one."),
        console
            .form("POST", route(agent, "/revoke-tokens"), "Revoke")
            .in_dialog(
                "Revoke tokens",
                "Every token that it holds goes inactive for good. It can get new ones."
            )
            .dangerous(),
    ]))
}
