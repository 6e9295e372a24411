// Saving an answer as CSV.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";

import { csvHeading } from "../src/csv.js";
import { ask, button, open, shows, sortBy, visit } from "./harness.js";

async function exported(page) {
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    button(page, "Export CSV").click(),
  ]);
  return {
    name: download.suggestedFilename(),
    text: await readFile(await download.path(), "utf8"),
  };
}

const lines = (...texts) => texts.map((text) => `${text}\r\n`).join("");

test("an export holds every page, with the filter and the order", async (t) => {
  const { page } = await open(
    t,
    `.decl item(id: number, half: number, label: symbol)
     item(n, n % 2, cat("],[\\"", to_string(n))) :- n = range(0, 20000).`,
  );
  await visit(page, "item");
  await page.getByLabel("Filter by half").fill("1");
  await shows(page, "of 10,000");
  await sortBy(page, "id").click();
  await sortBy(page, "id").click();
  await button(page, "Next page").click();
  const ids = Array.from({ length: 10_000 }, (_, index) => 19_999 - 2 * index);
  assert.deepEqual(await exported(page), {
    name: "item.csv",
    text: lines("id,half,label", ...ids.map((id) => `${id},1,"],[""${id}"`)),
  });

  await visit(page, "Query");
  await ask(page, "item(Id, _, _), Id < $1", "[60]");
  await sortBy(page, "Id").click();
  await sortBy(page, "Id").click();
  const down = Array.from({ length: 60 }, (_, index) => 59 - index);
  assert.deepEqual(await exported(page), { name: "answer.csv", text: lines("Id", ...down) });
  await ask(page, "item(Id, _, _), Id < 0");
  await shows(page, "No row matches.");
  assert.equal((await exported(page)).text, lines("Id"));
});

test("no cell is a formula, and numbers and nil keep their meaning", async (t) => {
  const cells = [
    ['"=1+1"', "'=1+1"],
    ['"+1"', "'+1"],
    ['"-5"', "'-5"],
    ['"@A1"', "'@A1"],
    ['"\\tx"', '"\'\tx"'],
    ['"\\rx"', '"\'\rx"'],
    ['"  =A1"', "'  =A1"],
    ['"\\u{3000}＝A1"', "'\u3000＝A1"],
    ['"＋1"', "'＋1"],
    ['"－1"', "'－1"],
    ['"＠A1"', "'＠A1"],
    ['"\\u{200b}=A1"', "'\u200b=A1"],
    ['"a;=1"', '"a;=1"'],
    ['"a\\",=1\\nb"', '"a"",=1\nb"'],
    ['"a-b é"', "a-b é"],
    ['""', '""'],
    ["-5", "-5"],
    ["-2.5", "-2.5"],
    ["1.0", "1.0"],
    ["-9223372036854775807", "-9223372036854775807"],
    ["18446744073709551615", "18446744073709551615"],
    ["-inf", "'-inf"],
    ["nil", ""],
  ];
  const { page, tidelog } = await open(t, "copy(N, V) :- cell(N, V).");
  tidelog("insert", ...cells.map(([value], index) => `cell(${index}, ${value})`));
  await visit(page, "Query");
  await ask(page, "cell(N, V)");
  assert.equal(
    (await exported(page)).text,
    lines("N,V", ...cells.map(([, cell], index) => `${index},${cell}`)),
  );
  await ask(page, `cell(${cells.length - 1}, V)`);
  await shows(page, "1–1 of 1");
  assert.equal((await exported(page)).text, lines("V", '""'));
});

test("a heading is no formula either", () => {
  assert.equal(csvHeading(["=A1", " ＠b", "c"]), lines("'=A1,' ＠b,c"));
});

test("an export that fails says so", async (t) => {
  const { page, stop } = await open(t, "n(1). m(X) :- n(X).");
  await visit(page, "m");
  await shows(page, "1–1 of 1");
  await stop();
  await button(page, "Export CSV").click();
  await page.locator(".exported").getByRole("alert").waitFor();
  assert.ok(await button(page, "Export CSV").isEnabled());
});
