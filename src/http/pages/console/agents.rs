//! The console's agent list, its CSV export, and agent creation.

use axum::Json;
use axum::response::Response;
use serde_json::json;

use super::bulk_actions;
use super::context::Console;
use super::typed_filters::Mistakes;
use crate::domain::common::id::AgentId;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::fleet::lifecycle::Lifecycle;
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::gate::status::EffectiveStatus;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::{Fields, StrEnum};
use crate::http::common::problem::Result;
use crate::http::common::query::QueryParams;
use crate::http::governance::csv;
use crate::http::pages::form_response::FormResponse;
use crate::http::pages::labels;
use crate::http::pages::view::*;
use crate::service::audit::events::load_names;
use crate::service::fleet::agent_actions::set_fields;
use crate::service::fleet::inventory::{self, AgentDetails};
use crate::service::fleet::{agents, verifiers};
use crate::service::runtime::names;
use crate::store::PageRequest;
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::sorting::SortKey;

/// An empty value would not do, because a URL without any filter means the fleet.
const ANY_KIND: &str = "any";

pub async fn list(
    console: Console,
    query: QueryParams,
    page: PageRequest<AgentId>,
) -> Result<Page> {
    let (filter, mistakes) = resolve_filter(&console, query).await?;
    let filters = filter_form(&console, &filter).await?.with_mistakes(&mistakes.0);
    let list = match mistakes.is_empty() {
        true => selectable_list(&console, &filter, page).await?,
        false => Mistakes::table().into(),
    };

    let own = [
        Field::text("name", "Name").required(),
        Field::prose("description", "What it does"),
        Field::text("model", "Model").suggesting(Suggest::Model),
    ];
    let create = console
        .form_at("POST", console.href("/agents"), "Create")
        .fields(own)
        .fields(access_fields(&console));
    let create = create
        .prefill(json!({"grant_types": [Grant::ClientCredentials]}))
        .with_fixed_body(json!({"owner_id": console.person.user.id}));
    let create = show_secret_once(&console, create, "{id}")
        .redirect_to(console.href("/agents/{id}"))
        .in_dialog("Create agent", "You will be its owner.");
    let download = button_link(
        console.href(format!("/agents.csv{}", console.query_with("sort", None))),
        "Export CSV",
    );
    let hand_over = (filter.owner_stopped == Some(true) && mistakes.is_empty()).then(|| {
        set_fields(&filter).map(|filter| bulk_actions::hand_over_form(&console, json!(filter)))
    });
    let hand_over = Html::from_iter(hand_over.transpose()?);
    Ok(console
        .new_page("Agents")
        .lead("Each has its own identity, owner and limits.")
        .actions(join![hand_over, download, create.primary()])
        .with_optional(bulk_actions::result_notice(&console).await?)
        .with(Section::untitled(join![filters, list])))
}

/// Replaces the owner's name by an id. Without any filter, the list shows only the fleet, which leaves
/// out MCP clients and Agent Auth's short-lived agents.
async fn resolve_filter(console: &Console, query: QueryParams) -> Result<(AgentFilter, Mistakes)> {
    let is_any_kind = console.parameter("lasting").as_deref() == Some(ANY_KIND);
    let filter: AgentFilter =
        query.without(if is_any_kind { &["lasting"] } else { &[] }).parse()?;
    let mut mistakes = Mistakes::default();
    let named = mistakes.note(names::user(console, "owner", filter.owner.as_deref()).await)?;
    let filter = AgentFilter {
        lasting: if console.is_filtered() { filter.lasting } else { Some(true) },
        owner_id: named.or(filter.owner_id),
        owner: filter.owner.filter(|_| named.is_none()),
        ..filter
    };
    Ok((filter, mistakes))
}

async fn filter_form(console: &Console, filter: &AgentFilter) -> Result<Form> {
    let owners = Vec::from_iter(filter.owner_id);
    let known =
        load_names(&mut *console.app.db().await?, console.issuer(), Vec::new(), owners).await?;
    let owner = filter.owner.as_deref().or(known.user(filter.owner_id));
    let any = |name, label| Field::select(name, label).choice((), "Any");
    let statuses = EffectiveStatus::ALL.iter().filter(|&&it| it != EffectiveStatus::Deleted);
    let roles = console.tenant.roles.iter();
    Ok(console.filter_form::<AgentFilter>([
        Field::text("q", "Name or id").value(&filter.q),
        Field::text("model", "Model").suggesting(Suggest::Model).value(&filter.model),
        Field::text("owner", "Owner").suggesting(Suggest::User).value(owner),
        any("owner_stopped", "Owner is")
            .choice(false, "not stopped")
            .choice(true, "stopped")
            .value(filter.owner_stopped),
        any("effective_status", "Status").plain_choices(statuses).value(filter.effective_status),
        roles
            .fold(any("role_id", "Role"), |field, it| field.choice(it.id, &it.spec.name))
            .value(filter.role_id),
        any("lifecycle", "Lifecycle").plain_choices(Lifecycle::ALL).value(filter.lifecycle),
        any("review_due", "Review")
            .choice(true, "due")
            .choice(false, "not due")
            .value(filter.review_due),
        Field::select("lasting", "Kind")
            .choice(ANY_KIND, "Any")
            .choice(true, "Fleet")
            .choice(false, "MCP and Agent Auth")
            .value(filter.lasting),
    ]))
}

async fn selectable_list(
    console: &Console,
    filter: &AgentFilter,
    page: PageRequest<AgentId>,
) -> Result<Html> {
    let page = inventory::list_sorted(console, filter, console.sort()?, page).await?;
    let bar = match page.items.is_empty() {
        true => None,
        false => bulk_actions::bar(console, filter).await?,
    };
    let selectable = page.items.iter().filter(|_| bar.is_some());
    let empty = match console.is_filtered() {
        true => "No agent matches. To find an MCP client or an Agent Auth agent, check Kind.",
        false => "No agents yet. Create one to get its secret and a command that fetches a token.",
    };
    let table = table(console, &page.items)
        .selectable(selectable.map(|it| (it.agent.id.to_string(), it.agent.spec.name.to_string())))
        .with_sort_links(console.sort_links(&[
            ("Agent", SortKey::Name),
            ("Status", SortKey::Status),
            ("Model", SortKey::Model),
            ("Owner", SortKey::Owner),
            ("Last used", SortKey::LastUsed),
        ]))
        .with_next_page(console.next_page_href(page.next_cursor))
        .empty_text(empty);
    Ok(join![Html::from_iter(bar), table])
}

pub fn table(console: &Console, entries: &[AgentDetails]) -> Table {
    let rows = entries.iter().map(|entry| {
        let (agent, spec) = (&entry.agent, &entry.agent.spec);
        let name = join![
            console.link(format!("/agents/{}", agent.id), &spec.name),
            spec.emoji_id.as_deref().unwrap_or_default()
        ];
        let (model, owner) =
            (spec.model.as_deref(), entry.owner.as_ref().map(|it| it.display_name()));
        row![
            stacked(name, code(agent.id)),
            badges(console, entry),
            model,
            owner,
            entry.usage.last_used_at
        ]
    });
    Table::new(&["Agent", "Status", "Model", "Owner", "Last used"], rows)
}

pub fn badges(console: &Console, entry: &AgentDetails) -> Html {
    let concerns = [
        matches!(entry.lifecycle, Lifecycle::Orphan | Lifecycle::Dormant)
            .then(|| badge(entry.lifecycle)),
        (entry.agent.owner_status == OwnerStatus::Stopped).then(|| badge("owner stopped")),
        entry.agent.is_review_due(console.app.now()).then(|| badge("review due")),
        (entry.open_anomalies > 0).then(|| badge("anomaly")),
    ];
    let concerns =
        concerns.into_iter().flatten().filter(|_| entry.agent.state.status == AgentStatus::Active);
    [labels::status_badge(&entry.agent, entry.effective.status)]
        .into_iter()
        .chain(concerns)
        .collect()
}

/// The form fields for an agent's scopes, role, grant types and AID address.
pub fn access_fields(console: &Console) -> [Field; 4] {
    let roles = console
        .tenant
        .roles
        .iter()
        .fold(Field::select("role_id", "Role").choice((), "None"), |field, role| {
            field.choice(role.id, &role.spec.name)
        });
    let grants = Grant::ALL.iter().filter(|grant| grant.can_be_listed());
    [
        Field::scopes("scopes", "Scopes")
            .hint("Pick them, or type new ones. It also has those of its role."),
        roles,
        grants.fold(Field::checks("grant_types", "How it may get tokens"), |field, &grant| {
            field.detailed_choice(grant, labels::grant(grant), text(labels::explain_grant(grant)))
        }),
        Field::text("address", "AID address").hint(
            "The name by which the AID protocol knows it, such as support@example.local. Add its key on the agent's page.",
        ),
    ]
}

pub fn show_secret_once(console: &Console, form: Form, id: &str) -> Form {
    let snippet = format!(
        "curl -u {id}:{{secret}} \\\n  -d grant_type=client_credentials \\\n  {}/oauth/token",
        console.tenant.url
    );
    form.show_once("Client id", id)
        .show_once("Client secret", "{secret}")
        .show_once("Get a token", snippet)
}

pub async fn create(console: Console, fields: Fields) -> FormResponse {
    let agent = agents::create(&console, &fields).await?;
    let (_, secret) = verifiers::replace_secrets(&console, agent.id, None).await?;
    Ok(Json(json!({"id": agent.id, "secret": secret})))
}

pub async fn download(console: Console, query: QueryParams) -> Result<Response> {
    let (filter, mistakes) = resolve_filter(&console, query).await?;
    mistakes.refuse()?;
    Ok(csv::download(console.admin, filter).await?)
}
