"""What the scenarios share: the servers, started on first use, and the tables of results."""

import json
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from statistics import median

from load import Contender
from rig.deputy import Agent, Issuer, Node, many
from rig.http import Request
from rig.keys import Key, P256Key
from rig.postgres import Postgres, database_url, scratch
from rig.process import Process, free_port

AGENTS = 1000


class Bench(ExitStack):
    def __init__(self, binaries: dict[str, Path]) -> None:
        super().__init__()
        self.binaries = binaries
        self.folder = self.enter_context(scratch())
        self.ceiling_key, self.client_key = Key(), P256Key()
        self._tables: dict[tuple[str, ...], list[Sequence[str]]] = {}

    @cached_property
    def postgres(self) -> Postgres:
        return self.enter_context(Postgres.create(self.folder / "postgres"))

    def node_on(self, database: str, binary: str = "deputy") -> Node:
        url = database_url(self.postgres.port, database)
        return Node(self.binaries[binary], self.folder, url)

    @cached_property
    def database(self) -> str:
        return self.postgres.new_database()

    @cached_property
    def node(self) -> Node:
        return self.enter_context(self.node_on(self.database))

    @cached_property
    def rs256(self) -> tuple[Issuer, list[Agent]]:
        issuer = Issuer(self.node, "rs256", "RS256")
        return issuer, many(AGENTS, issuer.agent)

    @cached_property
    def es256(self) -> tuple[Issuer, list[Agent]]:
        issuer = Issuer(self.node, "es256", "ES256")
        return issuer, many(AGENTS, issuer.agent)

    @cached_property
    def ceiling(self) -> Process:
        port = free_port()
        command = [
            str(self.binaries["ceiling"]),
            f"127.0.0.1:{port}",
            self.ceiling_key.public.hex(),
        ]
        return self.enter_context(Process(command, port, self.folder / "ceiling.log"))

    def oidc_provider(self, alg: str) -> Process:
        port, script = free_port(), Path(__file__).parent / "oidc-provider/server.js"
        workers = len(os.sched_getaffinity(0))
        command = [shutil.which("node") or "node", script, port, alg, AGENTS, workers]
        command.append(json.dumps(self.client_key.jwk))
        log, env = self.folder / "oidc-provider.log", {"NODE_ENV": "production"}
        return Process([str(part) for part in command], port, log, env)

    def deputy(self, requests: Sequence[Request], proof: str = "access_token") -> Contender:
        return Contender("Deputy", self.node, lambda: requests, proof, self.postgres)

    def report(self, columns: dict[str, str]) -> None:
        """Rows with the same columns make one table."""
        self._tables.setdefault(tuple(columns), []).append(list(columns.values()))

    def report_ratio(self, what: str, ours: Contender, baseline: Contender, target: float) -> None:
        self.report(
            {
                "Scenario": what,
                "Requests/s": f"{ours.rate:,.0f}",
                "p99, ms": f"{median(it.result.p99_ms for it in ours.turns):.0f}",
                "Baseline": baseline.name,
                "Its requests/s": f"{baseline.rate:,.0f}",
                "Ratio": ours.ratio_to(baseline),
                "Target": f"{target:.2f}",
                "CPU µs": ours.cpu,
                "Its CPU µs": baseline.cpu,
                "Stolen": f"{median(it.stolen for it in ours.turns):.0%}",
            }
        )

    def report_figure(self, what: str, figure: str, target: str = "") -> None:
        self.report({"Measure": what, "Result": figure, "Target": target})

    def markdown(self) -> str:
        def table(head: Sequence[str], rows: list[Sequence[str]]) -> str:
            lines = [head, ["---"] * len(head), *rows]
            return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)

        return "\n\n".join(table(head, rows) for head, rows in self._tables.items())
