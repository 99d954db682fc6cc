import assert from "node:assert/strict";
import { after, test } from "node:test";

import * as oauth from "openid-client";

import { Issuer } from "./support/issuer.js";
import { discover, verifyAccessToken } from "./support/oauth.js";
import { startDeputy } from "./support/server.js";

const API = "https://api.example.com/";

const deputy = await startDeputy();
after(deputy.stop);

async function setUp({ settings, algorithm, authenticate = oauth.ClientSecretBasic } = {}) {
  const issuer = await Issuer.create(deputy, { settings });
  const agent = await issuer.createAgent({ scopes: ["docs:read", "docs:write"] });
  const config = await discover(issuer, agent.id, authenticate(agent.secret), { algorithm });
  return { issuer, agent, config };
}

for (const algorithm of ["oidc", "oauth2"]) {
  for (const authenticate of [oauth.ClientSecretBasic, oauth.ClientSecretPost]) {
    test(`${algorithm} discovery and ${authenticate.name} give a token`, async () => {
      const { issuer, agent, config } = await setUp({ algorithm, authenticate });
      const tokens = await oauth.clientCredentialsGrant(config);
      assert.equal(tokens.expires_in, 300);

      const { payload } = await verifyAccessToken(config, tokens.access_token, {
        audience: agent.id,
      });
      assert.equal(payload.iss, issuer.url);
      assert.equal(payload.sub, agent.id);
      assert.equal(payload.scope, "docs:read docs:write");
      assert.deepEqual(payload.dat, { type: "agent" });
    });
  }
}

for (const alg of ["RS256", "ES256", "EdDSA"]) {
  test(`an ${alg} token verifies only for its audience and issuer`, async () => {
    const settings = { signing_alg: alg };
    const [{ config }, other] = await Promise.all([setUp({ settings }), setUp({ settings })]);
    const { access_token } = await oauth.clientCredentialsGrant(config, {
      scope: "docs:read",
      resource: API,
    });
    const verify = (at, audience) => verifyAccessToken(at, access_token, { audience });

    const { payload, protectedHeader } = await verify(config, API);
    assert.equal(protectedHeader.alg, alg);
    assert.equal(payload.scope, "docs:read");
    await assert.rejects(verify(config, "https://other.example.com/"), { claim: "aud" });
    await assert.rejects(verify(other.config, API), { code: "ERR_JWKS_NO_MATCHING_KEY" });
  });
}

test("a scope that the agent lacks is refused", async () => {
  const { config } = await setUp();
  await assert.rejects(oauth.clientCredentialsGrant(config, { scope: "docs:delete" }), {
    status: 400,
    error: "invalid_scope",
  });
});

test("a token is active until it is revoked", async () => {
  const { agent, config } = await setUp();
  const { access_token } = await oauth.clientCredentialsGrant(config);
  const live = await oauth.tokenIntrospection(config, access_token);
  assert.deepEqual([live.active, live.sub], [true, agent.id]);

  await oauth.tokenRevocation(config, access_token);
  assert.equal((await oauth.tokenIntrospection(config, access_token)).active, false);
});

test("a suspension shows at once, to the agent and to the API", async () => {
  const { issuer, agent, config } = await setUp({ authenticate: oauth.ClientSecretPost });
  const resource = await issuer.manage("POST", "/resources", { name: "Docs", identifier: API });
  const api = await discover(
    issuer,
    resource.client_id,
    oauth.ClientSecretBasic(resource.client_secret),
  );
  const { access_token } = await oauth.clientCredentialsGrant(config, { resource: API });
  const introspect = () => oauth.tokenIntrospection(api, access_token);
  const update = (body) => issuer.manage("PATCH", `/agents/${agent.id}`, body);

  await update({ status: "suspended", status_reason: "Looping" });
  assert.deepEqual(await introspect(), { active: false, reason: "agent_suspended" });
  await assert.rejects(oauth.clientCredentialsGrant(config), { status: 401 });

  await update({ status: "active" });
  assert.equal((await introspect()).active, true);
});
