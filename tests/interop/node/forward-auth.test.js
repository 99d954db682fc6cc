import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { after, test } from "node:test";

import * as oauth from "openid-client";

import { Issuer } from "./support/issuer.js";
import { startNginx } from "./support/nginx.js";
import { asAgent } from "./support/oauth.js";
import { startDeputy } from "./support/server.js";
import { freePort, serve } from "./support/site.js";

const guide = await readFile(new URL("../../../docs/forward-auth.md", import.meta.url), "utf8");
const deputy = await startDeputy();
after(deputy.stop);

/** nginx as the guide has it, before an API that echoes its headers, and a static page. */
async function setUp(t) {
  const issuer = await Issuer.create(deputy);
  const api = await serve(t, () => (request, response) => response.end(JSON.stringify(request.headers)));
  const port = await freePort();
  const site = `http://127.0.0.1:${port}`;
  const locations = guide
    .match(/```nginx\n(.*?)```/s)[1]
    .replace("http://127.0.0.1:8080/default", issuer.url.replace("localhost", "127.0.0.1"))
    .replace("http://127.0.0.1:3000", api)
    .replace("https://api.example.com", site);
  const page = "location = /report.html { auth_request /_deputy; }";
  await startNginx(t, port, locations + page, { "report.html": "All is well" });

  const agent = await issuer.createAgent({ scopes: ["reports:read", "docs:read"] });
  const config = await asAgent(issuer, agent);
  const token = async (wish = { resource: site }, options = {}) =>
    (await oauth.clientCredentialsGrant(config, wish, options)).access_token;
  const get = (path, token, headers) =>
    fetch(site + path, { headers: { authorization: `Bearer ${token}`, ...headers } });
  return { issuer, agent, config, site, token, get };
}

test("a static page opens to an agent, and closes as it is suspended", async (t) => {
  const { issuer, agent, site, token, get } = await setUp(t);
  const anonymous = await fetch(`${site}/report.html`);
  assert.equal(anonymous.status, 401);
  assert.match(anonymous.headers.get("www-authenticate"), /^Bearer/);

  const held = await token();
  assert.equal(await (await get("/report.html", held)).text(), "All is well");
  await issuer.manage("PATCH", `/agents/${agent.id}`, { status: "suspended", status_reason: "Looping" });
  assert.equal((await get("/report.html", held)).status, 401);
});

test("a token needs the audience and the scope", async (t) => {
  const { site, token, get } = await setUp(t);
  const status = async (wish) => (await get("/report.html", await token(wish))).status;
  assert.equal(await status({}), 401);
  assert.equal(await status({ resource: "https://other.example.com/" }), 401);
  assert.equal(await status({ resource: site, scope: "docs:read" }), 403);
});

test("the API learns who calls, whatever the caller claims", async (t) => {
  const { agent, token, get } = await setUp(t);
  const forged = { "x-deputy-agent": "another", "x-deputy-user": "somebody" };
  const seen = await (await get("/reports", await token(), forged)).json();
  assert.equal(seen["x-deputy-agent"], agent.id);
  assert.equal(seen["x-deputy-user"], undefined);
  assert.match(seen["x-deputy-scope"], /reports:read/);
});

test("a bound token passes only with a new proof for this very request", async (t) => {
  const { config, site, token, get } = await setUp(t);
  const key = { DPoP: oauth.getDPoPHandle(config, await oauth.randomDPoPKeyPair()) };
  const bound = await token(undefined, key);
  const url = new URL(`${site}/reports?page=2`);
  const response = await oauth.fetchProtectedResource(config, bound, url, "POST", "{}", undefined, key);
  assert.equal(response.status, 200);

  const { authorization, dpop } = await response.json();
  assert.equal((await fetch(url, { method: "POST", headers: { authorization, dpop } })).status, 401);
  assert.equal((await get("/reports", bound)).status, 401);
});
