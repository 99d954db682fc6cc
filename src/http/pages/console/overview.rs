//! The console's overview of items that need attention, or a new issuer's first steps.

use time::Duration;

use super::context::Console;
use super::{approvals, audit};
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::fleet::anomaly::AnomalyStatus;
use crate::domain::fleet::lifecycle::Lifecycle;
use crate::domain::tenancy::permission::{Access, Area};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::fleet::agents::AgentFilter;
use crate::store::fleet::anomalies::AnomalyFilter;
use crate::store::{self, Db, PageRequest};

/// Counting stops here, so that the page costs the same however large the fleet is.
const MAX_COUNT: i64 = 100;

pub async fn page(console: Console) -> Result<Page> {
    let (issuer, now) = (console.issuer(), console.app.now());
    let mut page = console
        .new_page("Overview")
        .lead(join!["Agents get their tokens from", code(&console.tenant.url)]);
    if console.has_permission(Area::Agents, Access::Read) {
        let db = &mut *console.db_for_read(Area::Agents).await?;
        let has_traffic = store::fleet::activity::issuer_has_any(db, issuer).await?;
        if !has_traffic {
            page = page.with(first_steps(&console, db).await?);
        }
        let agents = |filter| {
            store::fleet::agents::list(
                issuer,
                &AgentFilter { status: Some(AgentStatus::Active), lasting: Some(true), ..filter },
                now,
            )
        };
        let orphans =
            agents(AgentFilter { lifecycle: Some(Lifecycle::Orphan), ..Default::default() });
        let unreviewed = agents(AgentFilter { review_due: Some(true), ..Default::default() });
        let abandoned =
            AgentFilter { owner_stopped: Some(true), lasting: Some(true), ..Default::default() };
        let abandoned = store::fleet::agents::list(issuer, &abandoned, now);
        let anomalies = store::fleet::anomalies::list(
            issuer,
            &AnomalyFilter { status: Some(AnomalyStatus::Open), ..Default::default() },
        );
        let waiting = || store::people::approvals::list_pending_for_administrators(issuer, now);
        let counts = [
            ("Waiting for approval", "/approvals", waiting().count_up_to(db, MAX_COUNT).await?),
            (
                "Without an owner",
                "/agents?status=active&lasting=true&lifecycle=orphan",
                orphans.count_up_to(db, MAX_COUNT).await?,
            ),
            (
                "Owner stopped",
                "/agents?lasting=true&owner_stopped=true",
                abandoned.count_up_to(db, MAX_COUNT).await?,
            ),
            (
                "Due for review",
                "/agents?status=active&lasting=true&review_due=true",
                unreviewed.count_up_to(db, MAX_COUNT).await?,
            ),
            ("Open anomalies", "/anomalies", anomalies.count_up_to(db, MAX_COUNT).await?),
        ];
        let tile = |(label, rest, count): (_, &str, i64)| Tile {
            label,
            href: console.href(rest),
            count: format!("{count}{}", if count == MAX_COUNT { "+" } else { "" }),
        };
        page = page.with(tiles(counts.map(tile).into()));

        let first = waiting().page(db, PageRequest::first(5)).await?.items;
        if !first.is_empty() {
            page = page.with(Section::new(
                "Waiting for approval",
                approvals::table(&console.person, db, &first).await?,
            ));
        }
        let hours = store::fleet::activity::hourly_totals_for_issuer(
            db,
            issuer,
            now - Duration::hours(CHART_HOURS),
        )
        .await?;
        page = page
            .with_optional(has_traffic.then(|| Section::new("Token requests", chart(&hours, now))));
    }
    Ok(page.with_optional(audit::recent(&console, None).await?))
}

async fn first_steps(console: &Console, db: &mut Db) -> Result<Section> {
    let agents =
        store::fleet::agents::list(console.issuer(), &Default::default(), console.app.now());
    let has_agent = agents.count_up_to(db, 1).await? > 0;
    let token = format!(
        "curl -u CLIENT_ID:SECRET -d grant_type=client_credentials {}/oauth/token",
        console.tenant.url
    );
    let step = |list, title, how: Html| stacked(console.link(list, title), how);
    let all = vec![
        (
            has_agent,
            step("/agents", "Create an agent", text("It gets an id and a secret of its own.")),
        ),
        (
            !console.tenant.resources.is_empty(),
            step(
                "/resources",
                "Register your API",
                text("It can then check tokens, and the logs call it by name."),
            ),
        ),
        (false, stacked(text("Get a token with the agent's id and secret"), code(token))),
        (
            false,
            step(
                "/access-log",
                "See the request in the access log",
                text("It shows within two seconds."),
            ),
        ),
    ];
    Ok(Section::new("First steps", steps(all)).note("No agent has asked for a token here yet."))
}
