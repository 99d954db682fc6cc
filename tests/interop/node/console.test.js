// Every form of the console, used as an administrator would.

import assert from "node:assert/strict";
import { exec } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { text } from "node:stream/consumers";
import { after, test } from "node:test";
import { promisify } from "node:util";

import * as oauth from "openid-client";

import { startBrowser, Tab } from "./support/browser.js";
import { Issuer } from "./support/issuer.js";
import { asAgent, verifyAccessToken } from "./support/oauth.js";
import { startDeputy } from "./support/server.js";
import { serve } from "./support/site.js";

const [deputy, browser] = await Promise.all([startDeputy(), startBrowser()]);
after(() => Promise.all([browser.close(), deputy.stop()]));

async function setUp(t, permissions = ["*"]) {
  const issuer = await Issuer.create(deputy);
  const tab = await Tab.enrolled(t, browser, issuer, { permissions });
  const open = (path) => tab.goto(`${issuer.url}/console/${path}`);
  const get = (path) => issuer.manage("GET", path);
  const grant = async (agent) => oauth.clientCredentialsGrant(await asAgent(issuer, agent));
  return { issuer, tab, open, get, grant };
}

/** Runs a snippet as it was shown. */
async function paste(snippet, env) {
  const { stdout } = await promisify(exec)(snippet, { env: { PATH: process.env.PATH, ...env } });
  return JSON.parse(stdout);
}

test("a new agent's secret shows once, with a snippet that works", async (t) => {
  const { tab, open } = await setUp(t);
  await open("agents");
  await tab.send("Create agent", { Name: "triage", Scopes: "docs:read döcs" });
  assert.match(await tab.complaint(), /^Scopes must/);
  const focused = tab.page.locator(":focus[aria-invalid=true]");
  assert.equal(await focused.getAttribute("name"), "scopes");

  await tab.fill({ Scopes: "docs:read" }, tab.dialog);
  await tab.press("Create", tab.dialog);
  const shown = await tab.secrets();
  assert.equal(await tab.heading(), "triage");
  assert.ok(!(await tab.page.content()).includes(shown["Client secret"]));
  assert.equal((await paste(shown["Get a token"])).scope, "docs:read");
});

test("an agent is edited, reviewed, suspended and deleted", async (t) => {
  const { issuer, tab, open, get, grant } = await setUp(t);
  const role = await issuer.manage("POST", "/roles", { name: "reader", scopes: ["docs:read"] });
  const agent = await issuer.createAgent({ scopes: ["docs:write"] });
  await open(`agents/${agent.id}`);
  await tab.complete("Edit", { Name: "sorter", Role: "reader", "Device flow": true });
  await tab.complete("Edit policy", { "Scope ceiling": "docs:read", Requests: "30" });
  await tab.send("Change owner", { Owner: "nobody@example.com" });
  assert.match(await tab.complaint(), /^Owner /);
  await tab.press("Cancel", tab.dialog);
  await tab.complete("Change owner", { Owner: "ops@example.com", Expires: "2099-01-02T03:04" });
  await tab.complete("Review");
  const saved = await get(`/agents/${agent.id}`);
  assert.deepEqual([saved.name, saved.role_id, saved.owner_id], ["sorter", role.id, tab.user.id]);
  assert.deepEqual([saved.scopes, saved.grant_types.length], [["docs:write"], 2]);
  assert.equal(saved.expires_at, new Date("2099-01-02T03:04").getTime());
  assert.equal(saved.policy.requests_per_minute, 30);
  assert.ok(saved.reviewed_at);
  assert.equal((await grant(agent)).scope, "docs:read");

  await tab.complete("Suspend", { Reason: "Looping" });
  assert.match(await tab.text(), /Looping/);
  await assert.rejects(grant(agent), { status: 401 });
  await tab.submit("Reactivate");
  await tab.submit("Switch off");
  await tab.submit("Switch on");
  await grant(agent);

  while ((await get("/anomalies")).length === 0) await tab.page.waitForTimeout(100);
  await open("anomalies");
  await tab.complete("Resolve", { "What you found": "A retry" });
  assert.equal((await get("/anomalies"))[0].note, "A retry");

  await open(`agents/${agent.id}`);
  await tab.complete("Delete");
  assert.match(await tab.text(), /No agents yet/);
});

test("an agent's credentials are added, rotated and removed", async (t) => {
  const { issuer, tab, open, get, grant } = await setUp(t);
  const agent = await issuer.createAgent();
  const withShownSecret = async () => ({ ...agent, secret: (await tab.secrets())["Client secret"] });
  await open(`agents/${agent.id}`);

  await tab.send("Add secret", { Name: "Second", Expires: "2099-01-02T03:04" });
  const second = await withShownSecret();
  await Promise.all([grant(agent), grant(second)]);
  await tab.send("Rotate secret");
  const { access_token } = await grant(await withShownSecret());
  await assert.rejects(grant(second), { status: 401 });
  await tab.complete("Revoke tokens");
  assert.equal((await issuer.introspect(access_token)).active, false);

  const pem = generateKeyPairSync("ed25519").publicKey.export({ type: "spki", format: "pem" });
  await tab.complete("Add key", { "Public key": pem });
  await tab.complete("Remove", {}, tab.row("Secret"));
  const left = await get(`/agents/${agent.id}/verifiers`);
  assert.deepEqual(left.map(({ type }) => type), ["public_key"]);
});

test("agents are searched, filtered and exported, and an owner can suspend one", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  const owned = await issuer.createAgent({ name: "triage", owner_id: tab.user.id });
  await issuer.createAgent({ name: "billing" });
  const names = () => tab.page.locator("tbody a").allInnerTexts();
  await open("");
  await tab.follow("1 Without an owner");
  assert.deepEqual(await names(), ["billing"]);

  await open("agents");
  await tab.fill({ Name: "tri" });
  await tab.submit("Filter");
  assert.deepEqual(await names(), ["triage"]);
  const download = tab.page.waitForEvent("download");
  await tab.page.getByRole("link", { name: "Export CSV" }).click();
  const csv = await text(await (await download).createReadStream());
  assert.ok(csv.includes("triage") && !csv.includes("billing"), csv);

  await tab.follow("Activity");
  await tab.follow("Audit log");
  await tab.fill({ Event: "agent.created" });
  await tab.submit("Filter");
  assert.deepEqual(await names(), ["billing", "triage"]);

  await tab.follow("Your account");
  await tab.complete("Suspend");
  assert.equal((await get(`/agents/${owned.id}`)).status, "suspended");
});

test("a person is added, invited, linked, suspended and deleted", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  await open("trusted-issuers");
  await tab.complete("Trust an issuer", { Issuer: "https://idp.example.com", Audience: "deputy" });
  await tab.complete("Edit", { Name: "Company", "Email domains": "example.com" });
  assert.deepEqual((await get("/trusted-issuers"))[0].email_domains, ["example.com"]);
  const role = await issuer.manage("POST", "/roles", { name: "support", scopes: ["docs:read"] });
  await tab.page.reload();
  await tab.complete("Give a group a role", { Group: "Help desk" });
  assert.deepEqual((await get("/trusted-issuers"))[0].group_roles, { "Help desk": [role.id] });
  await tab.press("Make SCIM token");
  const [token] = Object.values(await tab.secrets());
  const sync = await fetch(`${issuer.url}/scim/v2/Users`, { headers: { authorization: `Bearer ${token}` } });
  assert.equal(sync.status, 200);

  await open("people");
  await tab.send("Add person", { Email: "support" });
  assert.equal(await tab.complaint(), "Email must be an email address.");
  await tab.fill({ Email: "support@example.com" }, tab.dialog);
  await tab.submit("Add", tab.dialog);
  const route = `/users/${tab.page.url().split("/").pop()}`;
  await tab.complete("Edit", { Name: "Support", Scopes: "docs:read" });
  assert.equal(await tab.heading(), "Support");

  await tab.press("Make enrolment link");
  const [link] = Object.values(await tab.secrets());
  const theirs = await Tab.open(t, browser);
  await theirs.goto(link);
  await theirs.submit("Create passkey");
  await tab.complete("Link identity", { "Their subject": "u-17" });
  assert.equal((await get(`${route}/links`))[0].subject, "u-17");
  await tab.submit("Unlink");
  await tab.complete("Remove");
  await theirs.page.reload();
  assert.equal(await theirs.heading(), "Sign in");

  await tab.complete("Suspend");
  assert.equal((await get(route)).status, "suspended");
  await tab.submit("Reactivate");
  await tab.complete("Delete");
  await open(`trusted-issuers/${(await get("/trusted-issuers"))[0].id}`);
  await tab.complete("Delete");
  assert.deepEqual([(await get("/users")).length, await get("/trusted-issuers")], [1, []]);
});

test("the agents of stopped owners are handed over in one step", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  const leaver = await issuer.manage("POST", "/users", { username: "leaver@example.com", status: "suspended" });
  await issuer.createAgent({ owner_id: leaver.id });
  await open("agents?owner_stopped=true");
  await tab.complete("Hand all over", { "New owner": tab.user.username });
  assert.equal((await get("/agents"))[0].owner_id, tab.user.id);
});

test("an organization gets groups and members", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  const agent = await issuer.createAgent();
  await open("organizations");
  await tab.complete("Create organization", { Name: "Support", "Member limit": "10" });
  const route = `/organizations/${tab.page.url().split("/").pop()}`;
  await tab.complete("Edit", { Description: "First line" });
  await tab.complete("Create group", { Name: "Night shift" });
  await tab.complete("Add member", { "Person or agent": agent.name, "Night shift": true });
  await tab.complete("Edit", { Scopes: "docs:read" }, tab.row("triage"));
  const [member] = await get(`${route}/members`);
  assert.deepEqual([member.scopes, member.groups.length], [["docs:read"], 1]);

  await tab.submit("Remove");
  await tab.complete("Delete", {}, tab.section("Groups"));
  assert.deepEqual([await get(`${route}/members`), await get(`${route}/groups`)], [[], []]);
  await tab.complete("Delete");
  assert.equal(await tab.row("Support").count(), 0);
});

test("roles, resources and applications are made, edited, rotated and deleted", async (t) => {
  const { tab, open, get } = await setUp(t);
  await open("roles");
  await tab.complete("Create role", { Name: "reader", Scopes: "docs:read" });
  await tab.complete("Edit", { Scopes: "docs:read\ndocs:search" });
  assert.deepEqual((await get("/roles"))[0].scopes, ["docs:read", "docs:search"]);
  await tab.complete("Delete");

  await open("resources");
  await tab.send("Register resource", { Identifier: "https://api.example.com", Name: "Docs" });
  const check = (shown) => paste(shown["Check a token"], { TOKEN: "unknown" });
  const first = await tab.secrets();
  await tab.send("Rotate");
  assert.equal((await check(await tab.secrets())).active, false);
  assert.equal((await check(first)).error, "invalid_client");
  await tab.complete("Edit", { Status: "disabled" });
  assert.equal((await get("/resources"))[0].status, "disabled");
  await tab.complete("Delete");

  await open("applications");
  const wiki = { Name: "Wiki", "Redirect URIs": "https://wiki.example.com/callback" };
  await tab.send("Register application", wiki);
  const before = await tab.secrets();
  await tab.send("Rotate");
  assert.notEqual((await tab.secrets())["Client secret"], before["Client secret"]);
  await tab.complete("Edit", { Name: "Handbook" });
  await tab.complete("Delete", {}, tab.row("Handbook"));
  await tab.send("Register application", { ...wiki, "It runs on": true });
  assert.deepEqual(Object.keys(await tab.secrets()), ["Client id"]);
  await tab.complete("Delete");
  assert.deepEqual(await Promise.all(["/roles", "/resources", "/applications"].map(get)), [[], [], []]);
});

test("a webhook is added, redelivered, paused, rotated and deleted", async (t) => {
  const { issuer, tab, open } = await setUp(t);
  let heard;
  const nextDelivery = () => new Promise((resolve) => (heard = resolve));
  const receiver = await serve(t, () => async (request, response) => {
    heard(JSON.parse(await text(request)));
    response.end();
  });
  await open("webhooks");
  await tab.send("Add webhook", { Name: "Pager", URL: receiver });
  const first = await tab.secrets();
  await tab.complete("Edit", { Events: "agent.created" });

  const [event] = await Promise.all([nextDelivery(), issuer.createAgent()]);
  do await tab.page.reload();
  while (!/success/.test(await tab.text()));
  const [again] = await Promise.all([nextDelivery(), tab.submit("Redeliver")]);
  assert.equal(again.id, event.id);

  await tab.submit("Retry failed");
  await tab.submit("Pause");
  await tab.submit("Resume");
  await tab.send("Rotate");
  assert.notEqual((await tab.secrets())["Signing secret"], first["Signing secret"]);
  await tab.complete("Delete");
  assert.equal(await tab.row("Pager").count(), 0);
});

test("an API key is made, blocked, rotated and revoked", async (t) => {
  const { issuer, tab, open } = await setUp(t);
  const works = async (key) =>
    (await fetch(`${issuer.managementUrl}/agents`, { headers: { authorization: `Bearer ${key}` } })).ok;
  await open("keys");
  await tab.send("Create key", { Name: "Inventory", Permissions: "issuers.agents:read" });
  const first = (await tab.secrets())["API key"];
  await tab.submit("Block");
  assert.equal(await works(first), false);
  await tab.submit("Unblock");
  assert.equal(await works(first), true);
  await tab.send("Rotate");
  const second = (await tab.secrets())["API key"];
  assert.deepEqual([await works(first), await works(second)], [false, true]);
  await tab.complete("Revoke");
  assert.equal(await works(second), false);
});

test("settings are saved, and signing keys rotated and withdrawn", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  await open("settings");
  const changes = {
    Tokens: { "Signing algorithm": "ES256", "Write an event": true },
    "People and their agents": { "Longest chain": "3" },
    "MCP clients": { "Client registration": "open" },
  };
  for (const [section, values] of Object.entries(changes)) {
    await tab.fill(values);
    await tab.submit("Save", tab.section(section));
  }
  const { settings } = await get("");
  assert.deepEqual(
    [settings.signing_alg, settings.token_events, settings.max_delegation_depth, settings.client_registration],
    ["ES256", true, 3, "open"],
  );

  const agent = await issuer.createAgent();
  const config = await asAgent(issuer, agent);
  const { access_token } = await oauth.clientCredentialsGrant(config);
  await tab.complete("Rotate");
  await verifyAccessToken(config, access_token);
  await tab.complete("Withdraw all");
  await assert.rejects(verifyAccessToken(config, access_token), { code: "ERR_JWKS_NO_MATCHING_KEY" });
});

test("a read-only administrator is offered no changes", async (t) => {
  const { issuer, tab, open } = await setUp(t, ["issuers.agents:read"]);
  await open(`agents/${(await issuer.createAgent()).id}`);
  assert.equal(await tab.page.locator("main button:visible:enabled").count(), 0);
  assert.equal(await tab.page.getByRole("link", { name: "People" }).count(), 0);
  assert.equal((await open("people")).status(), 403);
});

test("a dialog works by keyboard alone", async (t) => {
  const { tab, open, get } = await setUp(t);
  const { keyboard } = tab.page;
  const press = async (...keys) => {
    for (const key of keys) await keyboard.press(key);
  };
  await open("roles");
  await press("Tab", "Enter", "Tab", "Enter", "Escape");
  assert.equal(await tab.page.locator(":focus").innerText(), "Create role");
  await press("Enter");
  await keyboard.type("reader");
  await tab.load(() => press("Enter"));
  assert.equal((await get("/roles"))[0].name, "reader");
});

test("a trailing comma separates scopes, and ignored fields are shown", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  const agent = await issuer.createAgent();
  await open(`agents/${agent.id}`);
  await tab.complete("Edit", { Scopes: "docs:read, a,b", "Redirect URIs": "https://app.example/cb" });
  assert.deepEqual((await get(`/agents/${agent.id}`)).scopes, ["docs:read", "a,b"]);
  assert.match(await tab.complaint(), /no effect: redirect_uris/);
});

test("scopes, permissions and events are picked, and a name does for an id", async (t) => {
  const { issuer, tab, open, get } = await setUp(t);
  await issuer.manage("POST", "/resources", { identifier: "urn:docs", name: "Docs", scopes: ["docs:read", "docs:write"] });
  await open("agents");
  await tab.send("Create agent", { Name: "triage", Scopes: "mail:send wri", "docs:write": true });
  await tab.secrets();
  const [agent] = await get("/agents");
  assert.deepEqual(agent.scopes, ["mail:send", "docs:write"]);
  assert.match(await tab.section("Policy").innerText(), /Token lifetime\s+5 minutes/);

  await open(`people/${(await issuer.createUser({ username: "ada@example.com" })).id}`);
  await tab.complete("Edit", { "events:read": true, "issuers.agents:read": true });
  assert.deepEqual((await get("/users"))[0].permissions, ["events:read", "issuers.agents:read"]);
  await open("webhooks");
  await tab.send("Add webhook", { Name: "Pager", URL: deputy.url, "approval.requested": false, "agent.suspended": true });
  await tab.secrets();
  assert.match(await tab.section("Events").innerText(), /^Events\s+agent.anomaly.detected\s+agent.suspended$/);

  await open("hosts");
  await tab.send("Add host", { Name: "Laptop", "Linked user": "ada@example.org" });
  assert.equal(await tab.complaint(), 'Linked user "ada@example.org" is not a known person.');
  await tab.fill({ "Linked user": "ada@example.com" }, tab.dialog);
  await tab.press("Add", tab.dialog);
  await tab.secrets();
  assert.match(await tab.section("Host").innerText(), /ada@example\.com/);

  await open("applications");
  await tab.send("Register application", { Name: "Wiki", "Redirect URIs": deputy.url, "Allowed agents": "triage" });
  await tab.secrets();
  assert.deepEqual((await get("/applications"))[0].allowed_agents, [agent.id]);
});
