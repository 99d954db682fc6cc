"""What each operation needs in order to succeed: records, credentials and fields.

An operation is named as schemathesis names it: `POST /{issuer}/agent/register`.
"""

import re
import secrets
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rig.deputy import API_KEY
from rig.http import bearing
from rig.keys import Key
from rig.records import Records, unique

MANAGEMENT = re.compile(r"/v1/accounts/\{account\}(/issuers/\{issuer\}(?=/))?")
# The last words of the routes that cannot do the same twice to one record.
FINAL_VERBS = {"approve", "block", "claim", "deny", "enroll", "reject", "resolve", "revoke"}
FINAL_VERBS |= {"reactivate", "rotate-key", "suspend", "unblock"}

RECORDS: dict[str, Callable[[Records], object]] = {
    "account": lambda _: "me",
    "address": lambda r: r.wallet["address"],
    "agent": lambda r: r.agent.id,
    "agent_action": lambda r: r.agent_action["id"],
    "anomaly": lambda r: r.anomaly["id"],
    "application": lambda r: r.application["id"],
    "approval": lambda r: r.approval["id"],
    "capability": lambda r: r.capability["id"],
    "delegation": lambda r: r.delegation["id"],
    "delivery": lambda r: r.delivery["id"],
    "event": lambda r: r.event["id"],
    "grant": lambda r: r.capability["name"],
    "group": lambda r: r.group["id"],
    "host": lambda r: r.host.id,
    "issuer": lambda r: r.issuer.slug,
    "key": lambda r: r.api_key["id"],
    "link": lambda r: r.link["id"],
    "member": lambda r: r.member,
    "network": lambda r: r.wallet["network"],
    "organization": lambda r: r.organization["id"],
    "passkey": lambda r: r.passkey["id"],
    "registration": lambda r: r.registration["id"],
    "resource": lambda r: r.resource["id"],
    "role": lambda r: r.role["id"],
    "trusted_issuer": lambda r: r.trusted_issuer["id"],
    "user": lambda r: r.user["id"],
    "verifier": lambda r: r.verifier["id"],
    "webhook": lambda r: r.webhook["id"],
}


def path_parameters(operation: str, records: Records) -> dict[str, str]:
    """In the path's order. One that `RECORDS` lacks is left out."""
    makers = dict(RECORDS)
    if "/grants/" in operation:
        makers["agent"] = lambda r: r.hosted_agent.id
    if operation.endswith(("/approve", "/reject")):
        makers["registration"] = lambda r: r.pending_registration["id"]
    names = re.findall(r"\{(\w+)\}", operation)
    return {name: str(makers[name](records)) for name in names if name in makers}


def is_used_up_by(operation: str) -> bool:
    return operation.startswith("DELETE") or operation.rpartition("/")[2] in FINAL_VERBS


@dataclass(frozen=True)
class Recipe:
    body: dict[str, Any] = field(default_factory=dict)
    authorization: str = f"Bearer {API_KEY}"
    query: dict[str, Any] = field(default_factory=dict)


def recipe(operation: str, records: Records) -> Recipe:
    """Good for one request, since a JWT passes once and a name may be taken."""
    if MANAGEMENT.search(operation):
        return Recipe(_management(MANAGEMENT.sub("", operation), records))
    name = operation.replace("/{issuer}", "").replace("/oauth", "")
    return _agent_auth(name, records) or _protocols(name, records) or Recipe()


def _management(name: str, r: Records) -> dict[str, Any]:
    named = {"name": unique("fuzzed")}
    match name.removeprefix("POST "):
        case "/issuers" | "/agents" | "/roles" | "/hosts" | "/organizations":
            return named
        case "/organizations/{organization}/groups":
            return named
        case "/organizations/{organization}/members":
            return {"member_id": r.issuer.create("agents", **named)["id"]}
        case "/agents/{agent}/verifiers":
            return {"type": "secret"}
        case "/agent-actions":
            return {"action": "review", "ids": [r.agent.id]}
        case "/resources":
            return {**named, "identifier": f"{r.site}/{unique('api')}"}
        case "/users":
            return {"username": f"{unique('user')}@example.com"}
        case "/users/{user}/links":
            return {"issuer": r.trusted_issuer["issuer"], "subject": unique("subject")}
        case "/applications":
            return {**named, "redirect_uris": [f"{r.site}/back"]}
        case "/trusted-issuers":
            return {"issuer": f"{r.site}/{unique('provider')}", "audience": "deputy"}
        case "/approvals/{approval}/approve":
            return {"role_id": r.role["id"]}
        case "/capabilities":
            return {"name": f"do_{secrets.token_hex(6)}", "upstream_url": f"{r.site}/do"}
        case "/api-keys":
            return {**named, "restrictions": {"scopes": ["*:read"]}}
        case "/api-keys/{key}/unblock":
            _put_in_state(r, f"/v1/accounts/me/api-keys/{r.api_key['id']}/block")
        case "/webhooks":
            return r.webhook_fields()
        case "/webhooks/{webhook}/redeliver":
            return {"status": r.delivery["status"]}
    return {}


def _protocols(name: str, r: Records) -> Recipe | None:
    match name:
        case "POST /token":
            fields = secrets.choice([{"grant_type": "client_credentials"}, r.exchange_fields()])
            return Recipe(fields, _as_agent(r))
        case "POST /device/code":
            return Recipe({"scope": "read"}, _as_agent(r))
        case "POST /introspect" | "POST /revoke":
            return Recipe({"token": r.token(r.agent.token_request())}, _as_agent(r))
        case "POST /global-token-revocation":
            leaver = r.issuer.create("users", username=f"{unique('leaver')}@example.com")["id"]
            issuer = r.trusted_issuer["issuer"]
            r.issuer.create(f"users/{leaver}/links", issuer=issuer, subject=leaver)
            return Recipe(
                {"sub_id": {"format": "opaque", "id": leaver}}, f"Bearer {r.revocation_jwt()}"
            )
        case "POST /backchannel-logout":
            return Recipe({"logout_token": r.logout_token()})
        case "POST /register":
            return Recipe({"redirect_uris": [f"{r.site}/back"]})
        case "GET /userinfo" | "POST /userinfo":
            return Recipe({}, f"Bearer {r.own_token}")
        case "GET /forward-auth":
            api = {"resource": r.resource["identifier"]}
            return Recipe({}, f"Bearer {r.token(r.agent.token_request(**api))}", api)
        case "POST /agent_registrations" | "POST /agent_registrations/request":
            return Recipe(r.aid_card())
        case "GET /agent_registrations/resolve":
            return Recipe(query={"code": r.approval["user_code"]})
        case "POST /agent_registrations/{registration}/approve":
            return Recipe({"role_id": r.role["id"]})
        case "POST /agent_registrations/{registration}/reactivate":
            _put_in_state(r, f"/{r.issuer.slug}/agent_registrations/{r.registration['id']}/suspend")
        case "PUT /v1/admin/agents/{agent}/identity":
            return Recipe({"owner": r.user["username"]})
    return None


def _agent_auth(name: str, r: Records) -> Recipe | None:
    def by_host(body: dict[str, Any], **claims: object) -> Recipe:
        return Recipe(body, f"Bearer {r.host.jwt(**claims)}")

    def by_agent(body: dict[str, Any]) -> Recipe:
        return Recipe(body, f"Bearer {r.hosted_agent.jwt()}")

    def by_either(body: dict[str, Any]) -> Recipe:
        return secrets.choice([by_host, by_agent])({"agent_id": r.hosted_agent.id, **body})

    call = {"capability": "pay", "arguments": {"amount": 1}}
    match name:
        case "POST /agent/register":
            body = {"name": "worker", "mode": "autonomous", "capabilities": ["pay"]}
            return by_host(body, agent_public_key=Key().jwk)
        case "GET /agent/status":
            return Recipe({}, f"Bearer {r.host.jwt()}", {"agent_id": r.hosted_agent.id})
        case "POST /agent/request-capability":
            more = f"do_{secrets.token_hex(6)}"
            r.issuer.create("capabilities", name=more, upstream_url=f"{r.site}/do")
            return by_agent({"capabilities": [more]})
        case "POST /agent/reactivate" | "POST /agent/claim":
            return by_host({"agent_id": r.hosted_agent.id})
        case "POST /agent/revoke":
            return by_either({})
        case "POST /agent/rotate-key":
            return by_either({"public_key": Key().jwk})
        case "POST /agent/introspect":
            api = _basic(r.resource["client_id"], r.resource["client_secret"])
            return Recipe({"token": r.hosted_agent.jwt()}, api)
        case "POST /host/enroll":
            return Recipe({"token": r.unenrolled_host["enrollment_token"], "public_key": Key().jwk})
        case "POST /host/revoke":
            return by_host({})
        case "POST /host/rotate-key":
            return by_host({"public_key": Key().jwk})
        case "GET /capability/list":
            return by_either({})
        case "GET /capability/describe":
            return Recipe({}, by_either({}).authorization, {"name": "pay"})
        case "POST /capability/execute":
            return by_agent(call)
        case "POST /capability/batch-execute":
            return by_agent({"requests": [call]})
    return None


def _put_in_state(r: Records, path: str) -> None:
    """The answer is not checked, since an earlier request may have done this already."""
    r.node.send(bearing(API_KEY, "POST", path, {}))


def _as_agent(r: Records) -> str:
    return _basic(r.agent.id, r.agent.secret)


def _basic(name: str, secret: str) -> str:
    return f"Basic {b64encode(f'{name}:{secret}'.encode()).decode()}"
