//! The console's detail page for one agent.

use std::collections::BTreeMap;

use axum::response::{IntoResponse, Redirect, Response};
use serde_json::json;
use time::Duration;

use super::context::Console;
use super::timeline::{self, TimelineKey};
use super::{access_log, agent_credentials, agents, anomalies, delegations, search};
use crate::domain::common::id::AgentId;
use crate::domain::fleet::agent::{Agent, AgentStatus, Provenance};
use crate::domain::fleet::anomaly::AnomalyStatus;
use crate::domain::gate;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::http::pages::labels;
use crate::http::pages::session::issuer_path;
use crate::http::pages::view::*;
use crate::service::Error;
use crate::service::audit::events::load_names;
use crate::service::fleet::inventory::{self, AgentDetails};
use crate::store::audit::access_log::{AccessFilter, Grouping};
use crate::store::fleet::anomalies::AnomalyFilter;
use crate::store::people::delegations::DelegationFilter;
use crate::store::{self, PageRequest};

pub async fn page(
    console: Console,
    Id(id): Id<AgentId>,
    older: PageRequest<TimelineKey>,
) -> Result<Response> {
    match inventory::get(&console, id).await {
        // The logs link to deleted agents too, of which only the logs are left.
        Err(Error::NotFound(_))
            if console.may_read(Area::Events) && is_deleted(&console, id).await? =>
        {
            Ok(Redirect::to(&console.href(format!("/audit?agent_id={id}"))).into_response())
        }
        entry => Ok(details(&console, entry?, older.after).await?.into_response()),
    }
}

async fn is_deleted(console: &Console, id: AgentId) -> Result<bool> {
    let db = &mut *console.app.db().await?;
    Ok(!load_names(db, console.issuer(), vec![id], Vec::new()).await?.agents.is_empty())
}

async fn details(
    console: &Console,
    entry: AgentDetails,
    older: Option<TimelineKey>,
) -> Result<Page> {
    let (agent, id) = (&entry.agent, entry.agent.id);
    let lead = join![
        agents::badges(console, &entry),
        agent.spec.emoji_id.as_deref().unwrap_or_default(),
        code(id)
    ];
    let own = &AccessFilter { agent: Some(id), ..Default::default() };
    let reached =
        access_log::totals_section(console, "Resources that it reached", own, Grouping::Resource)
            .await?;
    let served =
        access_log::totals_section(console, "People that it acted for", own, Grouping::User)
            .await?;
    let acting = DelegationFilter { agent_id: Some(id), ..Default::default() };
    let (chains, more) = delegations::chain_trees(console, acting, PageRequest::first(10)).await?;
    let all_chains =
        more.map(|_| button_link(console.href(format!("/delegations?agent_id={id}")), "See all"));
    Ok(console
        .new_page(&agent.spec.name)
        .lead(lead)
        .actions(status_actions(console, agent))
        .with_optional(agent.state.status_reason.as_deref().map(|reason| {
            notice(join![strong(format!("Why it is {}:", agent.state.status)), reason])
        }))
        .with_optional(effective_status_notice(&entry))
        .with_optional((agent.state.status == AgentStatus::Active).then(ways_to_stop))
        .with_optional(anomalies(console, &entry).await?)
        .with(columns(join![identity(console, &entry), ownership(console, &entry)]))
        .with_optional(super::hosts::agent_auth_sections(console, &entry).await?)
        .with_optional(reached.zip(served).map(|(reached, served)| columns(join![reached, served])))
        .with_optional(
            (!chains.is_empty())
                .then(|| Section::new("May act for", chains).actions(Html::from_iter(all_chains))),
        )
        .with(activity(console, agent).await?)
        .with(columns(join![policy(console, agent), trust(console, agent).await?]))
        .with(agent_credentials::section(console, agent).await?)
        .with_optional(timeline::section(console, id, older).await?))
}

fn ways_to_stop() -> Html {
    muted(join![
        strong("Suspend"),
        "stops it at once and records why; use it in an incident.",
        strong("Switch off"),
        "stops it too, but as part of its policy: it asks for no reason, and reactivating does not undo it."
    ])
}

/// Explains why an agent whose stored status is active cannot act.
fn effective_status_notice(entry: &AgentDetails) -> Option<Html> {
    let reason = entry
        .effective
        .reason
        .as_ref()
        .filter(|_| entry.agent.state.status == AgentStatus::Active)?;
    Some(notice(if entry.agent.spec.policy.enabled {
        join![strong("It cannot act:"), text(format!("{reason}."))]
    } else {
        join![strong("Its kill switch is in use."), "It can do nothing until it is switched on."]
    }))
}

pub fn route(agent: &Agent, rest: &str) -> String {
    format!("/agents/{}{rest}", agent.id)
}

pub fn governance_form(
    console: &Console,
    method: &'static str,
    agent: &Agent,
    rest: &str,
    button: &str,
) -> Form {
    console.form_at(
        method,
        issuer_path(&console.person, &format!("/v1/admin{}", route(agent, rest))),
        button,
    )
}

fn status_actions(console: &Console, agent: &Agent) -> Html {
    let patch =
        |button, body| console.form("PATCH", route(agent, ""), button).with_fixed_body(body);
    let status = match agent.state.status {
        AgentStatus::Active => Some(
            patch("Suspend", json!({"status": "suspended"}))
                .fields([Field::text("status_reason", "Reason").required()])
                .in_dialog(
                    "Suspend",
                    "It gets no token, and those that it has go inactive, until it is reactivated.",
                ),
        ),
        AgentStatus::Suspended | AgentStatus::Blocked => {
            Some(patch("Reactivate", json!({"status": "active"})))
        }
        AgentStatus::Pending
        | AgentStatus::Rejected
        | AgentStatus::Revoked
        | AgentStatus::Claimed
        | AgentStatus::Deleted => None,
    };
    let switch = status.is_some().then(|| match agent.spec.policy.enabled {
        true => patch("Switch off", json!({"policy": {"enabled": false}})).dangerous(),
        false => patch("Switch on", json!({"policy": {"enabled": true}})).primary(),
    });
    let delete = console.delete_form(
        route(agent, ""),
        "Its credentials, tokens and delegations end for good. Its events stay.",
    );
    [status, switch, Some(delete.redirect_to(console.href("/agents")))]
        .into_iter()
        .flatten()
        .collect()
}

fn identity(console: &Console, entry: &AgentDetails) -> Section {
    let (agent, spec) = (&entry.agent, &entry.agent.spec);
    let role = console
        .tenant
        .role(spec.role_id)
        .map(|role| join![text(&role.spec.name), &role.spec.scopes]);
    let model = spec
        .model
        .as_deref()
        .map(|it| link(search::list_href(console, "/agents", ("model", it)), it));
    let model = [spec.provider.as_ref().map(text), model, spec.version.as_ref().map(text)];
    let model: Html = model.into_iter().flatten().collect();
    let grants = grants(agent).map(|it| stacked(labels::grant(it), labels::explain_grant(it)));
    let facts = Facts::default()
        .optional_item("Description", spec.description.as_ref().map(text))
        .item("Scopes", &spec.scopes)
        .item("Role", role)
        .item("Grants", Some(Html::from_iter(grants)).filter(|it| !it.is_empty()))
        .optional_item("AID address", spec.address.as_ref().map(code))
        .optional_item("Metadata URL", agent.client_url.as_ref().map(code))
        .optional_item(
            "Redirects",
            (!spec.redirect_uris.is_empty()).then(|| chips(&spec.redirect_uris)),
        )
        .optional_item("Model", Some(model).filter(|it| !it.is_empty()))
        .item("Created", agent.timestamps.created_at);
    let edit = console
        .form("PATCH", route(agent, ""), "Save")
        .fields([
            Field::text("name", "Name").required(),
            Field::prose("description", "What it does"),
        ])
        .fields(agents::access_fields(console))
        .fields([
            Field::flag("require_consent", "Ask each user before it acts for them"),
            Field::list("redirect_uris", "Redirect URIs").hint("For the authorization code grant."),
            Field::json("claims", "Claims").hint("A JSON object, added to its tokens."),
            Field::text("model", "Model").suggesting(Suggest::Model),
            Field::text("emoji_id", "Emoji id"),
        ]);
    Section::new("Identity", facts).actions(edit.prefill(spec).in_dialog("Edit", ""))
}

fn ownership(console: &Console, entry: &AgentDetails) -> Section {
    let (agent, owner) = (&entry.agent, entry.owner.as_ref());
    let facts = Facts::default()
        .item(
            "Owner",
            owner.map_or_else(
                || muted("Nobody"),
                |it| console.link(format!("/people/{}", it.id), labels::user(it)),
            ),
        )
        .item("Added by", &*agent.sponsor)
        .item("Expires", expiry(agent.spec.expires_at))
        .item("Reviewed", agent.reviewed_at.map_or_else(|| muted("Never"), Html::from))
        .item("Last used", entry.usage.last_used_at);
    let change = governance_form(console, "PUT", agent, "/identity", "Save").fields([
        Field::text("owner", "Owner")
            .suggesting(Suggest::User)
            .hint("The email or username of a user.")
            .value(owner.map(|it| &it.spec.username)),
        Field::date("expiresAt", "Expires").hint("Empty for never.").value(agent.spec.expires_at),
    ]);
    let review = governance_form(console, "POST", agent, "/review", "Confirm").in_dialog(
        "Review",
        "Confirm that this agent is still needed, and that its owner, scopes and policy are right.",
    );
    Section::new("Accountability", facts)
        .actions(join![review, change.in_dialog("Change owner", "")])
}

/// The ways in which the agent gets tokens.
fn grants(agent: &Agent) -> impl Iterator<Item = Grant> {
    let hosted = (agent.origin == Provenance::AgentAuth).then_some(Grant::AgentAuth);
    agent.spec.grant_types.iter().copied().chain(hosted)
}

/// The lifetimes that its tokens really get, with their grants if they differ.
fn token_lifetimes(console: &Console, agent: &Agent) -> Html {
    let mut by_lifetime = BTreeMap::<_, Vec<_>>::new();
    for grant in grants(agent) {
        let seconds = gate::token_lifetime(&agent.spec, console.tenant.settings(), grant);
        by_lifetime.entry(seconds).or_default().push(labels::grant(grant));
    }
    let line = |(&seconds, grants): (&i64, &Vec<_>)| match by_lifetime.len() {
        1 => text(labels::duration(seconds)),
        _ => stacked(labels::duration(seconds), grants.join(", ")),
    };
    if by_lifetime.is_empty() {
        muted("It gets no tokens")
    } else {
        by_lifetime.iter().map(line).collect()
    }
}

fn policy(console: &Console, agent: &Agent) -> Section {
    let policy = &agent.spec.policy;
    let limit = |value: Option<Html>| value.unwrap_or_else(|| muted("No limit"));
    let rate =
        policy.requests_per_minute.unwrap_or(console.tenant.settings().agent_requests_per_minute).0;
    let facts = Facts::default()
        .item("Token lifetime", token_lifetimes(console, agent))
        .item(
            "Scope ceiling",
            limit((!policy.scope_ceiling.is_empty()).then(|| (&policy.scope_ceiling).into())),
        )
        .item(
            "Audiences",
            limit((!policy.allowed_audiences.is_empty()).then(|| chips(&policy.allowed_audiences))),
        )
        .item("Minimum trust", limit(policy.min_trust_score.map(text)))
        .item("Rate limit", limit((rate > 0).then(|| text(format!("{rate} a minute")))))
        .item("DPoP", if policy.require_dpop { text("Required") } else { muted("Optional") });
    let edit = console.form("PATCH", route(agent, ""), "Save").fields([
        Field::number("policy.max_token_ttl_seconds", "Longest token lifetime")
            .hint("In seconds. It can only shorten a lifetime; 0 leaves it as it is."),
        Field::scopes("policy.scope_ceiling", "Scope ceiling").hint("Empty restricts nothing."),
        Field::list("policy.allowed_audiences", "Allowed audiences")
            .suggesting(Suggest::Resource)
            .hint("Empty restricts nothing."),
        Field::number("policy.min_trust_score", "Minimum trust score").hint("From 0 to 1."),
        Field::number("policy.requests_per_minute", "Requests a minute")
            .hint("Empty takes the issuer's rate. 0 is no limit."),
        Field::flag("policy.require_dpop", "Tokens must be bound to a key (DPoP)"),
    ]);
    Section::new("Policy", facts).actions(
        edit.prefill(&agent.spec)
            .in_dialog("Edit policy", "A policy can only narrow what the agent may do."),
    )
}

async fn trust(console: &Console, agent: &Agent) -> Result<Section> {
    let trust = inventory::load_trust(console, agent).await?;
    let terms = trust.terms.iter().fold(Facts::default(), |facts, term| {
        let contribution = format!("{:+.2} of {:+.2}", term.value * term.weight + 0.0, term.weight);
        let name = capitalised(&term.name.replace('_', " "));
        facts.item(name, join![meter(term.value), muted(contribution)])
    });
    Ok(Section::new("Trust score", terms).actions(strong(trust.score())))
}

async fn activity(console: &Console, agent: &Agent) -> Result<Section> {
    let (db, now) = (&mut *console.db_for_read(Area::Agents).await?, console.app.now());
    let after = now - Duration::hours(CHART_HOURS);
    let hours =
        store::fleet::activity::hourly_totals_for_agent(db, agent.issuer_id, agent.id, after)
            .await?;
    Ok(Section::new("Activity", chart(&hours, now)))
}

async fn anomalies(console: &Console, entry: &AgentDetails) -> Result<Option<Section>> {
    if entry.open_anomalies == 0 {
        return Ok(None);
    }
    let filter = AnomalyFilter {
        status: Some(AnomalyStatus::Open),
        agent_id: Some(entry.agent.id),
        kind: None,
    };
    let open = console
        .page(
            store::fleet::anomalies::list(console.issuer(), &filter),
            PageRequest::first(entry.open_anomalies),
        )
        .await?;
    let rows = open.items.iter().map(|anomaly| anomalies::anomaly_row(console, anomaly));
    Ok(Some(Section::new(
        "Open anomalies",
        Table::new(&["What happened", "Severity", "Times", "Last seen", ""], rows),
    )))
}
