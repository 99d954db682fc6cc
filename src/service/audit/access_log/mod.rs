//! The access log: what agents asked for and did. It is written in batches, apart from the audit
//! chain, and kept for a few days.

mod writer;

use serde::Serialize;
use time::Duration;
use utoipa::ToSchema;

pub use self::writer::{AccessLogBuffer, Attempt, flush, record};
use crate::domain::audit::access::{AccessEntry, AccessOutcome};
use crate::domain::audit::summary::Names;
use crate::domain::tenancy::permission::Area;
use crate::service::audit::events::load_names;
use crate::service::{App, IssuerAdmin, Result};
use crate::store::audit::access_log::{self, AccessFilter, AccessKey, AccessTotal, Grouping, days};
use crate::store::{Page, PageRequest};

/// An entry with the present names of its agent and its person.
#[derive(Serialize, ToSchema)]
pub struct NamedEntry {
    #[serde(flatten)]
    pub entry: AccessEntry,
    pub agent_name: Option<String>,
    pub username: Option<String>,
}

pub async fn list(
    admin: &IssuerAdmin,
    filter: &AccessFilter,
    page: PageRequest<AccessKey>,
) -> Result<Page<NamedEntry>> {
    let (page, names) = list_with_names(admin, filter, page).await?;
    Ok(page.map(|entry| NamedEntry {
        agent_name: names.agent(entry.request.agent_id).map(String::from),
        username: names.user(entry.request.user_id).map(String::from),
        entry,
    }))
}

/// Also returns the names of every agent and person in the entries.
pub async fn list_with_names(
    admin: &IssuerAdmin,
    filter: &AccessFilter,
    page: PageRequest<AccessKey>,
) -> Result<(Page<AccessEntry>, Names)> {
    let db = &mut *admin.db_for_read(Area::Events).await?;
    let page = match within_retention(admin, filter) {
        Some(filter) => access_log::list(db, admin.issuer(), &filter, page).await?,
        None => Page { items: Vec::new(), next_cursor: None },
    };
    let requests = page.items.iter().map(|entry| &entry.request);
    let agents = requests.clone().flat_map(|it| it.actors.iter().copied().chain(it.agent_id));
    let (agents, users) = (agents.collect(), requests.filter_map(|it| it.user_id).collect());
    Ok((page, load_names(db, admin.issuer(), agents, users).await?))
}

/// Sums up the newest requests that match and were allowed.
pub async fn summarize(
    admin: &IssuerAdmin,
    filter: &AccessFilter,
    grouping: Grouping,
    limit: i64,
) -> Result<(Vec<AccessTotal>, Names)> {
    let db = &mut *admin.db_for_read(Area::Events).await?;
    let Some(filter) = within_retention(admin, filter) else { return Ok(Default::default()) };
    let filter = AccessFilter { outcome: Some(AccessOutcome::Allowed), ..filter };
    let totals = access_log::summarize(db, admin.issuer(), &filter, grouping, limit).await?;
    let agents = totals.iter().filter_map(|total| total.agent_id).collect();
    let users = totals.iter().filter_map(|total| total.user_id).collect();
    Ok((totals, load_names(db, admin.issuer(), agents, users).await?))
}

/// Hides the entries that are too old but not removed yet. `None` if the log is off.
fn within_retention(admin: &IssuerAdmin, filter: &AccessFilter) -> Option<AccessFilter> {
    let cutoff = admin.tenant.settings().access_log_days.cutoff(admin.app.now())?;
    Some(AccessFilter { after: filter.after.max(Some(cutoff)), ..filter.clone() })
}

/// Drops the days that no issuer keeps any more. An issuer with a shorter period than another has
/// its old days deleted in batches.
pub async fn remove_old_days(app: &App) -> Result<()> {
    let (now, issuers) = (app.now(), days::retention_of_issuers(&mut *app.db().await?).await?);
    let longest = issuers.iter().map(|(_, kept)| kept.0).max().unwrap_or_default();
    days::drop_before(&mut *app.db().await?, now - Duration::days(longest)).await?;
    for (issuer, kept) in issuers.into_iter().filter(|(_, kept)| kept.0 < longest.max(1)) {
        let cutoff = kept.cutoff(now).unwrap_or(now + Duration::DAY).start_of_day();
        while days::delete_batch(&mut *app.db().await?, issuer, cutoff).await? {}
    }
    Ok(())
}
