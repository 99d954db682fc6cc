"""`authpi-admin` on each kind of thing that it manages. Webhooks have a file of their own."""

import pytest
from authpi_admin import AuthenticationError, ConflictError, ForbiddenError, NotFoundError

from support import collect


@pytest.fixture
async def user(issuer):
    return await issuer.users.create(
        {"username_type": "email", "username": "zoe@example.com", "profile": {"first_name": "Zoë"}}
    )


@pytest.fixture
async def org(issuer):
    body = {"name": "Platform", "org_type": "business", "max_members": 2}
    return issuer.organization((await issuer.organizations.create(body)).id)


@pytest.fixture
async def key(admin):
    body = {"name": "auditor", "restrictions": {"scopes": ["events:read"]}}
    return await admin.api_keys.create(body)


async def test_issuers(admin):
    created = await admin.issuers.create({"name": "Globex", "available_scopes": ["docs:read"]})
    assert (created.status, created.available_scopes) == ("active", ["docs:read"])
    assert created.account_id == (await admin.whoami())["accounts"][0]["account_id"]

    await admin.issuers.update(created.id, {"description": "Staging"})
    assert (await admin.issuers.get(created.id)).description == "Staging"
    [row] = (await admin.issuers.list(q="Globex")).data
    assert (row.id, row.available_scope_count) == (created.id, 1)

    await admin.issuers.delete(created.id)
    with pytest.raises(NotFoundError):
        await admin.issuers.get(created.id)


async def test_agents(issuer, agent, verifier):
    body = {"name": "coder", "model": "m-1", "provider": "local", "metadata": {"team": "docs"}}
    coder = await issuer.agents.create(body)
    assert (await issuer.agents.get(coder.id)).model_dump(include=set(body)) == body

    changed = await issuer.agents.update(coder.id, {"status": "suspended", "status_reason": "Idle"})
    assert (changed.status, changed.status_reason, changed.model) == ("suspended", "Idle", "m-1")
    for only in [{"status": "suspended"}, {"model": "m-1"}, {"provider": "local"}]:
        assert await collect(issuer.agents.list_all(**only)) == [coder.id]
    assert await collect(issuer.agents.list_all(has_verifiers="true")) == [agent.id]

    await issuer.agents.delete(coder.id)
    assert await collect(issuer.agents.list_all()) == [agent.id]


async def test_verifiers(issuer, agent, verifier):
    verifiers = issuer.agent(agent.id).verifiers
    assert (verifier.agent_id, verifier.status, len(verifier.secret)) == (agent.id, "active", 42)
    account = {"network": "eip155:8453", "address": "0x" + "ab" * 20}
    wallet = await verifiers.create({"type": "wallet", **account})
    assert (wallet.credential, wallet.secret) == (account, None)
    assert sorted(await collect(verifiers.list_all(), "type")) == ["secret", "wallet"]

    await verifiers.delete(verifier.id)
    assert await collect(verifiers.list_all()) == [wallet.id]


async def test_users(issuer, user):
    assert (await issuer.users.get(user.id)).profile == {"first_name": "Zoë"}
    with pytest.raises(ConflictError):
        await issuer.users.create({"username_type": "email", "username": "ZOE@example.com"})

    await issuer.users.update(user.id, {"status": "suspended", "status_reason": "On leave"})
    assert await collect(issuer.users.list_all(status="suspended"), "user_id") == [user.id]
    assert (await issuer.users.list(status="active")).data == []

    await issuer.users.delete(user.id)
    with pytest.raises(NotFoundError):
        await issuer.users.get(user.id)


async def test_organizations(issuer, org):
    assert (await org.get()).max_members == 2
    changed = await org.update({"status": "suspended", "status_reason": "Unpaid"})
    assert (changed.status, changed.status_reason) == ("suspended", "Unpaid")
    assert await collect(issuer.organizations.list_all(status="suspended")) == [changed.id]
    assert (await issuer.organizations.list(status="active")).data == []

    await org.delete()
    with pytest.raises(NotFoundError):
        await org.get()


async def test_members(issuer, org, agent, user):
    person = await org.members.create({"member_id": user.id})
    machine = await org.members.create({"member_id": agent.id, "scopes": ["deploy"]})
    assert (person.member_type, machine.member_type) == ("user", "agent")
    assert await collect(org.members.list_all(scope="deploy"), "member_id") == [agent.id]
    one_too_many = await issuer.agents.create({"name": "third"})
    with pytest.raises(ConflictError):
        await org.members.create({"member_id": one_too_many.id})

    await org.members.update(agent.id, {"status": "suspended"})
    assert await collect(org.members.list_all(status="suspended"), "member_id") == [agent.id]
    await org.members.delete(agent.id)
    assert await collect(org.members.list_all(), "member_id") == [user.id]


async def test_groups(org, agent):
    group = await org.groups.create({"name": "On call", "scopes": ["page"]})
    await org.groups.update(group.id, {"description": "Nights"})
    stored = await org.groups.get(group.id)
    assert (stored.description, stored.scopes) == ("Nights", ["page"])
    assert await collect(org.groups.list_all()) == [group.id]
    member = await org.members.create({"member_id": agent.id, "groups": [group.id]})
    assert member.groups == [group.id]

    await org.groups.delete(group.id)
    assert await collect(org.groups.list_all()) == []
    assert await collect(org.members.list_all(), "groups") == [[]]


async def test_events(deputy, admin, issuer_id, issuer, agent, user):
    await issuer.agents.update(agent.id, {"name": "sorter"})

    def types(**only):
        return collect(admin.events.list_all(issuer_id=issuer_id, limit=2, **only), "type")

    newest_first = ["agent.updated", "user.created", "agent.created", "issuer.created"]
    assert await types() == newest_first
    assert await types(client_id=agent.id) == ["agent.updated", "agent.created"]
    assert await types(user_id=user.id) == ["user.created"]
    assert await types(event_types="agent.updated,user.created") == newest_first[:2]

    [latest] = (await admin.events.list(issuer_id=issuer_id, limit=1)).data
    event = await admin.events.get(latest.id)
    assert (event.subject["agent_id"], event.data["name"]) == (agent.id, "sorter")
    assert event.auth["id"] == deputy.api_key[0]
    assert await types(before=event.timestamp + 1) == newest_first
    assert await types(after=event.timestamp + 1) == []


async def test_event_aggregates(admin, issuer_id, issuer, agent):
    for name in ["sorter", "router"]:
        await issuer.agents.update(agent.id, {"name": name})
    totals = await admin.events.aggregate(
        issuer_id=issuer_id, client_id=agent.id, group_by="type", count_unique="agent_id"
    )
    counts = {bucket["key"]: (bucket["count"], bucket["unique"]) for bucket in totals.buckets}
    assert counts == {"agent.created": (1, 1), "agent.updated": (2, 1)}

    daily = await admin.events.aggregate(client_id=agent.id, interval="day")
    assert (daily.interval, sum(bucket["count"] for bucket in daily.buckets)) == ("day", 3)


async def test_api_keys(deputy, admin, key):
    await admin.api_keys.update(key.id, {"name": "nightly report", "tags": ["cron"]})
    assert (await admin.api_keys.get(key.id)).tags == ["cron"]
    [row] = (await admin.api_keys.list(q="nightly")).data
    assert (row.id, row.scopes) == (key.id, ["events:read"])

    async with deputy.admin((key.id, key.secret_plain)) as auditor:
        assert (await auditor.events.list()).data
        with pytest.raises(ForbiddenError):
            await auditor.issuers.create({"name": "Mine"})
        await admin.api_keys.delete(key.id)
        with pytest.raises(AuthenticationError):
            await auditor.events.list()


async def test_an_api_key_is_blocked_rotated_and_revoked(deputy, admin, key):
    async def works(secret):
        async with deputy.admin((key.id, secret)) as client:
            try:
                return (await client.whoami())["key_id"] == key.id
            except AuthenticationError:
                return False

    assert (await admin.api_keys.block(key.id)).status == "blocked"
    assert not await works(key.secret_plain)
    assert (await admin.api_keys.unblock(key.id)).status == "active"
    assert await works(key.secret_plain)

    rotated = await admin.api_keys.rotate(key.id)
    assert await works(rotated.secret_plain)
    assert not await works(key.secret_plain)

    assert (await admin.api_keys.revoke(key.id)).status == "revoked"
    assert not await works(rotated.secret_plain)
    with pytest.raises(ConflictError):
        await admin.api_keys.unblock(key.id)
