"""Webhooks, managed by `authpi-admin` and verified by `standardwebhooks`."""

import pytest
from authpi_admin import NotFoundError
from standardwebhooks import Webhook, WebhookVerificationError

from support import Receiver, collect, eventually


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@pytest.fixture
async def webhook(admin, issuer_id, receiver):
    return await admin.webhooks.create(
        {
            "name": "inventory",
            "url": receiver.url,
            "auth": {"type": "signature"},
            "events": ["agent.created"],
            "issuer_id": issuer_id,
            "retry": {"max_attempts": 1},
        }
    )


@pytest.fixture
def hook(admin, webhook):
    return admin.webhook(webhook.id)


async def delivery(hook, status):
    """Waits for the webhook's only delivery to reach a status."""

    async def matching():
        return (await hook.deliveries.list(status=status)).data

    [row] = await eventually(matching)
    return row


async def test_a_webhook_is_changed_and_deleted(admin, webhook, hook):
    await hook.update({"status": "disabled", "events": ["user.created"]})
    stored = await hook.get()
    assert (stored.status, stored.events) == ("disabled", ["user.created"])
    assert webhook.auth.signature_secret_plain not in stored.model_dump_json()
    assert await collect(admin.webhooks.list_all(status="disabled")) == [webhook.id]

    await hook.delete()
    with pytest.raises(NotFoundError):
        await hook.get()


async def test_a_delivery_verifies_and_a_tampered_one_does_not(issuer, webhook, hook, receiver):
    agent = await issuer.agents.create({"name": "Zoë's triage"})
    sent = await delivery(hook, "success")
    [request] = receiver.requests
    verify = Webhook(webhook.auth.signature_secret_plain).verify

    event = verify(request.body, request.headers)
    assert (event["specversion"], event["id"]) == ("1.0", sent.event_id)
    assert event["data"]["type"] == sent.event_type == "agent.created"
    assert event["data"]["subject"]["agent_id"] == agent.id
    with pytest.raises(WebhookVerificationError):
        verify(request.body.replace(b"triage", b"forged"), request.headers)


async def test_one_failed_delivery_is_redelivered(issuer, hook, receiver):
    receiver.status = 500
    await issuer.agents.create({"name": "triage"})
    failed = await delivery(hook, "failed")
    assert (failed.attempt_count, failed.last_response_status) == (1, 500)

    receiver.status = 204
    again = await hook.deliveries.redeliver(failed.id)
    assert (again.success, again.status, again.attempt_count) == (True, "success", 2)
    assert [request.headers["webhook-id"] for request in receiver.requests] == [failed.event_id] * 2


async def test_all_failed_deliveries_are_redelivered(issuer, hook, receiver):
    receiver.status = 500
    await issuer.agents.create({"name": "triage"})
    failed = await delivery(hook, "failed")

    receiver.status = 204
    assert (await hook.redeliver.create({}))["queued"] == 1
    assert (await delivery(hook, "success")).id == failed.id
    assert len(receiver.requests) == 2
