// What the shared cases leave out: arguments, blocks, iterables, signals and tokens.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";

import { refusal } from "../src/codes.js";
import * as tidelog from "../src/index.js";
import { PATHS, all, kept, serve } from "./daemon.js";

const { connect } = tidelog;

test("each of the daemon's codes has a class, and another has the base class", async (t) => {
  const { url } = await serve(t, PATHS);
  const api = await (await fetch(`${url}/v1/openapi.json`)).json();
  const page = await readFile(new URL("../../../docs/http.md", import.meta.url), "utf8");
  const cells = page.matchAll(/^\| [45]\d\d[^|]*\|([^|]*)|^\| (`\w+`) \| (?:More|An install)/gm);
  const documented = [...cells].flatMap((it) => (it[1] ?? it[2]).match(/(?<=`)\w+(?=`)/g));
  const { code } = api.components.schemas.Error.properties;
  const codes = new Set([...documented, ...(code.enum ?? code.examples ?? [])]);

  const names = [...codes].map((code) => refusal({ code, message: "" }).name);
  const own = ["TidelogError", "ClosedError", "ConnectionError", "OutcomeUnknownError"];
  const exported = Object.keys(tidelog).filter((name) => name.endsWith("Error"));
  assert.deepEqual([...names, ...own].sort(), exported.sort());
  for (const [index, code] of [...codes].entries())
    assert.equal(names[index].toLowerCase(), `${code.replaceAll("_", "")}error`);
  const other = refusal({ code: "constructor", message: "" });
  assert.deepEqual([other.constructor, other.code], [tidelog.TidelogError, "constructor"]);
});

test("a mistaken call sends nothing", async (t) => {
  const { db, url } = await serve(t, PATHS);
  const mistakes = [
    () => db.insert("link", [1, 2], { dry_run: true }),
    () => db.insert("link", [1, 2], [3, undefined]),
    () => db.insert("link", [1, 2 ** 53]),
    () => db.insert("link", [1, 2], { id: 7 }),
    () => db.insert("link", { a: 1 }, { a: 2 }, { id: "a" }),
    () => db.insert("link", { id: "a" }, { id: "b" }),
    () => db.load("link", [[1, 2]], { dryrun: true }),
    () => db.load("link", [[1, 2]], { id: "\ud800" }),
    () => db.retractMatching("link(X, _)", { were: "X < 0" }),
    () => db.query("link($1, X)", "ann"),
    () => db.query("link($1, $2)", [1], [2]),
    () => db.query("link", { timeout: NaN }),
    () => db.install(undefined),
    async () => connect({ token: "secret" }),
    async () => connect(url.replace("//", "//ann:secret@")),
    async () => connect(url, { token: "se\ncret" }),
  ];
  const isLocal = (error) => error instanceof TypeError || error instanceof RangeError;
  for (const mistake of mistakes) await assert.rejects(mistake, isLocal, String(mistake));
  const { commits } = await db.status();
  assert.deepEqual([commits.count, commits.refused], [0, 0]);
});

test("a block commits once, as its rows were, and not at all if it throws", async (t) => {
  const { db } = await serve(t, PATHS);
  let leaked;
  const block = async (tx) => {
    for (const row = [0, 9]; row[0] < 2; row[0]++) tx.insert("link", row);
    tx.add({ op: "insert", fact: "link($1, 9)", params: [await Promise.resolve(2)] });
    leaked = tx;
  };
  const failure = new Error("halfway");
  const failing = db.transaction((tx) => block(tx).then(() => Promise.reject(failure)));
  await assert.rejects(failing, failure);
  const receipt = await db.transaction(block, { inverse: true });
  assert.deepEqual([receipt.version, receipt.inserted], [1, 3]);
  assert.throws(() => leaked.insert("link", [5, 6]), /is over/);
  await db.transaction(receipt.inverse);
  assert.equal(await db.holds("link"), false);
});

test("a load takes any iterable, and an answer comes in parts", async (t) => {
  const { db } = await serve(t, "copy(N, S) :- item(N, S).");
  const rows = Array.from({ length: 5000 }, (_, n) => [n, "é😀".repeat(100)]);
  async function* generate(failure) {
    yield* rows;
    if (failure) throw failure;
  }
  await assert.rejects(db.load("item", generate(new Error("halfway"))), /halfway/);
  const { version, inserted } = await db.load("item", generate());
  assert.deepEqual([version, inserted], [1, rows.length]);

  assert.deepEqual((await db.query("copy")).rows, rows);
  const parts = await all(db.queryInParts("copy"));
  assert.ok(parts.length > 1);
  assert.deepEqual(
    parts.flatMap((part) => part.rows),
    rows,
  );
  const [{ changes }] = await all(await db.subscribe("copy", { until: 1 }));
  assert.deepEqual(
    changes.map((it) => it.row).sort((a, b) => a[0] - b[0]),
    rows,
  );
  const bounded = await db.subscribe("copy", { maxChanges: 100 });
  await assert.rejects(bounded.next(), tidelog.TooLargeError);
});

test("every call takes a signal", async (t) => {
  const { db } = await serve(t, PATHS);
  const reason = new Error("stop");
  const options = { signal: AbortSignal.abort(reason) };
  const calls = [
    () => db.insert("link", [1, 2], options),
    () => db.retract("link", [1, 2], [2, 3], options),
    () => db.upsert("link", [1, 2], [0], options),
    () => db.transaction(() => new Promise(() => {}), options),
    () => db.load("link", [[1, 2]], options),
    () => db.queries([], options),
    () => db.queryInParts("link", options).next(),
    () => db.install("", options),
    () => db.setClock(1, options),
    ...["retractMatching", "query", "holds", "why", "whyNot", "subscribe", "mirror"].map(
      (name) => () => db[name]("link(1, 2)", options),
    ),
    ...["status", "program", "clock"].map((name) => () => db[name](options)),
  ];
  for (const call of calls) await assert.rejects(call, (error) => error === reason, String(call));
  assert.equal((await db.status()).version, 0);
});

test("closing, leaving or aborting ends a subscription or a mirror at once", async (t) => {
  const { db } = await serve(t, PATHS);
  const [controller, reason] = [new AbortController(), new Error("stop")];
  const options = { heartbeat: 3_600_000, signal: controller.signal };
  const open = () => db.subscribe("path", { snapshot: false, ...options });
  const [closed, aborted, left] = [await open(), await open(), await open()];
  const mirror = await db.mirror("path", options);

  const other = await db.mirror("path");
  other.close();
  assert.throws(() => other.size, tidelog.ClosedError);
  const waiting = closed.next();
  closed.close();
  assert.equal((await waiting).done, true);

  await db.insert("link", [1, 2]);
  await db.insert("link", [2, 3]);
  for await (const update of left) if (update.version === 1) break;
  assert.deepEqual([left.version, (await left.next()).done], [1, true]);

  const impatient = mirror.waitFor(9, { signal: AbortSignal.timeout(50) });
  await assert.rejects(impatient, { name: "TimeoutError" });
  const ended = [all(aborted), mirror.waitFor(9)].map((it) => assert.rejects(it, reason));
  controller.abort(reason);
  await Promise.all(ended);
  assert.throws(() => mirror.rows, reason);
  while ((await db.status()).subscribers > 0);
});

test("a version that brings only warnings is given", async (t) => {
  const { db } = await serve(t, PATHS);
  const options = { snapshot: false, until: 1 };
  const subscription = await db.subscribe("link(A, _), B = 6 / A", options);
  await db.insert("link", [0, 1]);
  const [{ version, changes, warnings }] = await all(subscription);
  assert.deepEqual([version, changes], [1, []]);
  assert.match(warnings[0], /division by zero/);
});

test("a mirror needs no heartbeat to reach a version, and tells of changes and faults", async (t) => {
  const { db } = await serve(t, PATHS);
  const mirror = await kept(t, db.mirror("path", { heartbeat: 3_600_000 }));
  const events = [];
  mirror.addEventListener("change", () => events.push([...mirror]));
  mirror.addEventListener("error", (event) => events.push(event.detail.code));

  await mirror.waitFor((await db.insert("link", [1, true])).version);
  const { rows } = mirror;
  await mirror.waitFor((await db.insert("note", [1])).version);
  assert.deepEqual([mirror.version, mirror.size, mirror.rows === rows], [2, 1, true]);
  assert.deepEqual([mirror.has([1n, true]), mirror.has([1, 2])], [true, false]);

  await db.install("other(X) :- link(X, _), note(X).");
  await assert.rejects(mirror.waitFor(3), tidelog.RelationDroppedError);
  assert.throws(() => mirror.has([1, true]), tidelog.RelationDroppedError);
  assert.deepEqual(events, [[[1, "true"]], "relation_dropped"]);
});

test("the URL and the token come from the command's variables", async (t) => {
  const token = "admin-0123456789";
  const { url } = await serve(t, PATHS, ["--token", token]);
  Object.assign(process.env, { TIDELOG_URL: new URL(url).host, TIDELOG_TOKEN: token });
  const [db, anonymous] = [connect(), connect(url, { token: null })];
  for (const name of ["TIDELOG_URL", "TIDELOG_TOKEN"]) delete process.env[name];
  assert.equal((await db.status()).access, "admin");
  await assert.rejects(anonymous.status(), tidelog.UnauthorizedError);
});
