"""SCIM in a directory of 100 users and in one of 100,000."""

import time
from functools import partial
from statistics import median
from typing import Any
from urllib.parse import urlencode

from bench import Bench
from rig.deputy import API_KEY, Issuer, Node
from rig.http import Reply, bearing

SAMPLES = 31
MEMBERS_PER_REQUEST = 10_000

COPY_USER = """
CREATE TEMP TABLE copies AS
SELECT users.*, n FROM users, generate_series(1, :users) AS n
WHERE issuer_id = (SELECT id FROM issuers WHERE slug = :'slug');
UPDATE copies SET id = lpad(to_hex(n), 32, '0')::uuid, emoji_id = NULL, external_id = 'x' || n,
    username = n || '@example.com', folded_username = n || '@example.com';
ALTER TABLE copies DROP n;
INSERT INTO users TABLE copies;
VACUUM ANALYZE users;
"""


class Directory:
    def __init__(self, node: Node, slug: str) -> None:
        self.node, self.slug = node, Issuer(node, slug).slug

    def send(self, method: str, path: str, body: dict[str, Any] | None = None) -> Reply:
        request = bearing(API_KEY, method, f"/{self.slug}/scim/v2{path}", body)
        return self.node.send(request).ok()

    def milliseconds(self, method: str, path: str, body: dict[str, Any] | None = None) -> float:
        started = time.perf_counter()
        self.send(method, path, body)
        return (time.perf_counter() - started) * 1000

    def read(self, path: str) -> float:
        return median(self.milliseconds("GET", path) for _ in range(SAMPLES))

    def search(self, text: str) -> float:
        return self.read(f"/Users?{urlencode({'filter': text})}")

    def change_members(self, group: str, op: str, numbers: range) -> float:
        members = [{"value": f"usr_{number:032x}"} for number in numbers]
        body = {"Operations": [{"op": op, "path": "members", "value": members}]}
        return self.milliseconds("PATCH", group, body)


def run(bench: Bench) -> None:
    database = bench.postgres.new_database()
    with bench.node_on(database) as node:
        for slug, users in [("small", 100), ("large", 100_000)]:
            directory = Directory(node, slug)
            emails = [{"type": "work", "value": "first@example.com"}]
            directory.send("POST", "/Users", {"userName": "first", "emails": emails})
            bench.postgres.sql(database, COPY_USER, slug=slug, users=users)
            for what, milliseconds in _measure(directory, users).items():
                bench.report_figure(f"{users:,} users: {what}", f"{milliseconds:.1f} ms")
        bench.report_figure("Peak memory in those", f"{node.megabytes(peak=True):.0f} MB")


def _measure(directory: Directory, users: int) -> dict[str, float]:
    group = f"/Groups/{directory.send('POST', '/Groups', {'displayName': 'Support'}).json()['id']}"
    change = partial(directory.change_members, group)
    size = min(users // 10, MEMBERS_PER_REQUEST)
    one_more = range(size + 1, size + 2)
    return {
        "look-up by userName": directory.search('userName eq "50@example.com"'),
        "look-up by externalId": directory.search('externalId eq "x50"'),
        "look-up by email": directory.search('emails[type eq "work"].value eq "50@example.com"'),
        "the last page of 100": directory.read(f"/Users?startIndex={users - 99}&count=100"),
        f"adding {size:,} members": change("add", range(1, size + 1)),
        "adding or removing one more": median(
            change(op, one_more) for _ in range(SAMPLES) for op in ("add", "remove")
        ),
        "reading that group": directory.read(group),
        "deleting it": directory.milliseconds("DELETE", group),
    }
