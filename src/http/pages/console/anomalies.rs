//! The list of anomalies.

use super::context::Console;
use crate::domain::StrEnum;
use crate::domain::common::id::AnomalyId;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::anomaly::{Anomaly, AnomalyKind, AnomalyStatus};
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::Query;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::fleet::anomalies::AnomalyFilter;
use crate::store::runtime::record;
use crate::store::{self, PageRequest};

pub async fn list(
    console: Console,
    Query(mut filter): Query<AnomalyFilter>,
    page: PageRequest<AnomalyId>,
) -> Result<Page> {
    let status = *filter.status.get_or_insert(AnomalyStatus::Open);
    let page = console.page(store::fleet::anomalies::list(console.issuer(), &filter), page).await?;
    let ids: Vec<_> = page.items.iter().map(|anomaly| anomaly.agent_id).collect();
    let agents = record::find_many::<Agent>(
        &mut *console.db_for_read(Area::Agents).await?,
        console.issuer(),
        &ids,
    )
    .await?;
    let rows = page.items.iter().map(|anomaly| {
        let agent = agents.iter().find(|agent| agent.id == anomaly.agent_id);
        let mut row = anomaly_row(&console, anomaly);
        row.insert(
            0,
            agent
                .map(|agent| console.link(format!("/agents/{}", agent.id), &agent.spec.name))
                .into(),
        );
        row
    });
    let table = Table::new(&["Agent", "What happened", "Severity", "Times", "Last seen", ""], rows)
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text(
            "None. An agent that calls while it is stopped, or strays from its habits, shows here.",
        );
    let filter = console.filter_form::<AnomalyFilter>([Field::select("status", "Status")
        .plain_choices(AnomalyStatus::ALL)
        .value(status)]);
    Ok(console
        .new_page("Anomalies")
        .lead("Agents that did something unexpected.")
        .with(Section::untitled(join![filter, table])))
}

pub fn anomaly_row(console: &Console, anomaly: &Anomaly) -> Vec<Html> {
    let what = match anomaly.kind {
        AnomalyKind::ExpiredAgent => "Called after its expiry date",
        AnomalyKind::KilledUse => "Called while it was stopped",
        AnomalyKind::ExpiredSecret => "Used an expired credential",
        AnomalyKind::DormantWake => "Woke after more than 30 days",
        AnomalyKind::UnusualHours => "Called at an unusual hour",
        AnomalyKind::VolumeSpike => "Called far more than usual",
    };
    let action = match anomaly.status {
        AnomalyStatus::Open => console
            .form("POST", format!("/anomalies/{}/resolve", anomaly.id), "Resolve")
            .fields([Field::prose("note", "What you found")])
            .in_dialog("Resolve", "")
            .into(),
        AnomalyStatus::Resolved => muted(join!["Resolved by", anomaly.resolved_by.as_deref()]),
    };
    row![
        stacked(what, anomaly.note.as_deref().unwrap_or_default()),
        badge(anomaly.severity),
        text(anomaly.count),
        anomaly.last_seen_at,
        action
    ]
}
