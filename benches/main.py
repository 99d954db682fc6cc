"""Runs scenarios and prints their results as Markdown. Start it through `benches/run`."""

import argparse
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

from bench import Bench
from scenarios import fleet, incident, large, overload, scim, soak, speed, traffic

SCENARIOS = {
    "cold": fleet.cold,
    "exchange": traffic.exchange,
    "proofs": traffic.proofs,
    "refresh": traffic.refresh,
    "checks": traffic.checks,
    "new-issuers": fleet.new_issuers,
    "rs256": speed.rs256,
    "es256": speed.es256,
    "aid": speed.aid,
    "introspection": speed.introspection,
    "agent-auth": speed.agent_auth,
    "writes": speed.writes,
    "overload": overload.flood,
    "large": large.run,
    "incident": incident.run,
    "scim": scim.run,
    "soak": soak.run,
    "upgrade": fleet.upgrade,
    "million": fleet.million,
}


def build() -> dict[str, Path]:
    command = "cargo build --release --bin deputy --bench ceiling"
    command += " --message-format json-render-diagnostics"
    messages = map(json.loads, subprocess.check_output(command.split()).splitlines())
    return {it["target"]["name"]: Path(it["executable"]) for it in messages if it.get("executable")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run")
    parser.add_argument("scenario", nargs="*", help=f"all by default: {', '.join(SCENARIOS)}")
    parser.add_argument("--binaries", type=Path, help="a folder with a built deputy and ceiling")
    parser.add_argument("--released", type=Path, help="the last release's binary, for `upgrade`")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenario) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(unknown)}")
    # So that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    folder = arguments.binaries
    binaries = {it: folder.resolve() / it for it in ("deputy", "ceiling")} if folder else build()
    if arguments.released:
        binaries["released"] = arguments.released.resolve()
    with Bench(binaries) as bench:
        try:
            for name in arguments.scenario or SCENARIOS:
                started = time.monotonic()
                SCENARIOS[name](bench)
                print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr)
        finally:
            print(bench.markdown())


if __name__ == "__main__":
    main()
