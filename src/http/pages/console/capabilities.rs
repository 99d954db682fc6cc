//! The catalogue of Agent Auth's capabilities.

use serde_json::json;

use super::context::Console;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::common::id::CapabilityId;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::runtime::sorting::SortKey;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<CapabilityId>) -> Result<Page> {
    let fields = || {
        [
            Field::prose("description", "Description")
                .hint("Agents and the people who approve them read this."),
            Field::text("upstream_url", "Upstream URL")
                .hint("Deputy posts the checked arguments there."),
            Field::text("location", "Or its own location")
                .hint("Agents call it there, and it checks their JWTs itself."),
            Field::json("input", "Input schema").hint("A JSON Schema that the arguments must fit."),
            Field::json("output", "Output schema"),
            Field::flag("public", "List it to anybody"),
        ]
    };
    let page =
        console.sorted_page(Listing::<Capability>::for_tenant(console.issuer()), page).await?;
    let rows = page.items.iter().map(|capability| {
        let (route, spec) = (format!("/capabilities/{}", capability.id), &capability.spec);
        let served = match &spec.upstream_url {
            Some(url) => stacked("Through Deputy", code(url)),
            None => stacked("At its own location", spec.location.as_ref().map(code)),
        };
        let actions = join![
            console
                .form("PATCH", &route, "Save")
                .fields(fields())
                .prefill(spec)
                .in_dialog("Edit", ""),
            console.delete_form(&route, "Every grant of it ends.")
        ];
        row![
            stacked(strong(&spec.name), spec.description.as_deref().unwrap_or_default()),
            served,
            actions
        ]
    });
    let table = Table::new(&["Capability", "Served", ""], rows)
        .with_sort_links(console.sort_links(&[("Capability", SortKey::Name)]))
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Add one for each thing that an Agent Auth agent may ask to do.");
    let name = Field::text("name", "Name").hint("Such as read_balance.").required();
    let create = console
        .form("POST", "/capabilities", "Add")
        .fields([name])
        .fields(fields())
        .prefill(json!({"public": true}))
        .in_dialog("Add capability", "");
    Ok(console
        .new_page("Capabilities")
        .lead("What Agent Auth's agents can be granted.")
        .actions(create.primary())
        .with(Section::untitled(table)))
}
