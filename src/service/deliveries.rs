//! Carrying events to webhooks: at least once, as CloudEvents with a Standard Webhooks signature.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::try_join_all;
use reqwest::Method;
use serde_json::json;
use time::Duration;
use uuid::Uuid;

use super::webhooks::Secrets;
use super::{Admin, App, Change, Edit, Found, Origin, Result};
use crate::crypto::{hmac_sha256, random};
use crate::domain::event::{Event, Subject};
use crate::domain::id::{AccountId, DeliveryId, WebhookId};
use crate::domain::issuer::Issuer;
use crate::domain::permission::{Access, Area};
use crate::domain::state::StateChange;
use crate::domain::time::Stamps;
use crate::domain::webhook::{Delivery, DeliveryStatus, Webhook, WebhookStatus};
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
    let Some(webhook) = record::find::<Webhook>(&mut db, receiver.0, receiver.1.into()).await?
    else {
        store::deliveries::delete_all(&mut db, receiver).await?;
        return Ok(false);
    };
    if webhook.state.status == WebhookStatus::Disabled {
        store::deliveries::reschedule(&mut db, &webhook, None).await?;
        return Ok(false);
    }
    let due = store::deliveries::claim(&mut db, receiver, now, now + LEASE, AT_ONCE).await?;
    drop(db);
    try_join_all(due.iter().map(|delivery| attempt(app, &webhook, delivery))).await?;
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
    attempt(&admin.app, &webhook, &delivery).await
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

async fn attempt(app: &App, webhook: &Webhook, delivery: &Delivery) -> Result<Delivery> {
    let mut db = app.db().await?;
    let event = store::events::find(&mut db, delivery.account_id, delivery.event_id).await?;
    let issuer = match webhook.issuer_id {
        Some(id) => record::find::<Issuer>(&mut db, webhook.account_id, id).await?,
        None => None,
    };
    drop(db);
    let answer = match event {
        Some(event) => {
            let slug = issuer.as_ref().map(|issuer| &*issuer.slug);
            post(app, webhook, &Secrets::of(app, webhook)?, slug, &event).await
        }
        None => Err(OutboundError::Failed("the event is no longer kept".into())),
    };

    let mut change = Change::begin(app, Origin::system(webhook.account_id)).await?;
    // The webhook is locked before its deliveries, as everywhere else.
    let webhook = record::lock::<Webhook>(change.db(), webhook.account_id, webhook.id).await?;
    let stored = record::lock::<Delivery>(change.db(), delivery.account_id, delivery.id).await?;
    let mut delivery = stored.clone().unwrap_or_else(|| delivery.clone());
    delivery.record_attempt(answer.map_err(|error| error.to_string()), change.now);
    if let (Some(webhook), Some(_)) = (webhook, stored) {
        record::update(change.db(), &delivery).await?;
        reflect(&mut change, Edit::of(webhook), delivery.status).await?;
    }
    change.commit().await?;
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

async fn post(
    app: &App,
    webhook: &Webhook,
    secrets: &Secrets,
    slug: Option<&str>,
    event: &Event,
) -> Result<u16, OutboundError> {
    let document = event.document();
    let body = json!({
        "specversion": "1.0", "id": event.id, "type": "event", "subject": event.kind,
        "source": format!("{}{}", app.public_url, document.source), "time": event.at.rfc3339(),
        "datacontenttype": "application/json", "data": document,
    })
    .to_string();

    let timestamp = app.now().seconds();
    let mut request = app
        .outbound
        .request(slug, Method::POST, &webhook.spec.url)?
        .header("content-type", "application/cloudevents+json")
        .header("webhook-id", event.id.to_string())
        .header("webhook-timestamp", timestamp);
    if let Some(key) = secrets.signing_key() {
        let mac = hmac_sha256(&key, format!("{}.{timestamp}.{body}", event.id).as_bytes());
        request = request.header("webhook-signature", format!("v1,{}", STANDARD.encode(mac)));
    }
    if let Some(token) = &secrets.bearer_token_plain {
        request = request.bearer_auth(token);
    }
    Ok(request.body(body).send().await?.status().as_u16())
}
