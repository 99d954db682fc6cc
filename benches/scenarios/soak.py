"""A steady stream of requests that each leave a row behind, which must not pile up."""

import time

from bench import Bench
from load import paced
from rig.deputy import Issuer, many
from rig.keys import Host

PER_SECOND = 300
# A row stays for its JWT's life, 90 seconds of leeway, and up to 30 more until the next pruning.
LIFETIME = 1
PRUNE_EVERY = 30
SECONDS = 6 * PRUNE_EVERY


def run(bench: Bench) -> None:
    database = bench.postgres.new_database()
    with bench.node_on(database) as node:
        agents = many(100, Host(Issuer(node, "soak")).agent)
        rows, memory = [], []
        with paced(
            node.port, PER_SECOND, lambda n: agents[n % 100].signed_request(LIFETIME)
        ) as sent:
            for _ in range(SECONDS // PRUNE_EVERY):
                time.sleep(PRUNE_EVERY)
                rows.append(bench.postgres.count(database, "spent"))
                memory.append(node.megabytes())
    if rows[-1] > 1.1 * rows[-2]:
        raise RuntimeError(f"the table of spent values keeps growing: {rows}")
    every = f"every {PRUNE_EVERY} s"
    bench.report_figure(
        f"Soak of {len(sent):,} signed requests: rows of spent `jti`s, {every}",
        "; ".join(f"{count:,}" for count in rows),
        "levels off",
    )
    bench.report_figure(f"Soak: memory, {every}", "; ".join(f"{it:.0f}" for it in memory) + " MB")
