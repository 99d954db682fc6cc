import assert from "node:assert/strict";
import { after, test } from "node:test";

import * as oauth from "openid-client";

import { AidIdentity } from "./support/aid.js";
import { startBrowser, Tab } from "./support/browser.js";
import { Issuer } from "./support/issuer.js";
import {
  asAgent,
  consentUri,
  DEVICE_CODE,
  discover,
  lendByDevice,
  startCodeFlow,
  TOKEN_EXCHANGE,
} from "./support/oauth.js";
import { startDeputy } from "./support/server.js";

/** Markup that would break out of an attribute, a text area or a title if left unescaped. */
const MARKUP = `"'></textarea></title><img data-planted src=x>`;
/** A variant for scopes, which cannot contain a space or a double quote. */
const scopes = ["'><img/data-planted>"];

const [deputy, browser] = await Promise.all([startDeputy(), startBrowser()]);
after(() => Promise.all([browser.close(), deputy.stop()]));

/** Creates one of every record, with markup in each text field. Returns the approval pages. */
async function populate(issuer, tab) {
  const named = { name: MARKUP, description: MARKUP };
  const redirect_uris = ["https://app.example.com/callback"];
  const post = (path, fields) => issuer.manage("POST", path, { name: MARKUP, ...fields });
  const role = await post("/roles", { ...named, scopes });
  const fields = { ...named, scopes, model: MARKUP, role_id: role.id, owner_id: tab.user.id };
  const agent = await issuer.createAgent({ ...fields, grant_types: [DEVICE_CODE, TOKEN_EXCHANGE] });
  const helper = await issuer.createAgent({ ...fields, grant_types: [TOKEN_EXCHANGE] });
  await post("/agents", { status: "suspended", status_reason: MARKUP });
  await post(`/agents/${agent.id}/verifiers`, { type: "secret" });
  await post("/resources", { identifier: "https://api.example.com/", scopes });
  const application = await post("/applications", { redirect_uris });
  const provider = await post("/trusted-issuers", { issuer: "https://idp.example.com", client_id: MARKUP });
  await issuer.manage("POST", `/users/${tab.user.id}/links`, { issuer: provider.issuer, subject: MARKUP });
  const mapped = await issuer.manage("POST", "/roles", { name: "mapped" });
  await issuer.manage("PATCH", `/trusted-issuers/${provider.id}`, { group_roles: { [MARKUP]: mapped.id } });
  const organization = `/organizations/${(await post("/organizations", named)).id}`;
  const group = await post(`${organization}/groups`);
  await issuer.manage("POST", `${organization}/members`, { member_id: agent.id, groups: [group.id] });
  await tab.goto(`${issuer.url}/console/webhooks`);
  await tab.send("Add webhook", { Name: MARKUP, URL: `${deputy.url}/healthz`, Events: "agent.deleted" });
  await tab.secrets();
  await tab.follow("API keys");
  await tab.send("Create key", { Name: MARKUP, Permissions: "*" });
  await tab.secrets();

  await issuer.manage("POST", "/agent-actions", { action: "review", filter: { model: MARKUP }, reason: MARKUP });

  const config = await asAgent(issuer, agent);
  const { access_token } = await lendByDevice(config, tab);
  const metadata = { client_name: MARKUP, redirect_uris };
  const client = await oauth.dynamicClientRegistration(new URL(issuer.url), metadata, undefined, {
    execute: [oauth.allowInsecureRequests],
  });
  const codeFlow = async (config) => (await startCodeFlow(config, { scope: scopes[0] })).url;
  return [
    (await issuer.requestToJoin(new AidIdentity("triage"), named)).authorization_url,
    (await oauth.initiateDeviceAuthorization(config, {})).verification_uri_complete,
    await consentUri(await asAgent(issuer, helper), access_token),
    await codeFlow(client),
    await codeFlow(await discover(issuer, application.client_id)),
  ];
}

test("markup stays text on every page, and no page is wider than a phone", async (t) => {
  const issuer = await Issuer.create(deputy, { name: MARKUP, settings: { client_registration: "open" } });
  const profile = { display_name: MARKUP };
  const tab = await Tab.enrolled(t, browser, issuer, { profile, scopes, permissions: ["*"] });
  const { link } = await issuer.createUser({ username: "support@example.com", profile });
  const search = encodeURIComponent(MARKUP);
  const filters = ["agents?q", "agents?provider", "agents?owner", "audit?kind", "access-log?resource", "search?q"];
  const typed = [...filters.map((it) => `console/${it}=${search}`), `device?code=${search}`];
  const pages = new Set([
    ...(await populate(issuer, tab)),
    link,
    ...["sign-in?fresh=true", "console", ...typed].map((path) => `${issuer.url}/${path}`),
  ]);

  await tab.page.setViewportSize({ width: 390, height: 800 });
  for (const url of pages) {
    const response = await tab.goto(url);
    assert.ok(response.ok() || url.includes("device?code"), `${url} answered ${response.status()}`);
    assert.match(response.headers()["content-security-policy"], /default-src 'none'/);
    assert.equal(await tab.page.locator("[data-planted]").count(), 0, url);
    assert.ok((await tab.page.locator("body").innerText()).includes(MARKUP), url);
    assert.equal(await tab.page.locator("html").evaluate((it) => it.scrollWidth), 390, url);
    const links = await tab.page.locator("a").evaluateAll((all) => all.map((it) => it.href));
    for (const href of links.filter((it) => !/[?#]/.test(it))) pages.add(href);
  }
  for (const section of ["agents", "people", "organizations", "resources", "webhooks"]) {
    assert.ok([...pages].some((url) => url.includes(`/console/${section}/`)), section);
  }
});
