// The address holds what a page shows, and the daemon sorts.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ask, button, expectRows, open, shows, sortBy, visit } from "./harness.js";

const ITEMS = `.decl item(id: number, team: symbol, score: number) .input item
${Array.from({ length: 120 }, (_, id) => `item(${id}, "${id % 2 ? "a&b #1" : "even"}", ${id % 7}).`).join("\n")}`;
const items = Array.from({ length: 120 }, (_, id) => [id, id % 2 ? "a&b #1" : "even", id % 7]);
const texts = (rows) => rows.map((row) => row.map(String));
const sorted = (page) =>
  page
    .locator("th[aria-sort]")
    .evaluateAll((cells) => cells.map((it) => `${it.firstChild.textContent} ${it.ariaSort}`));

test("a relation's filter, order and page survive a reload, and going back and forth", async (t) => {
  const { page } = await open(t, ITEMS);
  const odd = items.filter(([id]) => id % 2);
  const best = odd.toSorted((a, b) => b[2] - a[2]);
  await visit(page, "item");
  await page.getByLabel("Filter by team").fill("a&b #1");
  await expectRows(page, texts(odd.slice(0, 50)));
  await sortBy(page, "score").click();
  await sortBy(page, "score").click();
  await expectRows(page, texts(best.slice(0, 50)));
  await button(page, "Next page").click();
  await expectRows(page, texts(best.slice(50)));

  await page.reload();
  await expectRows(page, texts(best.slice(50)));
  assert.equal(await page.getByLabel("Filter by team").inputValue(), "a&b #1");
  assert.deepEqual(await sorted(page), ["score descending"]);
  assert.equal(await page.locator("nav [aria-current] .name").textContent(), "item");

  for (let step = 0; step < 4; step++) await page.goBack();
  await expectRows(page, texts(items.slice(0, 50)));
  assert.equal(await page.getByLabel("Filter by team").inputValue(), "");
  assert.deepEqual(await sorted(page), []);
  await page.goForward();
  await expectRows(page, texts(odd.slice(0, 50)));
});

test("typing on in a filter is one step in the history", async (t) => {
  const { page } = await open(t, ITEMS);
  await visit(page, "item");
  for (const [key, id] of [
    ["1", 1],
    ["0", 10],
    ["3", 103],
  ]) {
    await page.getByLabel("Filter by id").press(key);
    await expectRows(page, texts([items[id]]));
  }
  await page.goBack();
  await shows(page, "1–50 of 120");
});

test("headings sort by keyboard and by several columns, and the order holds as rows change", async (t) => {
  const { page, tidelog } = await open(t, ITEMS);
  await visit(page, "item");
  await sortBy(page, "score").press("Enter");
  await expectRows(page, texts(items.toSorted((a, b) => a[2] - b[2]).slice(0, 50)));
  assert.deepEqual(await sorted(page), ["score ascending"]);
  await page.keyboard.press("Space");
  await sortBy(page, "id").click({ modifiers: ["Shift"] });
  await sortBy(page, "id").click({ modifiers: ["Shift"] });
  const best = items.toSorted((a, b) => b[2] - a[2] || b[0] - a[0]);
  await expectRows(page, texts(best.slice(0, 50)));

  tidelog("insert", 'item(500, "new", 6)', 'item(501, "new", -1)');
  await expectRows(page, texts([[500, "new", 6], ...best.slice(0, 49)]));
  await sortBy(page, "score").click();
  await expectRows(page, texts(items.slice(0, 50)));
  assert.deepEqual(await sorted(page), []);
});

test("a query's link holds its goal, rules, parameters, order and page", async (t) => {
  const { page } = await open(t, ITEMS);
  const rules = "of(T, I) :- item(I, T, _).\n% 100% & more";
  const down = items
    .filter(([id]) => id % 2)
    .map(([id]) => [id])
    .reverse();
  await visit(page, "Query");
  await page.getByText("Rules for this goal alone").click();
  await page.getByLabel("Rules").fill(rules);
  await ask(page, "of($1, Id)", '["a&b #1"]');
  await sortBy(page, "Id").press("Enter");
  await page.locator("[aria-sort=ascending]").waitFor();
  await page.keyboard.press("Enter");
  await expectRows(page, texts(down.slice(0, 50)));
  await button(page, "Next page").click();

  const other = await page.context().newPage();
  await other.goto(page.url());
  await expectRows(other, texts(down.slice(50)));
  assert.equal(await other.getByLabel("Rules").inputValue(), rules);
  assert.equal(await other.getByLabel("Parameters").inputValue(), '["a&b #1"]');
  assert.deepEqual(await sorted(other), ["Id descending"]);
  await other.close();

  await ask(page, "item(3, _, Score)");
  await expectRows(page, [["3"]]);
  await page.goBack();
  await expectRows(page, texts(down.slice(50)));
  assert.equal(await page.getByRole("textbox", { name: "Goal" }).inputValue(), "of($1, Id)");
});

test("a faulty link says what is wrong, and no link writes", async (t) => {
  const { page, url, tidelog } = await open(t, ITEMS);
  const before = tidelog("query", "item");
  const asked = new Set();
  page.on("request", (it) => asked.add(new URL(it.url()).pathname.match(/^\/v1\/(.*)/)?.[1]));

  await page.goto(`${url}/#/relation/item?page=99&order=gone&is.lost=1`);
  await shows(page, "101–120 of 120");
  await shows(page, "a column gone, which item does not have");
  await shows(page, "a column lost, which item does not have");
  assert.match(page.url(), /page=3&/);
  await page.goto(`${url}/#/relation/item?is.id=_&page=-1`);
  await shows(page, "The column id takes a number.");
  await expectRows(page, []);

  await page.goto(`${url}/#/query?q=item($1,T,S)&params=[1`);
  await shows(page, "The parameters are a JSON array");
  await page.goto(`${url}/#/query?q=item(1,T,S)&order=Gone`);
  await shows(page.getByRole("alert"), "Gone");
  await button(page, "Ask").click();
  await expectRows(page, [["a&b #1", "1"]]);
  await page.goto(`${url}/#/query?q=extra(X)&rules=extra(7).&op=retract`);
  await expectRows(page, [["7"]]);

  for (const read of [undefined, "status", "query", "subscribe"]) asked.delete(read);
  assert.deepEqual([...asked], []);
  assert.equal(tidelog("query", "item"), before);
});
