//! Who acts for whom, with each chain as a tree.

use std::collections::BTreeSet;

use super::context::Console;
use super::typed_filters::{Mistakes, TypedFilters};
use crate::domain::common::id::DelegationId;
use crate::domain::people::delegation::{Basis, DelegationStatus};
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::Query;
use crate::http::common::problem::Result;
use crate::http::pages::approval::capabilities::describe_constraints;
use crate::http::pages::view::*;
use crate::service::fleet::delegation_list::{self, DelegationDetails};
use crate::store::PageRequest;
use crate::store::people::delegations::DelegationFilter;
use crate::store::runtime::record;

pub async fn list(
    console: Console,
    Query(typed): Query<TypedFilters>,
    page: PageRequest<DelegationId>,
) -> Result<Page> {
    let filters = typed.resolve(&console).await?;
    let form = console
        .filter_form::<TypedFilters>(filters.name_fields())
        .with_mistakes(&filters.mistakes.0);
    let (agent_id, user_id, after, before) =
        (filters.agent, filters.user, filters.after, filters.before);
    let filter = DelegationFilter { agent_id, user_id, after, before, ..Default::default() };
    let (chains, cursor) = chain_trees(&console, filter, page).await?;
    let none = match console.is_filtered() {
        true => "No delegation matches.",
        false => {
            "No agent acts for anybody yet. Allow an agent token exchange or device flow, and it can ask a person for permission."
        }
    };
    let next = console.next_page_href(cursor).map(|href| link(href, "Next page"));
    let body = match chains.is_empty() {
        _ if !filters.mistakes.is_empty() => Mistakes::table().into(),
        true => Table::new(&[], []).empty_text(none).into(),
        false => join![chains, Html::from_iter(next)],
    };
    Ok(console
        .new_page("Delegations")
        .lead("Which agents act for which people. Revoking one stops everything below it at once.")
        .with(Section::untitled(join![form, body])))
}

/// Renders active delegation chains as one tree per user. Each chain starts at its root, or at the
/// agent that the filter names. Also returns the next page's cursor.
pub async fn chain_trees(
    console: &Console,
    filter: DelegationFilter,
    page: PageRequest<DelegationId>,
) -> Result<(Html, Option<String>)> {
    let (issuer, now) = (console.issuer(), console.app.now());
    let filter = DelegationFilter {
        status: Some(DelegationStatus::Active),
        chained: filter.agent_id.is_none().then_some(false),
        ..filter
    };
    let db = &mut *console.db_for_read(Area::Delegations).await?;
    let roots = delegation_list::load_page(db, issuer, &filter, page, now).await?;
    let mut users = Vec::new();
    for user in roots.items.iter().map(|top| top.user_id).collect::<BTreeSet<_>>() {
        let Some(person) = record::find::<User>(db, issuer, user).await? else { continue };
        let all = delegation_list::list_active_for_user(db, &person, now).await?;
        let Some(first) = all.first() else { continue };
        let below = branches(
            console,
            &all,
            &|it| roots.items.iter().any(|top| top.id == it.delegation.id),
            0,
        );
        users.push(Branch {
            label: console.link(format!("/people/{user}"), &first.username),
            action: Html::default(),
            below,
        });
    }
    Ok((tree(users), roots.next_cursor))
}

fn branches(
    console: &Console,
    all: &[DelegationDetails],
    is_at_this_level: &dyn Fn(&DelegationDetails) -> bool,
    depth: usize,
) -> Html {
    const DEEPEST: usize = 16;
    let branch =
        |details @ DelegationDetails { delegation, agent_name, usage, .. }: &DelegationDetails| {
            let name = join![
                console.link(format!("/agents/{}", delegation.agent_id), agent_name),
                access(details)
            ];
            let used =
                usage.last_used_at.map_or_else(|| text("· never used"), |at| join!["· used", at]);
            Branch {
                label: stacked(
                    name,
                    join![basis_label(delegation.basis), "· ends", delegation.expires_at, used],
                ),
                action: revoke_button(
                    console.form(
                        "POST",
                        format!("/delegations/{}/revoke", delegation.id),
                        "Revoke",
                    ),
                    delegation.basis,
                )
                .into(),
                below: branches(
                    console,
                    all,
                    &|it| it.delegation.parent_id == Some(delegation.id),
                    depth + 1,
                ),
            }
        };
    tree(all.iter().filter(|it| depth < DEEPEST && is_at_this_level(it)).map(branch).collect())
}

pub fn basis_label(basis: Basis) -> &'static str {
    match basis {
        Basis::Consent | Basis::Derived => "Approved",
        Basis::AgentAuth => "Approved through its host",
        Basis::Unproven => "Approved for a device that did not prove itself",
        Basis::Waived => "Allowed by an administrator",
        Basis::Enterprise => "Allowed by the identity provider",
    }
}

/// What the agent may do: its scopes, or its capabilities with their constraints.
pub fn access(details: &DelegationDetails) -> Html {
    match details.delegation.basis {
        Basis::AgentAuth => details
            .grants
            .iter()
            .map(|it| stacked(code(&it.capability), describe_constraints(it)))
            .collect(),
        _ => (&details.delegation.scopes).into(),
    }
}

/// Asks first if the revocation cannot be undone by approving the agent again.
pub fn revoke_button(form: Form, basis: Basis) -> Form {
    match basis {
        Basis::AgentAuth => {
            form.in_dialog("Revoke", "The agent stops at once, for good.").dangerous()
        }
        _ => form.dangerous(),
    }
}
