// Runs the cases that all clients share.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { inspect } from "node:util";

import { TidelogError, parse } from "../src/index.js";
import { kept, serve } from "./daemon.js";

const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
const camelKeys = (object) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [camel(key), value]));

/** For a client or a transaction. */
const changes = (target) => ({
  insert: ({ relation, rows }) => target.insert(relation, ...rows),
  retract: ({ relation, rows }) => target.retract(relation, ...rows),
  upsert: ({ relation, row, key }) => target.upsert(relation, row, key),
  retract_matching: ({ pattern, params, ...rest }) => target.retractMatching(pattern, params, rest),
});

function calls(t, { db, start, stop }) {
  let subscription, mirror;
  return {
    ...changes(db),
    // A client takes several rows only as arrays.
    insert: ({ relation, rows }) =>
      rows.length === 1 || rows.every(Array.isArray)
        ? db.insert(relation, ...rows)
        : db.transaction((tx) => tx.insert(relation, ...rows)),
    transaction: ({ changes: list, ...rest }) =>
      db.transaction((tx) => list.forEach(({ call, ...it }) => changes(tx)[call](it)), rest),
    load: ({ relation, rows, ...rest }) => db.load(relation, rows, rest),
    query: ({ goal, params, ...rest }) => db.query(goal, params, rest),
    holds: ({ goal, params, ...rest }) => db.holds(goal, params, rest),
    queries: ({ queries, ...rest }) => db.queries(queries, rest),
    why: ({ fact, params, ...rest }) => db.why(fact, params, rest),
    why_not: ({ fact, params, ...rest }) => db.whyNot(fact, params, rest),
    status: () => db.status(),
    program: () => db.program(),
    clock: () => db.clock(),
    set_clock: ({ now }) => db.setClock(now),
    install: ({ text, ...rest }) => db.install(text, rest),
    subscribe: async ({ goals, params, ...rest }) => {
      subscription = await kept(t, db.subscribe(goals, params, rest));
    },
    next: async () => (await subscription.next()).value ?? null,
    mirror: async ({ goal, params, ...rest }) => {
      mirror = await kept(t, db.mirror(goal, params, rest));
    },
    mirrored: async ({ version }) => {
      await mirror.waitFor(version);
      return { version: mirror.version, rows: mirror.rows };
    },
    restart: ({ program }) => stop().then(() => start(program)),
  };
}

const spelt = (value) => inspect(value, { depth: null, sorted: true });
const sorted = (list) => list.toSorted((a, b) => (spelt(a) < spelt(b) ? -1 : 1));
const isObject = (value) => value?.constructor === Object;

/** Compares only the fields that `expected` lists. */
function compare(actual, expected, unordered) {
  if (Array.isArray(expected)) {
    assert.ok(Array.isArray(actual) && actual.length === expected.length, spelt(actual));
    expected.forEach((item, index) => compare(actual[index], item, unordered));
  } else if (isObject(expected)) {
    for (const [key, member] of Object.entries(expected)) {
      if (unordered.includes(key)) assert.deepEqual(sorted(actual[key]), sorted(member));
      else compare(actual[key], member, unordered);
    }
  } else assert.deepEqual(actual, expected);
}

const cases = parse(readFileSync(new URL("../../cases.json", import.meta.url), "utf8"));
for (const { name, program, flags, steps } of cases) {
  test(name, async (t) => {
    const run = calls(t, await serve(t, program, flags));
    for (const [index, { call, expect, error, ...rest }] of steps.entries()) {
      try {
        let result = run[call](camelKeys(rest));
        if (error) {
          await assert.rejects(result, (it) => it instanceof TidelogError && it.code === error);
          result = result.catch((thrown) => thrown);
        }
        result = await result;
        const unordered = ["changes", "inverse", call === "mirrored" && "rows"];
        if (expect !== undefined) compare(result, expect, unordered);
      } catch (cause) {
        throw new Error(`step ${index + 1}, ${call}: ${cause.message}`, { cause });
      }
    }
  });
}
