// The pieces that several pages are made of.

import { TidelogError } from "./client/index.js";
import { h, svg } from "./dom.js";
import { code } from "./highlight.js";
import { isScoped, may } from "./monitor.js";
import { kindOf, printable, spellFact, tableText } from "./values.js";

/** @typedef {import("./dom.js").Child} Child */

const ICONS = {
  graph: "M2 3h4v4H2zM2 11h4v4H2zM12 7h4v4h-4zM6 5c3 0 3 4 6 4M6 13c3 0 3-4 6-4",
  search: "M8 13A5 5 0 1 0 8 3a5 5 0 0 0 0 10zM12 12l3.5 3.5",
  program: "M6 5 2 9l4 4M12 5l4 4-4 4M10 3 8 15",
  activity: "M2 9h3l2-5 4 10 2-5h3",
  plus: "M9 4v10M4 9h10",
  minus: "M4 9h10",
  fit: "M3 7V3h4M11 3h4v4M15 11v4h-4M7 15H3v-4",
  download: "M9 3v8M5.5 8 9 11.5 12.5 8M3.5 15h11",
  close: "M4 4l10 10M14 4 4 14",
  lock: "M4 8h10v7H4zM6 8V6a3 3 0 0 1 6 0v2",
};

/** @param {keyof typeof ICONS} name */
export function icon(name) {
  return svg(
    "svg",
    { class: "icon", viewBox: "0 0 18 18", "aria-hidden": "true" },
    svg("path", { d: ICONS[name] }),
  );
}

/** @param {string} name */
export function relationLink(name) {
  return `#/relation/${encodeURIComponent(name)}`;
}

/**
 * @param {string} title
 * @param {Child} aside What stands opposite the title.
 * @param {...(Child | Child[])} children
 */
export function card(title, aside, ...children) {
  return h(
    "section",
    { class: "card", "aria-label": title },
    h("header", {}, h("h2", {}, title), aside),
    ...children,
  );
}

/**
 * @param {"good" | "bad" | "warning" | "plain"} tone
 * @param {...(Child | Child[])} children
 */
export function notice(tone, ...children) {
  return h(
    "div",
    { class: `notice ${tone}`, role: tone === "bad" ? "alert" : "status" },
    ...children,
  );
}

/** @param {unknown} error */
export function errorNotice(error) {
  const message = error instanceof Error ? error.message : String(error);
  const warnings = error instanceof TidelogError ? error.warnings : [];
  return notice(
    "bad",
    message.includes("\n") ? h("pre", {}, message) : message,
    warnings.map((text) => h("p", {}, printable(text))),
  );
}

/**
 * What the daemon warned of, if anything.
 * @param {{warnings: string[]}} answer
 */
export function warningNotice({ warnings }) {
  return (
    warnings.length > 0 &&
    notice(
      "warning",
      warnings.map((text) => h("p", {}, printable(text))),
    )
  );
}

/** @param {string} text */
export function empty(text) {
  return h("p", "empty", text);
}

/**
 * A button that is off, and says why, if the token in use is not enough. A scoped one is not shown it.
 * @param {"write" | "admin"} access
 * @param {import("./dom.js").Attributes} attributes
 * @param {...Child} children
 */
export function guardedButton(access, attributes, ...children) {
  const refusal = may(access)
    ? {}
    : { disabled: true, hidden: isScoped(), title: `This needs the ${access} token` };
  return h("button", { type: "button", ...attributes, ...refusal }, ...children);
}

/**
 * Runs `action` on Ctrl+Enter or ⌘+Enter.
 * @param {() => unknown} action
 */
export function onControlEnter(action) {
  return (/** @type {KeyboardEvent} */ event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    action();
  };
}

/**
 * @param {string[]} headings One that starts with `>` is of figures, and aligned right.
 * @param {(Child | Child[])[][]} rows
 */
export function table(headings, rows) {
  /** @param {number} column */
  const align = (column) => (headings[column].startsWith(">") ? "figure" : "");
  const head = h(
    "tr",
    {},
    headings.map((text, column) => h("th", align(column), text.replace(/^>/, ""))),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      row.map((cell, column) => h("td", align(column), cell)),
    ),
  );
  return h("div", "scroll", h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

const LONGEST_SHOWN = 400;

/** @param {Value} value */
export function valueText(value) {
  const text = tableText(value);
  return h(
    "span",
    `value ${kindOf(value)}`,
    text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text,
  );
}

/**
 * A change, under a heading that names its relation.
 * @param {Change} change
 */
export function changeLine({ op, row }) {
  return h(
    "li",
    `change ${op}`,
    h("span", "sign", op === "insert" ? "+" : "−"),
    code(spellFact("", row)),
  );
}

/** @param {Partial<Citation>} citation */
export function place({ file, line }) {
  return file
    ? h("span", { class: "place", title: file }, `${file.split("/").pop()}:${line}`)
    : null;
}

/**
 * @param {string} label
 * @param {string} figure
 * @param {string} detail
 */
export function tile(label, figure, detail) {
  return h(
    "div",
    "tile",
    h("div", "label", label),
    h("div", "figure", figure),
    h("div", "detail", detail),
  );
}
