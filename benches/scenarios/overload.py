"""More than the node can do."""

import os
from statistics import median

from bench import Bench
from load import paced, wrk
from rig.deputy import Issuer

FLOOD_CONNECTIONS = 8000
FLOOD_SECONDS = 12


def flood(bench: Bench) -> None:
    """One issuer is flooded, while every request of another must succeed."""
    requests = [agent.token_request() for agent in bench.rs256[1]]
    quiet = Issuer(bench.node, "quiet", "RS256").agent().token_request()
    # A node of its own, whose peak memory is this scenario's. On more cores it would keep up.
    node = bench.node_on(bench.database)
    node.command = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *node.command]
    with node:
        node.send(quiet).ok()
        usual = wrk(node.port, requests, 3)
        with paced(node.port, 20, lambda _: quiet) as latencies:
            flooded = wrk(node.port, requests, FLOOD_SECONDS, FLOOD_CONNECTIONS, ["refusals"])
        peak = node.megabytes(peak=True)
    if not flooded.shed:
        raise RuntimeError("the flood was too small to overload this machine")

    bench.report_figure(
        f"RS256 flood from {FLOOD_CONNECTIONS:,} connections, on one core",
        f"{flooded.rate:,.0f} tokens/s ({flooded.rate / usual.rate:.0%} of usual), "
        f"{flooded.shed / flooded.seconds:,.0f} 503s/s, {flooded.lost} unanswered",
    )
    bench.report_figure(
        "Another issuer during the flood",
        f"all {len(latencies)} served, median {median(latencies):.0f} ms, "
        f"slowest {max(latencies):,.0f} ms",
    )
    bench.report_figure("Peak memory during the flood", f"{peak:.0f} MB")
