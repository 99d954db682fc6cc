//! The applications that sign people in.

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::common::id::ApplicationId;
use crate::domain::oauth::application::Application;
use crate::domain::oauth::resource::Availability;
use crate::domain::tenancy::permission::Area;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::audit::events::load_names;
use crate::service::runtime::names;
use crate::store::runtime::sorting::SortKey;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<ApplicationId>) -> Result<Page> {
    let fields = || {
        [
            Field::text("name", "Name").required(),
            Field::list("redirect_uris", "Redirect URIs")
                .hint("One on each line. They must match exactly.")
                .required(),
            Field::scopes("scopes", "Scopes").hint(
                "The most that it may ask for. Empty allows any but a management permission.",
            ),
            Field::lines("allowed_agents", "Allowed agents")
                .ids_of(Suggest::Agent)
                .hint("The agents that may address a token to it, one name or id on each line."),
        ]
    };
    let revealing = |form: Form| {
        form.show_once("Client id", "{client_id}").show_once("Client secret", "{client_secret}")
    };
    let page =
        console.sorted_page(Listing::<Application>::for_tenant(console.issuer()), page).await?;
    let agents = page.items.iter().flat_map(|it| it.spec.allowed_agents.iter().copied());
    let agents = agents.filter(|_| console.may_read(Area::Agents)).collect();
    let known =
        load_names(&mut *console.app.db().await?, console.issuer(), agents, Vec::new()).await?;
    let named = |&id| known.agent(Some(id)).map_or(id.to_string(), |name| names::with_id(name, id));
    let rows = page.items.iter().map(|application| {
        let (route, spec) = (format!("/applications/{}", application.id), &application.spec);
        let edit = console
            .form("PATCH", &route, "Save")
            .fields(fields())
            .fields([Field::select("status", "Status").plain_choices(Availability::ALL)]);
        let rotate = revealing(console.form("POST", format!("{route}/rotate"), "Rotate"))
            .in_dialog("Rotate", "Its secret ends at once, and it gets a new one.");
        let actions = join![
            edit.prefill(spec)
                .with_value("allowed_agents", Vec::from_iter(spec.allowed_agents.iter().map(named)))
                .in_dialog("Edit", ""),
            Html::from_iter((!spec.public).then_some(rotate)),
            console.delete_form(&route, "Everybody is signed out of it.")
        ];
        let kind =
            join![badge(spec.status), badge(if spec.public { "public" } else { "confidential" })];
        row![
            stacked(strong(&spec.name), code(application.id)),
            kind,
            chips(&spec.redirect_uris),
            actions
        ]
    });
    let table = Table::new(&["Application", "Status", "Redirects", ""], rows)
        .with_sort_links(
            console.sort_links(&[("Application", SortKey::Name), ("Status", SortKey::Status)]),
        )
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text(
            "None yet. Register an application to sign people in to it with OpenID Connect.",
        );
    let public =
        Field::flag("public", "It runs on people's devices").hint("Then it has no secret.");
    let create = revealing(
        console.form("POST", "/applications", "Register").fields(fields()).fields([public]),
    )
    .in_dialog("Register application", "");
    Ok(console
        .new_page("Applications")
        .lead("Clients that sign people in.")
        .actions(create.primary())
        .with(Section::untitled(table)))
}
