// The bar under a table of rows that the daemon serves a page at a time.

import { navigate } from "./address.js";
import { h } from "./dom.js";
import { count } from "./format.js";

export const PAGE_SIZE = 50;

/** @param {import("./address.js").Settings} settings */
export function offsetOf({ page = "" }) {
  return /^[1-9]\d{0,11}$/.test(page) ? (Number(page) - 1) * PAGE_SIZE : 0;
}

/**
 * @param {number} offset
 * @param {Parameters<typeof navigate>[1]} [options]
 */
export function turnTo(offset, options) {
  navigate({ page: offset ? String(offset / PAGE_SIZE + 1) : "" }, options);
}

export function pager() {
  let [offset, last] = [0, 0];
  const range = h("span", "hint");
  /** @type {(label: string, text: string, target: () => number) => HTMLButtonElement} */
  const button = (label, text, target) =>
    h(
      "button",
      { "aria-label": label, title: label, disabled: true, onclick: () => turnTo(target()) },
      text,
    );
  const back = [
    button("First page", "«", () => 0),
    button("Previous page", "‹", () => offset - PAGE_SIZE),
  ];
  const forth = [
    button("Next page", "›", () => offset + PAGE_SIZE),
    button("Last page", "»", () => last),
  ];

  /**
   * @param {number} shownOffset
   * @param {number} total
   */
  function show(shownOffset, total) {
    [offset, last] = [shownOffset, lastOffset(total)];
    range.textContent = total
      ? `${count(offset + 1)}–${count(Math.min(total, offset + PAGE_SIZE))} of ${count(total)}`
      : "";
    for (const it of back) it.disabled = offset === 0;
    for (const it of forth) it.disabled = offset >= last;
  }
  return { element: h("footer", "pager", range, h("div", "row", back, forth)), show };
}

/** @param {number} total */
export function lastOffset(total) {
  return Math.max(0, Math.ceil(total / PAGE_SIZE) - 1) * PAGE_SIZE;
}
