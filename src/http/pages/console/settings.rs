//! The issuer's settings and signing keys.

use serde_json::json;

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::oauth::signing_key::Algorithm;
use crate::domain::tenancy::issuer::{ClientRegistration, DelegatedSubject};
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;

pub async fn page(console: Console) -> Result<Page> {
    console.require(Area::Issuers, Access::Read)?;
    let section = |title, fields: Vec<Field>| {
        Section::new(
            title,
            console.form("PATCH", "", "Save").fields(fields).prefill(&console.tenant.issuer.spec),
        )
    };
    let tokens = vec![
        Field::text("name", "Name of this issuer").required(),
        Field::select("settings.signing_alg", "Signing algorithm").plain_choices(Algorithm::ALL),
        Field::number("settings.agent_requests_per_minute", "Requests a minute for each agent")
            .hint("0 is no limit."),
        Field::number("settings.access_log_days", "Days that the access log is kept")
            .hint("At most 90. 0 turns it off, and deletes it."),
        Field::flag("settings.token_events", "Write an event for every token"),
        Field::flag("settings.auto_contain", "Switch an agent off when its volume is extreme"),
    ];
    let delegation = vec![
        Field::select("settings.delegated_subject", "Subject of a delegated token")
            .hint("Whose id its sub claim holds.")
            .plain_choices(DelegatedSubject::ALL),
        Field::number("settings.delegated_token_ttl", "Lifetime of a delegated token, in seconds"),
        Field::number("settings.max_delegation_depth", "Longest chain of agents"),
        Field::flag("settings.stop_agents_with_owner", "Stop agents with their owner")
            .hint("An agent is refused while its owner is stopped, and suspended if its owner is deleted."),
    ];
    let timeouts = vec![
        Field::number("settings.agent_auth.session_ttl", "Seconds that an agent may be idle"),
        Field::number("settings.agent_auth.max_lifetime", "Seconds from its activation"),
        Field::number("settings.agent_auth.absolute_lifetime", "Seconds from its creation"),
    ];
    let clients = vec![
        Field::select("settings.client_registration", "Client registration").hint("When it is open, a client can register itself. It gets nothing until a person approves it.")
            .plain_choices(ClientRegistration::ALL),
        Field::list("settings.client_domains", "Only from these domains")
            .hint("Empty restricts nothing."),
        Field::text("settings.default_resource", "Default resource").suggesting(Suggest::Resource).hint("For clients that send no resource."),
        Field::number("settings.refresh_token_grace_seconds", "Seconds that a used refresh token keeps working"),
    ];
    Ok(console
        .new_page("Settings")
        .lead(join!["For the issuer at", code(&console.tenant.url)])
        .with(columns(join![
            section("Tokens", tokens),
            section("People and their agents", delegation)
        ]))
        .with(columns(join![section("MCP clients", clients), section("Agent Auth", timeouts)]))
        .with_optional(
            console.has_permission(Area::SigningKeys, Access::Read).then(|| signing_keys(&console)),
        ))
}

fn signing_keys(console: &Console) -> Section {
    let now = console.app.now();
    let rows = console.tenant.published_keys(now).rev().map(|key| {
        row![code(key.id), text(key.alg), badge(key.phase(now)), key.signs_from, key.signs_until]
    });
    let table = Table::new(&["Key", "Algorithm", "Phase", "Signs from", "Until"], rows)
        .empty_text("None yet. The first token or JWKS request makes one.");
    let rotate = |button| {
        console
            .form("POST", "/keys/rotate", button)
            .enabled(console.has_permission(Area::SigningKeys, Access::Write))
    };
    Section::new("Signing keys", table).note("They rotate by themselves every 30 days.").actions(join![
        rotate("Rotate").in_dialog("Rotate", "A successor is published now and signs in 20 minutes. Tokens stay valid."),
        rotate("Withdraw").with_fixed_body(json!({"emergency": true})).in_dialog("Withdraw all", "For a leaked key: every key is replaced at once, and every token that they signed is void.").dangerous(),
    ])
}
