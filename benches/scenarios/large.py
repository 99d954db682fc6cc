"""10,000 issuers and 1,000,000 agents, beside a small database of the same shape."""

import json
import secrets
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

from bench import AGENTS, Bench
from load import Contender, compare, wrk
from rig.deputy import API_KEY, ISSUERS, SCOPES, Agent, Issuer
from rig.http import Reply, Request, bearing
from rig.keys import base64url

SLUG = "main"
AGENTS_OF_OTHER_ISSUERS = 90
# Those up to this number are stopped, expired and so on.
LAST_ODD_AGENT = 600
SAMPLES = 31


class DataSet:
    """One issuer with `agents` agents, and `issuers` small ones."""

    def __init__(self, bench: Bench, agents: int, issuers: int, binary: str = "deputy") -> None:
        self.agents, self.issuers = agents, issuers
        self.database = bench.postgres.new_database()
        self.node = bench.node_on(self.database, binary)
        with self.node:
            issuer = Issuer(self.node, SLUG)
            self.secret = issuer.agent().secret
            self.role = issuer.create("roles", name="rare", scopes=SCOPES)["id"]
            me = self.fetch(bearing(API_KEY, "GET", "/v1/me")).json()["data"]
            rights = me["accounts"][0]["scopes"]
            self.owner = issuer.create("users", email="owner@example.com", permissions=rights)["id"]
        script = Path(__file__).with_name("seed.sql").read_text()
        self.session = secrets.token_hex(16)
        sizes = {"agents": agents, "issuers": issuers}
        bench.postgres.sql(self.database, script, slug=SLUG, session=self.session, **sizes)

    def fetch(self, request: Request) -> Reply:
        return self.node.send(request).ok()

    def token_request(self, number: int) -> Request:
        tenant = (number - self.agents - 1) // AGENTS_OF_OTHER_ISSUERS + 1
        slug = SLUG if number <= self.agents else f"tenant-{tenant}"
        return Agent(slug, f"agt_{number:032x}", self.secret).token_request()

    def any_agents(self, count: int) -> list[Request]:
        last = self.agents + self.issuers * AGENTS_OF_OTHER_ISSUERS
        numbers = Random(1).sample(range(LAST_ODD_AGENT + 1, last + 1), count)
        return [self.token_request(number) for number in numbers]

    def pages(self) -> dict[str, Request]:
        """Every one is a full page of 50 in both sets."""
        agents, admin = f"{ISSUERS}/{SLUG}/agents", f"/{SLUG}/v1/admin"
        events = f"/v1/accounts/me/events?issuer_id={SLUG}"
        paths = {
            "Issuers": f"{ISSUERS}?",
            "Issuers, last page": f"{ISSUERS}?{_after(f'i_{52:032x}')}",
            "Agents": f"{agents}?",
            "Agents, last page": f"{agents}?{_after(f'agt_{52:032x}')}",
            "Agents by `owner_id`": f"{agents}?owner_id={self.owner}",
            "Agents by `role_id`": f"{agents}?role_id={self.role}",
            **{f"Agents, `{query}`": f"{agents}?{query}" for query in FILTERS},
            "Inventory": f"{admin}/agents?",
            "Identities": f"{admin}/identities?",
            "Users": f"{ISSUERS}/{SLUG}/users?",
            "Events": events,
            "Events, last page": f"{events}&before={round((time.time() - 2 * 86400 + 600) * 1000)}",
        }
        return {name: bearing(API_KEY, "GET", f"{path}&limit=50") for name, path in paths.items()}

    def overview(self) -> Reply:
        cookie = {"Cookie": f"deputy.Session.{SLUG}={self.session}"}
        return self.fetch(Request("GET", f"/{SLUG}/console", cookie))


FILTERS = [
    "status=suspended",
    "enabled=false",
    "model=rare",
    "needs_review=true",
    "lifecycle=expired",
    "lifecycle=orphan",
    "lifecycle=dormant",
    "q=needle",
]


def _after(key: str) -> str:
    return f"cursor={base64url(json.dumps(key).encode())}"


def run(bench: Bench) -> None:
    small = DataSet(bench, agents=LAST_ODD_AGENT + AGENTS, issuers=60)
    large = DataSet(bench, agents=100_000, issuers=10_000)
    _start_up(bench, small, large)
    with small.node, large.node:
        time.sleep(2)
        bench.report_figure("Memory when idle", f"{large.node.megabytes():.0f} MB", "30 MB")
        _pages(bench, small, large)
        _hot_agents(bench, small, large)
        _cold_agents(bench, large)


def _medians(samples: int, *actions: Callable[[], object]) -> list[float]:
    """In milliseconds, taking turns."""

    def timed(action: Callable[[], object]) -> float:
        started = time.perf_counter()
        action()
        return (time.perf_counter() - started) * 1000

    turns = [[timed(action) for action in actions] for _ in range(samples)]
    return [median(column) for column in zip(*turns, strict=True)]


def _start_up(bench: Bench, small: DataSet, large: DataSet) -> None:
    def start(data: DataSet) -> None:
        data.node.start()
        data.node.kill()

    few, lots = _medians(9, lambda: start(small), lambda: start(large))
    _report_times(bench, "Start-up, until ready", few, lots)


def _pages(bench: Bench, small: DataSet, large: DataSet) -> None:
    for (name, ours), theirs in zip(small.pages().items(), large.pages().values(), strict=True):
        sends = [partial(small.fetch, ours), partial(large.fetch, theirs)]
        for send in sends:
            lists = [it for it in send().json().values() if isinstance(it, list)]
            if len(lists[0]) != 50:
                raise RuntimeError(f"{name}: {len(lists[0])} rows are not a full page")
        _report_times(bench, name, *_medians(SAMPLES, *sends))
    if not all("Due for review" in data.overview().text for data in (small, large)):
        raise RuntimeError("the console did not show its overview")
    _report_times(bench, "Console overview", *_medians(SAMPLES, small.overview, large.overview))


def _report_times(bench: Bench, what: str, few: float, lots: float) -> None:
    times = {"Small set, ms": f"{few:.1f}", "Large set, ms": f"{lots:.1f}"}
    bench.report({"Action": what, **times, "Ratio": f"{lots / few:.1f}"})


def _hot_agents(bench: Bench, small: DataSet, large: DataSet) -> None:
    def contender(name: str, data: DataSet) -> Contender:
        requests = [data.token_request(data.agents - n) for n in range(AGENTS)]
        return Contender(name, data.node, lambda: requests, "access_token", bench.postgres)

    few, lots = contender("small set", small), contender("large set", large)
    compare(few, lots)
    bench.report_ratio("ES256, hot agents of the large set", lots, few, 0.9)


def _cold_agents(bench: Bench, large: DataSet) -> None:
    """No agent asks twice, and an issuer's first request makes its key."""
    result = wrk(large.node.port, large.any_agents(200_000), 30)
    bench.report_figure(
        "ES256, each request from another agent of the large set",
        f"{result.rate:,.0f} tokens/s, {result.answered:,} agents",
    )
    peak = large.node.megabytes(peak=True)
    bench.report_figure("Peak memory under load on the large set", f"{peak:.0f} MB", "150 MB")
