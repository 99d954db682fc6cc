//! Users, and how each signs in.

use serde_json::json;

use super::access_log;
use super::api_keys::permissions_field;
use super::context::Console;
use super::{agents, audit, bulk_actions, delegations};
use crate::domain::StrEnum;
use crate::domain::common::id::{PasskeyId, UserId};
use crate::domain::people::passkey::Passkey;
use crate::domain::people::user::User;
use crate::domain::people::user::UserStatus;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::extract::{Id, Query};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::fleet::inventory;
use crate::service::people::groups;
use crate::store::audit::access_log::{AccessFilter, Grouping};
use crate::store::fleet::agents::AgentFilter;
use crate::store::people::delegations::DelegationFilter;
use crate::store::people::users::UserFilter;
use crate::store::runtime::sorting::SortKey;
use crate::store::{self, PageRequest};

pub async fn list(
    console: Console,
    Query(filter): Query<UserFilter>,
    page: PageRequest<UserId>,
) -> Result<Page> {
    let others = UserFilter { q: None, username: filter.username, status: filter.status };
    let listing = store::people::users::list(console.issuer(), &others);
    let listing = store::people::users::search(listing, filter.q.as_deref());
    let page = console.sorted_page(listing, page).await?;
    let columns =
        [("Person", SortKey::Name), ("Status", SortKey::Status), ("Added", SortKey::Created)];
    let table = table(&console, &page.items)
        .with_sort_links(console.sort_links(&columns))
        .with_next_page(console.next_page_href(page.next_cursor))
        .empty_text("Nobody matches.");
    let search = console.filter_form::<UserFilter>([
        Field::text("q", "Name, email or id").value(&filter.q),
        Field::select("status", "Status")
            .choice((), "Any")
            .plain_choices(UserStatus::ALL)
            .value(filter.status),
    ]);
    let add = console
        .form("POST", "/users", "Add")
        .fields(fields("Email"))
        .redirect_to(console.href("/people/{id}"));
    let add = add.in_dialog(
        "Add person",
        "Next, send them an enrolment link, unless they sign in through your provider.",
    );
    Ok(console
        .new_page("People")
        .lead("They own agents, approve requests, and let agents act for them.")
        .actions(add.primary())
        .with(Section::untitled(join![search, table])))
}

pub fn table(console: &Console, users: &[User]) -> Table {
    let rows = users.iter().map(|user| {
        let name = console.link(format!("/people/{}", user.id), user.display_name());
        let username =
            Some(&*user.spec.username).filter(|username| **username != user.display_name());
        row![
            stacked(name, username.unwrap_or_default()),
            badge(user.state.status),
            &user.spec.permissions,
            user.timestamps.created_at
        ]
    });
    Table::new(&["Person", "Status", "Permissions", "Added"], rows)
}

fn fields(username: &'static str) -> [Field; 4] {
    [
        Field::text("username", username).required(),
        Field::text("profile.display_name", "Name"),
        Field::scopes("scopes", "Scopes")
            .hint("What they may do at your APIs, and so can lend to an agent."),
        permissions_field("permissions")
            .hint("Any permission opens the console to them. Write includes read, and * is all."),
    ]
}

pub async fn page(console: Console, Id(id): Id<UserId>) -> Result<Page> {
    let user: User = console.get(id).await?;
    let route = format!("/users/{id}");
    let (if_suspended, if_deleted) = match console.tenant.settings().stop_agents_with_owner {
        true => (
            "Their sessions end, no agent can act for them, and the agents that they own stop.",
            "Their delegations end, their hosts are revoked, and the agents that they own are suspended.",
        ),
        false => (
            "Their sessions end, and no agent can act for them. The agents that they own run on.",
            "Their delegations end, their hosts are revoked, and the agents that they own become orphans.",
        ),
    };
    let status = match user.is_active() {
        true => console
            .form("PATCH", &route, "Suspend")
            .with_fixed_body(json!({"status": "suspended"}))
            .in_dialog("Suspend", if_suspended),
        false => {
            console.form("PATCH", &route, "Reactivate").with_fixed_body(json!({"status": "active"}))
        }
    };
    let delete = console.delete_form(&route, if_deleted);
    let edit = console
        .form("PATCH", &route, "Save")
        .fields(fields("Email or username"))
        .prefill(&user.spec)
        .in_dialog("Edit", "");
    let own_groups =
        groups::names_for(&mut *console.app.db().await?, &console.tenant, &user).await?;
    let roles: Vec<_> = console.tenant.user_roles(&user).map(|role| &role.spec.name).collect();
    let facts = Facts::default()
        .item("Username", text(&user.spec.username))
        .optional_item(
            "Stopped because",
            user.state.status_reason.as_ref().filter(|_| !user.is_active()).map(text),
        )
        .optional_item(
            "Managed by",
            user.provisioning.managed_by_provider.then(|| text("Your identity provider")),
        )
        .optional_item("Id at the provider", user.provisioning.external_id.as_ref().map(text))
        .optional_item("Groups", user.provisioning.managed_by_provider.then(|| chips(own_groups)))
        .optional_item("Roles from groups", (!roles.is_empty()).then(|| chips(roles)))
        .item("Scopes", &console.tenant.user_scopes(&user).scopes)
        .item("Permissions", &user.spec.permissions)
        .item("Added", user.timestamps.created_at);
    let mut page = console
        .new_page(user.display_name())
        .lead(join![
            badge(user.state.status),
            user.spec.emoji_id.as_deref().unwrap_or_default(),
            code(id)
        ])
        .actions(join![status, delete.redirect_to(console.href("/people"))])
        .with(Section::new("Profile", facts).actions(edit))
        .with(sign_in_sections(&console, &user).await?);
    if console.has_permission(Area::Agents, Access::Read) {
        let owned = inventory::list(
            &console,
            &AgentFilter { owner_id: Some(id), ..Default::default() },
            PageRequest::first(10),
        )
        .await?;
        let more = owned.next_cursor.map(|_| console.href(format!("/agents?owner={id}")));
        let (chains, _) = delegations::chain_trees(
            &console,
            DelegationFilter { user_id: Some(id), ..Default::default() },
            PageRequest::first(100),
        )
        .await?;
        let hand_over = (!owned.items.is_empty())
            .then(|| bulk_actions::hand_over_form(&console, json!({"owner_id": id})));
        page = page
            .with(
                Section::new(
                    "Agents that they own",
                    agents::table(&console, &owned.items)
                        .with_rest_at(more)
                        .empty_text("None. Set an owner on an agent's page."),
                )
                .actions(Html::from_iter(hand_over)),
            )
            .with_optional(
                (!chains.is_empty()).then(|| Section::new("Agents that may act for them", chains)),
            );
    }
    let own = &AccessFilter { user: Some(id), ..Default::default() };
    let acted = access_log::totals_section(
        &console,
        "Agents that acted for them",
        own,
        Grouping::AgentAndResource,
    );
    let log = || button_link(access_log::href(&console, own), "Access log");
    Ok(page
        .with_optional(acted.await?.map(|section| section.actions(log())))
        .with_optional(audit::recent(&console, Some(id)).await?))
}

async fn sign_in_sections(console: &Console, user: &User) -> Result<Html> {
    let (db, route) =
        (&mut *console.db_for_read(Area::Users).await?, format!("/users/{}", user.id));
    let user_passkeys = store::people::passkeys::list_for_user(db, user.issuer_id, user.id).await?;
    let table = passkeys_table(&user_passkeys, |id| {
        console.form("DELETE", format!("{route}/passkeys/{id}"), "Remove")
    });
    let invite = console
        .form("POST", format!("{route}/enrollment-links"), "Make enrolment link")
        .show_once("Send them this link. It works once, within a day.", "{url}");
    let by_passkey = Section::new(
        "Passkeys",
        table.empty_text("None yet. Make an enrolment link and send it to them."),
    )
    .actions(invite);

    let trusted = &console.tenant.trusted_issuers;
    let links =
        store::oauth::trusted_issuers::list_links_for_user(db, user.issuer_id, user.id).await?;
    let rows = links.iter().map(|link| {
        let issuer = trusted.iter().find(|it| it.id == link.trusted_issuer_id).map(|it| it.label());
        let unlink =
            console.form("DELETE", format!("{route}/links/{}", link.id), "Unlink").dangerous();
        row![
            issuer,
            code(&link.subject),
            if link.explicit { "An administrator" } else { "Their email" },
            unlink
        ]
    });
    let table = Table::new(&["Issuer", "Subject", "Linked by", ""], rows)
        .empty_text("None. Users are linked by their verified email when they first sign in. Administrators must be linked here.");
    let issuers = trusted.iter().fold(Field::select("issuer", "Trusted issuer"), |field, it| {
        field.choice(&it.spec.issuer, it.label())
    });
    let link = console
        .form("POST", format!("{route}/links"), "Link")
        .fields([issuers, Field::text("subject", "Their subject (sub) there").required()]);
    let linked_identities = (!trusted.is_empty()).then(|| {
        Section::new("Identities at trusted issuers", table)
            .actions(link.in_dialog("Link identity", ""))
    });
    Ok([by_passkey].into_iter().chain(linked_identities).collect())
}

pub fn passkeys_table(passkeys: &[Passkey], remove: impl Fn(PasskeyId) -> Form) -> Table {
    let rows = passkeys.iter().map(|it| {
        row![
            strong(&it.name),
            it.created_at,
            it.last_used_at,
            remove(it.id).in_dialog("Remove", "It can no longer sign in or approve.").dangerous()
        ]
    });
    Table::new(&["Passkey", "Added", "Last used", ""], rows)
}
