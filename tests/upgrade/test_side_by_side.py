"""The old node goes on serving after a new one has migrated its database and written to it."""

import json
import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import permutations
from types import SimpleNamespace

import pytest

from cluster import Cluster
from rig.deputy import API_KEY, ISSUERS, Issuer
from rig.http import Request, bearing, form
from rig.keys import AidAgent, Host
from rig.postgres import Postgres
from rig.records import ACCOUNT, Records, unique, upstream

# Every setting that has an effect, and none at its default.
SETTINGS = {
    "user_requests_per_minute": 10_000,
    "token_events": True,
    "auto_contain": True,
    "insecure_open_introspection": True,
    "single_use_proofs": True,
    "frontend_url": "https://dashboard.example",
    "allowed_origins": ["https://dashboard.example"],
    "delegated_subject": "agent",
    "delegated_token_ttl": 3000,
    "max_delegation_depth": 3,
    "client_registration": "open",
    "client_domains": ["client.example"],
    "agent_auth": {"session_ttl": 3600, "max_lifetime": 7200, "absolute_lifetime": 10_800},
}
CONSTRAINTS = {"amount": {"min": 1, "max": 100}, "currency": {"in": ["EUR"]}, "to": "rent"}
PAYMENT = {"amount": 5, "currency": "EUR", "to": "rent"}
SUSPENDED = {"status": "suspended", "status_reason": "looping"}
# The first release would refuse these words, so they are stored where it does not look.
NEWER_OUTCOMES = ("invalid", "error")


def manage(node, method, path, body=None):
    return node.send(bearing(API_KEY, method, path, body)).ok()


def is_active(node, issuer, token):
    request = form(f"/{issuer.slug}/oauth/introspect", API_KEY, token=token)
    return node.send(request).ok().json()["active"]


def write_everything(node, slug, site):
    issuer = Issuer(node, slug, **SETTINGS)
    records = Records(issuer, site)
    records.make_all(skip=("agent_action",))  # The last release has none.
    node.send(records.agent.token_request()).ok()
    node.send(records.federated_request()).ok()
    issuer.create("keys/rotate")
    issuer.create(f"users/{records.user['id']}/enrollment-links")
    born_suspended = issuer.agent(**SUSPENDED)
    policy = {"scope_ceiling": ["read"], "allowed_audiences": [site], "max_token_ttl_seconds": 60}
    issuer.agent(policy=policy, owner_id=records.user["id"], role_id=records.role["id"])
    manage(node, "DELETE", f"{issuer.path}/agents/{issuer.agent().id}")

    linked = Host(issuer, ["pay"], user_id=records.user["id"])
    node.send(linked.agent(mode="delegated").execution("pay")).ok()
    unlinked = Host(issuer, ["pay"], user_id=records.user["id"])
    unlinked.agent(mode="delegated")
    manage(node, "PATCH", f"{issuer.path}/hosts/{unlinked.id}", {"user_id": None})
    revoked = Host(issuer, ["pay"])
    revoked.agent()
    issuer.create(f"hosts/{revoked.id}/revoke")

    issuer.create("capabilities", name="broken", upstream_url=f"{site}/broken")
    worker = Host(issuer, ["pay", "broken"]).agent()
    assert node.send(worker.execution("pay", amount="much")).status == 400
    assert node.send(worker.execution("broken")).status == 502
    payer = records.host.agent(capabilities=[{"name": "pay", "constraints": CONSTRAINTS}])
    node.send(payer.execution("pay", **PAYMENT)).ok()
    assert node.send(payer.execution("pay", **PAYMENT | {"amount": 500})).status == 403
    records.host.agent(capabilities=["broken"])  # Not a default, so it waits for approval.

    once = bearing(API_KEY, "POST", f"{issuer.path}/agents", {"name": "once"})
    once = replace(once, headers={**once.headers, "Idempotency-Key": slug})
    first_reply = node.send(once).ok().json()
    return SimpleNamespace(
        issuer=issuer,
        records=records,
        payer=payer,
        linked=linked,
        born_suspended=born_suspended,
        once=once,
        first_reply=first_reply,
    )


@pytest.fixture(scope="module")
def pair(old_binary, folder):
    with ExitStack() as stack:
        site = stack.enter_context(upstream())
        postgres = stack.enter_context(Postgres.create(folder / "postgres"))
        cluster = Cluster(stack, folder, postgres, postgres.port)
        [old] = cluster.start(1, old_binary)
        before = write_everything(old, "before", site)
        [new] = cluster.start(1)
        after = write_everything(new, "after", site)
        # What the old node has cached is changed too.
        manage(new, "PATCH", before.issuer.path, {"settings": {"max_delegation_depth": 4}})
        new.send(before.records.agent.change(description="edited")).ok()
        # A node writes its counts of activity as it stops.
        new.stop()
        new.start()
        yield SimpleNamespace(
            cluster=cluster, old=old, new=new, site=site, before=before, after=after
        )


@pytest.fixture(params=["before", "after"])
def written(request, pair):
    """The old node's records from before the upgrade, and then the new node's."""
    return getattr(pair, request.param)


def test_each_node_accepts_the_tokens_of_the_other(pair, written):
    issuer, records = written.issuer, written.records
    for here, there in permutations([pair.old, pair.new]):
        requests = [
            records.agent.token_request(),
            records.exchange_request(),
            records.federated_request(),
            AidAgent(issuer, records.role["id"]).token_request(),
        ]
        for request in requests:
            token = here.send(request).ok().json()["access_token"]
            assert is_active(here, issuer, token)
            assert is_active(there, issuer, token)
        assert is_active(here, issuer, records.own_token)


def test_each_node_enforces_the_constraints(pair, written):
    for node in (pair.old, pair.new):
        assert node.send(written.payer.execution("pay", **PAYMENT)).status == 200
        assert node.send(written.payer.execution("pay", **PAYMENT | {"to": "me"})).status == 403


def test_the_nodes_agree_about_an_agent_that_was_created_suspended(pair, written):
    request = written.born_suspended.token_request()
    assert pair.old.send(request).status == pair.new.send(request).status


def test_a_host_that_an_administrator_made_keeps_its_terms_without_its_user(pair, written):
    path = f"{written.issuer.path}/hosts/{written.linked.id}"
    host = manage(pair.new, "PATCH", path, {"user_id": None}).json()["data"]
    assert (host["status"], host["default_capabilities"]) == ("active", ["pay"])


def test_each_node_repeats_the_reply_to_an_idempotent_post(pair, written):
    for node in (pair.old, pair.new):
        assert node.send(written.once).ok().json() == written.first_reply


def identity(item):
    if "hour" in item:
        return item["hour"], item["grant_type"], item.get("audience"), item["outcome"]
    return item.get("member_id") or item.get("kid") or item["id"]


def is_released_kind(item):
    """False for rows that only the new node lists: newer outcomes and Agent Auth delegations."""
    return item.get("outcome") not in NEWER_OUTCOMES and item.get("basis") != "agent_auth"


def listed(node, path):
    """The ids on all the pages of a list."""
    ids, query = [], ""
    while True:
        page = manage(node, "GET", f"{path}?limit=100{query}").json()
        ids += [identity(it) for it in page["data"] if is_released_kind(it)]
        if not page.get("next_cursor"):
            return ids
        query = f"&cursor={page['next_cursor']}"


def expand(node, template):
    """The route's path for each record that the node lists."""
    head, found, rest = template.partition("/{")
    if not found:
        return [template]
    tail = rest.partition("}")[2]
    return [path for id in listed(node, head) for path in expand(node, f"{head}/{id}{tail}")]


def test_the_old_node_reads_every_record_that_the_new_one_lists(pair):
    routes = pair.old.send(Request("GET", "/openapi.json")).json()["paths"]
    wallet = pair.after.records.wallet
    for route, methods in routes.items():
        if "get" not in methods or not route.startswith("/v1/accounts/"):
            continue
        if "/wallets/" in route:  # No route lists them.
            paths = [route.format(account="me", issuer="after", **wallet)]
        else:
            paths = expand(pair.new, route.replace("{account}", "me"))
        assert paths, f"nothing was written for {route}"
        for path in paths:
            reply = pair.old.send(bearing(API_KEY, "GET", path))
            assert reply.status == 200, (path, reply.text)
            if "has_more" in reply.json():
                # In this order, since a list may grow in the background.
                assert set(listed(pair.new, path)) <= set(listed(pair.old, path)), path


def test_the_old_node_shows_the_settings_and_the_activity(pair):
    issuer = pair.after.issuer
    settings = manage(pair.old, "GET", issuer.path).json()["data"]["settings"]
    assert {name: settings[name] for name in SETTINGS} == SETTINGS
    for agent in (pair.after.records.agent, pair.after.payer):
        assert manage(pair.old, "GET", f"{issuer.path}/agents/{agent.id}/activity").json()["data"]


@pytest.mark.parametrize("view", ["v1/admin/agents", "v1/admin/identities", "agent_registrations"])
def test_the_old_node_shows_its_other_views_of_the_agents(pair, view):
    issuer = pair.after.issuer
    shown = json.dumps(manage(pair.old, "GET", f"/{issuer.slug}/{view}").json())
    assert pair.after.records.registration["id"].replace("-", "") in shown.replace("-", "")


# Each ends the token that an agent got by exchange.
STOPS = {
    "agent suspended": lambda r: r.agent.change(**SUSPENDED),
    "agent switched off": lambda r: r.agent.change(policy={"enabled": False}),
    "agent deleted": lambda r: stop(r, "DELETE", f"agents/{r.agent.id}"),
    "tokens revoked": lambda r: stop(r, "POST", f"agents/{r.agent.id}/revoke-tokens"),
    "delegation revoked": lambda r: stop(r, "POST", f"delegations/{r.delegation['id']}/revoke"),
    "user suspended": lambda r: stop(r, "PATCH", f"users/{r.user['id']}", SUSPENDED),
}


def stop(records, method, path, body=None):
    return bearing(API_KEY, method, f"{records.issuer.path}/{path}", body)


@pytest.fixture(params=["new to old", "old to new"])
def direction(request, pair):
    """The node that stops something, the node that must see it, and an issuer for the test."""
    here, there = (pair.new, pair.old) if request.param == "new to old" else (pair.old, pair.new)
    return here, there, Records(Issuer(here, unique("stops")), pair.site)


@pytest.mark.parametrize("way", STOPS)
def test_a_stop_on_one_node_ends_a_token_on_the_other(direction, way):
    here, there, records = direction
    token = there.send(records.exchange_request()).ok().json()["access_token"]
    assert is_active(there, records.issuer, token)
    here.send(STOPS[way](records)).ok()
    assert not is_active(there, records.issuer, token)


def test_an_agent_that_one_node_suspends_gets_no_token_from_the_other(direction):
    here, there, records = direction
    agent = records.agent
    assert there.send(agent.token_request()).status == 200
    here.send(agent.change(**SUSPENDED)).ok()
    assert there.send(agent.token_request()).status == 401
    there.send(agent.change(status="active")).ok()
    assert here.send(agent.token_request()).status == 200


def test_a_host_that_one_node_revokes_executes_nothing_on_the_other(direction):
    here, there, records = direction
    assert there.send(records.hosted_agent.execution("pay")).status == 200
    here.send(stop(records, "POST", f"hosts/{records.host.id}/revoke")).ok()
    assert there.send(records.hosted_agent.execution("pay")).status == 403


def test_the_old_node_still_writes_every_kind_of_record(pair):
    later = write_everything(pair.old, "later", pair.site)
    assert later.issuer.id in listed(pair.new, ISSUERS)
    assert pair.new.send(later.payer.execution("pay", **PAYMENT)).status == 200


def test_the_old_node_edits_what_the_new_one_wrote(pair):
    issuer = pair.after.issuer
    kinds = ["agents", "roles", "resources", "applications", "organizations", "capabilities"]
    paths = [f"{ACCOUNT}/webhooks", *(f"{issuer.path}/{kind}" for kind in kinds)]
    for path in [issuer.path, *(f"{each}/{listed(pair.new, each)[-1]}" for each in paths)]:
        manage(pair.old, "PATCH", path, {"description": "by the old node"})
        assert manage(pair.new, "GET", path).json()["data"]["description"] == "by the old node"


# Last, so that it covers all of the above.
def test_the_logs_are_clean_and_the_audit_chains_hold(pair):
    for node in (pair.old, pair.new):
        assert re.findall('.*(?:"status":500|"ERROR"|panicked).*', node.log.read_text()) == []
    pair.cluster.assert_audit_chains_hold()
