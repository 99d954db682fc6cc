//! Organizations, with their members and groups.

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::common::id::{MembershipId, OrganizationId};
use crate::domain::fleet::agent::Agent;
use crate::domain::people::organization::{Group, MemberId, Organization, OrganizationStatus};
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::{Id, Query};
use crate::http::common::problem::Result;
use crate::http::pages::labels;
use crate::http::pages::view::*;
use crate::store::PageRequest;
use crate::store::people::organizations::{self, OrganizationFilter};
use crate::store::runtime::record;
use crate::store::runtime::sorting::SortKey;

pub async fn list(
    console: Console,
    Query(filter): Query<OrganizationFilter>,
    page: PageRequest<OrganizationId>,
) -> Result<Page> {
    let page = console.sorted_page(organizations::list(console.issuer(), &filter), page).await?;
    let rows = page.items.iter().map(|org| {
        let name = console.link(format!("/organizations/{}", org.id), &org.spec.name);
        row![
            stacked(name, org.spec.description.as_deref().unwrap_or_default()),
            badge(org.state.status),
            org.timestamps.created_at
        ]
    });
    let table = Table::new(&["Organization", "Status", "Created"], rows)
        .with_sort_links(console.sort_links(&[
            ("Organization", SortKey::Name),
            ("Status", SortKey::Status),
            ("Created", SortKey::Created),
        ]))
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text(
            "None here. Create one to group people and agents, such as a team or a customer.",
        );
    let search =
        console.filter_form::<OrganizationFilter>([Field::text("q", "Name").value(&filter.q)]);
    let create = console
        .form("POST", "/organizations", "Create")
        .fields(fields())
        .redirect_to(console.href("/organizations/{id}"));
    Ok(console
        .new_page("Organizations")
        .lead("Teams or customers, with their people and agents.")
        .actions(create.in_dialog("Create organization", "").primary())
        .with(Section::untitled(join![search, table])))
}

fn fields() -> [Field; 3] {
    [
        Field::text("name", "Name").required(),
        Field::prose("description", "Description"),
        Field::number("max_members", "Member limit")
            .hint("People and agents together. Empty is no limit."),
    ]
}

pub async fn page(
    console: Console,
    Id(id): Id<OrganizationId>,
    page: PageRequest<MembershipId>,
) -> Result<Page> {
    let (org, route) = (console.get::<Organization>(id).await?, format!("/organizations/{id}"));
    let groups = console.page(organizations::groups(&org), PageRequest::first(100)).await?.items;
    let rows = groups.iter().map(|group| {
        row![
            strong(&group.spec.name),
            &group.spec.scopes,
            console.delete_form(
                format!("{route}/groups/{}", group.id),
                "Its members stay in the organization."
            )
        ]
    });
    let add_group = console
        .form("POST", format!("{route}/groups"), "Create")
        .fields([Field::text("name", "Name").required(), Field::scopes("scopes", "Scopes")]);
    let edit = console
        .form("PATCH", &route, "Save")
        .fields(fields())
        .fields([Field::select("status", "Status").plain_choices(OrganizationStatus::ALL)])
        .prefill(&org);
    let delete = console
        .delete_form(&route, "Its groups and memberships go with it.")
        .redirect_to(console.href("/organizations"));
    Ok(console
        .new_page(&org.spec.name)
        .lead(join![badge(org.state.status), org.spec.description.as_deref().unwrap_or_default()])
        .actions(join![edit.in_dialog("Edit", ""), delete])
        .with(members(&console, &org, &groups, page).await?)
        .with(
            Section::new(
                "Groups",
                Table::new(&["Group", "Scopes", ""], rows)
                    .empty_text("None. A group names some of the members."),
            )
            .actions(add_group.in_dialog("Create group", "")),
        ))
}

async fn members(
    console: &Console,
    org: &Organization,
    groups: &[Group],
    page: PageRequest<MembershipId>,
) -> Result<Section> {
    let (issuer, route) = (console.issuer(), format!("/organizations/{}/members", org.id));
    let page = console.page(organizations::members(org, &Default::default()), page).await?;
    let (mut user_ids, mut agent_ids) = (Vec::new(), Vec::new());
    for membership in &page.items {
        match membership.member_id {
            MemberId::User(id) => user_ids.push(id),
            MemberId::Agent(id) => agent_ids.push(id),
        }
    }
    let mut db = console.db_for_read(Area::Organizations).await?;
    let users = record::find_many::<User>(&mut db, issuer, &user_ids).await?;
    let agents = record::find_many::<Agent>(&mut db, issuer, &agent_ids).await?;
    drop(db);

    let in_groups = || {
        (!groups.is_empty()).then(|| {
            groups.iter().fold(Field::checks("groups", "Groups"), |field, it| {
                field.choice(it.id, &it.spec.name)
            })
        })
    };
    let rows = page.items.iter().map(|it| {
        let name = match it.member_id {
            MemberId::User(id) => users
                .iter()
                .find(|it| it.id == id)
                .map(|user| console.link(format!("/people/{id}"), labels::user(user))),
            MemberId::Agent(id) => agents
                .iter()
                .find(|it| it.id == id)
                .map(|agent| console.link(format!("/agents/{id}"), &agent.spec.name)),
        };
        let own = groups
            .iter()
            .filter(|group| it.spec.groups.contains(&group.id))
            .map(|group| &group.spec.name);
        let route = format!("{route}/{}", it.member_id);
        let edit = console
            .form("PATCH", &route, "Save")
            .fields([Field::scopes("scopes", "Scopes")])
            .fields(in_groups())
            .prefill(it)
            .in_dialog("Edit", "");
        row![
            name,
            badge(it.member_id.kind()),
            &it.spec.scopes,
            chips(own),
            join![edit, console.form("DELETE", &route, "Remove").dangerous()]
        ]
    });
    let table = Table::new(&["Member", "Kind", "Scopes", "Groups", ""], rows)
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Add a person or an agent.");
    let add = console
        .form("POST", &route, "Add")
        .fields([Field::text("member_id", "Person or agent")
            .ids_of(Suggest::Member)
            .hint("A name, an email or an id.")
            .required()])
        .fields(in_groups());
    Ok(Section::new("Members", table).actions(add.in_dialog("Add member", "")))
}
