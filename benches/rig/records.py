"""A record of every kind, for the upgrade check and the fuzzer."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from typing import Any

from rig.deputy import API_KEY, SCOPES, Agent, Issuer
from rig.http import Request, bearing, form
from rig.keys import Host, HostedAgent, Key
from rig.people import Person
from rig.process import eventually

ACCOUNT = "/v1/accounts/me"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
DEVICE = "urn:ietf:params:oauth:grant-type:device_code"
JWT_ASSERTION = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
AUDIENCE = "deputy"


class _Upstream(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        self.send_response(500 if self.path == "/broken" else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"{}")

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def upstream() -> Iterator[str]:
    """The URL of a server that takes every POST, and fails only at `/broken`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Upstream) as server:
        Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def unique(name: str) -> str:
    return f"{name}-{secrets.token_hex(6)}"


class Records:
    """Each is made when it is first asked for. All that Deputy may call is at `site`."""

    def __init__(self, issuer: Issuer, site: str) -> None:
        self.issuer, self.node, self.site = issuer, issuer.node, site
        self._provider_key = Key()

    def make_all(self, *, skip: tuple[str, ...] = ()) -> None:
        for name, member in vars(Records).items():
            if isinstance(member, cached_property) and name not in skip:
                getattr(self, name)

    def read(self, path: str) -> Any:
        return self.node.send(bearing(API_KEY, "GET", path)).ok().json()["data"]

    def token(self, request: Request) -> str:
        return str(self.node.send(request).ok().json()["access_token"])

    def _first(self, path: str) -> Any:
        """Waits for it, since some records are written in the background."""
        return eventually(lambda: self.read(path))[0]

    # Agents

    @cached_property
    def role(self) -> Any:
        return self.issuer.create("roles", name="worker", scopes=SCOPES)

    @cached_property
    def resource(self) -> Any:
        fields = {"identifier": self.site, "event_receiver_url": f"{self.site}/events"}
        return self.issuer.create("resources", name="Site", scopes=SCOPES, **fields)

    @cached_property
    def agent(self) -> Agent:
        grants = ["client_credentials", EXCHANGE, DEVICE]
        return self.issuer.agent(grant_types=grants, require_consent=False)

    @cached_property
    def verifier(self) -> Any:
        path = f"agents/{self.agent.id}/verifiers"
        return self.issuer.create(path, type="public_key", public_key=Key().pem)

    @cached_property
    def wallet(self) -> dict[str, str]:
        wallet = {"network": "eip155:8453", "address": f"0x{secrets.token_hex(20)}"}
        self.issuer.create(f"agents/{self.agent.id}/verifiers", type="wallet", **wallet)
        return wallet

    @cached_property
    def anomaly(self) -> Any:
        agent = self.issuer.agent()
        self.node.send(agent.change(status="suspended", status_reason="looping")).ok()
        self.node.send(agent.token_request())
        return self._first(f"{self.issuer.path}/anomalies")

    def aid_card(self) -> dict[str, object]:
        address = f"{unique('agent')}@example.com"
        card = {"name": "joiner", "address": address, "public_key": Key().pem}
        return {"agent_registration": {**card, "role_id": self.role["id"]}}

    def _register(self, route: str) -> Any:
        return self.node.create(f"/{self.issuer.slug}/{route}", self.aid_card())

    @cached_property
    def registration(self) -> Any:
        return self._register("agent_registrations")

    @cached_property
    def pending_registration(self) -> Any:
        return self._register("agent_registrations/request")

    @cached_property
    def approval(self) -> Any:
        _ = self.pending_registration
        return self._first(f"{self.issuer.path}/approvals")

    # People

    @cached_property
    def user(self) -> Any:
        return self.issuer.create("users", username="ada@example.com", scopes=SCOPES)

    @cached_property
    def person(self) -> Person:
        return Person(self.issuer, self.user["id"])

    @cached_property
    def passkey(self) -> Any:
        return self._first(f"{self.issuer.path}/users/{self.person.id}/passkeys")

    @cached_property
    def application(self) -> Any:
        back = [f"{self.site}/back"]
        return self.issuer.create("applications", name="Chat", redirect_uris=back, scopes=SCOPES)

    @cached_property
    def own_token(self) -> str:
        fields = {"redirect_uris": [f"{self.site}/back"], "scopes": SCOPES, "public": True}
        application = self.issuer.create("applications", name="Phone", **fields)
        return str(self.person.tokens(application)["access_token"])

    @cached_property
    def organization(self) -> Any:
        return self.issuer.create("organizations", name="Acme")

    @cached_property
    def group(self) -> Any:
        return self.issuer.create(f"organizations/{self.organization['id']}/groups", name="Support")

    @cached_property
    def member(self) -> str:
        path = f"organizations/{self.organization['id']}/members"
        self.issuer.create(path, member_id=self.user["id"], groups=[self.group["id"]])
        return str(self.user["id"])

    # Another issuer's word

    @cached_property
    def trusted_issuer(self) -> Any:
        keys = {"keys": [self._provider_key.jwk]}
        return self.issuer.create("trusted-issuers", issuer=self.site, audience=AUDIENCE, jwks=keys)

    def _vouch(self, typ: str, **claims: object) -> str:
        issuer = self.trusted_issuer["issuer"]
        return self._provider_key.jwt(typ, 3600, False, iss=issuer, aud=AUDIENCE, **claims)

    def revocation_jwt(self) -> str:
        issuer, url = self.trusted_issuer["issuer"], f"{self.issuer.url}/global-token-revocation"
        return self._provider_key.jwt(
            "global-token-revocation+jwt", iss=issuer, sub=AUDIENCE, aud=url
        )

    def logout_token(self) -> str:
        events: dict[str, object] = {"http://schemas.openid.net/event/backchannel-logout": {}}
        path = f"{self.issuer.path}/trusted-issuers/{self.trusted_issuer['id']}"
        self.node.send(bearing(API_KEY, "PATCH", path, {"client_id": AUDIENCE})).ok()
        return self._vouch("logout+jwt", sub="nobody", events=events)

    @cached_property
    def agent_action(self) -> Any:
        agent = self.issuer.create("agents", name=unique("stopped"))["id"]
        return self.issuer.create("agent-actions", action="suspend", ids=[agent], reason="a test")

    @cached_property
    def link(self) -> Any:
        path, issuer = f"users/{self.user['id']}/links", self.trusted_issuer["issuer"]
        return self.issuer.create(path, issuer=issuer, subject="ada")

    def exchange_fields(self) -> dict[str, str]:
        token = self._vouch("at+jwt", sub=self.link["subject"], scope=" ".join(SCOPES))
        return {"grant_type": EXCHANGE, "subject_token": token}

    def exchange_request(self) -> Request:
        credentials = f"{self.agent.id}:{self.agent.secret}"
        return form(f"/{self.issuer.slug}/oauth/token", credentials, **self.exchange_fields())

    @cached_property
    def delegation(self) -> Any:
        self.token(self.exchange_request())
        return self._first(f"{self.issuer.path}/delegations?agent_id={self.agent.id}")

    @cached_property
    def workload(self) -> str:
        agent, issuer = self.issuer.agent().id, self.trusted_issuer["issuer"]
        path = f"agents/{agent}/verifiers"
        self.issuer.create(path, type="federated", issuer=issuer, subject="job")
        return agent

    def federated_request(self) -> Request:
        return form(
            f"/{self.issuer.slug}/oauth/token",
            grant_type="client_credentials",
            client_id=self.workload,
            client_assertion_type=JWT_ASSERTION,
            client_assertion=self._vouch("JWT", sub="job"),
        )

    # Agent Auth

    @cached_property
    def capability(self) -> Any:
        schema = {"type": "object", "properties": {"amount": {"type": "number"}}}
        url = f"{self.site}/pay"
        return self.issuer.create("capabilities", name="pay", input=schema, upstream_url=url)

    @cached_property
    def host(self) -> Host:
        return Host(self.issuer, [self.capability["name"]])

    @cached_property
    def hosted_agent(self) -> HostedAgent:
        return self.host.agent()

    @cached_property
    def unenrolled_host(self) -> Any:
        return self.issuer.create("hosts", name="laptop")

    # The account's

    @cached_property
    def api_key(self) -> Any:
        body = {"name": "reader", "restrictions": {"scopes": ["*:read"]}}
        return self.node.create(f"{ACCOUNT}/api-keys", body)

    @cached_property
    def event(self) -> Any:
        return self._first(f"{ACCOUNT}/events?issuer_id={self.issuer.id}")

    def webhook_fields(self) -> dict[str, object]:
        fields = {"name": "Log", "url": f"{self.site}/hook", "issuer_id": self.issuer.id}
        return {**fields, "events": ["agent.created"], "auth": {"type": "signature"}}

    @cached_property
    def webhook(self) -> Any:
        return self.node.create(f"{ACCOUNT}/webhooks", self.webhook_fields())

    @cached_property
    def delivery(self) -> Any:
        path = f"{ACCOUNT}/webhooks/{self.webhook['id']}/deliveries?status=success"
        self.issuer.create("agents", name="announced")
        return self._first(path)
