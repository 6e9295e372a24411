// A named token that may read only some relations.

import assert from "node:assert/strict";
import { test } from "node:test";

import { PATHS, ask, button, drawer, expectRows, open, shows, signIn, visit } from "./harness.js";

const [ADMIN, REPORTS, EDITOR] = ["admin-0123456789", "reports-0123456789", "editor-0123456789"];
const variables = { REPORTS_TOKEN: REPORTS, EDITOR_TOKEN: EDITOR };
const config = `[tokens.reports]
token_env = "REPORTS_TOKEN"
read = ["path"]
write = []

[tokens.editor]
token_env = "EDITOR_TOKEN"
read = ["link"]
write = ["link", "closed"]
`;

test("a scoped token gets its relations, and no fault for what it cannot have", async (t) => {
  const { page, url, tidelog } = await open(t, PATHS, ["--token", ADMIN], { config, variables });
  await page.goto(`${url}/#/relation/path?is.X=a`);
  await signIn(page, REPORTS);
  await expectRows(page, [["a", "b"]]);
  assert.equal(page.url(), `${url}/#/relation/path?is.X=a`);
  tidelog("insert", "link(b, c)", "--token", ADMIN);
  await expectRows(page, [
    ["a", "b"],
    ["a", "c"],
  ]);
  assert.equal(await page.getByText(/stratum|Show in the graph/).count(), 0);

  await visit(page, "Overview");
  await shows(page, "This token may read only these.");
  await shows(page.locator("main td.figure"), "3");
  assert.deepEqual(await page.locator("main td").allTextContents(), ["path", "view", "X, Y", "3"]);
  assert.deepEqual(await page.locator(".pages a:visible").allTextContents(), ["Overview", "Query"]);
  assert.equal(await page.locator(".tile").count(), 0);
  assert.ok(await button(page, "Transaction").isHidden());

  await visit(page, "Query");
  await ask(page, "path(a, c)");
  await shows(page.getByRole("region", { name: "Answer" }), "true");
  await button(page, "Why?").click();
  await shows(drawer(page), "This token cannot see that explanation");
  for (const [path, text] of [
    ["program", "This page needs a token that may read every relation."],
    ["relation/link", "This token may read no relation named link."],
    ["activity", "This page needs a token that may read every relation."],
  ]) {
    await page.goto(`${url}/#/${path}`);
    await shows(page, text);
    assert.equal(await page.getByRole("alert").count(), 0);
  }

  await button(page, "Sign out (read)").click();
  await signIn(page, ADMIN);
  await shows(page, "Costliest rules");
});

test("a scoped token writes its relations, and is offered no undo that would be partial", async (t) => {
  const { page } = await open(t, PATHS, ["--token", ADMIN], { config, variables });
  await signIn(page, EDITOR);
  await button(page, "Transaction").click();
  await drawer(page).getByLabel("Changes").fill("+link(b, c)");
  await button(page, "What if?").click();
  await shows(drawer(page), "1 row in 1 relation. Only relations that this token may read");
  await drawer(page).getByLabel("Changes").fill("+link(b, c)\n+closed(y)");
  await button(page, "Commit").click();
  await shows(drawer(page), "2 inserted, 0 retracted");
  assert.equal(await page.locator("button.undo").count(), 0);
  await drawer(page).getByLabel("Changes").fill("+link(c, d)");
  await button(page, "Commit").click();
  await button(page, "Undo version 2").click();
  await shows(drawer(page), "0 inserted, 1 retracted");
});
