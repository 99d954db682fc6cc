//! The console's list of roles.

use super::context::Console;
use crate::domain::fleet::role::{Role, RoleId};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::runtime::sorting::SortKey;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<RoleId>) -> Result<Page> {
    let fields = || {
        [
            Field::text("name", "Name").required(),
            Field::prose("description", "Description"),
            Field::scopes("scopes", "Scopes").hint("Pick them, or type new ones."),
            Field::json("claims", "Claims").hint("A JSON object, added to its agents' tokens."),
        ]
    };
    let page = console.sorted_page(Listing::<Role>::for_tenant(console.issuer()), page).await?;
    let rows = page.items.iter().map(|role| {
        let route = format!("/roles/{}", role.id.0);
        let edit = console
            .form("PATCH", &route, "Save")
            .fields(fields())
            .prefill(role)
            .in_dialog("Edit", "The change applies at once to every agent with this role.");
        let name = stacked(
            console.link(format!("/agents?role_id={}", role.id.0), &role.spec.name),
            role.spec.description.as_deref().unwrap_or_default(),
        );
        row![
            name,
            code(role.id.0),
            &role.spec.scopes,
            join![
                edit,
                console.delete_form(&route, "Only a role that no agent has can be deleted.")
            ]
        ]
    });
    let table = Table::new(&["Role", "Id", "Scopes", ""], rows)
        .with_sort_links(console.sort_links(&[("Role", SortKey::Name)]))
.with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Create a role to give several agents the same scopes. An agent that uses AID, the Agent Identity protocol, needs one.");
    let create =
        console.form("POST", "/roles", "Create").fields(fields()).in_dialog("Create role", "");
    Ok(console
        .new_page("Roles")
        .lead("Named sets of scopes that agents share.")
        .actions(create.primary())
        .with(Section::untitled(table)))
}
