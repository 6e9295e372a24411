// A relation's rows as a table: filtered and paged by the daemon, and read again when they change.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { follow, paced } from "../follow.js";
import { count } from "../format.js";
import { PAGE_SIZE, lastOffset, pager } from "../pager.js";
import { explain } from "../proof.js";
import { fromField, spellFact } from "../values.js";
import { card, empty, errorNotice, valueText, warningNotice } from "../widgets.js";

/** More rows than this are sorted only on request: each page would cost a sort of them all. */
const SORTED_UP_TO = 250_000;
const TYPING_MS = 250;

/**
 * @typedef {object} Options
 * @property {(fact: string) => HTMLElement[]} actions The buttons at the end of a row.
 * @property {Omit<import("../follow.js").Listener, "joined"> & {clear: () => void}} feed
 * @property {AbortSignal} signal
 */

/**
 * @param {Relation} relation
 * @param {Options} options
 */
export function rowsCard({ name, columns, rows: size }, { actions, feed, signal }) {
  /** @type {(Value | null)[]} The value that each column is filtered by. */
  let bound = [];
  let [offset, total, typing, selected] = [0, size, 0, ""];
  let [filter, request] = [new AbortController(), new AbortController()];
  /** The facts inserted since the page was last drawn. */
  const fresh = new Set();
  /** @type {Map<string, HTMLElement>} */
  let drawn = new Map();
  let drawnAt = NaN;

  const fields = columns.map((column) =>
    h("input", {
      type: "search",
      size: 1,
      placeholder: "equals…",
      "aria-label": `Filter by ${column.name}`,
      spellcheck: "false",
      oninput: typed,
    }),
  );
  const headings = columns.map((column, index) =>
    h("th", {}, column.name, h("span", "type", column.type), fields[index]),
  );
  if (headings.length === 0) headings.push(h("th", {}, "no columns"));
  const [body, message, version] = [h("tbody"), h("div"), h("span", "hint")];
  const sort = h("input", { type: "checkbox", onchange: () => go(0) });
  const sorting = h("label", { class: "hint check", hidden: true }, sort, "Sort");
  const pages = pager(go);
  const grid = h(
    "div",
    "scroll",
    h("table", "rows", h("thead", {}, h("tr", {}, headings, h("th", "actions"))), body),
  );

  function pattern() {
    if (bound.every((value) => !value)) return name;
    return `${name}(${bound.map((value, index) => value?.spelling ?? `C${index}`).join(", ")})`;
  }

  function typed() {
    clearTimeout(typing);
    typing = setTimeout(applyFilter, TYPING_MS);
  }

  function applyFilter() {
    if (signal.aborted) return;
    try {
      bound = fields.map((field, index) =>
        field.value.trim() ? fromField(field.value, columns[index]) : null,
      );
    } catch (error) {
      return fill(message, errorNotice(error));
    }
    filter.abort();
    filter = new AbortController();
    const mine = filter.signal;
    feed.clear();
    total = pattern() === name ? size : 0;
    const first = go(0);
    let latest = NaN;
    const catchUp = paced(async () => {
      await first;
      if (drawnAt !== latest && !mine.aborted) await load();
    });
    /** @param {number} at */
    const reload = (at) => {
      latest = at;
      catchUp();
    };
    /** @type {import("../follow.js").Listener["committed"]} */
    const committed = (at, changes) => {
      for (const change of changes)
        if (change.op === "insert") fresh.add(spellFact(name, change.row));
      feed.committed(at, changes);
      reload(at);
    };
    const overrun = () => {
      feed.overrun();
      reload(NaN);
    };
    follow(pattern(), { joined: reload, committed, overrun }, mine);
  }

  /** @param {number} target */
  function go(target) {
    offset = target;
    grid.scrollTop = 0;
    request.abort();
    request = new AbortController();
    return load();
  }

  /** @returns {Promise<void>} */
  async function load() {
    const mine = request.signal;
    const isSorted = sort.checked || total <= SORTED_UP_TO;
    try {
      const answer = await api.query(
        { q: pattern(), limit: PAGE_SIZE, offset, sort: isSorted },
        mine,
      );
      total = answer.count;
      if (pattern() === name) size = total;
      if (offset > lastOffset(total)) return go(lastOffset(total));
      draw(answer);
    } catch (error) {
      drawnAt = NaN;
      if (!mine.aborted) fill(message, errorNotice(error));
    }
  }

  /** @param {Answer} answer */
  function draw(answer) {
    const before = drawn;
    drawn = new Map();
    for (const free of answer.rows) {
      let next = 0;
      const values = bound.map((value) => value ?? free[next++]);
      const fact = spellFact(name, values);
      drawn.set(fact, before.get(fact) ?? row(fact, values));
    }
    drawnAt = answer.version;
    fresh.clear();
    // Rows that stay are not touched, so that a click or the focus on one survives.
    for (const [fact, element] of before) if (!drawn.has(fact)) element.remove();
    [...drawn.values()].forEach((element, index) => {
      if (body.children[index] !== element)
        body.insertBefore(element, body.children[index] ?? null);
    });
    fill(message, warningNotice(answer), total === 0 && nothing());
    version.textContent = `as of version ${count(answer.version)}`;
    sorting.hidden = total <= SORTED_UP_TO;
    pages.show(offset, total);
  }

  function nothing() {
    if (!bound.every((value) => value))
      return empty(pattern() === name ? "No rows." : "No row matches.");
    const fact = spellFact(
      name,
      bound.flatMap((value) => value ?? []),
    );
    return h(
      "p",
      "empty",
      "This fact does not hold. ",
      h("button", { onclick: () => explain(fact) }, "Why not?"),
    );
  }

  /**
   * @param {string} fact
   * @param {Value[]} values
   */
  function row(fact, values) {
    const open = () => {
      drawn.get(selected)?.classList.remove("selected");
      selected = fact;
      element.classList.add("selected");
      explain(fact);
    };
    const buttons = h("td", {
      class: "actions",
      onclick: (/** @type {Event} */ event) => event.stopPropagation(),
    });
    fill(buttons, h("div", {}, actions(fact), h("button", { onclick: open }, "Why?")));
    // A drag that selects text is not a click.
    const onclick = () => getSelection()?.isCollapsed && open();
    const cells = values.map((value) => h("td", {}, valueText(value)));
    if (cells.length === 0) cells.push(h("td", "hint", "true"));
    const element = h("tr", { class: fresh.has(fact) ? "fresh" : "", onclick }, cells, buttons);
    return element;
  }

  signal.addEventListener("abort", () => [filter, request].forEach((it) => it.abort()));
  applyFilter();
  return card("Rows", h("div", "row", sorting, version), grid, message, pages.element);
}
