"""Agents that each ask once in five minutes, so that no request finds its agent in a cache."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from pathlib import Path
from random import Random

from bench import Bench
from load import Contender, paced, wrk
from rig.deputy import API_KEY, ISSUERS, Issuer
from rig.http import Request, bearing
from rig.process import eventually
from scenarios.large import LAST_ODD_AGENT, SLUG, DataSet
from scenarios.traffic import BUSY, measure, oidc_provider, their_request

FIRST = LAST_ODD_AGENT + 1
PER_ROUND = 30_000
MILLION = 1_000_000
RENEWAL_SECONDS = 300
# As docs/performance.md advises for a large fleet.
POSTGRES_SETTINGS = {"shared_buffers": "4GB", "max_wal_size": "16GB"}


def _add_history(bench: Bench, data: DataSet, first: int) -> None:
    script = Path(__file__).with_name("history.sql").read_text()
    bench.postgres.sql(data.database, script, first=first)


def _shuffled(first: int, count: int) -> list[int]:
    return Random(1).sample(range(first, first + count), count)


def cold(bench: Bench) -> None:
    with bench.postgres.tuned(POSTGRES_SETTINGS):
        _cold(bench)


def _cold(bench: Bench) -> None:
    each = 8 * PER_ROUND
    data = DataSet(bench, agents=FIRST + BUSY + 2 * each, issuers=0)
    _add_history(bench, data, FIRST + BUSY + each)

    def rounds_of(first: int, make: Callable[[int], Request]) -> Callable[[], list[Request]]:
        numbers = cycle(_shuffled(first, each))
        return lambda: [make(number) for number in islice(numbers, PER_ROUND)]

    def contender(name: str, first: int) -> Contender:
        requests = rounds_of(first, data.token_request)
        return Contender(
            name, data.node, requests, "access_token", bench.postgres, is_single_use=True
        )

    same = [data.token_request(FIRST + number) for number in range(BUSY)]
    busy = Contender("busy", data.node, lambda: same, "access_token", bench.postgres)
    new = contender("Each request from another agent, new ones", FIRST + BUSY)
    old = contender("The same, each with 30 days of activity", FIRST + BUSY + each)
    theirs = oidc_provider(bench, rounds_of(0, their_request))
    with data.node:
        measure(bench, busy, (new, theirs, "0.35"), (old, theirs, "0.35"))


def million(bench: Bench) -> None:
    with bench.postgres.tuned(POSTGRES_SETTINGS):
        data = DataSet(bench, agents=LAST_ODD_AGENT + MILLION, issuers=0)
        _add_history(bench, data, FIRST)
        with data.node:
            _renew_twice(bench, data)
        _report_disk(bench, data)


def _renew_twice(bench: Bench, data: DataSet) -> None:
    requests = map(data.token_request, _shuffled(FIRST, MILLION))
    mode, processes = ["pace", str(MILLION / RENEWAL_SECONDS)], (data.node, bench.postgres)
    before = [process.cpu_seconds() for process in processes]
    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(wrk, data.node.port, requests, 2 * RENEWAL_SECONDS, 256, mode)
        delay = max(_flush_delays(data, load.done))
        result = load.result()
    cores = [
        (it.cpu_seconds() - start) / result.seconds
        for it, start in zip(processes, before, strict=True)
    ]
    bench.report_figure("A million agents: tokens a second", f"{result.rate:,.0f}", "3,333")
    bench.report_figure("p99", f"{result.p99_ms:.0f} ms", "50 ms")
    bench.report_figure("Peak memory", f"{data.node.megabytes(peak=True):.0f} MB", "150 MB")
    bench.report_figure("Longest until a use was stored", f"{delay:.1f} s", "does not grow")
    bench.report_figure("Cores in use: Deputy + Postgres", f"{cores[0]:.2f} + {cores[1]:.2f}")


def _flush_delays(data: DataSet, is_done: Callable[[], bool]) -> Iterator[float]:
    """One more agent asks every few seconds, and waits to see that in its `usage_count`."""
    number = 1
    show = bearing(API_KEY, "GET", f"{ISSUERS}/{SLUG}/agents/agt_{number:032x}")
    uses = 0
    while not is_done():
        data.fetch(data.token_request(number))
        uses, started = uses + 1, time.monotonic()
        while data.fetch(show).json()["data"]["usage_count"] < uses:
            time.sleep(0.1)
        yield time.monotonic() - started
        time.sleep(3)


def _report_disk(bench: Bench, data: DataSet) -> None:
    def bytes_a_row(table: str) -> float:
        parts = f"SELECT '{table}'::regclass UNION SELECT relid FROM pg_partition_tree('{table}')"
        query = f"SELECT sum(pg_total_relation_size(part)) FROM ({parts}) AS parts (part)"
        size = int(bench.postgres.sql(data.database, query)[0])
        return size / bench.postgres.count(data.database, table)

    for what, table, rows in [
        ("Hourly activity, a day", "activity", 24 * MILLION),
        ("Access log, a day", "access_log", 86400 // RENEWAL_SECONDS * MILLION),
        ("Summaries, in all", "activity_summaries", MILLION),
    ]:
        bench.report_figure(what, f"{bytes_a_row(table) * rows / 1e9:,.1f} GB")


def new_issuers(bench: Bench) -> None:
    """Each new issuer's first request makes its RSA key, while another issuer's agent asks."""
    request = bench.es256[1][0].token_request()
    agents = [Issuer(bench.node, f"new-{number}", "RS256").agent() for number in range(20)]
    bench.node.send(request).ok()
    with paced(bench.node.port, 200, lambda _: request) as latencies, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda agent: bench.node.send(agent.token_request()).ok(), agents))
    what = "Slowest answer while 20 other issuers make their keys"
    bench.report_figure(what, f"{max(latencies):.0f} ms")


def upgrade(bench: Bench) -> None:
    """The first new node migrates 3 million rows of activity while a released one serves."""
    if "released" not in bench.binaries:
        return bench.report_figure("Upgrade", "not measured: it needs --released")
    data = DataSet(bench, agents=100_000, issuers=0, binary="released")
    rows = """
        INSERT INTO activity
        SELECT issuer_id, id, date_trunc('hour', now()) - ago * interval '1 hour',
               'client_credentials', '', 'issued', 12
        FROM (SELECT issuer_id, id FROM agents ORDER BY id DESC LIMIT 4200) AS used,
             generate_series(1, 720) AS ago;
        VACUUM ANALYZE; CHECKPOINT"""
    bench.postgres.sql(data.database, rows)
    with data.node, paced(data.node.port, 20, lambda n: data.token_request(FIRST + n)) as latencies:
        time.sleep(1)
        started = time.monotonic()
        with bench.node_on(data.database):
            eventually(lambda: bench.postgres.count(data.database, "summary_backlog") == 0)
            seconds = time.monotonic() - started
    bench.report_figure("Upgrade with 3 million rows of activity", f"{seconds:.0f} s", "60 s")
    bench.report_figure("The released node's slowest answer meanwhile", f"{max(latencies):.0f} ms")
