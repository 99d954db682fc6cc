// An Agent Auth client that signs as the published one does.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";

import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from "jose";

async function newKey() {
  const { privateKey, publicKey } = await generateKeyPair("EdDSA");
  const jwk = await exportJWK(publicKey);
  return { privateKey, jwk, kid: await calculateJwkThumbprint(jwk) };
}

async function post(issuer, path, key, typ, claims, body) {
  const now = Math.floor(Date.now() / 1000);
  const jwt = await new SignJWT({ ...claims, aud: issuer.url, iat: now, exp: now + 60, jti: randomUUID() })
    .setProtectedHeader({ alg: "EdDSA", typ, kid: key.kid })
    .sign(key.privateKey);
  const response = await fetch(issuer.url + path, {
    method: "POST",
    headers: { authorization: `Bearer ${jwt}`, "content-type": "application/json" },
    body: JSON.stringify(body),
  });
  return { httpStatus: response.status, ...(await response.json()) };
}

/** Registers an agent under a host that the issuer has never seen. */
export async function registerAgent(issuer, fields) {
  const [host, key] = await Promise.all([newKey(), newKey()]);
  const claims = { iss: host.kid, host_public_key: host.jwk, agent_public_key: key.jwk };
  const reply = await post(issuer, "/agent/register", host, "host+jwt", claims, fields);
  assert.equal(reply.httpStatus, 200, reply.message);
  return {
    id: reply.agent_id,
    approvalUrl: reply.approval.verification_uri_complete,
    execute: (capability, args) =>
      post(issuer, "/capability/execute", key, "agent+jwt", { sub: reply.agent_id }, { capability, arguments: args }),
  };
}
