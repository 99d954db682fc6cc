"""The Deputy process, a webhook receiver, and small helpers."""

import asyncio
import json
import os
import secrets
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

from authpi_admin import AuthPIAdmin

BINARY = os.environ.get("DEPUTY_BIN", Path(__file__).parents[3] / "target/debug/deputy")
PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Deputy:
    url: str
    api_key: tuple[str, str]

    def admin(self, api_key=None):
        """The only place that builds an SDK client, so none is left with its default host."""
        return AuthPIAdmin(base_url=self.url, api_key=api_key or self.api_key)


@contextmanager
def run_deputy():
    """Runs the binary on a free port, with a private Postgres in a temporary folder."""
    api_key = (f"key_{secrets.token_hex(16)}", secrets.token_hex(16))
    with TemporaryDirectory(prefix="deputy-interop-") as folder:
        log = Path(folder, "log")
        env = {
            "PATH": os.environ["PATH"],
            "DEPUTY_LISTEN": "127.0.0.1:0",
            "DEPUTY_DATA_DIR": str(Path(folder, "data")),
            "DEPUTY_BOOTSTRAP_KEY": ":".join(api_key),
            "DEPUTY_ALLOW_OUTBOUND": "127.0.0.1/32",
        }
        with log.open("w") as stderr:
            process = subprocess.Popen([BINARY], env=env, stdout=subprocess.DEVNULL, stderr=stderr)
        try:
            yield Deputy(asyncio.run(eventually(lambda: _public_url(process, log))), api_key)
        finally:
            process.terminate()
            process.wait(PATIENCE_SECONDS)


async def _public_url(process, log):
    text = log.read_text()
    assert process.poll() is None, f"Deputy did not start:\n{text}"
    for line in text.splitlines(keepends=True):
        if '"message":"listening"' in line and line.endswith("\n"):
            return json.loads(line)["public_url"]
    return None


async def eventually(probe):
    """Returns the first truthy result of an async function."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := await probe()):
        assert time.monotonic() < deadline, f"nothing happened in {PATIENCE_SECONDS} s"
        await asyncio.sleep(0.05)
    return result


async def collect(rows, field="id"):
    """One field of everything that a `list_all` yields."""
    return [getattr(row, field) async for row in rows]


@dataclass(frozen=True)
class Request:
    headers: dict[str, str]
    body: bytes


class Receiver(ThreadingHTTPServer):
    """Records each POST and answers it with `status`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Recorder)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.status = 204
        self.requests = []
        Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Recorder(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.requests.append(Request(dict(self.headers), body))
        self.send_response(self.server.status)
        self.end_headers()
