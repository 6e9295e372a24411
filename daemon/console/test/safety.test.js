// What keeps a user from being misled: undo, proofs that go out of date, and warnings.

import assert from "node:assert/strict";
import { test } from "node:test";

import { PATHS, button, drawer, expectRows, open, shows, visit } from "./harness.js";

async function commit(page, changes) {
  await drawer(page).getByLabel("Changes").fill(changes);
  await button(page, "Commit").click();
}

const failedSteps = (page) => page.locator(".step.failed code").allTextContents();

test("retracted rows are put back one by one, with their exact values", async (t) => {
  const { page, tidelog } = await open(t, PATHS);
  tidelog("insert", 'link(9007199254740993, "two\\nlines \\\\u00e9")', 'link(1.0, "7")');
  const stored = () => tidelog("query", "link", "--format", "jsonl");
  const before = stored();
  await visit(page, "link");
  for (const version of [2, 3]) {
    await shows(page, `as of version ${version - 1}`);
    await page.locator("tbody tr").first().hover();
    await button(page.locator("tbody tr").first(), "Retract").click();
    await shows(page, `Committed as version ${version}`);
  }
  await expectRows(page, [["a", "b"]]);
  await button(page, "Undo version 3").click();
  await button(page, "Undo version 2").click();
  await shows(page, "Undid version 2 as version 5: 1 inserted, 0 retracted.");
  assert.equal(stored(), before);
  assert.equal(await page.locator("button.undo").count(), 0);
});

test("undoing a pattern restores only the stored facts that it removed", async (t) => {
  const { page, tidelog } = await open(
    t,
    `.decl seed(n: number)  seed(1). seed(2).
     .decl item(n: number)  .input item  item(2). item(3).
     item(n) :- seed(n).
     .decl ban(n: number)
     :- item(n), ban(n).`,
  );
  await button(page, "Transaction").click();
  await commit(page, "-item(_)\n-item(9)");
  await shows(drawer(page), "0 inserted, 2 retracted");

  tidelog("insert", "item(4)", "ban(3)");
  await button(page, "Undo version 1").click();
  await shows(drawer(page).getByRole("alert"), "would be broken");
  tidelog("retract", "ban(3)", "seed(_)");
  await button(page, "Undo version 1").click();
  await shows(drawer(page), "2 inserted, 0 retracted");
  assert.equal(tidelog("query", "item"), "2\n3\n4\n");
});

test("a proof says when it no longer holds, and when it does again", async (t) => {
  const { page, tidelog } = await open(t, `${PATHS}link(b, c).`);
  await visit(page, "Query");
  await page.getByLabel("Goal").last().fill("path(a, c)");
  await button(page, "Why?").click();
  await shows(drawer(page), "Why this holds at version 0");

  tidelog("insert", "closed(b)");
  await shows(drawer(page), "This proof no longer holds at version 1, nor does the fact.");
  assert.deepEqual(await failedSteps(page), ['path("a", "c")', 'path("a", "b")', '!closed("b")']);

  tidelog("retract", "closed(b)");
  await page.locator(".stale .notice").waitFor({ state: "detached" });
  assert.deepEqual(await failedSteps(page), []);

  tidelog("insert", "link(a, c)");
  await shows(drawer(page), "the fact has another at version 3");
  tidelog("retract", "link(b, c)");
  await shows(drawer(page), "This proof no longer holds at version 4, but the fact has another.");
  assert.deepEqual(await failedSteps(page), ['link("b", "c")']);
  await button(page, "Show it").click();
  await shows(drawer(page), "Why this holds at version 4");

  tidelog("retract", "link(a, c)");
  await button(drawer(page), "Why not?").click();
  await shows(drawer(page), "does not hold at version 5");
  tidelog("insert", "link(a, c)");
  await shows(drawer(page), "This fact holds at version 6.");
});

test("warnings are shown beside answers, receipts and explanations", async (t) => {
  const { page } = await open(t, "age(ann, 0). age(bob, 5). known(N) :- age(N, _).");
  await visit(page, "Query");
  await page.getByLabel("Goal").last().fill("age(N, A), X = 10 / A");
  await button(page, "Ask").click();
  await expectRows(page, [["bob", "5", "2"]]);
  await shows(page.locator("main .notice.warning"), "division by zero");

  await page.getByLabel("Goal").last().fill('known("Jos\\u00e9")');
  await button(page, "Why?").click();
  await shows(drawer(page), "is no escape here");
  await button(page, "Transaction").click();
  await commit(page, "-age(10.0.0.1, _)");
  await shows(drawer(page), "is read as the number");
});
