//! Identity providers and workload platforms.

use axum::Json;
use serde::Deserialize;
use serde_json::json;

use super::context::Console;
use crate::domain::Fields;
use crate::domain::common::id::TrustedIssuerId;
use crate::domain::common::text::Name;
use crate::domain::fleet::role::RoleId;
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::http::pages::form_response::FormResponse;
use crate::http::pages::view::*;
use crate::service::oauth::trusted_issuers;
use crate::service::people::provider_logout::{LOGOUT_PATH, REVOCATION_PATH};
use crate::service::people::sign_in::provider;
use crate::service::scim;
use crate::store::runtime::sorting::SortKey;
use crate::store::{self, Listing, PageRequest};

pub async fn list(console: Console, page: PageRequest<TrustedIssuerId>) -> Result<Page> {
    let page =
        console.sorted_page(Listing::<TrustedIssuer>::for_tenant(console.issuer()), page).await?;
    let rows = page.items.iter().map(|trusted| {
        let name = console.link(format!("/trusted-issuers/{}", trusted.id), trusted.label());
        row![
            stacked(name, code(&trusted.spec.issuer)),
            uses(trusted),
            chips(&trusted.spec.email_domains)
        ]
    });
    let table = Table::new(&["Issuer", "Trusted for", "Email domains"], rows)
        .with_sort_links(console.sort_links(&[("Issuer", SortKey::Name)]))
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Add your company's identity provider, or a platform such as Kubernetes or GitHub Actions.");
    let issuer =
        Field::text("issuer", "Issuer").hint("Its URL, exactly as in the iss claim of its tokens.");
    let create = console
        .form("POST", "/trusted-issuers", "Trust")
        .fields([issuer.required()])
        .fields(fields())
        .redirect_to(console.href("/trusted-issuers/{id}"));
    let lead = join![
        "Identity providers and platforms whose tokens are accepted here. For sign-in, give the provider this redirect URI:",
        code(provider::redirect_uri(&console.person))
    ];
    Ok(console
        .new_page("Trusted issuers")
        .lead(lead)
        .actions(create.in_dialog("Trust an issuer", "").primary())
        .with(Section::untitled(table)))
}

pub async fn page(console: Console, Id(id): Id<TrustedIssuerId>) -> Result<Page> {
    let trusted: TrustedIssuer = console.get(id).await?;
    let (route, spec) = (format!("/trusted-issuers/{id}"), &trusted.spec);
    let edit =
        console.form("PATCH", &route, "Save").fields(fields()).prefill(spec).in_dialog("Edit", "");
    let delete =
        console.delete_form(&route, "Its tokens are rejected, and its user links are removed.");
    let facts = Facts::default()
        .item("Client id", spec.client_id.as_ref().map(code))
        .item("Audience", spec.audience.as_ref().map(code))
        .item("Email domains", chips(&spec.email_domains))
        .item(
            "A first sign-in",
            if spec.create_users { "Creates the user" } else { "Needs an existing user" },
        );
    Ok(console
        .new_page(trusted.label())
        .lead(join![uses(&trusted), code(&spec.issuer)])
        .actions(delete.redirect_to(console.href("/trusted-issuers")))
        .with(Section::new("Settings", facts).actions(edit))
        .with(values_to_paste(&console).await?)
        .with(group_roles(&console, &trusted)))
}

fn uses(trusted: &TrustedIssuer) -> Html {
    let spec = &trusted.spec;
    let uses = [
        spec.client_id.as_ref().map(|_| badge("sign-in")),
        spec.audience.as_ref().map(|_| badge("tokens")),
    ];
    uses.into_iter().flatten().collect()
}

fn fields() -> [Field; 9] {
    [
        Field::text("name", "Name"),
        Field::text("audience", "Audience")
            .hint("The aud claim that its tokens must have. Leave it empty to use it only for signing in."),
        Field::list("email_domains", "Email domains")
            .hint("A verified email in one of these links its subject to a user."),
        Field::flag("create_users", "Create users at their first sign-in")
            .hint("They have no scopes until you or their groups give them some."),
        Field::flag("trust_email", "Trust emails that are not marked as verified")
            .hint("Only if people cannot choose their own address there."),
        Field::text("jwks_uri", "JWKS URL").hint("Empty finds its keys by discovery."),
        Field::json("jwks", "Or its keys").hint("A JWKS."),
        Field::text("client_id", "Client id")
            .hint("Deputy's id there. With it, people can sign in through it."),
        Field::secret("client_secret", "Client secret"),
    ]
}

async fn values_to_paste(console: &Console) -> Result<Section> {
    let url = |path| code(format!("{}{path}", console.tenant.url));
    let last_sync =
        match store::scim::syncs::last(&mut *console.app.db().await?, console.issuer()).await? {
            Some((at, key)) => stacked(exact_time(at), format!("With the API key {key}")),
            None => muted("None yet"),
        };
    let facts = Facts::default()
        .item("Sign-in redirect URI", code(provider::redirect_uri(&console.person)))
        .item("Back-channel logout URI", url(LOGOUT_PATH))
        .item("Global token revocation URL", url(REVOCATION_PATH))
        .item("SCIM base URL", url(scim::BASE_PATH))
        .item("Last SCIM sync", last_sync);
    let key = json!({"name": "SCIM", "issuer_id": console.issuer(), "restrictions": {"scopes": ["issuers.users:write"]}});
    let make_key = console
        .account_form("POST", "/api-keys", "Make SCIM token")
        .enabled(console.has_permission(Area::ApiKeys, Access::Write))
        .with_fixed_body(key)
        .show_once(
            "The bearer token for SCIM. It is an API key that may write users.",
            "{id}:{secret_plain}",
        );
    Ok(Section::new("To paste at the provider", facts).actions(make_key))
}

fn group_roles(console: &Console, trusted: &TrustedIssuer) -> Section {
    let (mapping, tenant) = (&trusted.spec.group_roles, &console.tenant);
    let action = console.href(format!("/trusted-issuers/{}/group-roles", trusted.id));
    let pairs =
        mapping.groups().flat_map(|group| mapping.roles_of(group).map(move |id| (group, id)));
    let rows = pairs.filter_map(|(group, id)| {
        let role = tenant.role(Some(id))?;
        let remove = console
            .form_at("POST", action.clone(), "Remove")
            .with_fixed_body(json!({"group": group, "role_id": id, "remove": true}))
            .dangerous();
        Some(row![strong(group), text(&role.spec.name), &role.spec.scopes, remove])
    });
    let table = Table::new(&["Group", "Role", "Scopes", ""], rows)
        .empty_text("None. Make a role with some scopes, and give it to a group.");
    let roles = tenant
        .roles
        .iter()
        .fold(Field::select("role_id", "Role"), |field, it| field.choice(it.id, &it.spec.name));
    let group = Field::text("group", "Group")
        .hint("Exactly as the groups claim or SCIM names it, or its id at the provider.");
    let add =
        console.form_at("POST", action.clone(), "Add").fields([group.required(), roles.required()]);
    Section::new("Roles of its groups", table)
        .note("Members may use the role's scopes, and lend them to agents.")
        .actions(add.in_dialog("Give a group a role", ""))
}

#[derive(Deserialize)]
struct GroupRoleChange {
    group: Name,
    role_id: RoleId,
    #[serde(default)]
    remove: bool,
}

pub async fn change_group_role(
    console: Console,
    Id(id): Id<TrustedIssuerId>,
    fields: Fields,
) -> FormResponse {
    let GroupRoleChange { group, role_id, remove } = fields.parse()?;
    trusted_issuers::map_group(&console, id, (&group, role_id), !remove).await?;
    Ok(Json(json!({})))
}
