"""What `authpi-admin` expects of every route: paging, ETags, idempotency and errors."""

import pytest
from authpi_admin import ConflictError, NotFoundError, PreconditionFailedError, ValidationError

from support import collect


async def test_list_all_follows_the_cursor(issuer):
    ids = [(await issuer.agents.create({"name": f"agent {n}"})).id for n in range(5)]
    first = await issuer.agents.list(limit=2)
    assert (len(first.data), first.has_more) == (2, True)
    rest = await issuer.agents.list(cursor=first.next_cursor)
    assert (len(rest.data), rest.has_more, rest.next_cursor) == (3, False, None)
    assert await collect(issuer.agents.list_all(limit=2)) == ids[::-1]


async def test_a_stale_etag_is_refused_with_the_current_one(issuer, agent):
    stale = (await issuer.agents.get(agent.id))._etag
    current = (await issuer.agents.update(agent.id, {"name": "sorter"}, if_match=stale))._etag
    assert current != stale

    with pytest.raises(PreconditionFailedError) as caught:
        await issuer.agents.update(agent.id, {"name": "lost"}, if_match=stale)
    assert caught.value.current_etag == current
    with pytest.raises(PreconditionFailedError):
        await issuer.agents.delete(agent.id, if_match=stale)
    assert (await issuer.agents.get(agent.id)).name == "sorter"
    await issuer.agents.delete(agent.id, if_match=current)


async def test_an_idempotency_key_replays_the_first_answer(issuer, agent):
    verifiers = issuer.agent(agent.id).verifiers

    def add(name):
        return verifiers.create({"type": "secret", "name": name}, idempotency_key=agent.id)

    first, replay = await add("deploy"), await add("deploy")
    assert (replay.id, replay.secret) == (first.id, first.secret)
    with pytest.raises(ConflictError):
        await add("another body")
    assert await collect(verifiers.list_all()) == [first.id]


async def test_a_validation_error_names_its_field(issuer):
    with pytest.raises(ValidationError) as caught:
        await issuer.agents.create({"name": "triage", "scopes": ["has space"]})
    assert (caught.value.error, caught.value.retryable) == ("invalid_request", False)
    [field] = caught.value.fields
    assert (field["field"], set(field)) == ("scopes[0]", {"field", "code", "message"})


async def test_an_agent_is_not_found_at_another_issuer(admin, agent):
    other = await admin.issuers.create({"name": "Other"})
    with pytest.raises(NotFoundError) as caught:
        await admin.issuer(other.id).agents.get(agent.id)
    assert caught.value.error == "not_found"
