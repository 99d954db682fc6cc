"""Requests as values, which wrk or Python can send. They go nowhere but to loopback."""

import json
import select
import threading
from base64 import b64encode
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import urlencode


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    headers: dict[str, str] = field(default_factory=dict)
    body: str = ""

    def on_the_wire(self) -> str:
        length = {"Content-Length": str(len(self.body.encode()))} if self.body else {}
        headers = {"Host": "localhost", **self.headers, **length}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.path} HTTP/1.1\r\n{lines}\r\n{self.body}"


def form(path: str, credentials: str | None = None, /, **fields: str) -> Request:
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    if credentials:
        headers["Authorization"] = f"Basic {b64encode(credentials.encode()).decode()}"
    return Request("POST", path, headers, urlencode(fields))


def bearing(token: str, method: str, path: str, body: object = None) -> Request:
    headers = {"Authorization": f"Bearer {token}"}
    if body is None:
        return Request(method, path, headers)
    return Request(method, path, {**headers, "Content-Type": "application/json"}, json.dumps(body))


@dataclass(frozen=True)
class Reply:
    status: int
    """0 if no answer came."""
    headers: dict[str, str]
    text: str

    def json(self) -> Any:
        return json.loads(self.text)

    def ok(self) -> "Reply":
        if not 200 <= self.status < 300:
            raise RuntimeError(f"expected 2xx, got {self.status}: {self.text[:500]}")
        return self


class Client(threading.local):
    """Keeps one connection for each thread."""

    def __init__(self, port: int) -> None:
        self._connection = HTTPConnection("127.0.0.1", port, timeout=30)

    def send(self, request: Request) -> Reply:
        if self._was_closed():
            self._connection.close()
        try:
            self._connection.request(
                request.method, request.path, request.body.encode() or None, request.headers
            )
            reply = self._connection.getresponse()
            headers = {name.lower(): value for name, value in reply.getheaders()}
            return Reply(reply.status, headers, reply.read().decode())
        except (OSError, HTTPException) as error:
            self._connection.close()
            return Reply(0, {}, repr(error))

    def _was_closed(self) -> bool:
        if self._connection.sock is None:
            return False
        poll = select.poll()
        poll.register(self._connection.sock, select.POLLIN)
        return bool(poll.poll(0))
