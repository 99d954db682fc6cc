//! Webhooks and their deliveries.

use serde_json::json;

use super::audit;
use super::context::Console;
use crate::domain::audit::webhook::{Webhook, WebhookStatus};
use crate::domain::common::id::{DeliveryId, WebhookId};
use crate::domain::tenancy::permission::Area;
use crate::http::common::extract::Id;
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::store::runtime::sorting::SortKey;
use crate::store::{self, PageRequest};

pub async fn list(console: Console, page: PageRequest<WebhookId>) -> Result<Page> {
    let page = console
        .sorted_page(
            store::audit::webhooks::list(
                console.account(),
                Some(console.issuer()),
                &Default::default(),
            ),
            page,
        )
        .await?;
    let rows = page.items.iter().map(|it| {
        row![
            stacked(
                console.link(format!("/webhooks/{}", it.id), &it.spec.name),
                code(&it.spec.url)
            ),
            badge(it.state.status),
            chips(&it.spec.events)
        ]
    });
    let table = Table::new(&["Webhook", "Status", "Events"], rows)
        .with_sort_links(
            console.sort_links(&[("Webhook", SortKey::Name), ("Status", SortKey::Status)]),
        )
        .with_next_page(console.next_page_href(page.next_cursor.clone()))
        .empty_text("None yet. Add one to be notified of approvals and anomalies as they happen.");
    let create = console
        .account_form("POST", "/webhooks", "Add")
        .fields(fields())
        .with_fixed_body(json!({"auth": {"type": "signature"}}));
    let create = show_secrets_once(create)
        .prefill(json!({"events": ["approval.requested", "agent.anomaly.detected"]}))
        .redirect_to(console.href("/webhooks/{id}"));
    Ok(console
        .new_page("Webhooks")
        .lead("Deputy posts events to your URLs, signed, and retries until they arrive.")
        .actions(create.in_dialog("Add webhook", "").primary())
        .with(Section::untitled(table)))
}

fn fields() -> [Field; 3] {
    [
        Field::text("name", "Name").required(),
        Field::text("url", "URL").required(),
        Field::list("events", "Events")
            .plain_choices(audit::event_types())
            .hint("Pick them below. Typing narrows the choices.")
            .required(),
    ]
}

fn show_secrets_once(form: Form) -> Form {
    form.show_once("Signing secret", "{signature_secret_plain}")
        .show_once("Bearer token", "{bearer_token_plain}")
}

pub async fn page(
    console: Console,
    Id(id): Id<WebhookId>,
    page: PageRequest<DeliveryId>,
) -> Result<Page> {
    let webhook: Webhook = console.find(console.account(), id).await?;
    let form = |method, rest: &str, button| {
        console.account_form(method, format!("/webhooks/{id}{rest}"), button)
    };
    let page = store::audit::deliveries::list(&webhook, &Default::default())
        .page(&mut *console.db_for_read(Area::Webhooks).await?, page)
        .await?;
    let rows = page.items.iter().map(|it| {
        let status = stacked(badge(it.status), it.last_error.as_deref().unwrap_or_default());
        let again = form("POST", &format!("/deliveries/{}/redeliver", it.id), "Redeliver");
        row![
            code(&it.event_type),
            status,
            text(it.attempt_count),
            it.last_attempted_at,
            it.next_attempt_at,
            again
        ]
    });
    let table =
        Table::new(&["Event", "Status", "Attempts", "Last attempt", "Next attempt", ""], rows)
            .with_next_page(console.next_page_href(page.next_cursor.clone()))
            .empty_text("None yet. One shows here for each of its events.");
    let pause = match webhook.state.status {
        WebhookStatus::Disabled => {
            form("PATCH", "", "Resume").with_fixed_body(json!({"status": "active"}))
        }
        WebhookStatus::Active | WebhookStatus::Failing => {
            form("PATCH", "", "Pause").with_fixed_body(json!({"status": "disabled"}))
        }
    };
    let actions = join![
        form("PATCH", "", "Save").fields(fields()).prefill(&webhook.spec).in_dialog("Edit", ""),
        pause,
        show_secrets_once(form("POST", "/rotate", "Rotate"))
            .in_dialog("Rotate", "Its secrets end at once, and it gets new ones."),
        form("DELETE", "", "Delete")
            .in_dialog("Delete", "Its pending deliveries go with it.")
            .redirect_to(console.href("/webhooks"))
            .dangerous(),
    ];
    Ok(console
        .new_page(&webhook.spec.name)
        .lead(join![badge(webhook.state.status), code(&webhook.spec.url)])
        .actions(actions)
        .with(Section::new("Events", chips(&webhook.spec.events)))
        .with(Section::new("Deliveries", table).actions(form(
            "POST",
            "/redeliver",
            "Retry failed",
        ))))
}
