"""Keys that sign JWTs, and agents that prove themselves with one."""

import hashlib
import json
import secrets
import time
from abc import ABC, abstractmethod
from base64 import b64encode, urlsafe_b64encode
from collections.abc import Sequence
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from rig.deputy import API_KEY, Issuer
from rig.http import Request, bearing, form


def base64url(data: bytes) -> str:
    return urlsafe_b64encode(data).rstrip(b"=").decode()


def compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


class Signer(ABC):
    alg: str
    jwk: dict[str, str]

    @abstractmethod
    def sign(self, message: bytes) -> bytes: ...

    def jwt(self, typ: str, lifetime: int = 60, embed_key: bool = False, **claims: object) -> str:
        """With a `jti` of its own."""
        now = int(time.time())
        claims = {"iat": now, "exp": now + lifetime, "jti": secrets.token_hex(16), **claims}
        header = {"alg": self.alg, "typ": typ, **({"jwk": self.jwk} if embed_key else {})}
        text = f"{base64url(compact(header))}.{base64url(compact(claims))}"
        return f"{text}.{base64url(self.sign(text.encode()))}"


class Key(Signer):
    alg = "EdDSA"

    def __init__(self) -> None:
        self.private = Ed25519PrivateKey.generate()
        self.public = self.private.public_key().public_bytes_raw()
        self.jwk = {"crv": "Ed25519", "kty": "OKP", "x": base64url(self.public)}
        self.thumbprint = base64url(hashlib.sha256(compact(self.jwk)).digest())

    @property
    def pem(self) -> str:
        key = self.private.public_key()
        return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()

    def sign(self, message: bytes) -> bytes:
        return self.private.sign(message)


class P256Key(Signer):
    alg = "ES256"

    def __init__(self) -> None:
        self._private = ec.generate_private_key(ec.SECP256R1())
        point = self._private.public_key().public_numbers()
        x, y = (base64url(number.to_bytes(32)) for number in (point.x, point.y))
        self.jwk = {"crv": "P-256", "kty": "EC", "x": x, "y": y}

    def sign(self, message: bytes) -> bytes:
        r, s = decode_dss_signature(self._private.sign(message, ec.ECDSA(SHA256())))
        return r.to_bytes(32) + s.to_bytes(32)


class RsaKey(Signer):
    alg = "RS256"

    def __init__(self) -> None:
        self._private = rsa.generate_private_key(65537, 2048)
        modulus = self._private.public_key().public_numbers().n.to_bytes(256)
        self.jwk = {"kty": "RSA", "e": "AQAB", "n": base64url(modulus)}

    def sign(self, message: bytes) -> bytes:
        return self._private.sign(message, padding.PKCS1v15(), SHA256())


class AidAgent:
    def __init__(self, issuer: Issuer, role_id: int) -> None:
        key = Key()
        self._issuer, self._key = issuer, key.private
        card = {"address": f"{secrets.token_hex(8)}@example.com", "public_key": key.pem}
        body = {"agent_registration": {"name": "worker", "role_id": role_id, **card}}
        issuer.node.send(bearing(API_KEY, "POST", f"/{issuer.slug}/agent_registrations", body)).ok()

        document = {"aid_version": "1.0", "key_algorithm": "Ed25519", **card}
        document["expires_at"] = "2099-01-01T00:00:00Z"
        signature = b64encode(self._key.sign(compact(document))).decode()
        self._identity = base64url(compact({**document, "signature": signature}))

    def token_request(self) -> Request:
        now = str(int(time.time()))
        signature = self._key.sign(f"aid-token-exchange\n{now}\n{self._issuer.url}".encode())
        return form(
            f"/{self._issuer.slug}/oauth/token",
            grant_type="urn:aid:agent-identity",
            agent_identity=self._identity,
            proof=base64url(signature + now.encode()),
        )


class Host:
    """An Agent Auth host, whose autonomous agents get its default capabilities at once."""

    CAPABILITY = "report"

    def __init__(self, issuer: Issuer, defaults: Sequence[str] = (), **fields: object) -> None:
        """Without `defaults`, it adds `CAPABILITY` to the issuer and has that."""
        self.issuer, self.key = issuer, Key()
        if not defaults:
            location = "https://api.example/report"
            issuer.create("capabilities", name=self.CAPABILITY, location=location)
        self._defaults = list(defaults) or [self.CAPABILITY]
        fields = {"default_capabilities": self._defaults, "public_key": self.key.jwk, **fields}
        self.id: str = issuer.create("hosts", name="host", **fields)["id"]

    def jwt(self, **claims: object) -> str:
        own = {"iss": self.key.thumbprint, "aud": self.issuer.url, "host_public_key": self.key.jwk}
        return self.key.jwt("host+jwt", 60, False, **own, **claims)

    def agent(self, **fields: object) -> "HostedAgent":
        issuer, key = self.issuer, Key()
        jwt = self.jwt(agent_public_key=key.jwk)
        body = {"name": "worker", "mode": "autonomous", "capabilities": self._defaults, **fields}
        reply = issuer.node.send(bearing(jwt, "POST", f"/{issuer.slug}/agent/register", body))
        return HostedAgent(issuer, key, reply.ok().json()["agent_id"])


@dataclass(frozen=True)
class HostedAgent:
    issuer: Issuer
    key: Key
    id: str

    def jwt(self, lifetime: int = 60) -> str:
        return self.key.jwt("agent+jwt", lifetime, sub=self.id, aud=self.issuer.url)

    def signed_request(self, lifetime: int = 60) -> Request:
        """Good for one use. Its answer says `"granted"`, which no stranger's does."""
        path = f"/{self.issuer.slug}/capability/describe?name={Host.CAPABILITY}"
        return bearing(self.jwt(lifetime), "GET", path)

    def execution(self, capability: str, **arguments: object) -> Request:
        body = {"capability": capability, "arguments": arguments}
        return bearing(self.jwt(), "POST", f"/{self.issuer.slug}/capability/execute", body)
