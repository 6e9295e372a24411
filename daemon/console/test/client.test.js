// The TypeScript client in a page of another origin.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { basename } from "node:path";
import { test } from "node:test";

import { PATHS, open } from "./harness.js";

/** Serves an empty page and the client's modules. */
async function site(t) {
  const server = createServer(async ({ url }, response) => {
    if (!url.endsWith(".js")) return response.writeHead(200, { "Content-Type": "text/html" }).end();
    const text = await readFile(new URL(`../src/client/${basename(url)}`, import.meta.url));
    response.writeHead(200, { "Content-Type": "text/javascript" }).end(text);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test("a page of an allowed origin writes, reads and follows", async (t) => {
  const [origin, token] = [await site(t), "admin-0123456789"];
  const { page, url } = await open(t, PATHS, ["--token", token, "--allow-origin", origin]);
  const other = await page.context().newPage();
  await other.goto(origin);

  const use = async ({ url, token }) => {
    // As on a page that is served over plain HTTP.
    delete Crypto.prototype.randomUUID;
    const { Float, connect, stringify } = await import("/index.js");
    const db = connect(url, { token });
    const mirror = await db.mirror("path(_, $1)", [new Float(7)]);
    const subscription = await db.subscribe("link", { snapshot: false });
    await db.load("link", [[2n ** 64n - 1n, new Float(7)]]);
    await mirror.waitFor((await db.insert("closed", ["y"])).version);
    return {
      mirrored: stringify(mirror.rows),
      followed: stringify((await subscription.next()).value.changes[0].row),
      installed: (await db.install((await db.program()).text)).changed,
      refused: await db.query("path(").catch((error) => error.name),
    };
  };
  assert.deepEqual(await other.evaluate(use, { url, token }), {
    mirrored: "[[18446744073709551615,7.0]]",
    followed: "[18446744073709551615,7.0]",
    installed: false,
    refused: "InvalidGoalError",
  });
});
