"""Load from wrk, and comparing servers in alternating rounds."""

import json
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from statistics import median, quantiles
from tempfile import NamedTemporaryFile
from threading import Event

from rig.http import Client, Request
from rig.process import Process, stolen_seconds

CONNECTIONS = 64
ROUNDS = 15
ROUND_SECONDS = 2
# The share of processor time that a virtual machine's host may take from a round.
MAX_STOLEN = 0.03


@dataclass(frozen=True)
class Round:
    answered: int
    seconds: float
    refused: int
    shed: int
    """Those of the refused that got 503 with Retry-After."""
    lost: int
    p99_ms: float

    @property
    def rate(self) -> float:
        return (self.answered - self.refused) / self.seconds


def wrk(
    port: int,
    requests: Iterable[Request],
    seconds: int,
    connections: int = CONNECTIONS,
    mode: Sequence[str] = (),
) -> Round:
    """Every answer must be a success, except in the mode `refusals`. wrk.lua lists the modes."""
    with NamedTemporaryFile("w", newline="") as file:
        file.writelines(f"{request.on_the_wire()}\f" for request in requests)
        file.flush()
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=20s"]
        script = ["-s", str(Path(__file__).with_name("wrk.lua")), f"http://127.0.0.1:{port}"]
        output = subprocess.check_output(
            ["wrk", *options, *script, "--", file.name, *mode], text=True
        )
    result = Round(**json.loads(output.splitlines()[-1]))
    if (
        result.refused != result.shed
        or not result.answered
        or (result.lost and "refusals" not in mode)
    ):
        raise RuntimeError(f"not every request succeeded: {result}")
    return result


@dataclass(frozen=True)
class Turn:
    """A contender's round, with what it cost."""

    result: Round
    cpu_micros: list[float]
    """For one request: the server's, then the database's."""
    stolen: float


@dataclass
class Contender:
    name: str
    server: Process
    requests: Callable[[], Sequence[Request]]
    """Called before each round."""
    proof: str
    """What a sampled answer must contain: wrk sees only that its status is below 400."""
    database: Process | None = None
    warm_up: int = 2
    alongside: Callable[[], AbstractContextManager[object]] = nullcontext
    mode: Sequence[str] = ()
    is_single_use: bool = False
    """Whether a round is void if it runs out of requests and repeats them."""
    turns: list[Turn] = field(default_factory=list)

    def run_round(self) -> None:
        sample, *requests = self.requests()
        processes = [self.server, *filter(None, [self.database])]
        before = [process.cpu_seconds() for process in processes]
        stolen_before = stolen_seconds()
        with self.alongside():
            result = wrk(self.server.port, requests, ROUND_SECONDS, mode=self.mode)
        if self.is_single_use and result.answered > len(requests):
            raise RuntimeError(f"{self.name} needs more than {len(requests)} requests for a round")
        stolen = (stolen_seconds() - stolen_before) / result.seconds
        spent = [it.cpu_seconds() - start for it, start in zip(processes, before, strict=True)]
        self.turns.append(Turn(result, [it * 1e6 / result.answered for it in spent], stolen))
        if self.proof not in (text := Client(self.server.port).send(sample).ok().text):
            raise RuntimeError(f"{self.name} answered {text}")
        if self.database:
            # Deputy's last flush must not fall into another's round.
            time.sleep(0.9)

    @property
    def rate(self) -> float:
        return median(it.result.rate for it in self.turns)

    @property
    def cpu(self) -> str:
        of_processes = zip(*(it.cpu_micros for it in self.turns), strict=True)
        return " + ".join(f"{median(it):,.0f}" for it in of_processes)

    def ratio_to(self, other: "Contender") -> str:
        """The median of the rounds' ratios, and their quartiles."""
        pairs = zip(self.turns, other.turns, strict=True)
        low, middle, high = quantiles(a.result.rate / b.result.rate for a, b in pairs)
        return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def compare(*contenders: Contender, rounds: int = ROUNDS) -> None:
    """Takes more rounds while the host disturbs them, and keeps the least disturbed."""
    for contender in contenders:
        wrk(contender.server.port, contender.requests(), contender.warm_up, mode=contender.mode)
    stolen: list[float] = []
    while len(stolen) < 2 * rounds and sum(it <= MAX_STOLEN for it in stolen) < rounds:
        for contender in contenders[:: -1 if len(stolen) % 2 else 1]:
            contender.run_round()
        stolen.append(max(contender.turns[-1].stolen for contender in contenders))
    calmest = sorted(range(len(stolen)), key=stolen.__getitem__)[:rounds]
    for contender in contenders:
        contender.turns = [contender.turns[n] for n in calmest]


@contextmanager
def paced(port: int, per_second: int, request: Callable[[int], Request]) -> Iterator[list[float]]:
    """Sends requests on a schedule meanwhile, and gives the milliseconds that each took."""
    client, done = Client(port), Event()
    latencies: list[float] = []

    def send(number: int) -> None:
        started = time.perf_counter()
        client.send(request(number)).ok()
        latencies.append((time.perf_counter() - started) * 1000)

    def keep_pace() -> None:
        started, sent = time.monotonic(), []
        with ThreadPoolExecutor(16) as senders:
            for number in count():
                if done.wait(started + number / per_second - time.monotonic()):
                    break
                sent.append(senders.submit(send, number))
        for future in sent:
            future.result()

    with ThreadPoolExecutor(1) as pacer:
        pacing = pacer.submit(keep_pace)
        try:
            yield latencies
        finally:
            done.set()
        pacing.result()
