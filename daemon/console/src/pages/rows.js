// A relation's rows as a table: filtered, sorted and paged by the daemon, and read again when they change.

import { onSettings } from "../address.js";
import { stringify } from "../client/index.js";
import { daemon } from "../daemon.js";
import { fill, h } from "../dom.js";
import { exporter } from "../export.js";
import { follow, paced } from "../follow.js";
import { count } from "../format.js";
import { columnOf, orderOf, sortingHeadings } from "../order.js";
import { PAGE_SIZE, lastOffset, offsetOf, pager, turnTo } from "../pager.js";
import { explain } from "../proof.js";
import { printable, spellFact } from "../values.js";
import { card, empty, errorNotice, notice, valueText, warningNotice } from "../widgets.js";
import { filterFields, filteredColumns, selection } from "./filters.js";

/** More rows than this are sorted only on request: each page would cost a sort of them all. */
const SORTED_UP_TO = 250_000;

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
export function rowsCard(relation, { actions, feed, signal }) {
  const [name, names] = [relation.name, relation.columns.map((it) => it.name)];
  /** @type {ReturnType<typeof selection>} */
  let wanted;
  /** @type {string[]} By the goal's columns. */
  let order = [];
  /** @type {string[]} Columns that the address names and the relation lacks. */
  let unknown = [];
  let [offset, size, total, selected, followed] = [0, relation.rows, 0, "", ""];
  let [filter, request] = [new AbortController(), new AbortController()];
  /** The facts inserted since the page was last drawn. */
  const fresh = new Set();
  /** @type {Map<string, HTMLElement>} */
  let drawn = new Map();
  let drawnAt = NaN;
  /** Readings are numbered, so that one which was overtaken is not drawn. */
  let [started, finished] = [0, 0];

  const filters = filterFields(relation.columns, signal);
  const headings = sortingHeadings(names, (index) => [
    h("span", "type", relation.columns[index].type),
    filters.fields[index],
  ]);
  const head = h(
    "tr",
    {},
    names.length ? headings.cells : h("th", {}, "no columns"),
    h("th", "actions"),
  );
  const [body, message, version, pages] = [h("tbody"), h("div"), h("span", "hint"), pager()];
  const grid = h("div", "scroll", h("table", "rows", h("thead", {}, head), body));
  const saving = exporter(
    () => ({ name, query: query(), columns: names, complete: wanted.complete }),
    signal,
  );

  /** @returns {Query} */
  function query() {
    return { ...wanted.goal, ...(order.length ? { order } : { sort: total <= SORTED_UP_TO }) };
  }

  /** @param {import("../address.js").Settings} settings */
  function show(settings) {
    request.abort();
    request = new AbortController();
    const keys = orderOf(settings);
    headings.show(keys);
    let key;
    try {
      wanted = selection(relation, filters.show(settings));
      key = stringify(wanted.goal);
    } catch (error) {
      return refuse(error);
    }
    [order, offset] = [wanted.order(keys), offsetOf(settings)];
    unknown = [...filteredColumns(settings), ...keys.map(columnOf)].filter(
      (it) => !names.includes(it),
    );
    grid.scrollTop = 0;
    grid.ariaBusy = "true";
    saving.button.hidden = names.length === 0;
    if (key === followed) return load();
    followed = key;
    total = wanted.isAll ? size : 0;
    followChanges(load());
  }

  /**
   * Shows no rows for a filter that cannot be read.
   * @param {unknown} error
   */
  function refuse(error) {
    filter.abort();
    feed.clear();
    [followed, saving.button.hidden] = ["", true];
    clear(error);
  }

  /** @param {unknown} error */
  function clear(error) {
    [drawn, drawnAt, grid.ariaBusy, version.textContent] = [new Map(), NaN, null, ""];
    fill(body);
    fill(message, errorNotice(error));
    pages.show(0, 0);
  }

  /** @param {Promise<void>} first The reading of the first page. */
  function followChanges(first) {
    filter.abort();
    filter = new AbortController();
    const mine = filter.signal;
    feed.clear();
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
    follow(wanted.goal, { joined: reload, committed, overrun }, mine);
  }

  async function load() {
    const [mine, asked, reading] = [request.signal, query(), ++started];
    try {
      const { goal, params, ...options } = asked;
      const page = { limit: PAGE_SIZE, offset, signal: mine };
      const answer = await daemon().query(goal, params, { ...options, ...page });
      if (reading < finished) return;
      [finished, total] = [reading, answer.count];
      if (wanted.isAll) size = total;
      if (offset > lastOffset(total)) return turnTo(lastOffset(total), { replace: true });
      draw(answer);
      version.textContent = `${asked.sort === false ? "unsorted, " : ""}as of version ${count(answer.version)}`;
    } catch (error) {
      if (mine.aborted) return;
      // Rows stay on show only if they are those of this address.
      if (grid.ariaBusy) return clear(error);
      drawnAt = NaN;
      fill(message, errorNotice(error));
    }
  }

  /** @param {Answer} answer */
  function draw(answer) {
    const before = drawn;
    drawn = new Map();
    for (const free of answer.rows) {
      const values = wanted.complete(free);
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
    const ignored = unknown.map((it) =>
      notice("warning", `The link names a column ${printable(it)}, which ${name} does not have.`),
    );
    fill(message, ignored, warningNotice(answer), total === 0 && nothing());
    grid.ariaBusy = null;
    pages.show(offset, total);
  }

  function nothing() {
    if (!wanted.row) return empty(wanted.isAll ? "No rows." : "No row matches.");
    const fact = spellFact(name, wanted.row);
    return h(
      "p",
      "empty",
      "This fact does not hold. ",
      h("button", { onclick: () => explain({ goal: fact }) }, "Why not?"),
    );
  }

  /**
   * @param {string} fact
   * @param {Row} values
   */
  function row(fact, values) {
    const open = () => {
      drawn.get(selected)?.classList.remove("selected");
      selected = fact;
      element.classList.add("selected");
      explain({ goal: fact });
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
  onSettings(show, signal);
  return card(
    "Rows",
    h("div", "row", version, saving.button),
    saving.outcome,
    grid,
    message,
    pages.element,
  );
}
