// The packed package, installed in an empty folder.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { copyFile, mkdtemp, readFile, readdir, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { serve } from "./daemon.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

test("the tarball runs the manual's first example, and types a strict user's file", async (t) => {
  const folder = await mkdtemp(join(tmpdir(), "tidelog-package-"));
  t.after(() => rm(folder, { recursive: true }));
  const { url } = await serve(t, "");
  const env = { ...process.env, TIDELOG_URL: url, NO_COLOR: "1" };
  const run = (command, ...words) =>
    promisify(execFile)(command, words, { cwd: folder, env }).catch((error) =>
      assert.fail(error.message + error.stdout),
    );

  await rm(here("../types"), { recursive: true, force: true });
  await run("npm", "pack", here(".."));
  const [tarball] = await readdir(folder);
  await writeFile(join(folder, "package.json"), '{"type": "module"}');
  await run("npm", "install", "--offline", "--no-audit", `./${tarball}`);

  const page = await readFile(here("../../../docs/typescript.md"), "utf8");
  const [, example, shown] = page.match(/```js file=example.mjs\n(.*?)```\s+```text\n(.*?)```/s);
  assert.ok(page.includes(tarball));
  await writeFile(join(folder, "example.mjs"), example);
  assert.equal((await run(process.execPath, "example.mjs")).stdout, shown);

  await copyFile(here("user.ts"), join(folder, "user.ts"));
  const tsc = [here("../node_modules/typescript/bin/tsc"), "user.ts", "--strict", "--noEmit"];
  tsc.push("--target", "es2022", "--skipDefaultLibCheck");
  await run(process.execPath, ...tsc, "--module", "nodenext");
  await run(process.execPath, ...tsc, "--module", "esnext", "--moduleResolution", "bundler");
});
