// A real daemon on a new store. TIDELOG_BIN names another binary.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";

import { connect } from "../src/index.js";

const TIDELOG =
  process.env.TIDELOG_BIN ??
  fileURLToPath(new URL("../../../target/debug/tidelog", import.meta.url));
for (const name of Object.keys(process.env))
  if (name.startsWith("TIDELOG_") && name !== "TIDELOG_BIN") delete process.env[name];

export const PATHS = `path(X, Y) :- link(X, Y).
path(X, Z) :- path(X, Y), link(Y, Z).
noted(X) :- note(X).
`;

/** Serves `program` until the test ends. `start` serves it again, or another on a new store. */
export async function serve(t, program, flags = []) {
  const folder = await mkdtemp(join(tmpdir(), "tidelog-client-"));
  let [child, exited, url] = [];

  async function start(program) {
    const where = ["--listen", url ? new URL(url).host : "127.0.0.1:0"];
    if (program !== undefined) {
      await rm(join(folder, "tidelog-data"), { recursive: true, force: true });
      await writeFile(join(folder, "program.dl"), program);
      where.push("program.dl");
    }
    child = spawn(TIDELOG, ["serve", ...where, ...flags], {
      cwd: folder,
      env: { ...process.env, RUST_LOG: "error" },
      stdio: ["ignore", "pipe", "pipe"],
    });
    const log = text(child.stderr);
    exited = once(child, "exit");
    const [line] = await Promise.race([once(createInterface(child.stdout), "line"), exited]);
    if (!String(line).startsWith("listening on ")) assert.fail(await log);
    url = line.replace("listening on ", "");
  }
  async function stop(signal = "SIGTERM") {
    child.kill(signal);
    await exited;
  }

  t.after(() => stop("SIGKILL").then(() => rm(folder, { recursive: true })));
  await start(program);
  return { url, db: connect(url), start, stop };
}

/** Gives what `opening` gives, and closes that when the test ends. */
export async function kept(t, opening) {
  const opened = await opening;
  t.after(() => opened.close());
  return opened;
}

export async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}
