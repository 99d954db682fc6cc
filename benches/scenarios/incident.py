"""An incident: filtering an access log of 10 million entries, and acting on 10,000 agents."""

import time
from itertools import combinations
from pathlib import Path
from statistics import median

from bench import Bench
from rig.deputy import API_KEY, Issuer, Node
from rig.http import Request, bearing

ENTRIES = 10_000_000
AGENTS = 10_000
SAMPLES = 5

# incident.sql makes the first value of each filter very common, and the second very rare.
FILTERS = {
    "agent_id": [f"agt_{1:032x}", f"agt_{5000:032x}"],
    "user_id": [f"usr_{1:032x}", f"usr_{2:032x}", f"usr_{1500:032x}"],
    "resource": [f"https://api-{number}.example/" for number in (0, 1, 999)],
    "outcome": ["allowed", "refused", "error"],
}


def run(bench: Bench) -> None:
    database = bench.postgres.new_database()
    with bench.node_on(database) as node:
        issuer = Issuer(node, "incident")
        issuer.agent(model="m1")
        script = Path(__file__).with_name("incident.sql").read_text()
        bench.postgres.sql(database, script, entries=ENTRIES, agents=AGENTS)
        size = "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree('access_log')"
        per_entry = int(bench.postgres.sql(database, size)[0]) / ENTRIES
        bench.report_figure("Access log, with its indexes", f"{per_entry:.0f} bytes an entry")
        _filters(bench, node, issuer)
        _actions(bench, node, issuer)


def _milliseconds(node: Node, request: Request) -> float:
    started = time.perf_counter()
    node.send(request).ok()
    return (time.perf_counter() - started) * 1000


def _queries() -> list[str]:
    """Every combination of filters, alone and with a time range."""
    pairs = [(name, value) for name, values in FILTERS.items() for value in values]
    chosen = [it for size in range(len(FILTERS) + 1) for it in combinations(pairs, size)]
    queries = ["&".join(map("=".join, it)) for it in chosen if len(dict(it)) == len(it)]
    then = round((time.time() - 3 * 86400) * 1000)
    return queries + [f"{query}&after={then}&before={then + 3_600_000}" for query in queries]


def _filters(bench: Bench, node: Node, issuer: Issuer) -> None:
    times = {}
    for query in _queries():
        request = bearing(API_KEY, "GET", f"{issuer.path}/access-log?{query}")
        times[query] = median(_milliseconds(node, request) for _ in range(SAMPLES))
    slowest = max(times, key=times.__getitem__)
    what = f"A page of the access log, {len(times)} filters"
    bench.report_figure(f"{what}: median", f"{median(times.values()):.1f} ms")
    bench.report_figure(f"{what}: slowest, `{slowest}`", f"{times[slowest]:.0f} ms", "100 ms")


def _actions(bench: Bench, node: Node, issuer: Issuer) -> None:
    owner = issuer.create("users", email="owner@example.com")["id"]
    for action in ["suspend", "reactivate", "revoke_tokens", "review", "set_owner"]:
        body = {"action": action, "filter": {"model": "m1"}, "reason": "a benchmark"}
        extra = {"owner_id": owner} if action == "set_owner" else {}
        started = time.perf_counter()
        count = issuer.create("agent-actions", **body, **extra)["count"]
        seconds = time.perf_counter() - started
        bench.report_figure(f"`{action}` of {count:,} agents", f"{seconds:.1f} s", "5 s")
    bench.report_figure("Peak memory in those", f"{node.megabytes(peak=True):.0f} MB")
