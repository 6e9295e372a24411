import assert from "node:assert/strict";
import { test } from "node:test";

import {
  PATHS,
  button,
  drawer,
  expectRows,
  insert,
  open,
  shows,
  signIn,
  visit,
} from "./harness.js";

test("an inserted fact changes a view in place, and the new row opens its proof", async (t) => {
  const { page } = await open(t, PATHS);
  await page.locator(".node", { hasText: "path" }).click();
  await expectRows(page, [["a", "b"]]);

  await button(page, "Transaction").click();
  await drawer(page).getByLabel("Changes").fill("+link(b, c)");
  await button(page, "Commit").click();
  await shows(drawer(page), "1 inserted, 0 retracted");
  await expectRows(page, [
    ["a", "b"],
    ["a", "c"],
    ["b", "c"],
  ]);

  await page.locator("tbody tr").nth(1).getByText("c", { exact: true }).click();
  await shows(drawer(page), "Why this holds");
  assert.deepEqual(await page.locator(".step code").allTextContents(), [
    'path("a", "c")',
    'path("a", "b")',
    'link("a", "b")',
    '!closed("b")',
    'link("b", "c")',
  ]);
  await shows(drawer(page), "program.dl:4");
});

test("another client's changes reach the graph, the rows and the feed", async (t) => {
  const { page, tidelog, stop } = await open(t, PATHS);
  const node = page.locator(".node", { hasText: "path" });
  await shows(node, "1 row");
  tidelog("insert", "link(b, c)");
  await shows(node, "3 rows");
  assert.equal(await page.locator(".edge.negative").count(), 1);

  const subscribed = page.waitForResponse(/subscribe/);
  await node.click();
  await subscribed;
  tidelog("retract", "link(a, b)");
  await expectRows(page, [["b", "c"]]);
  await shows(page.locator(".change.retract"), '("a", "c")');

  await visit(page, "Activity");
  await shows(page.getByRole("region", { name: "Costliest rules" }), "program.dl:4");
  await stop();
  await shows(page, "The daemon does not answer");
});

test("a what-if shows every view's changes and commits nothing; a retraction commits", async (t) => {
  const { page, tidelog } = await open(t, PATHS);
  await visit(page, "link");
  await page.locator("tbody tr").hover();
  await button(page.locator("tbody"), "What if?").click();
  await shows(drawer(page), "This would change 2 rows in 2 relations.");
  await shows(
    drawer(page).locator(".effect", { hasText: "path" }).locator(".retract"),
    '("a", "b")',
  );
  assert.equal(tidelog("query", "link"), "a\tb\n");

  await page.locator("tbody tr").hover();
  await button(page, "Retract").click();
  await shows(page, "No rows.");
  assert.equal(tidelog("query", "path"), "");
});

test("values keep their exact text, and markup stays text", async (t) => {
  const markup = `<img src="x"><b>\\bold</b>`;
  const { page, tidelog } = await open(t, PATHS);
  await visit(page, "link");
  await insert(page, "9007199254740993", markup);
  await expectRows(page, [
    ["9007199254740993", markup],
    ["a", "b"],
  ]);
  tidelog("insert", 'link(1.0, "7")', 'link("x", "two\\nlines\\u{202e}")');
  tidelog("retract", "link(a, b)");

  // Each proof is found only if the row was spelt back exactly.
  await visit(page, "path");
  await shows(page, "3 rows");
  for (const cell of [markup, '"7"', '"two\\nlines\\u{202e}"']) {
    await page.locator("tbody").getByText(cell, { exact: true }).click();
    await shows(drawer(page), "Why this holds");
    assert.equal(await page.locator("b, main img, aside img").count(), 0);
    await page.keyboard.press("Escape");
  }
});

test("records, floats and relations with no columns can be inserted, shown and retracted", async (t) => {
  const { page, tidelog } = await open(
    t,
    `.type Pair = [n: unsigned, rest: Pair]
     .type Shape = Dot {} | Ring { radius: float }
     .decl thing(pair: Pair, shape: Shape, weight: float)
     .decl any()
     any() :- thing(_, _, _).`,
  );
  await visit(page, "thing");
  await insert(page, "[18446744073709551615, nil]", "$Ring(2.0)", "3");
  await expectRows(page, [["[18446744073709551615, nil]", "$Ring(2.0)", "3.0"]]);
  await visit(page, "any");
  await expectRows(page, [[]]);
  await page.locator("tbody tr").click({ position: { x: 5, y: 5 } });
  await shows(drawer(page), "Why this holds");

  await visit(page, "thing");
  tidelog("insert", "thing(nil, $Dot(), -inf)");
  await page.getByLabel("Filter by weight").fill("-inf");
  await expectRows(page, [["nil", "$Dot()", "-inf"]]);
  await page.locator("tbody tr").hover();
  await button(page, "Retract").click();
  await shows(page, "0 inserted, 1 retracted");
});

test("a flood of changes is skipped in the feed, and the rows still end up current", async (t) => {
  const { page, tidelog } = await open(
    t,
    `.decl upto(n: number)
     .decl below(n: number)
     below(n) :- upto(end), n = range(0, end).`,
  );
  const subscribed = page.waitForResponse(/subscribe/);
  await visit(page, "below");
  await subscribed;
  tidelog("insert", "upto(20000)");
  await shows(page, "More rows changed than can be listed here.");
  await shows(page, "1–50 of 20,000");
  await button(page, "Last page").click();
  await shows(page, "19,951–20,000");
  tidelog("insert", "upto(2)");
  tidelog("retract", "upto(20000)");
  await expectRows(page, [["0"], ["1"]]);
});

test("the daemon pages and filters a view, and says why a fact is missing", async (t) => {
  const { page } = await open(
    t,
    `.decl square(n: number, of: number)
     square(n * n, n) :- n = range(0, 1020).`,
  );
  const squares = (from, length) =>
    Array.from({ length }, (_, i) => [`${(from + i) ** 2}`, `${from + i}`]);
  await visit(page, "square");
  await expectRows(page, squares(0, 50));
  await button(page, "Last page").click();
  await expectRows(page, squares(1000, 20));
  await shows(page, "1,001–1,020 of 1,020");

  await page.getByLabel("Filter by of").fill("twelve");
  await shows(page, "The column of takes a number.");
  await page.getByLabel("Filter by of").fill("12");
  await expectRows(page, [["144", "12"]]);
  await page.getByLabel("Filter by n").fill("145");
  await button(page, "Why not?").click();
  await shows(drawer(page), "square(145, 12) does not hold");

  await visit(page, "Query");
  await page.getByLabel("Goal").last().fill("square(S, N), N > 1018");
  await button(page, "Ask").click();
  await expectRows(page, squares(1019, 1));
});

test("a long proof unfolds past what was first fetched", async (t) => {
  const links = Array.from({ length: 20 }, (_, n) => `next(${n}, ${n + 1}).`).join("\n");
  const { page } = await open(
    t,
    `${links}\nstart(0).\nat(X) :- start(X).\nat(Y) :- at(X), next(X, Y).`,
  );
  await visit(page, "at");
  await page.locator("tbody").getByText("20", { exact: true }).click();
  for (let n = 20; n >= 0; n--) {
    const step = page.locator("summary", { hasText: `at(${n})` });
    if (!(await step.evaluate((it) => it.parentElement.open))) await step.click();
  }
  await shows(drawer(page), "start(0)");
});

test("the editor marks an error at its line, installs, and asks before dropping facts", async (t) => {
  const { page, tidelog } = await open(t, PATHS);
  await visit(page, "Program");
  const text = page.getByLabel("Program text");
  await text.fill(`${PATHS}source(X) :- link(Y, _).\n`);
  await button(page, "Install").click();
  await page.locator(".lines > :nth-child(5).error").waitFor();
  await shows(page.getByRole("alert"), "Line 5");

  await text.fill(`${PATHS}source(X) :- link(X, _).\n`);
  await button(page, "Install").click();
  await shows(page, "Installed as version");
  assert.equal(tidelog("query", "source"), "a\n");

  tidelog("insert", "closed(y)");
  await text.fill("link(a, b).\npath(X, Y) :- link(X, Y).\n");
  await button(page, "Install").click();
  await button(page, "Install and drop these facts").click();
  await page.getByRole("navigation").getByText("closed").waitFor({ state: "detached" });
});

test("a token is asked for, and decides what can be done", async (t) => {
  const flags = [
    "--token",
    "admin-0123456789",
    "--write-token",
    "write-0123456789",
    "--read-token",
    "read-0123456789ab",
  ];
  const { page } = await open(t, PATHS, flags);
  await signIn(page, "mistyped");
  await shows(page, "That token is wrong.");

  await signIn(page, "read-0123456789ab");
  await visit(page, "link");
  await expectRows(page, [["a", "b"]]);
  assert.ok(await button(page, "Insert").isDisabled());
  await button(page, "Sign out (read)").click();
  await page.getByLabel("Token").waitFor();
  assert.equal(await page.getByText("link").count(), 0);

  await signIn(page, "write-0123456789");
  await insert(page, "b", "c");
  await expectRows(page, [
    ["a", "b"],
    ["b", "c"],
  ]);
  await page.reload();
  await visit(page, "Program");
  await shows(page, "Editing needs the admin token");
  assert.ok(await button(page, "Install").isDisabled());
});
