"""A child process with a log file, and what Linux knows about it."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 60.0


def eventually(probe: Callable[[], T | None], seconds: float = PATIENCE_SECONDS) -> T:
    """The first truthy result."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing happened in {seconds} s")
        time.sleep(0.005)
    return result


def _ports() -> list[int]:
    # Below the range from which the kernel picks, so that no client takes a stopped server's port.
    start = 10_000 + os.getpid() % 100 * 200
    return list(range(start + 2000, start, -1))


_UNUSED_PORTS = _ports()


def free_port() -> int:
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := _UNUSED_PORTS.pop()))
            return port


class Process:
    """Can be started again after it was stopped or killed."""

    stop_signal = signal.SIGTERM

    def __init__(
        self,
        command: Sequence[str | Path],
        port: int,
        log: Path,
        env: Mapping[str, str] | None = None,
        user: str | None = None,
    ) -> None:
        self.command, self.port, self.log, self.user = command, port, log, user
        self.env = {"PATH": os.environ["PATH"], **(env or {})}
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self.spawn()
        self.wait_until_ready()

    def spawn(self) -> None:
        with self.log.open("a") as log:
            self._child = subprocess.Popen(
                self.command, env=self.env, user=self.user, cwd="/", stdout=log, stderr=log
            )

    def wait_until_ready(self) -> None:
        def probe() -> bool:
            if not self.is_running:
                raise RuntimeError(f"{self.command[0]} ended:\n{self.log.read_text()[-2000:]}")
            return self.is_ready()

        eventually(probe)

    def is_ready(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    @property
    def is_running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int:
        assert self._child is not None
        return self._child.pid

    def stop(self) -> None:
        if self._child and self.is_running:
            self.thaw()
            self._child.send_signal(self.stop_signal)
            try:
                self._child.wait(PATIENCE_SECONDS)
            finally:
                self.kill()

    def kill(self) -> None:
        if self._child and self.is_running:
            self.freeze()
            children = self._family()[1:]
            self._signal(signal.SIGKILL)
            self._child.wait()
            eventually(lambda: all(_stat(pid)[:1] in ([], ["Z"]) for pid in children))

    def freeze(self) -> None:
        # The parent first, so that it forks nothing that would be missed.
        os.kill(self.pid, signal.SIGSTOP)
        eventually(lambda: _stat(self.pid)[0] in "TZ")
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def cpu_seconds(self) -> float:
        """Its own and its children's, living or not."""
        ticks = sum(int(field) for pid in self._family() for field in _stat(pid)[11:15])
        return ticks / os.sysconf("SC_CLK_TCK")

    def megabytes(self, peak: bool = False) -> float:
        """Resident memory."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        status = dict(line.split(":", 1) for line in lines)
        return int(status["VmHWM" if peak else "VmRSS"].split()[0]) / 1024

    def _family(self) -> list[int]:
        pids = (int(name) for name in os.listdir("/proc") if name.isdigit())
        return [self.pid, *(pid for pid in pids if _stat(pid)[1:2] == [str(self.pid)])]

    def _signal(self, number: signal.Signals) -> None:
        for pid in self._family():
            with suppress(ProcessLookupError):
                os.kill(pid, number)


def stolen_seconds() -> float:
    """For how long an average core has waited for a virtual machine's host."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def _stat(pid: int) -> list[str]:
    """The fields of /proc/PID/stat after the name, or none if the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []
