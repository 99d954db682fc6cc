"""Requests a second on the hot paths, each beside its baselines."""

from collections.abc import Sequence
from dataclasses import replace
from random import choice

from bench import AGENTS, Bench
from load import ROUND_SECONDS, ROUNDS, Contender, compare, paced, wrk
from rig.deputy import SCOPES, Agent, Issuer, many
from rig.http import Request, form
from rig.keys import AidAgent, Host

NODE_WARM_UP = 20
WRITES_PER_SECOND = 50


def rs256(bench: Bench) -> None:
    _client_credentials(bench, "RS256", bench.rs256[1], targets=(0.9, 1.75))


def es256(bench: Bench) -> None:
    _client_credentials(bench, "ES256", bench.es256[1], targets=(0.65, 4.5))


def _client_credentials(
    bench: Bench, alg: str, agents: list[Agent], targets: tuple[float, float]
) -> None:
    requests = [agent.token_request() for agent in agents]
    theirs = [
        form("/token", f"agent-{n}:secret-{n}", grant_type="client_credentials", scope="read write")
        for n in range(AGENTS)
    ]
    deputy, ceiling = bench.deputy(requests), _ceiling(bench, alg.lower(), requests)
    with bench.oidc_provider(alg) as server:
        oidc = Contender("oidc-provider", server, lambda: theirs, '"eyJ', warm_up=NODE_WARM_UP)
        compare(oidc, deputy, ceiling)
    for baseline, target in zip((ceiling, oidc), targets, strict=True):
        bench.report_ratio(f"`client_credentials`, {alg}", deputy, baseline, target)


def aid(bench: Bench) -> None:
    issuer = Issuer(bench.node, "aid", "RS256")
    role = issuer.create("roles", name="worker", scopes=SCOPES)["id"]
    requests = [agent.token_request() for agent in many(AGENTS, lambda: AidAgent(issuer, role))]
    deputy, ceiling = bench.deputy(requests), _ceiling(bench, "aid", requests)
    compare(deputy, ceiling)
    bench.report_ratio("AID grant", deputy, ceiling, 0.85)


def introspection(bench: Bench) -> None:
    issuer, agents = bench.rs256
    about, active = issuer.introspector(), '"active":true'
    replies = [bench.node.send(agent.token_request()).ok().json() for agent in agents]
    deputy = bench.deputy([about(reply["access_token"]) for reply in replies], active)
    theirs = [
        form("/token/introspection", "agent-0:secret-0", token=f"token-{n}") for n in range(AGENTS)
    ]
    with bench.oidc_provider("RS256") as server:
        oidc = Contender("oidc-provider", server, lambda: theirs, active, warm_up=NODE_WARM_UP)
        compare(oidc, deputy)
    bench.report_ratio("Introspection, RS256", deputy, oidc, 3)


def agent_auth(bench: Bench) -> None:
    """No JWT passes twice, so each of Deputy's rounds gets new ones, signed before it starts."""
    agents = many(AGENTS, Host(Issuer(bench.node, "agent-auth")).agent)
    resigned = [replace(agent, key=bench.ceiling_key).signed_request() for agent in agents]
    same = [replace(request, path="/ed25519") for request in resigned]
    ceiling = Contender("ceiling", bench.ceiling, lambda: same, "verified")
    enough = int(wrk(bench.ceiling.port, same, 1).rate * ROUND_SECONDS)

    def fresh() -> list[Request]:
        return [agents[n % AGENTS].signed_request() for n in range(enough)]

    deputy = Contender("Deputy", bench.node, fresh, '"granted"', bench.postgres)
    compare(deputy, ceiling)
    bench.report_ratio("Agent Auth signed requests", deputy, ceiling, 0.4)


def writes(bench: Bench) -> None:
    """Each write changes one of the agents under load, which must then be read again."""
    agents = bench.es256[1]
    requests = [agent.token_request() for agent in agents]
    alone, beside = bench.deputy(requests), bench.deputy(requests)
    alone.name = "no writes"
    beside.alongside = lambda: paced(
        bench.node.port, WRITES_PER_SECOND, lambda n: choice(agents).change(description=f"take {n}")
    )
    compare(alone, beside)
    written = bench.postgres.count(bench.database, "events WHERE type = 'agent.updated'")
    if written < WRITES_PER_SECOND * ROUNDS * ROUND_SECONDS:
        raise RuntimeError(f"only {written} writes were made")
    bench.report_ratio(f"ES256 beside {WRITES_PER_SECOND} writes/s", beside, alone, 0.85)


def _ceiling(bench: Bench, route: str, requests: Sequence[Request]) -> Contender:
    """Is sent the very requests that Deputy is."""
    same = [replace(request, path=f"/{route}") for request in requests]
    return Contender("ceiling", bench.ceiling, lambda: same, "access_token", warm_up=1)
