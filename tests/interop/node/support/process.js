// Child processes.

import { createInterface } from "node:readline";

const PATIENCE_MS = 60_000;

/** The first match in a line of the stream. It reads on afterwards, so that the pipe never fills. */
export function lineOf(stream, pattern) {
  return new Promise((resolve, reject) => {
    const lines = [];
    const fail = () => reject(new Error(`No line matched ${pattern}:\n${lines.join("\n")}`));
    setTimeout(fail, PATIENCE_MS).unref();
    createInterface(stream)
      .on("line", (line) => {
        lines.push(line);
        if (pattern.test(line)) resolve(line.match(pattern));
      })
      .once("close", fail);
  });
}
