// What is typed stays a value: parameters, filters and nil.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ask, button, drawer, expectRows, insert, open, shows, sortBy, visit } from "./harness.js";

test("parameters keep their exact values, in answers and in explanations", async (t) => {
  const { page } = await open(
    t,
    "has(anne, 9007199254740993). has(bob, 1.0). has(cy, 1). any(N) :- has(N, _).",
  );
  await visit(page, "Query");
  await ask(page, "has(N, $1)", "[9007199254740993]");
  await expectRows(page, [["anne"]]);
  await ask(page, "has(N, $1)", "[1.0]");
  await expectRows(page, [["bob"]]);
  await ask(page, "has($1, N)", JSON.stringify(['anne",N) ; has("bob']));
  await shows(page, "No row matches.");
  await ask(page, "has($1, $2)", '["anne"]');
  await shows(page.getByRole("alert"), "$2");

  await ask(page, "any($1)", '["cy"]');
  await button(page, "Why?").click();
  await shows(drawer(page), 'has("cy", 1)');
  await page.getByLabel("Parameters").fill('["di"]');
  await button(page, "Why?").click();
  await shows(drawer(page), 'any("di") does not hold');
});

test("a filter takes escapes and records as values, and never as a pattern", async (t) => {
  const { page, tidelog } = await open(
    t,
    `.type Pair = [n: number, s: symbol]
     .decl thing(pair: Pair, note: symbol)
     thing([1, "a, ]"], "two\\nlines"). thing([2, "b"], "$1").`,
  );
  await visit(page, "thing");
  await page.getByLabel("Filter by note").fill('"two\\u{a}lines"');
  await expectRows(page, [['[1, "a, ]"]', '"two\\nlines"']]);
  await page.getByLabel("Filter by note").fill("$1");
  await expectRows(page, [['[2, "b"]', "$1"]]);
  await page.getByLabel("Filter by note").fill("");
  await page.getByLabel("Filter by pair").fill("[_, _]");
  await shows(page, "The column pair takes a Pair");
  await expectRows(page, []);

  await page.getByLabel("Filter by pair").fill('[1,"a, ]"]');
  await expectRows(page, [['[1, "a, ]"]', '"two\\nlines"']]);

  tidelog("retract", 'thing([1, "a, ]"], "two\\nlines")');
  await shows(page, "No row matches.");
});

test("nil is entered where a column takes it, differs from the text, and sorts last", async (t) => {
  const { page, tidelog } = await open(
    t,
    ".decl staff(name: symbol, boss: number?, note: symbol?)",
  );
  await visit(page, "staff");
  await insert(page, "nil", "nil", '"nil"');
  await shows(page, "Committed as version 1");
  await insert(page, "zed", "3", "nil");
  const [first, second] = [
    ['"nil"', "nil", '"nil"'],
    ["zed", "3", "nil"],
  ];
  await expectRows(page, [first, second]);
  assert.equal(await page.locator(".value.nil").count(), 2);
  assert.equal(tidelog("query", "staff(N, nil, _)"), "nil\n");

  await sortBy(page, "boss").click();
  await expectRows(page, [second, first]);
  await page.getByLabel("Filter by boss").fill("none");
  await shows(page, "The column boss takes a number or nil.");
  await page.getByLabel("Filter by boss").fill("nil");
  await expectRows(page, [first]);
  await page.locator("tbody tr").hover();
  await button(page, "Retract").click();
  await shows(page, "0 inserted, 1 retracted");
});

test("an undeclared column takes nil", async (t) => {
  const { page } = await open(t, "pair(a, b). left(X) :- pair(X, _).");
  await visit(page, "pair");
  await insert(page, "c", "nil");
  await page
    .getByLabel(/^Filter by/)
    .last()
    .fill("nil");
  await expectRows(page, [["c", "nil"]]);
  assert.equal(await page.locator(".value.nil").count(), 1);
});
