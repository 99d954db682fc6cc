//! Users, and how each signs in.

use serde_json::json;

use super::Console;
use super::{agents, audit, delegations};
use crate::domain::id::{PasskeyId, UserId};
use crate::domain::passkey::Passkey;
use crate::domain::permission::{Access, Area};
use crate::domain::user::User;
use crate::http::extract::{Id, Query};
use crate::http::pages::view::*;
use crate::http::problem::Result;
use crate::service::inventory;
use crate::store::agents::AgentFilter;
use crate::store::delegations::DelegationFilter;
use crate::store::users::UserFilter;
use crate::store::{self, PageRequest};

pub async fn list(
    console: Console,
    Query(filter): Query<UserFilter>,
    page: PageRequest<UserId>,
) -> Result<Page> {
    let page = console.page(store::users::list(console.issuer(), &filter), page).await?;
    let rows = page.items.iter().map(|user| {
        let name = console.link(format!("/people/{}", user.id), user.display_name());
        let username =
            Some(&*user.spec.username).filter(|username| **username != user.display_name());
        row![
            stacked(name, username.unwrap_or_default()),
            badge(user.state.status),
            &user.spec.permissions,
            user.stamps.created_at
        ]
    });
    let table = Table::new(&["Person", "Status", "Permissions", "Added"], rows)
        .continued(console.next(page.next_cursor.clone()))
        .or("Nobody matches.");
    let search = console.filter().fields([Field::text("q", "Email or username").value(&filter.q)]);
    let add = console
        .form("POST", "/users", "Add")
        .fields(fields("Email"))
        .leads_to(console.href("/people/{id}"));
    let add = add.asks(
        "Add person",
        "Next, send them an enrolment link, unless they sign in through your provider.",
    );
    Ok(console
        .screen("People")
        .lead("They own agents, approve requests, and let agents act for them.")
        .actions(add.primary())
        .with(Section::untitled(join![search, table])))
}

fn fields(username: &'static str) -> [Field; 4] {
    [
        Field::text("username", username).required(),
        Field::text("profile.display_name", "Name"),
        Field::list("scopes", "Scopes")
            .hint("What they may do at your APIs, and so can lend to an agent."),
        Field::list("permissions", "Permissions")
            .hint("Any permission opens the console to them. Write * for all, or name each, such as issuers.agents:read."),
    ]
}

pub async fn page(console: Console, Id(id): Id<UserId>) -> Result<Page> {
    let user: User = console.get(id).await?;
    let route = format!("/users/{id}");
    let status = match user.is_active() {
        true => console
            .form("PATCH", &route, "Suspend")
            .sends(json!({"status": "suspended"}))
            .asks("Suspend", "Their sessions end, and no agent can act for them."),
        false => console.form("PATCH", &route, "Reactivate").sends(json!({"status": "active"})),
    };
    let delete = console.delete(&route, "Their delegations end, their hosts are revoked, and the agents that they own become orphans.");
    let edit = console
        .form("PATCH", &route, "Save")
        .fields(fields("Email or username"))
        .filled(&user.spec)
        .asks("Edit", "");
    let facts = Facts::default()
        .and("Username", text(&user.spec.username))
        .and("Scopes", &user.spec.scopes)
        .and("Permissions", &user.spec.permissions)
        .and("Added", user.stamps.created_at);
    let mut page = console
        .screen(user.display_name())
        .lead(join![
            badge(user.state.status),
            user.spec.emoji_id.as_deref().unwrap_or_default(),
            code(id)
        ])
        .actions(join![status, delete.leads_to(console.href("/people"))])
        .with(Section::new("Profile", facts).actions(edit))
        .with(sign_in(&console, &user).await?);
    if console.may(Area::Agents, Access::Read) {
        let owned = inventory::list(
            &console,
            &AgentFilter { owner_id: Some(id), ..Default::default() },
            PageRequest::first(10),
        )
        .await?;
        let more = owned.next_cursor.map(|_| console.href(format!("/agents?owner_id={id}")));
        let (chains, _) = delegations::forest(
            &console,
            DelegationFilter { user_id: Some(id), ..Default::default() },
            PageRequest::first(100),
        )
        .await?;
        page = page
            .with(Section::new(
                "Agents that they own",
                agents::table(&console, &owned.items)
                    .continued(more)
                    .or("None. Set an owner on an agent's page."),
            ))
            .with_any(
                (!chains.is_empty()).then(|| Section::new("Agents that act for them", chains)),
            );
    }
    Ok(page.with_any(audit::recent(&console, None, Some(id)).await?))
}

async fn sign_in(console: &Console, user: &User) -> Result<Html> {
    let (db, route) = (&mut *console.read(Area::Users).await?, format!("/users/{}", user.id));
    let held = store::passkeys::of_user(db, user.issuer_id, user.id).await?;
    let table =
        passkeys(&held, |id| console.form("DELETE", format!("{route}/passkeys/{id}"), "Remove"));
    let invite = console
        .form("POST", format!("{route}/enrollment-links"), "Make enrolment link")
        .reveals("Send them this link. It works once, within a day.", "{url}");
    let by_passkey =
        Section::new("Passkeys", table.or("None yet. Make an enrolment link and send it to them."))
            .actions(invite);

    let trusted = &console.tenant.trusted_issuers;
    let links = store::trusted_issuers::links_of_user(db, user.issuer_id, user.id).await?;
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
        .or("None. Users are linked by their verified email when they first sign in. Administrators must be linked here.");
    let issuers = trusted.iter().fold(Field::select("issuer", "Trusted issuer"), |field, it| {
        field.choice(&it.spec.issuer, it.label())
    });
    let link = console
        .form("POST", format!("{route}/links"), "Link")
        .fields([issuers, Field::text("subject", "Their subject (sub) there").required()]);
    let elsewhere = (!trusted.is_empty()).then(|| {
        Section::new("Identities at trusted issuers", table).actions(link.asks("Link identity", ""))
    });
    Ok([by_passkey].into_iter().chain(elsewhere).collect())
}

pub fn passkeys(passkeys: &[Passkey], remove: impl Fn(PasskeyId) -> Form) -> Table {
    let rows = passkeys.iter().map(|it| {
        row![
            strong(&it.name),
            it.created_at,
            it.last_used_at,
            remove(it.id).asks("Remove", "It can no longer sign in or approve.").dangerous()
        ]
    });
    Table::new(&["Passkey", "Added", "Last used", ""], rows)
}
