//! Agent Auth's hosts, and their agents' grants and session timeouts.

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::agent_auth::grant::GrantStatus;
use crate::domain::agent_auth::host::{Host, HostStatus};
use crate::domain::common::id::{AgentId, HostId};
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::extract::{Id, Query};
use crate::http::common::problem::Result;
use crate::http::pages::approval::capabilities::describe_constraints;
use crate::http::pages::labels;
use crate::http::pages::view::*;
use crate::service::OrNotFound;
use crate::service::fleet::inventory::{self, AgentDetails};
use crate::store::agent_auth::hosts::HostFilter;
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::record;
use crate::store::runtime::sorting::SortKey;
use crate::store::{self, PageRequest};

pub async fn list(
    console: Console,
    Query(filter): Query<HostFilter>,
    page: PageRequest<HostId>,
) -> Result<Page> {
    let page = console
        .sorted_page(store::agent_auth::hosts::list(console.issuer(), &filter), page)
        .await?;
    let users = linked_users(&console, &page.items).await?;
    let rows = page.items.iter().map(|host| {
        let user =
            users.iter().find(|user| Some(user.id) == host.spec.user_id).map(User::display_name);
        row![
            console.link(format!("/hosts/{}", host.id), &host.spec.name),
            badge(host.state.status),
            user,
            &host.spec.default_capabilities
        ]
    });
    let table = Table::new(&["Host", "Status", "Linked to", "Default capabilities"], rows)
        .with_sort_links(console.sort_links(&[("Host", SortKey::Name), ("Status", SortKey::Status)]))
.with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None here. A host shows when its first agent registers, or you can add one in advance.");
    let filters = console.filter_form::<HostFilter>([
        Field::text("q", "Name").value(&filter.q),
        Field::select("status", "Status")
            .choice((), "Any")
            .plain_choices(HostStatus::ALL)
            .value(filter.status),
    ]);
    let enroll = format!(
        "auth-agent enroll-host --provider {} \\\n  --token={{enrollment_token}}",
        console.tenant.url
    );
    let create = console
        .form("POST", "/hosts", "Add")
        .fields(fields())
        .show_once("Run this on the host within an hour", enroll);
    let create = create
        .redirect_to(console.href("/hosts/{id}"))
        .in_dialog("Add host", "You get a token with which it enrols its key.");
    let lead =
        "Installations of Agent Auth clients. Each starts an agent for each conversation or task.";
    Ok(console
        .new_page("Hosts")
        .lead(lead)
        .actions(create.primary())
        .with(Section::untitled(join![filters, table])))
}

fn fields() -> [Field; 3] {
    [
        Field::text("name", "Name").required(),
        Field::list("default_capabilities", "Default capabilities")
            .suggesting(Suggest::Capability)
            .hint("Its agents get these without anybody being asked."),
        Field::text("user_id", "Linked user")
            .ids_of(Suggest::User)
            .hint("With one, its agents act for that user. With none, they act on their own."),
    ]
}

async fn linked_users(console: &Console, hosts: &[Host]) -> Result<Vec<User>> {
    let ids: Vec<_> = hosts.iter().filter_map(|host| host.spec.user_id).collect();
    Ok(record::find_many(&mut *console.db_for_read(Area::Hosts).await?, console.issuer(), &ids)
        .await?)
}

pub async fn page(
    console: Console,
    Id(id): Id<HostId>,
    page: PageRequest<AgentId>,
) -> Result<Page> {
    let (host, route) = (console.get::<Host>(id).await?, format!("/hosts/{id}"));
    let user = linked_users(&console, std::slice::from_ref(&host)).await?.pop();
    let facts = Facts::default()
        .item(
            "Linked to",
            user.as_ref()
                .map(|user| console.link(format!("/people/{}", user.id), labels::user(user))),
        )
        .item("Default capabilities", &host.spec.default_capabilities)
        .item("Key thumbprint", host.key.thumbprint.as_ref().map(code))
        .optional_item("Keys at", host.key.jwks_url.as_ref().map(code))
        .item("Added", host.timestamps.created_at);
    let edit = console
        .form("PATCH", &route, "Save")
        .fields(fields())
        .prefill(&host.spec)
        .with_value("user_id", user.map(|user| user.spec.username));
    let revoke = console
        .form("POST", format!("{route}/revoke"), "Revoke")
        .in_dialog("Revoke", "All its agents stop at once, and its key is locked out for good.");
    let actions = join![
        edit.in_dialog(
            "Edit",
            "Linking stops its autonomous agents; unlinking, its delegated ones."
        ),
        revoke.dangerous()
    ];
    let detail_page = console
        .new_page(&host.spec.name)
        .lead(join![badge(host.state.status), code(id)])
        .actions(Html::from_iter((host.state.status != HostStatus::Revoked).then_some(actions)))
        .with(Section::new("Host", facts));
    if !console.has_permission(Area::Agents, Access::Read) {
        return Ok(detail_page);
    }

    let page =
        inventory::list(&console, &AgentFilter { host_id: Some(id), ..Default::default() }, page)
            .await?;
    let rows =
        page.items.iter().filter_map(|AgentDetails { agent, session, effective, .. }| {
            let (session, phase) = session.as_ref()?;
            let granted = chips(
                session
                    .grants
                    .active(console.app.now())
                    .filter(|_| !phase.is_final())
                    .map(|grant| &grant.capability),
            );
            let expires =
                session.activated_at.filter(|_| !phase.is_final()).map(|_| session.expires_at());
            let name = stacked(
                console.link(format!("/agents/{}", agent.id), &agent.spec.name),
                text(session.mode),
            );
            Some(row![
                name,
                labels::status_badge(agent, effective.status),
                granted,
                session.last_used_at,
                expires
            ])
        });
    let table = Table::new(&["Agent", "State", "Granted", "Last request", "Expires"], rows)
        .with_next_page(console.next_page_href(page.next_cursor.clone()));
    Ok(detail_page.with(Section::new(
        "Agents",
        table.empty_text("None. Finished agents are removed after a week; their events stay."),
    )))
}

/// The Agent Auth sections of an agent's page: its session timeouts and its grants.
pub async fn agent_auth_sections(console: &Console, entry: &AgentDetails) -> Result<Option<Html>> {
    let Some((session, phase)) = &entry.session else { return Ok(None) };
    let host: Host = record::find(
        &mut *console.db_for_read(Area::Agents).await?,
        console.issuer(),
        session.host_id,
    )
    .await?
    .or_not_found()?;
    let running = |deadline| session.activated_at.map(|_| deadline);
    let timeouts = Facts::default()
        .item("Host", console.link(format!("/hosts/{}", host.id), &host.spec.name))
        .item("Mode", text(session.mode))
        .item("Session ends", running(session.idle_until))
        .item("Activation ends", running(session.active_until))
        .item("Ends for good", session.ends_at);
    let rows = session.grants.0.iter().map(|grant| {
        let (name, status) = (
            &grant.requested.capability,
            if phase.is_final() { GrantStatus::Revoked } else { grant.status(console.app.now()) },
        );
        let revoke = console
            .form("DELETE", format!("/agents/{}/grants/{name}", session.id), "Revoke")
            .dangerous();
        let until = Html::from_iter(grant.expires_at.map(|at| join!["until", at]));
        row![
            stacked(code(name), describe_constraints(&grant.requested)),
            stacked(badge(status), until),
            Html::from_iter((status == GrantStatus::Active).then_some(revoke))
        ]
    });
    let grants =
        Table::new(&["Capability", "Status", ""], rows).empty_text("It has asked for none.");
    Ok(Some(columns(join![Section::new("Agent Auth", timeouts), Section::new("Grants", grants)])))
}
