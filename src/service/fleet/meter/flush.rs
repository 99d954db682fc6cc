//! Writes a batch of usage records in one transaction: counters, activity, anomalies and events.

use std::collections::{BTreeMap, HashMap};

use time::Duration;
use uuid::Uuid;

use super::{MAX_PENDING, UsageRecord};
use crate::domain::EventKind;
use crate::domain::audit::event::{Actor, EventSubject};
use crate::domain::common::id::AgentId;
use crate::domain::fleet::activity::Activity;
use crate::domain::fleet::anomaly::{AnomalyKind, TokenBurst};
use crate::domain::fleet::history::settled_before;
use crate::domain::oauth::grant_type::Grant;
use crate::scheduling::offload_if;
use crate::service::fleet::anomalies;
use crate::service::{App, AuditContext, AuditedTx, Error, Result};
use crate::store;
use crate::store::fleet::activity::UsageIncrement;

/// Writes all buffered records. If Postgres is unavailable, they are put back for the next flush.
pub async fn flush(app: &App) -> Result<()> {
    let _flush_guard = app.meter.flush_lock.lock().await;
    let (agents, services) = (flush_agent_records(app).await, flush_service_uses(app).await);
    agents.and(services)
}

async fn flush_service_uses(app: &App) -> Result<()> {
    let uses: Vec<_> = app.meter.service_uses.lock().drain().map(|(_, uses)| uses).collect();
    if uses.is_empty() {
        return Ok(());
    }
    let write =
        async { Ok(store::fleet::activity::add_usage(&mut *app.db().await?, &uses).await?) };
    let outcome = write.await;
    if matches!(outcome, Err(Error::Unavailable(_))) {
        uses.into_iter().for_each(|uses| app.meter.add_service_uses(uses));
    }
    outcome.map(drop)
}

async fn flush_agent_records(app: &App) -> Result<()> {
    let mut batches = vec![std::mem::take(&mut *app.meter.pending.lock())];
    let mut outcome = Ok(());
    while let Some(batch) = batches.pop() {
        match offload_if(batch.len() > 100, write_batch(app, &batch)).await {
            Ok(()) => {}
            Err(outage @ Error::Unavailable(_)) => {
                let mut pending = app.meter.pending.lock();
                let kept = batches.into_iter().flatten().chain(batch).chain(pending.drain(..));
                let kept = kept
                    .enumerate()
                    .filter(|(count, it)| *count < MAX_PENDING || it.is_execution());
                *pending = kept.map(|(_, usage_record)| usage_record).collect();
                return Err(outage);
            }
            // Retrying cannot fix this error. Split the batch by issuer, and drop only the records
            // of an issuer whose write still fails.
            Err(error) => match group_by_issuer(batch) {
                several if several.len() > 1 => batches.extend(several),
                _ => outcome = Err(error),
            },
        }
    }
    outcome
}

fn group_by_issuer(usage_records: Vec<UsageRecord>) -> Vec<Vec<UsageRecord>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    for usage_record in usage_records {
        groups.entry(usage_record.tenant.id()).or_default().push(usage_record);
    }
    groups.into_values().collect()
}

async fn write_batch(app: &App, usage_records: &[UsageRecord]) -> Result<()> {
    let Some(first) = usage_records.first() else { return Ok(()) };
    let mut tx = AuditedTx::begin(app, audit_context_for(first)).await?;

    // Sorted maps, so that every node locks the rows in the same order.
    let mut findings = BTreeMap::<(AgentId, AnomalyKind), (&UsageRecord, i64)>::new();
    let mut add_finding = |usage_record, kind| {
        findings.entry((agent_id_of(usage_record), kind)).or_insert((usage_record, 0)).1 += 1
    };
    let mut agents_to_disable = BTreeMap::new();
    for (usage_record, burst) in count_uses(&mut tx, usage_records).await? {
        burst
            .anomalies(&usage_record.agent.history)
            .for_each(|kind| add_finding(usage_record, kind));
        if usage_record.tenant.settings().auto_contain
            && burst.is_extreme(&usage_record.agent.history)
        {
            agents_to_disable.insert(agent_id_of(usage_record), (usage_record, burst.count_after));
        }
    }
    count_activity(&mut tx, usage_records).await?;
    usage_records
        .iter()
        .filter_map(|it| Some((it, it.anomaly?)))
        .for_each(|(it, kind)| add_finding(it, kind));

    for (usage_record, tokens) in agents_to_disable.into_values() {
        tx.audit_context = audit_context_for(usage_record);
        anomalies::auto_disable_agent(&mut tx, &usage_record.agent.agent, tokens).await?;
    }
    for ((_, kind), (usage_record, count)) in findings {
        tx.audit_context = audit_context_for(usage_record);
        anomalies::raise(&mut tx, &usage_record.agent.agent, kind, count).await?;
    }
    for (usage_record, data) in usage_records.iter().filter_map(|it| Some((it, it.event.as_ref()?)))
    {
        let agent = &usage_record.agent.agent;
        let actor = Actor::agent(agent);
        (tx.audit_context, tx.now) =
            (AuditContext { actor, ..audit_context_for(usage_record) }, usage_record.at);
        let kind = match usage_record.grant {
            Grant::AgentAuth => EventKind::CapabilityExecuted,
            _ => EventKind::MachineTokenIssued,
        };
        tx.record_event(kind, EventSubject::in_issuer(agent.issuer_id).agent(agent.id), data);
    }
    tx.commit().await
}

/// Adds to the usage counters of agents, verifiers and delegations, and returns each agent's burst.
async fn count_uses<'r>(
    tx: &mut AuditedTx<'_>,
    usage_records: &'r [UsageRecord],
) -> Result<Vec<(&'r UsageRecord, TokenBurst)>> {
    let mut uses = HashMap::<Uuid, (&UsageRecord, UsageIncrement)>::new();
    for usage_record in usage_records {
        for id in usage_record.counted_ids() {
            let count = uses.get(&id).map_or(0, |(_, so_far)| so_far.count) + 1;
            let issuer = usage_record.tenant.id();
            uses.insert(
                id,
                (usage_record, UsageIncrement { issuer, id, count, last_at: usage_record.at }),
            );
        }
    }
    let batch: Vec<_> = uses.values().map(|&(_, uses)| uses).collect();
    let counted = store::fleet::activity::add_usage(tx.db(), &batch).await?;
    let bursts = counted.into_iter().filter_map(|counted| {
        let (usage_record, uses) =
            uses.remove(&counted.id).filter(|(it, _)| agent_id_of(it).0 == counted.id)?;
        let idle_since =
            counted.previous_used_at.unwrap_or(usage_record.agent.agent.timestamps.created_at);
        let (before, after) = (counted.hour_count - uses.count, counted.hour_count);
        Some((
            usage_record,
            TokenBurst {
                at: usage_record.at,
                idle_since,
                count_before: before,
                count_after: after,
            },
        ))
    });
    Ok(bursts.collect())
}

async fn count_activity(tx: &mut AuditedTx<'_>, usage_records: &[UsageRecord]) -> Result<()> {
    let mut counts = HashMap::<_, i64>::new();
    for usage_record in usage_records {
        let dimensions =
            (usage_record.grant, tx.app.meter.audience_label(usage_record), usage_record.outcome);
        let key = (
            usage_record.tenant.id(),
            agent_id_of(usage_record),
            usage_record.at.start_of_hour(),
            dimensions,
        );
        *counts.entry(key).or_default() += 1;
    }
    let rows = counts.into_iter().map(|((issuer, agent, hour, dimensions), count)| {
        let (grant_type, audience, outcome) = dimensions;
        (issuer, agent, Activity { hour, grant_type, audience: audience.into(), outcome, count })
    });
    let rows: Vec<_> = rows.collect();
    store::fleet::activity::add(tx.db(), &rows).await?;

    // After a long outage, a summary may already cover one of these hours. The margin is for the clocks
    // of other nodes.
    let settled = settled_before(tx.now + Duration::minutes(10));
    let late: Vec<_> =
        rows.iter().filter(|row| row.2.hour < settled).map(|row| (row.0, row.1)).collect();
    if !late.is_empty() {
        store::fleet::histories::delete_summaries(tx.db(), &late).await?;
    }
    Ok(())
}

fn agent_id_of(usage_record: &UsageRecord) -> AgentId {
    usage_record.agent.agent.id
}

fn audit_context_for(usage_record: &UsageRecord) -> AuditContext {
    AuditContext::system(usage_record.tenant.issuer.account_id)
}
