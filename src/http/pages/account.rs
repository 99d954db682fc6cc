//! `/account`: a user's pending approvals, delegations, agents, hosts, applications and passkeys.

use serde::Deserialize;

use super::console::sections::with_navigation;
use super::form_response::{FormResponse, reload_page};
use super::session::issuer_path;
use super::view::*;
use super::{confirmation, console, labels};
use crate::domain::agent_auth::host::HostStatus;
use crate::domain::common::emoji::EmojiId;
use crate::domain::common::fields::Fields;
use crate::domain::common::id::{AgentId, ApplicationId, DelegationId, HostId, PasskeyId};
use crate::domain::common::scope::Scopes;
use crate::domain::fleet::agent::{Agent, AgentStatus};
use crate::domain::oauth::application::Application;
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::service::fleet::effective_status::{self, StateAndSession};
use crate::service::fleet::{agents, delegation_list};
use crate::service::oauth::applications;
use crate::service::people::sign_in::{self, SignedInUser};
use crate::service::people::users;
use crate::store::agent_auth::hosts::HostFilter;
use crate::store::fleet::agents::AgentFilter;
use crate::store::runtime::record;
use crate::store::{self, Db, PageRequest};

const MAX_ROWS: i64 = 100;

pub async fn page(person: SignedInUser, agents: PageRequest<AgentId>) -> Result<Page> {
    let (db, user) = (&mut *person.app.db().await?, &person.user);
    let waiting =
        store::people::approvals::list_pending_for_user(user.issuer_id, user.id, person.app.now())
            .page(db, PageRequest::first(MAX_ROWS))
            .await?;
    let inbox = Section::new(
        "Waiting for you",
        console::approvals::table(&person, db, &waiting.items)
            .await?
            .empty_text("Nothing. When an agent asks you for something, it shows here."),
    );
    let lead = join![labels::user(user), user.spec.emoji_id.as_deref().unwrap_or_default()];
    Ok(with_navigation(Page::for_user(&person, "Your account"), &person, None)
        .lead(lead)
        .actions(join![
            emoji_id_form(&person),
            button_link(issuer_path(&person, "/approve"), "Enter a code")
        ])
        .with(inbox)
        .with(delegations_section(&person, db).await?)
        .with(owned_agents_section(&person, db, agents).await?)
        .with_optional(hosts_section(&person, db).await?)
        .with_optional(applications_section(&person, db).await?)
        .with(passkeys_section(&person, db).await?))
}

fn emoji_id_form(person: &SignedInUser) -> Form {
    let field = Field::text("emoji_id", "Emoji id")
        .hint("Three to seven emoji. Leave it empty to get a random one.");
    Form::new("POST", issuer_path(person, "/account/emoji-id"), "Save")
        .fields([field])
        .prefill(&person.user.spec)
        .in_dialog("Change emoji id", "Applications and agents' tokens identify you by it.")
}

async fn delegations_section(person: &SignedInUser, db: &mut Db) -> Result<Section> {
    let all = delegation_list::list_active_for_user(db, &person.user, person.app.now()).await?;
    let rows = all.iter().rev().map(|it| {
        let parent =
            all.iter().find(|parent| Some(parent.delegation.id) == it.delegation.parent_id);
        let how = parent.map_or_else(
            || console::delegations::basis_label(it.delegation.basis).into(),
            |parent| join!["Through", &*parent.agent_name],
        );
        let revoke = Form::new(
            "DELETE",
            issuer_path(person, &format!("/account/delegations/{}", it.delegation.id)),
            "Revoke",
        );
        row![
            stacked(strong(&it.agent_name), how),
            console::delegations::access(it),
            it.delegation.expires_at,
            it.usage.last_used_at,
            console::delegations::revoke_button(revoke, it.delegation.basis)
        ]
    });
    let table = Table::new(&["Agent", "Access", "Ends", "Last used", ""], rows)
        .empty_text("No agent may act for you.");
    Ok(Section::new("Agents that act for you", table)
        .note("Revoking stops the agent at once, and every agent that it passed a token to."))
}

async fn owned_agents_section(
    person: &SignedInUser,
    db: &mut Db,
    page: PageRequest<AgentId>,
) -> Result<Section> {
    let filter = AgentFilter { owner_id: Some(person.user.id), ..Default::default() };
    let page = store::fleet::agents::list(person.tenant.id(), &filter, person.app.now())
        .page(db, page)
        .await?;
    let usage = store::fleet::activity::usage(
        db,
        person.tenant.id(),
        &page.items.iter().map(|it| it.id.0).collect::<Vec<_>>(),
    )
    .await?;
    let states =
        effective_status::load_all(db, &person.tenant.issuer, &page.items, person.app.now())
            .await?;
    let row = |(agent, (state, session)): (&Agent, StateAndSession)| {
        let (verb, consequence) = match session {
            Some(_) => ("Revoke", "It stops at once, for good."),
            None => ("Suspend", "It stops at once. Only an administrator can start it again."),
        };
        let stop = Form::new(
            "POST",
            issuer_path(person, &format!("/account/agents/{}/stop", agent.id)),
            verb,
        )
        .in_dialog(verb, consequence);
        let stop =
            Html::from_iter((agent.state.status == AgentStatus::Active).then(|| stop.dangerous()));
        row![
            stacked(labels::agent(agent), code(agent.id)),
            labels::status_badge(agent, state.status),
            usage.get(&agent.id.0).and_then(|it| it.last_used_at),
            stop
        ]
    };
    let table =
        Table::new(&["Agent", "Status", "Last used", ""], page.items.iter().zip(states).map(row))
            .with_next_page(page.next_cursor.map(|cursor| format!("?cursor={cursor}")))
            .empty_text("You own no agents. An administrator can make you an agent's owner.");
    Ok(Section::new("Agents that you own", table))
}

async fn hosts_section(person: &SignedInUser, db: &mut Db) -> Result<Option<Section>> {
    let filter =
        HostFilter { user_id: Some(person.user.id), status: Some(HostStatus::Active), q: None };
    let hosts = store::agent_auth::hosts::list(person.tenant.id(), &filter)
        .page(db, PageRequest::first(MAX_ROWS))
        .await?
        .items;
    let rows = hosts.iter().map(|host| {
        let revoke = Form::new(
            "DELETE",
            issuer_path(person, &format!("/account/hosts/{}", host.id)),
            "Revoke",
        );
        let revoke = revoke.in_dialog(
            "Revoke",
            "All its agents stop at once, and this installation is locked out for good.",
        );
        row![
            strong(&host.spec.name),
            &host.spec.default_capabilities,
            host.timestamps.created_at,
            revoke.dangerous()
        ]
    });
    let table = Table::new(&["Host", "Allowed without asking", "Added", ""], rows);
    Ok((!hosts.is_empty()).then(|| {
        Section::new("Your hosts", table).note("The programs whose agents can ask to act for you.")
    }))
}

async fn applications_section(person: &SignedInUser, db: &mut Db) -> Result<Option<Section>> {
    let authorizations = store::oauth::applications::list_authorized_by_user(
        db,
        person.tenant.id(),
        person.user.id,
        person.app.now(),
    )
    .await?;
    let ids: Vec<_> = authorizations.iter().filter_map(|it| it.application_id).collect();
    let applications = record::find_many::<Application>(db, person.tenant.id(), &ids).await?;
    let rows = applications.iter().map(|application| {
        let own = || authorizations.iter().filter(|it| it.application_id == Some(application.id));
        let scopes: Scopes = own().flat_map(|it| it.scopes.iter()).cloned().collect();
        let sign_out = Form::new(
            "DELETE",
            issuer_path(person, &format!("/account/applications/{}", application.id)),
            "Sign out of it",
        );
        row![strong(&application.spec.name), &scopes, own().map(|it| it.rotated_at).max(), sign_out]
    });
    Ok((!ids.is_empty()).then(|| {
        Section::new("Applications", Table::new(&["Application", "Scopes", "Last used", ""], rows))
    }))
}

async fn passkeys_section(person: &SignedInUser, db: &mut Db) -> Result<Section> {
    let passkeys =
        store::people::passkeys::list_for_user(db, person.tenant.id(), person.user.id).await?;
    let table = console::people::passkeys_table(&passkeys, |id| {
        Form::new("DELETE", issuer_path(person, &format!("/account/passkeys/{id}")), "Remove")
    });
    let add =
        confirmation::form(person, db, "/account/passkeys", "Continue", serde_json::json!({}))
            .await?;
    Ok(Section::new(
        "Passkeys",
        table.empty_text(
            "You have none. With one you can sign in and approve without your provider.",
        ),
    )
    .actions(
        add.in_dialog("Add a passkey", "First show that it is you. Then you create the new one."),
    ))
}

pub async fn set_emoji_id(person: SignedInUser, fields: Fields) -> FormResponse {
    #[derive(Deserialize)]
    struct Choice {
        emoji_id: Option<EmojiId>,
    }
    users::set_own_emoji_id(&person, fields.parse::<Choice>()?.emoji_id).await?;
    reload_page()
}

pub async fn remove_passkey(person: SignedInUser, Id(id): Id<PasskeyId>) -> FormResponse {
    sign_in::enrolment::remove_own(&person, id).await?;
    reload_page()
}

pub async fn revoke_delegation(person: SignedInUser, Id(id): Id<DelegationId>) -> FormResponse {
    delegation_list::revoke_own(&person, id).await?;
    reload_page()
}

pub async fn sign_out_of_application(
    person: SignedInUser,
    Id(id): Id<ApplicationId>,
) -> FormResponse {
    applications::revoke_user_tokens(&person, id).await?;
    reload_page()
}

pub async fn stop_agent(person: SignedInUser, Id(id): Id<AgentId>) -> FormResponse {
    agents::stop_as_owner(&person, id).await?;
    reload_page()
}

pub async fn revoke_host(person: SignedInUser, Id(id): Id<HostId>) -> FormResponse {
    crate::service::agent_auth::hosts::revoke_as_owner(&person, id).await?;
    reload_page()
}
