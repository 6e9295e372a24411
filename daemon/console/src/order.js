// The order of an answer, and the headings that change it. The daemon does the sorting.

import { address, navigate } from "./address.js";
import { h } from "./dom.js";

/**
 * Columns' names, each after a `-` if it descends.
 * @param {import("./address.js").Settings} settings
 */
export const orderOf = ({ order = "" }) => order.split(",").filter(Boolean);

/** @param {string} key */
export const columnOf = (key) => key.replace(/^-/, "");

/**
 * Takes a column from unsorted to ascending, to descending, and back.
 * @param {string} name
 * @param {boolean} keepsOthers
 */
function turn(name, keepsOthers) {
  const keys = orderOf(address().settings).filter((key) => keepsOthers || columnOf(key) === name);
  const next = keys.some((key) => columnOf(key) === name)
    ? keys.filter((key) => key !== `-${name}`).map((key) => (key === name ? `-${name}` : key))
    : [...keys, name];
  navigate({ order: next.join(","), page: "" });
}

/**
 * @param {string[]} names
 * @param {(column: number) => import("./dom.js").Child[]} [more] What else a heading holds.
 */
export function sortingHeadings(names, more = () => []) {
  const buttons = names.map((name) =>
    h(
      "button",
      {
        class: "sort",
        "aria-label": `Sort by ${name}`,
        title: "Sort by this column. With Shift, after the columns already chosen",
        onclick: (/** @type {MouseEvent} */ event) => turn(name, event.shiftKey),
      },
      name,
    ),
  );
  const cells = buttons.map((button, column) => h("th", { scope: "col" }, button, more(column)));

  /** @param {string[]} order */
  function show(order) {
    names.forEach((name, column) => {
      const rank = order.map(columnOf).indexOf(name);
      const direction = order[rank] === name ? "ascending" : "descending";
      cells[column].ariaSort = rank < 0 ? null : direction;
      buttons[column].dataset.rank = rank >= 0 && order.length > 1 ? String(rank + 1) : "";
    });
  }
  return { cells, show };
}
