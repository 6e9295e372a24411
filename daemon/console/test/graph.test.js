// The dependency graph of large programs, and moving about in it.

import assert from "node:assert/strict";
import { test } from "node:test";

import { PATHS, button, open, shows } from "./harness.js";

/** A third are base relations. Each view reads two earlier relations. */
function program(size) {
  const name = (index) => `department_access_${index}`;
  const rule = (index) =>
    index < size / 3
      ? `${name(index)}(a).`
      : `${name(index)}(X) :- ${name(index - Math.ceil(size / 6))}(X), ${name((index * 7) % Math.floor(size / 3))}(X).`;
  return Array.from({ length: size }, (_, index) => rule(index)).join("\n");
}

const boxes = (locator) =>
  locator.evaluateAll((all) => all.map((it) => it.getBoundingClientRect().toJSON()));
const nodes = (page) => boxes(page.locator(".node rect"));
const contains = (outer, inner) =>
  inner.left >= outer.left &&
  inner.right <= outer.right &&
  inner.top >= outer.top &&
  inner.bottom <= outer.bottom;
const overlap = (a, b) =>
  a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const near = (actual, expected) =>
  assert.ok(Math.abs(actual - expected) < 1.5, `${actual} is not ${expected}`);

async function allInSight(page) {
  const [frame] = await boxes(page.locator(".viewport"));
  return (await nodes(page)).every((box) => contains(frame, box));
}

for (const size of [49, 300]) {
  test(`${size} relations open with whole, legible names that do not overlap`, async (t) => {
    const { page } = await open(t, program(size));
    await shows(page, `${size} relations`);
    const [frames, names] = [await nodes(page), await boxes(page.locator(".node .name"))];
    assert.equal(frames.length, size);
    assert.ok(frames.every((a) => frames.every((b) => a === b || !overlap(a, b))));
    assert.ok(names.every((name, index) => contains(frames[index], name) && name.height >= 10));
    assert.equal(await page.locator(".node .name", { hasText: "…" }).count(), 0);
    assert.equal(await allInSight(page), size === 49);

    await page.keyboard.press("Tab");
    await page.locator(".node").last().focus();
    assert.ok(contains((await boxes(page.locator(".viewport")))[0], (await nodes(page)).at(-1)));
    await button(page, "Fit").click();
    assert.ok(await allInSight(page));
  });
}

test("the graph zooms and pans by wheel, drag, pinch, buttons and keys", async (t) => {
  const { page, url } = await open(t, PATHS);
  await shows(page, "3 relations");
  const first = async () => (await nodes(page))[0];
  const start = await first();
  const [x, y] = [Math.round(start.x + start.width / 2), Math.round(start.y + start.height / 2)];

  await page.mouse.move(x, y);
  await page.mouse.wheel(0, -120);
  await page.getByLabel("Zoom", { exact: true }).filter({ hasNotText: "115%" }).waitFor();
  const zoomed = await first();
  assert.ok(zoomed.width > start.width);
  near(zoomed.x + zoomed.width / 2, x);

  await page.mouse.down();
  await page.mouse.move(x + 60, y - 40, { steps: 4 });
  await page.mouse.up();
  near((await first()).x, zoomed.x + 60);
  near((await first()).y, zoomed.y - 40);
  assert.equal(page.url(), `${url}/`);

  await page.locator(".viewport").press("0");
  near((await first()).x, start.x);
  await page.keyboard.press("ArrowRight");
  assert.ok((await first()).x < start.x);
  await page.keyboard.press("-");
  assert.ok((await first()).width < start.width - 10);
  await button(page, "Zoom in").click();
  near((await first()).width, start.width);

  const touch = await page.context().newCDPSession(page);
  const fingers = (apart) => [-apart, apart].map((shift, id) => ({ id, x: x + shift, y: y + 200 }));
  await touch.send("Input.dispatchTouchEvent", { type: "touchStart", touchPoints: fingers(40) });
  await touch.send("Input.dispatchTouchEvent", { type: "touchMove", touchPoints: fingers(80) });
  await touch.send("Input.dispatchTouchEvent", { type: "touchEnd", touchPoints: [] });
  await shows(page, "230%");

  await button(page, "Fit").click();
  await button(page, "Zoom out").click();
  const left = await first();
  await page.locator(".node").first().click();
  await shows(page, "Insert a fact");
  await page.goBack();
  await shows(page, "3 relations");
  near((await first()).width, left.width);
});

test("the graph can be narrowed to what is around a relation", async (t) => {
  const { page } = await open(t, "a(1). b(X) :- a(X). c(X) :- b(X). d(X) :- c(X), !e(X). e(2).");
  const names = async () => (await page.locator(".node .name").allTextContents()).sort().join("");
  await page.locator(".node", { hasText: "d(" }).hover();
  assert.equal(await page.locator(".traced .edge").count(), 2);
  await page.locator(".node", { hasText: "c(" }).click();
  await page.getByText("Show in the graph").click();
  await shows(page, "3 of 5 relations");
  assert.equal(await names(), "bcd");
  await page.getByLabel("Steps").selectOption("all steps");
  await page.reload();
  await shows(page, "4 of 5 relations");
  assert.equal(await names(), "abcd");

  await page.getByLabel("Around").fill("z");
  await page.keyboard.press("Enter");
  await shows(page, "The program has no relation named z.");
  await page.getByLabel("Around").fill("");
  await page.locator(".node").nth(4).waitFor();
});
