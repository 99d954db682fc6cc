//! Builds and sends the HTTP request that delivers an event to a webhook or a resource.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reqwest::{Method, RequestBuilder};
use serde::Serialize;
use serde_json::{Value, json};

use crate::crypto::{hmac_sha256, random};
use crate::domain::StrEnum;
use crate::domain::aid::status_event::StatusEvent;
use crate::domain::audit::event::{Event, EventDocument};
use crate::domain::audit::webhook::{Delivery, Webhook};
use crate::domain::oauth::signing_key::Algorithm;
use crate::domain::tenancy::issuer::Issuer;
use crate::outbound::{self, OutboundError};
use crate::service::audit::events;
use crate::service::audit::webhooks::Secrets;
use crate::service::oauth::signing_keys;
use crate::service::runtime::directory;
use crate::service::{App, Error, Result};
use crate::store::runtime::record;

/// The receiver's HTTP status code, or the reason why there was no response.
pub type DeliveryResult = std::result::Result<u16, OutboundError>;

#[derive(Serialize)]
struct CloudEvent<'a> {
    #[serde(flatten)]
    envelope: Value,
    data: EventDocument<'a>,
}

/// Posts the event as a CloudEvent, signed according to the Standard Webhooks specification.
pub async fn post_to_webhook(
    app: &App,
    webhook: &Webhook,
    event: &Event,
) -> Result<DeliveryResult> {
    let issuer = match webhook.issuer_id {
        Some(id) => record::find::<Issuer>(&mut *app.db().await?, webhook.account_id, id).await?,
        None => None,
    };
    let summary = events::summarize(&mut *app.db().await?, event).await?;
    let document = event.document(&summary);
    let envelope = json!({
        "specversion": "1.0", "id": event.id, "type": "event", "subject": event.kind,
        "source": format!("{}{}", app.public_url, document.source), "time": event.at.rfc3339(),
        "datacontenttype": "application/json",
    });
    let body = serde_json::to_string(&CloudEvent { envelope, data: document })?;

    let (secrets, timestamp) = (Secrets::unseal(app, webhook)?, app.now().seconds());
    let request =
        app.outbound.request(issuer.as_ref().map(|it| &*it.slug), Method::POST, &webhook.spec.url);
    let request = request.map(|mut request| {
        if let Some(key) = secrets.signing_key() {
            let mac = hmac_sha256(&key, format!("{}.{timestamp}.{body}", event.id).as_bytes());
            request = request.header("webhook-signature", format!("v1,{}", STANDARD.encode(mac)));
        }
        if let Some(token) = &secrets.bearer_token_plain {
            request = request.bearer_auth(token);
        }
        request.header("webhook-id", event.id.to_string()).header("webhook-timestamp", timestamp)
    });
    Ok(send(request, "application/cloudevents+json", body).await)
}

/// Posts an AID status event. Each attempt signs a new token, because receivers reject old ones.
pub async fn post_to_resource(
    app: &App,
    delivery: &Delivery,
    event: &Event,
) -> Result<DeliveryResult> {
    let gone = || Ok(Err(OutboundError::Failed("the resource no longer takes events".into())));
    let Some((issuer, status_event)) =
        event.issuer_id.zip(StatusEvent::parse(&delivery.event_type))
    else {
        return gone();
    };
    let tenant = match directory::snapshot(app, issuer, []).await {
        Err(Error::NotFound(_)) => return gone(),
        snapshot => snapshot?.tenant,
    };
    let resource = tenant.resource(delivery.receiver_id.into()).map(|resource| &resource.spec);
    let Some((audience, url)) =
        resource.and_then(|it| Some((&it.identifier, it.event_receiver_url.as_ref()?)))
    else {
        return gone();
    };
    let claims = status_event.claims(event, &tenant.url, audience, random::uuid(), app.now());
    let token =
        signing_keys::signer(app, &tenant, Algorithm::Rs256).await?.sign_security_event(&claims)?;
    Ok(send(
        app.outbound.request(Some(&tenant.issuer.slug), Method::POST, url),
        "application/secevent+jwt",
        token,
    )
    .await)
}

async fn send(
    request: Result<RequestBuilder, OutboundError>,
    media_type: &str,
    body: String,
) -> DeliveryResult {
    let request = request?.header("content-type", media_type).body(body);
    Ok(outbound::send(request).await?.status().as_u16())
}
