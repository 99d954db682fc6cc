//! The APIs that accept the issuer's tokens, and who reached each.

use super::access_log;
use super::context::Console;
use super::typed_filters::{Mistakes, TypedFilters};
use crate::domain::StrEnum;
use crate::domain::common::id::ResourceId;
use crate::domain::oauth::resource::{Availability, JwtType, Resource};
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::{Id, Query};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::audit::access_log::{AccessFilter, Grouping};
use crate::store::runtime::sorting::SortKey;
use crate::store::{Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<ResourceId>) -> Result<Page> {
    let page = console.sorted_page(Listing::<Resource>::for_tenant(console.issuer()), page).await?;
    let rows =
        page.items.iter().map(|it| [cells(&console, it), row![actions(&console, it)]].concat());
    let table = Table::new(&["Resource", "Status", "Scope ceiling", ""], rows)
        .with_sort_links(console.sort_links(&[("Resource", SortKey::Name), ("Status", SortKey::Status)]))
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Register an API to cap its scopes, and to give it credentials for checking tokens.");
    let identifier = Field::text("identifier", "Identifier")
        .hint("What agents send as resource, such as https://api.example.com.")
        .required();
    let create =
        console.form("POST", "/resources", "Register").fields([identifier]).fields(fields());
    Ok(console
        .new_page("Resources")
        .lead("The APIs that accept this issuer's tokens.")
        .actions(show_secret_once(&console, create).in_dialog("Register resource", "").primary())
        .with(Section::untitled(table)))
}

/// A table without buttons.
pub fn table<'a>(console: &Console, resources: impl Iterator<Item = &'a Resource>) -> Table {
    Table::new(&["Resource", "Status", "Scope ceiling"], resources.map(|it| cells(console, it)))
}

fn cells(console: &Console, resource @ Resource { id, spec, .. }: &Resource) -> Vec<Html> {
    let name = console.link(format!("/resources/{id}"), &spec.name);
    row![stacked(name, code(&spec.identifier)), badge(spec.status), ceiling(resource)]
}

fn ceiling(Resource { spec, .. }: &Resource) -> Html {
    if spec.scopes.is_empty() { muted("No limit") } else { Html::from(&spec.scopes) }
}

pub async fn page(
    console: Console,
    Id(id): Id<ResourceId>,
    Query(typed): Query<TypedFilters>,
) -> Result<Page> {
    let resource: Resource = console.get(id).await?;
    let spec = &resource.spec;
    let facts = Facts::default()
        .item("Identifier", code(&spec.identifier))
        .optional_item("Description", spec.description.as_ref().map(text))
        .item("Scope ceiling", ceiling(&resource))
        .item(
            "Tokens",
            if spec.require_audience {
                "Only those that name it"
            } else {
                "Also those with no audience"
            },
        )
        .optional_item("Event receiver", spec.event_receiver_url.as_ref().map(code))
        .item("Registered", resource.timestamps.created_at);
    let page = console
        .new_page(&spec.name)
        .lead(join![badge(spec.status), code(id)])
        .actions(actions(&console, &resource))
        .with(Section::new("Resource", facts));
    match console.may_read(Area::Events) {
        true => Ok(page.with(visitors(&console, &resource, typed).await?)),
        false => Ok(page),
    }
}

async fn visitors(console: &Console, resource: &Resource, typed: TypedFilters) -> Result<Section> {
    let times = typed.times_only().resolve(console).await?;
    let filter = AccessFilter {
        resource: Some(resource.spec.identifier.to_string()),
        after: times.after,
        before: times.before,
        ..Default::default()
    };
    let form = console.filter_form::<()>(times.time_fields()).with_mistakes(&times.mistakes.0);
    let table = match times.mistakes.is_empty() {
        true => access_log::totals(console, &filter, Grouping::AgentAndUser).await?,
        false => Mistakes::table(),
    };
    Ok(Section::new("Who reached it", join![form, table])
        .note(access_log::totals_note())
        .actions(button_link(access_log::href(console, &filter), "Access log")))
}

fn actions(console: &Console, resource: &Resource) -> Html {
    let route = format!("/resources/{}", resource.id);
    let status = Field::select("status", "Status").plain_choices(Availability::ALL);
    let edit = console.form("PATCH", &route, "Save").fields(fields()).fields([status]);
    let consequence =
        "Its secret and scope ceiling are removed. To stop its tokens, disable it instead.";
    join![
        edit.prefill(&resource.spec).in_dialog("Edit", ""),
        show_secret_once(console, console.form("POST", format!("{route}/rotate"), "Rotate"))
            .in_dialog("Rotate", "Its secret ends at once, and it gets a new one."),
        console.delete_form(&route, consequence).redirect_to(console.href("/resources")),
    ]
}

fn fields() -> [Field; 5] {
    [
        Field::text("name", "Name").required(),
        Field::scopes("scopes", "Scope ceiling")
            .hint("The most that a token for it may carry. Empty restricts nothing."),
        Field::flag("require_audience", "Take only tokens that name it")
            .hint("Otherwise introspection also accepts a token with no audience.")
            .value(true),
        Field::select("jwt_typ", "Token type")
            .hint("Choose JWT if your library refuses at+jwt.")
            .plain_choices(JwtType::ALL),
        Field::text("event_receiver_url", "Event receiver")
            .hint("Optional. It is told at once when an agent is stopped."),
    ]
}

fn show_secret_once(console: &Console, form: Form) -> Form {
    let snippet = format!(
        "curl -u {{client_id}}:{{client_secret}} \\\n  -d token=$TOKEN {}/oauth/introspect",
        console.tenant.url
    );
    form.show_once("Client id", "{client_id}")
        .show_once("Client secret", "{client_secret}")
        .show_once("Check a token", snippet)
}
