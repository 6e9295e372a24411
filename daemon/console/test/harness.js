// A real daemon and a real Chromium for each test. TIDELOG_BIN and CHROMIUM name other binaries.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before } from "node:test";
import { fileURLToPath } from "node:url";

import { chromium } from "playwright-core";

const TIDELOG =
  process.env.TIDELOG_BIN ??
  fileURLToPath(new URL("../../../target/debug/tidelog", import.meta.url));

/** @type {import("playwright-core").Browser} */
let browser;

before(async () => {
  const executablePath =
    process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
  browser = await chromium.launch({ executablePath, args });
});
after(() => browser?.close());

/**
 * Serves `program`, and opens the console on it. The test fails if the page throws, breaks its
 * content security policy, or asks anything of another origin.
 * @param {import("node:test").TestContext} test
 * @param {string} program
 * @param {string[]} [flags]
 * @param {{config?: string, variables?: Record<string, string>}} [more] For the daemon.
 */
export async function open(test, program, flags = [], { config, variables } = {}) {
  const folder = await mkdtemp(join(tmpdir(), "tidelog-console-"));
  await writeFile(join(folder, "program.dl"), program);
  const env = { ...process.env, TIDELOG_TOKEN: undefined, RUST_LOG: "warn" };
  const command = ["serve", "program.dl", "--listen", "127.0.0.1:0", ...flags];
  if (config) {
    await writeFile(join(folder, "config.toml"), config);
    command.push("--config", "config.toml");
  }
  const daemon = spawn(TIDELOG, command, {
    cwd: folder,
    env: { ...env, ...variables },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(daemon, "exit");
  const stop = () => (daemon.kill("SIGKILL"), exited);
  const context = await browser.newContext({ viewport: { width: 1440, height: 900 } });
  const faults = [];
  test.after(async () => {
    await context.close();
    await stop();
    await rm(folder, { recursive: true });
    assert.deepEqual(faults, []);
  });

  const [line] = await Promise.race([once(createInterface(daemon.stdout), "line"), exited]);
  assert.match(String(line), /^listening on /);
  const url = line.replace("listening on ", "");
  const page = await context.newPage();
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  page.on("console", (it) => /Security Policy|Trusted/.test(it.text()) && faults.push(it.text()));
  await page.goto(url);

  /** Runs a client command against the daemon, and gives its output. */
  const tidelog = (...command) =>
    execFileSync(TIDELOG, [...command, "--url", url], { env }).toString();
  return { page, url, tidelog, stop };
}

/**
 * Waits until the table of rows holds exactly `expected`.
 * @param {import("playwright-core").Page} page
 * @param {string[][]} expected
 */
export async function expectRows(page, expected) {
  const cells = (rows) =>
    rows.map((row) => [...row.querySelectorAll(".value")].map((it) => it.textContent));
  for (const deadline = Date.now() + 60_000; ; await page.waitForTimeout(50)) {
    const shown = await page.locator("main tbody tr").evaluateAll(cells);
    if (JSON.stringify(shown) === JSON.stringify(expected) || Date.now() > deadline) {
      return assert.deepEqual(shown, expected);
    }
  }
}

export const PATHS = `link(a, b).
closed(z).
path(X, Y) :- link(X, Y), not closed(Y).
path(X, Z) :- path(X, Y), link(Y, Z).
`;

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const visit = (page, name) =>
  page.getByRole("navigation").getByText(name, { exact: true }).click();
export const sortBy = (page, name) => button(page, `Sort by ${name}`);
export const shows = (scope, text) => scope.getByText(text).first().waitFor();
export const drawer = (page) => page.getByRole("complementary");

export async function insert(page, ...cells) {
  for (const [index, cell] of cells.entries()) await page.getByLabel(/^New /).nth(index).fill(cell);
  await button(page, "Insert").click();
}

export async function ask(page, goal, parameters = "") {
  await page.getByRole("textbox", { name: "Goal" }).fill(goal);
  await page.getByLabel("Parameters").fill(parameters);
  await button(page, "Ask").click();
}

export async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await button(page, "Sign in").click();
}
