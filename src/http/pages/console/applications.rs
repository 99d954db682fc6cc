//! The applications that sign people in.

use super::Console;
use crate::domain::Word;
use crate::domain::application::Application;
use crate::domain::id::ApplicationId;
use crate::domain::resource::Availability;
use crate::http::pages::view::*;
use crate::http::problem::Result;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<ApplicationId>) -> Result<Page> {
    let fields = || {
        [
            Field::text("name", "Name").required(),
            Field::list("redirect_uris", "Redirect URIs")
                .hint("One on each line. They must match exactly.")
                .required(),
            Field::list("scopes", "Scopes").hint(
                "The most that it may ask for. Empty allows any but a management permission.",
            ),
        ]
    };
    let revealing = |form: Form| {
        form.reveals("Client id", "{client_id}").reveals("Client secret", "{client_secret}")
    };
    let page = console.page(Listing::<Application>::of(console.issuer()), page).await?;
    let rows = page.items.iter().map(|application| {
        let (route, spec) = (format!("/applications/{}", application.id), &application.spec);
        let edit = console
            .form("PATCH", &route, "Save")
            .fields(fields())
            .fields([Field::select("status", "Status").words(Availability::ALL)]);
        let rotate = revealing(console.form("POST", format!("{route}/rotate"), "Rotate"))
            .asks("Rotate", "Its secret ends at once, and it gets a new one.");
        let actions = join![
            edit.filled(spec).asks("Edit", ""),
            Html::from_iter((!spec.public).then_some(rotate)),
            console.delete(&route, "Everybody is signed out of it.")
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
        .continued(console.next(page.next_cursor.clone()))
        .or("None yet. Register an application to sign people in to it with OpenID Connect.");
    let public =
        Field::flag("public", "It runs on people's devices").hint("Then it has no secret.");
    let create = revealing(
        console.form("POST", "/applications", "Register").fields(fields()).fields([public]),
    )
    .asks("Register application", "");
    Ok(console
        .screen("Applications")
        .lead("Clients that sign people in.")
        .actions(create.primary())
        .with(Section::untitled(table)))
}
