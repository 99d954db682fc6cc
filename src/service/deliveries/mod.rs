//! Carrying events to webhooks and status events to resources, at least once.

mod receiver;

use futures_util::future::try_join_all;
use serde_json::json;
use time::Duration;
use uuid::Uuid;

use super::{Admin, App, Change, Edit, Found, Origin, Result};
use crate::crypto::random;
use crate::domain::Word;
use crate::domain::event::{Event, Subject};
use crate::domain::id::{AccountId, DeliveryId, WebhookId};
use crate::domain::permission::{Access, Area};
use crate::domain::signal::Signal;
use crate::domain::state::StateChange;
use crate::domain::time::Stamps;
use crate::domain::webhook::{Delivery, DeliveryStatus, MAX_ATTEMPTS, Webhook, WebhookStatus};
use crate::outbound::OutboundError;
use crate::store::deliveries::DeliveryFilter;
use crate::store::{self, Db, record};

/// To one receiver, from one node.
const AT_ONCE: i64 = 8;
/// Longer than an attempt takes.
const LEASE: Duration = Duration::seconds(20);

/// Queues new events of one chain for whoever wants them. True if anyone does.
pub(super) async fn enqueue(db: &mut Db, events: &[Event]) -> Result<bool> {
    let Some(first) = events.first() else { return Ok(false) };
    let mut queue = Vec::new();
    for webhook in store::webhooks::hearing(db, first.account_id, first.issuer_id).await? {
        let wanted = events.iter().filter(|event| webhook.wants(event));
        queue.extend(wanted.map(|event| pending(event, webhook.id.0, webhook.attempt_budget())));
    }
    let signals: Vec<_> = events
        .iter()
        .flat_map(|event| Signal::all_in(event).into_iter().map(move |signal| (event, signal)))
        .collect();
    if let Some(issuer) = first.issuer_id.filter(|_| !signals.is_empty()) {
        for resource in store::issuers::with_event_receivers(db, issuer).await? {
            let concerning = signals
                .iter()
                .filter(|(event, signal)| signal.concerns(event, &resource.spec.identifier));
            queue.extend(concerning.map(|(event, signal)| Delivery {
                event_type: signal.to_string(),
                ..pending(event, resource.id.0, MAX_ATTEMPTS)
            }));
        }
    }
    if !queue.is_empty() {
        store::deliveries::enqueue(db, &queue).await?;
    }
    Ok(!queue.is_empty())
}

fn pending(event: &Event, receiver_id: Uuid, attempt_budget: i64) -> Delivery {
    Delivery {
        id: random::id(),
        account_id: event.account_id,
        receiver_id,
        event_id: event.id,
        event_type: event.kind.clone(),
        status: DeliveryStatus::Pending,
        attempt_count: 0,
        attempt_budget,
        first_attempted_at: None,
        last_attempted_at: None,
        next_attempt_at: Some(event.at),
        last_error: None,
        last_response_status: None,
        stamps: Stamps::new(event.at),
    }
}

/// Attempts some of one receiver's due deliveries. False if it had none.
pub async fn deliver_due(app: &App, receiver: (AccountId, Uuid)) -> Result<bool> {
    let (mut db, now) = (app.db().await?, app.now());
    // Any other receiver is a resource.
    let webhook = record::find::<Webhook>(&mut db, receiver.0, receiver.1.into()).await?;
    if let Some(paused) = webhook.as_ref().filter(|it| it.state.status == WebhookStatus::Disabled) {
        store::deliveries::reschedule(&mut db, paused, None).await?;
        return Ok(false);
    }
    let due = store::deliveries::claim(&mut db, receiver, now, now + LEASE, AT_ONCE).await?;
    drop(db);
    try_join_all(due.iter().map(|delivery| attempt(app, webhook.as_ref(), delivery))).await?;
    Ok(!due.is_empty())
}

/// Attempts one delivery now, whatever became of it before.
pub async fn redeliver(admin: &Admin, webhook: WebhookId, id: DeliveryId) -> Result<Delivery> {
    admin.require(Area::Webhooks, Access::Write)?;
    let webhook: Webhook = admin.find(admin.account(), webhook).await?;
    let mut change = admin.change(Area::Webhooks).await?;
    let delivery = record::find::<Delivery>(change.db(), admin.account(), id).await?;
    let delivery = delivery.filter(|delivery| delivery.receiver_id == webhook.id.0).found()?;
    note_redelivery(&mut change, &webhook, json!({"delivery_id": id}));
    change.commit().await?;
    attempt(&admin.app, Some(&webhook), &delivery).await
}

/// Queues the webhook's failed deliveries again, and returns how many.
pub async fn redeliver_failed(
    admin: &Admin,
    webhook: WebhookId,
    filter: &DeliveryFilter,
) -> Result<u64> {
    let mut change = admin.change(Area::Webhooks).await?;
    let (webhook, now) = (change.lock::<Webhook>(admin.account(), webhook).await?, change.now);
    let count = store::deliveries::retry_failed(change.db(), &webhook, filter, now).await?;
    note_redelivery(&mut change, &webhook, json!({"count": count}));
    change.commit().await?;
    admin.app.deliveries_due.notify_one();
    Ok(count)
}

fn note_redelivery(change: &mut Change<'_>, webhook: &Webhook, data: serde_json::Value) {
    let subject = Subject::within(webhook.issuer_id).and("webhook_id", webhook.id);
    change.record("webhook.redelivered", subject, data);
}

async fn attempt(app: &App, webhook: Option<&Webhook>, delivery: &Delivery) -> Result<Delivery> {
    let account = delivery.account_id;
    let event = store::events::find(&mut *app.db().await?, account, delivery.event_id).await?;
    let answer = match (&event, webhook) {
        (Some(event), Some(webhook)) => receiver::post_to_webhook(app, webhook, event).await?,
        (Some(event), None) => receiver::post_to_resource(app, delivery, event).await?,
        (None, _) => Err(OutboundError::Failed("the event is no longer kept".into())),
    };

    let mut change = Change::begin(app, Origin::system(account)).await?;
    // The webhook is locked before its deliveries, as everywhere else.
    let webhook =
        record::lock::<Webhook>(change.db(), account, delivery.receiver_id.into()).await?;
    let stored = record::lock::<Delivery>(change.db(), delivery.account_id, delivery.id).await?;
    let mut delivery = stored.unwrap_or_else(|| delivery.clone());
    delivery.record_attempt(answer.map_err(|error| error.to_string()), change.now);
    record::update(change.db(), &delivery).await?;
    if let Some(webhook) = webhook {
        reflect(&mut change, Edit::of(webhook), delivery.status).await?;
    }
    change.commit().await?;
    app.metrics.delivery_attempt(delivery.status.as_str());
    Ok(delivery)
}

/// Shows in a webhook's status how its last finished delivery ended.
async fn reflect(
    change: &mut Change<'_>,
    mut webhook: Edit<Webhook>,
    ended: DeliveryStatus,
) -> Result<()> {
    let status = match (webhook.state.status, ended) {
        (WebhookStatus::Active, DeliveryStatus::Failed) => WebhookStatus::Failing,
        (WebhookStatus::Failing, DeliveryStatus::Success) => WebhookStatus::Active,
        _ => return Ok(()),
    };
    webhook.state.apply(StateChange::to(status, None), &change.origin.actor.id, change.now);
    change.save(webhook).await.map(drop)
}
