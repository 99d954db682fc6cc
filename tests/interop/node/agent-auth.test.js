import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { join } from "node:path";
import { after, test } from "node:test";

import { registerAgent } from "./support/agent-auth.js";
import { startBrowser, Tab } from "./support/browser.js";
import { Issuer } from "./support/issuer.js";
import { lineOf } from "./support/process.js";
import { startDeputy } from "./support/server.js";
import { freePort } from "./support/site.js";

const [deputy, browser] = await Promise.all([startDeputy(), startBrowser()]);
after(() => Promise.all([browser.close(), deputy.stop()]));

/** Runs the guide's example, and returns its URL. */
async function startUpstream(t, issuer) {
  const script = join(import.meta.dirname, "support/upstream.js");
  const child = spawn(process.execPath, [script, issuer.url, await freePort()]);
  t.after(() => child.kill());
  return (await lineOf(child.stdout, /http:\S+/))[0];
}

test("a person approves a delegated agent in part, and an administrator revokes its host", async (t) => {
  const issuer = await Issuer.create(deputy);
  const upstream_url = await startUpstream(t, issuer);
  for (const name of ["transfer", "close_account"]) {
    await issuer.manage("POST", "/capabilities", { name, upstream_url });
  }
  const tab = await Tab.enrolled(t, browser, issuer, { permissions: ["*"] });
  const transfer = { name: "transfer", constraints: { amount: { max: 100 } } };
  const fields = { name: "Pay the rent", host_name: "Laptop", capabilities: [transfer, "close_account"] };
  const agent = await registerAgent(issuer, fields);
  const refusal = async (...call) => (await agent.execute(...call)).error;
  assert.equal(await refusal("transfer", { amount: 80 }), "agent_pending");

  await tab.goto(agent.approvalUrl);
  assert.match(await tab.text(), /amount must be at most 100/);
  await tab.approve(null, { close_account: false });

  const { data } = await agent.execute("transfer", { amount: 80 });
  assert.deepEqual(data, { sent: 80, agent: agent.id, user: tab.user.id });
  assert.equal(await refusal("transfer", { amount: 101 }), "constraint_violated");
  assert.equal(await refusal("close_account", {}), "capability_not_granted");
  assert.equal((await fetch(upstream_url, { method: "POST", body: "{}" })).status, 401);

  await tab.goto(`${issuer.url}/console/agents/${agent.id}`);
  assert.match(await tab.row("close_account").first().innerText(), /denied/i);
  await tab.follow("Laptop");
  await tab.complete("Revoke");
  assert.match(await refusal("transfer", { amount: 80 }), /_revoked$/);
});
