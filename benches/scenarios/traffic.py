"""What real fleets send, each kind as a share of the node's ES256 rate for 200 busy agents."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from tempfile import NamedTemporaryFile

from bench import Bench
from load import CONNECTIONS, ROUND_SECONDS, Contender, compare, wrk
from rig.delay import delayed
from rig.deputy import SCOPES, Issuer, Node, many
from rig.http import Request, bearing, form
from rig.keys import RsaKey
from rig.people import Person
from rig.postgres import database_url
from rig.records import EXCHANGE, JWT_ASSERTION, unique
from scenarios.speed import NODE_WARM_UP

BUSY = 200
ROUNDS = 7
API = "https://api.example"
PROVIDER = "https://idp.example"
THEIR_TOKEN_URL = "http://localhost/token"


def measure(bench: Bench, busy: Contender, *rows: tuple[Contender, Contender | None, str]) -> None:
    """A row is Deputy with one kind of traffic, oidc-provider with the same, and a target."""
    theirs = {id(it): it for _, it, _ in rows if it}
    compare(busy, *(ours for ours, _, _ in rows), *theirs.values(), rounds=ROUNDS)
    for ours, baseline, target in rows:
        bench.report(
            {
                "Traffic": ours.name,
                "Requests/s": f"{ours.rate:,.0f}",
                "Share of busy agents' rate": ours.ratio_to(busy),
                "Target": target,
                "CPU µs": ours.cpu,
                "oidc-provider": f"{baseline.rate:,.0f}" if baseline else "",
            }
        )


def oidc_provider(bench: Bench, requests: Callable[[], Sequence[Request]]) -> Contender:
    server = bench.enter_context(bench.oidc_provider("ES256"))
    return Contender("oidc-provider", server, requests, '"eyJ', warm_up=NODE_WARM_UP)


def _busy(bench: Bench) -> Contender:
    return bench.deputy([agent.token_request() for agent in bench.es256[1][:BUSY]])


def _deputy(
    bench: Bench, name: str, requests: Callable[[], Sequence[Request]], proof: str = "access_token"
) -> Contender:
    return Contender(name, bench.node, requests, proof, bench.postgres)


def exchange(bench: Bench) -> None:
    """The provider signs with RS256, and each user's token is exchanged again and again."""
    issuer, key = Issuer(bench.node, "exchange"), RsaKey()
    issuer.create("trusted-issuers", issuer=PROVIDER, audience="deputy", jwks={"keys": [key.jwk]})
    agent = issuer.agent(grant_types=[EXCHANGE], require_consent=False)
    requests = []
    for number in range(BUSY):
        user = issuer.create("users", username=f"{number}@example.com", scopes=SCOPES)["id"]
        issuer.create(f"users/{user}/links", issuer=PROVIDER, subject=user)
        token = key.jwt("at+jwt", 3600, iss=PROVIDER, aud="deputy", sub=user, scope="read write")
        fields = {"grant_type": EXCHANGE, "subject_token": token}
        requests.append(form("/exchange/oauth/token", f"{agent.id}:{agent.secret}", **fields))
    near = _deputy(bench, f"Exchange of a provider's token, {BUSY} users", lambda: requests)
    with delayed(bench.postgres.port, 0.001) as port:
        url = database_url(port, bench.database)
        with Node(bench.binaries["deputy"], bench.folder, url) as node:
            far = replace(near, name="The same, with Postgres 1 ms away", server=node, turns=[])
            measure(bench, _busy(bench), (near, None, "0.25"), (far, None, "0.15"))


def proofs(bench: Bench) -> None:
    """No proof or assertion passes twice, so each round gets new ones, signed before it starts."""
    (issuer, agents), key, busy = bench.es256, bench.client_key, _busy(bench)
    enough = int(wrk(bench.node.port, busy.requests(), 1).rate * ROUND_SECONDS)
    url, keyed = f"{issuer.url}/oauth/token", many(BUSY, issuer.agent)
    for agent in keyed:
        issuer.create(f"agents/{agent.id}/verifiers", type="public_key", public_key=key.jwk)

    def with_proof(request: Request, url: str) -> Request:
        proof = key.jwt("dpop+jwt", embed_key=True, htm="POST", htu=url)
        return replace(request, headers={**request.headers, "Host": "localhost", "DPoP": proof})

    def asserted(path: str, client: str, audience: str) -> Request:
        assertion = key.jwt("JWT", iss=client, sub=client, aud=audience)
        fields = {"client_assertion_type": JWT_ASSERTION, "client_assertion": assertion}
        request = form(path, grant_type="client_credentials", scope="read write", **fields)
        return replace(request, headers={**request.headers, "Host": "localhost"})

    def fresh(make: Callable[[int], Request]) -> Callable[[], list[Request]]:
        return lambda: [make(number % BUSY) for number in range(enough)]

    dpop = _deputy(bench, "DPoP", fresh(lambda n: with_proof(agents[n].token_request(), url)))
    signed = fresh(lambda n: asserted("/es256/oauth/token", keyed[n].id, issuer.url))
    plain = oidc_provider(bench, lambda: [their_request(n) for n in range(BUSY)])
    wrk(plain.server.port, plain.requests(), NODE_WARM_UP)
    their_dpop, their_signed = (
        replace(plain, requests=fresh(make), warm_up=ROUND_SECONDS, turns=[])
        for make in [
            lambda n: with_proof(their_request(n), THEIR_TOKEN_URL),
            lambda n: asserted("/token", f"keyed-{n}", THEIR_TOKEN_URL),
        ]
    )
    assertions = _deputy(bench, "`private_key_jwt`", signed)
    measure(bench, busy, (dpop, their_dpop, "0.35"), (assertions, their_signed, ""))


def their_request(number: int) -> Request:
    credentials = f"agent-{number}:secret-{number}"
    return form("/token", credentials, grant_type="client_credentials", scope="read write")


def refresh(bench: Bench) -> None:
    """Deputy rotates each refresh token. A round loses those in flight, so each gets new ones."""
    issuer = Issuer(bench.node, "refresh")
    fields = {"redirect_uris": [f"{API}/back"], "scopes": SCOPES, "public": True}
    application = issuer.create("applications", name="Phone", **fields)

    def sign_in() -> Request:
        user = issuer.create(
            "users", username=unique("user"), username_type="unique-name", scopes=SCOPES
        )
        token = Person(issuer, user["id"]).tokens(application)["refresh_token"]
        client = {"grant_type": "refresh_token", "client_id": application["id"]}
        return form("/refresh/oauth/token", **client, refresh_token=token)

    count = CONNECTIONS + 16
    ours = _deputy(bench, "Refresh", lambda: many(count, sign_in))
    same = [
        form("/token", "agent-0:secret-0", grant_type="refresh_token", refresh_token=f"refresh-{n}")
        for n in range(count)
    ]
    theirs = oidc_provider(bench, lambda: same)
    ours.mode = theirs.mode = ["refresh"]
    measure(bench, _busy(bench), (ours, theirs, ""))


def checks(bench: Bench) -> None:
    issuer = Issuer(bench.node, "checks")
    about, agents = issuer.introspector(), many(BUSY, issuer.agent)
    requests = [agent.token_request(resource=API) for agent in agents]

    def new_tokens(seconds: int) -> list[str]:
        with NamedTemporaryFile("r") as file:
            wrk(bench.node.port, requests, seconds, mode=["collect", file.name])
            return file.read().split()

    def forwarded() -> list[Request]:
        tokens = [bench.node.send(it).ok().json()["access_token"] for it in requests]
        return [bearing(it, "GET", f"/checks/forward-auth?resource={API}") for it in tokens]

    active = '"active":true'
    unseen = _deputy(
        bench,
        "Introspection of tokens never seen before",
        lambda: [about(token) for token in new_tokens(2 * ROUND_SECONDS)],
        active,
    )
    unseen.is_single_use = True
    opaque = [
        form("/token/introspection", "agent-0:secret-0", token=f"token-{n}") for n in range(BUSY)
    ]
    theirs = replace(oidc_provider(bench, lambda: opaque), proof=active)
    forward = _deputy(bench, f"Forward auth, {BUSY} tokens", forwarded, "")
    measure(bench, _busy(bench), (forward, None, ""), (unseen, theirs, ""))
