// An incident in a fleet of 10,000: who read payroll, for whom, and stopping all like it.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { after, test } from "node:test";

import * as oauth from "openid-client";

import { startBrowser, Tab } from "./support/browser.js";
import { Issuer } from "./support/issuer.js";
import { asAgent, DEVICE_CODE } from "./support/oauth.js";
import { startDeputy } from "./support/server.js";

const PAYROLL = "https://payroll.example.com";
const MAIL = "https://mail.example.com";

const [deputy, browser] = await Promise.all([startDeputy(), startBrowser()]);
after(() => Promise.all([browser.close(), deputy.stop()]));

const issuer = await Issuer.create(deputy);
const scopes = ["payroll:read", "mail:send"];
await issuer.manage("POST", "/resources", { identifier: PAYROLL, name: "Payroll", scopes: [scopes[0]] });
await issuer.manage("POST", "/resources", { identifier: MAIL, name: "Mail", scopes: [scopes[1]] });

async function logged(count) {
  while ((await issuer.manage("GET", "/access-log")).length < count) await new Promise((done) => setTimeout(done, 100));
}

/** One agent's real requests, copied into a day of traffic by 9,999. Of those, 29 are on the model m1. */
async function buildFleet() {
  const worker = await asAgent(issuer, await issuer.createAgent({ name: "worker", scopes, model: "m0" }));
  for (const resource of [PAYROLL, MAIL]) await oauth.clientCredentialsGrant(worker, { resource });
  await logged(2);
  await deputy.sql(await readFile(new URL("support/fleet.sql", import.meta.url), "utf8"));
}

/** A `datetime-local` value in the browser's zone, which is this machine's. */
const local = (millis) => new Date(millis - new Date(millis).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);

test("one search and ten clicks answer who read payroll, and stop the thirty like it", async (t) => {
  await buildFleet();
  const ada = await Tab.enrolled(t, browser, issuer, { username: "ada@example.com", scopes });
  const grant_types = ["client_credentials", DEVICE_CODE];
  const agent = await issuer.createAgent({ name: "digger", model: "m1", scopes, grant_types });
  const config = await asAgent(issuer, agent);
  const started = await oauth.initiateDeviceAuthorization(config, { resource: PAYROLL });
  await ada.approve(started.verification_uri_complete);
  const { access_token } = await oauth.pollDeviceAuthorizationGrant(config, { ...started, interval: 0.1 });
  const readPayroll = () =>
    fetch(`${issuer.url}/forward-auth?resource=${PAYROLL}`, { headers: { authorization: `Bearer ${access_token}` } });
  assert.equal((await readPayroll()).status, 200);
  const at = Date.now();
  await oauth.clientCredentialsGrant(config, { resource: MAIL });
  while ((await issuer.manage("GET", "/access-log?agent_id=digger")).length < 3) await ada.page.waitForTimeout(100);

  const tab = await Tab.enrolled(t, browser, issuer, { permissions: ["*"] });
  let clicks = 0;
  await tab.page.exposeFunction("countClick", () => clicks++);
  await tab.page.addInitScript(() => globalThis.addEventListener("pointerdown", () => globalThis.countClick()));
  await tab.goto(`${issuer.url}/console`);

  await tab.page.keyboard.press("/");
  await tab.page.keyboard.type("payroll");
  await tab.load(() => tab.page.keyboard.press("Enter"));
  await tab.follow("Payroll");
  await tab.fill({ From: local(at - 60_000), Until: local(at + 60_000) });
  await tab.submit("Filter");
  const visitors = await tab.section("Who reached it").locator("tbody tr").allInnerTexts();
  assert.equal(visitors.length, 1);
  assert.match(visitors[0], /digger\s+ada@example\.com\s+2\s+\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \S+/);

  await tab.follow("digger");
  assert.match(await tab.section("Resources that it reached").innerText(), /Mail[^]*Payroll/);
  assert.match(await tab.section("People that it acted for").innerText(), /ada@example\.com/);
  assert.match(await tab.section("Timeline").innerText(), /Token for Mail[^]*Call to Payroll[^]*created the agent digger/);
  await tab.follow("m1");
  await tab.fill({ "Select all 30 that match": true });
  await tab.press("Suspend");
  await tab.dialog.getByText("30 agents").waitFor();
  await tab.fill({ Reason: "read payroll" }, tab.dialog);
  await tab.submit("Suspend", tab.dialog);

  assert.match(await tab.text(), /Suspended 30 agents\./);
  assert.ok(clicks >= 7 && clicks <= 10, `${clicks} clicks`);
  assert.equal((await readPayroll()).status, 401);
  const stopped = await issuer.manage("GET", "/agents?status=suspended");
  assert.deepEqual([stopped.length, [...new Set(stopped.map(({ model }) => model))]], [30, ["m1"]]);

  await tab.goto(`${issuer.url}/console/audit?agent_id=${agent.id}`);
  const [latest] = await tab.page.locator("tbody tr").allInnerTexts();
  assert.match(latest, /ops@example\.com suspended digger: read payroll\s+status active → suspended/);
  await tab.goto(`${issuer.url}/console/bulk-actions`);
  await tab.complete("Undo");
  assert.equal((await readPayroll()).status, 200);
});

test("lists sort and page, keep their filters, and say what is wrong with one", async (t) => {
  const tab = await Tab.enrolled(t, browser, issuer, { username: "second@example.com", permissions: ["*"] });
  const names = () => tab.page.locator("tbody a").allInnerTexts();
  await tab.goto(`${issuer.url}/console/agents?model=m0&enabled=true`);
  await tab.follow("Sort by agent");
  const first = await names();
  await tab.follow("Next page");
  const both = [...first, ...(await names())];
  assert.deepEqual([both, new Set(both).size], [both.toSorted(), 100]);

  await tab.fill({ Owner: "nobody" });
  await tab.submit("Filter");
  assert.equal(await tab.complaint(), 'Owner "nobody" is not a known person.');
  assert.equal(new URL(tab.page.url()).search, "?model=m0&owner=nobody&lasting=any&enabled=true&sort=name");
  await tab.fill({ Owner: "" });
  await tab.submit("Filter");
  const [one, two] = await names();
  await tab.fill({ [`Select ${one}$`]: true, [`Select ${two}$`]: true });
  await tab.complete("Change owner", { "New owner": "ada@example.com" });
  assert.equal((await issuer.manage("GET", "/agents?owner=ada@example.com")).length, 2);

  await tab.goto(`${issuer.url}/console/access-log`);
  await tab.fill({ Agent: "digger", Resource: "mail" });
  await tab.submit("Filter");
  const download = tab.page.waitForEvent("download");
  await tab.page.getByRole("link", { name: "Export JSON lines" }).click();
  const lines = (await text(await (await download).createReadStream())).trim().split("\n");
  assert.deepEqual(lines.map((line) => JSON.parse(line).resource), [MAIL]);
});
