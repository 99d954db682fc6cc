// The Deputy process.

import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

const BINARY =
  process.env.DEPUTY_BIN ?? join(import.meta.dirname, "../../../../target/debug/deputy");
const PATIENCE_MS = 60_000;

/**
 * Runs the binary on a free port, with a private Postgres in a temporary folder.
 * `env` adds to or overrides its settings. The caller must `stop` it.
 */
export async function startDeputy(env = {}) {
  const folder = await mkdtemp(join(tmpdir(), "deputy-interop-"));
  const apiKey = `key_${randomBytes(16).toString("hex")}:${randomBytes(16).toString("hex")}`;
  const child = spawn(BINARY, {
    stdio: ["ignore", "ignore", "pipe"],
    env: {
      PATH: process.env.PATH,
      DEPUTY_LISTEN: "127.0.0.1:0",
      DEPUTY_DATA_DIR: join(folder, "data"),
      DEPUTY_BOOTSTRAP_KEY: apiKey,
      ...env,
    },
  });
  const closed = new Promise((resolve) => child.once("close", resolve));

  async function stop() {
    child.kill();
    await closed;
    await rm(folder, { recursive: true });
  }

  try {
    return { url: await publicUrl(child), apiKey, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Keeps reading the log after it has answered, so that the pipe never fills. */
function publicUrl(child) {
  return new Promise((resolve, reject) => {
    const log = [];
    const fail = () => reject(new Error(`Deputy did not start:\n${log.join("\n")}`));
    setTimeout(fail, PATIENCE_MS).unref();
    child.once("error", reject).once("close", fail);
    createInterface(child.stderr).on("line", (line) => {
      log.push(line);
      if (line.includes('"message":"listening"')) resolve(JSON.parse(line).public_url);
    });
  });
}
