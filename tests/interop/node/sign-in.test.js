import assert from "node:assert/strict";
import { after, test } from "node:test";

import * as oauth from "openid-client";

import { AidIdentity } from "./support/aid.js";
import { startBrowser, Tab } from "./support/browser.js";
import { Issuer } from "./support/issuer.js";
import { asAgent, DEVICE_CODE, discover } from "./support/oauth.js";
import { startProvider } from "./support/provider.js";
import { startDeputy } from "./support/server.js";

const [deputy, browser] = await Promise.all([startDeputy(), startBrowser()]);
after(() => Promise.all([browser.close(), deputy.stop()]));

async function signInAtProvider(tab, account) {
  assert.equal(await tab.heading(), "Company sign-in");
  await tab.fill({ Account: account });
  await tab.submit("Sign in");
}

test("from the first start to an approved agent, and to its kill switch", async (t) => {
  const [issuer, tab] = [new Issuer(deputy, "default"), await Tab.open(t, browser)];
  await tab.goto(deputy.consoleLink);
  await tab.submit("Create passkey");
  assert.equal(await tab.heading(), "Overview");

  const identity = new AidIdentity("triage");
  const request = await issuer.requestToJoin(identity, { description: "Sorts new tickets" });
  const config = await discover(issuer, "unused", oauth.None());
  const grant = () =>
    oauth.genericGrantRequest(config, "urn:aid:agent-identity", identity.grantParameters(issuer.url));
  await assert.rejects(grant(), { error: "registration_pending" });

  await tab.goto(request.authorization_url);
  const shown = await tab.text();
  for (const fact of [identity.card.fingerprint, request.user_code, "Sorts new tickets"]) {
    assert.ok(shown.includes(fact), fact);
  }
  await tab.approve(null, { "Sample role": true });
  assert.equal(await tab.heading(), "Approved");
  const { access_token, scope } = await grant();
  assert.equal(scope, "tickets:read tickets:write");
  assert.equal((await issuer.introspect(access_token)).active, true);

  await tab.follow("Open the console");
  await tab.follow("Agents");
  await tab.follow("triage");
  await tab.submit("Switch off");
  const answer = await issuer.introspect(access_token);
  assert.deepEqual(answer, { active: false, reason: "agent_suspended" });
  await assert.rejects(grant(), { status: 403, error: "agent_suspended" });

  assert.equal((await tab.goto(deputy.consoleLink)).status(), 403);
  assert.match(await tab.text(), /already used/);
});

test("a passkey signs in at its own issuer only, and leads back to the page", async (t) => {
  const [issuer, other] = [await Issuer.create(deputy), await Issuer.create(deputy)];
  const tab = await Tab.enrolled(t, browser, issuer, { permissions: ["*"] });

  await tab.goto(`${other.url}/console`);
  await tab.press("Sign in with a passkey");
  assert.match(await tab.complaint(), /not enrolled/);

  await tab.goto(`${issuer.url}/console`);
  await tab.submit("Sign out");
  await tab.goto(`${issuer.url}/console/roles`);
  await tab.submit("Sign in with a passkey");
  assert.equal(await tab.heading(), "Roles");

  await issuer.manage("PATCH", `/users/${tab.user.id}`, { status: "suspended" });
  await tab.page.reload();
  await tab.press("Sign in with a passkey");
  assert.match(await tab.complaint(), /suspended/);
});

test("a typed code finds the request, and a session alone can only reject it", async (t) => {
  const issuer = await Issuer.create(deputy);
  const tab = await Tab.enrolled(t, browser, issuer, { permissions: ["*"] });
  const { id, user_code } = await issuer.requestToJoin(new AidIdentity("triage"));
  const status = async () =>
    (await issuer.administer("GET", `/agent_registrations/${id}`)).attributes.status;

  await tab.goto(`${issuer.url}/agents/authorize`);
  await tab.fill({ Code: "BCDF-BCDF" });
  await tab.submit("Continue");
  assert.match(await tab.text(), /No open request has that code/);
  await tab.fill({ Code: user_code.toLowerCase().replace("-", " ") });
  await tab.submit("Continue");

  await tab.setVerified(false);
  await tab.fill({ "No role yet": true });
  await tab.press("Approve with passkey");
  assert.match(await tab.complaint(), /No passkey was used/);
  assert.equal(await status(), "pending");

  await tab.submit("Reject");
  assert.equal(await tab.heading(), "Rejected");
  assert.equal(await status(), "rejected");
});

test("a person adds and removes passkeys, but never their last", async (t) => {
  const tab = await Tab.enrolled(t, browser, await Issuer.create(deputy));
  assert.equal(await tab.heading(), "Your account");
  await tab.send("Remove");
  assert.match(await tab.complaint(), /only way to sign in/);
  await tab.press("Cancel");

  await tab.complete("Add a passkey");
  await tab.changeDevice();
  await tab.fill({ Name: "Phone" });
  await tab.submit("Create passkey");
  await tab.complete("Remove", {}, tab.row("Passkey").filter({ hasNotText: "Phone" }));
  await tab.submit("Sign out");
  await tab.submit("Sign in with a passkey");
  assert.deepEqual(await tab.section("Passkeys").locator(".strong").allInnerTexts(), ["Phone"]);
});

test("an old sign-in is renewed in place before a change of policy", async (t) => {
  const issuer = await Issuer.create(deputy);
  const tab = await Tab.enrolled(t, browser, issuer, { permissions: ["*"] });
  const agent = await issuer.createAgent();
  const ceiling = async () =>
    (await issuer.manage("GET", `/agents/${agent.id}`)).policy.max_token_ttl_seconds;
  await deputy.sql(`UPDATE tickets
    SET contents = jsonb_set(contents, '{sign_in,at}', to_jsonb(${Date.now() - 360_000}))
    WHERE kind = 'session' AND user_id = '${tab.user.id.slice(4)}'`);

  await tab.goto(`${issuer.url}/console/agents/${agent.id}`);
  await tab.setVerified(false);
  await tab.send("Edit policy", { "Longest token lifetime": "60" });
  assert.match(await tab.complaint(), /No passkey was used/);
  assert.equal(await ceiling(), 0);

  await tab.setVerified(true);
  await tab.submit("Save", tab.dialog);
  assert.equal(await ceiling(), 60);
});

test("the company's provider signs a user in, and confirms each approval", async (t) => {
  const [issuer, tab] = [await Issuer.create(deputy), await Tab.open(t, browser)];
  const provider = await startProvider(t, issuer);
  const scopes = ["docs:read", "docs:write"];
  const user = await issuer.createUser({ username: "support@example.com", scopes });
  const config = await asAgent(issuer, await issuer.createAgent({ scopes, grant_types: [DEVICE_CODE] }));
  const started = await oauth.initiateDeviceAuthorization(config, {});

  await tab.goto(started.verification_uri_complete);
  await tab.submit("Continue with Company");
  await signInAtProvider(tab, "support");
  await tab.fill({ "docs:write": false });
  await tab.submit("Approve and confirm at Company");
  await signInAtProvider(tab, "support");
  assert.equal(await tab.heading(), "Approved");
  assert.equal(provider.signIns, 2);

  const { device_code } = started;
  const { access_token } = await oauth.genericGrantRequest(config, DEVICE_CODE, { device_code });
  const { sub, scope } = await issuer.introspect(access_token);
  assert.deepEqual([sub, scope], [user.id, "docs:read"]);
});

test("an administrator needs an explicit link, and signs in again for a change", async (t) => {
  const [issuer, tab] = [await Issuer.create(deputy), await Tab.open(t, browser)];
  const provider = await startProvider(t, issuer);
  const user = await issuer.createUser({ permissions: ["*"] });
  provider.ageSeconds = 360;

  await tab.goto(`${issuer.url}/console/agents`);
  await tab.submit("Continue with Company");
  await signInAtProvider(tab, "ops");
  assert.match(await tab.text(), /linked to no user/);

  await issuer.manage("POST", `/users/${user.id}/links`, { issuer: provider.url, subject: "ops" });
  await tab.goto(`${issuer.url}/console/agents`);
  await tab.submit("Continue with Company");
  await tab.complete("Create agent", { Name: "triage" });
  assert.match(await tab.text(), /fresh sign-in/);
  assert.deepEqual(await issuer.manage("GET", "/agents"), []);

  provider.ageSeconds = 0;
  await tab.submit("Continue with Company");
  await signInAtProvider(tab, "ops");
  await tab.send("Create agent", { Name: "triage" });
  await tab.secrets();
  assert.equal(await tab.heading(), "triage");
});
