// The first page for a token that may read only some relations, and is told nothing of the rules.

import { fill, h, refresh } from "../dom.js";
import { count } from "../format.js";
import { card, empty, relationLink, table } from "../widgets.js";

/** @returns {Page} */
export function scopePage() {
  const list = h("div");
  /** @type {Map<string, HTMLElement>} */
  let counts = new Map();
  let shape = "";

  /** @param {Status} status */
  function update({ relations }) {
    const next = JSON.stringify(relations.map(({ name, kind, columns }) => [name, kind, columns]));
    if (next !== shape) {
      shape = next;
      counts = new Map(relations.map(({ name }) => [name, h("span")]));
      const rows = relations.map(({ name, kind, columns }) => [
        h("a", { href: relationLink(name) }, name),
        h("span", `tag ${kind}`, kind === "base" ? "base relation" : "view"),
        h("code", {}, columns.map((it) => it.name).join(", ")),
        counts.get(name),
      ]);
      const headings = ["Name", "Kind", "Columns", ">Rows"];
      fill(list, rows.length ? table(headings, rows) : empty("This token may read no relation."));
    }
    for (const { name, rows, inline } of relations) {
      const label = counts.get(name);
      if (label) refresh(label, inline ? "inline" : count(rows));
    }
  }
  const hint = h("span", "hint", "This token may read only these.");
  return { title: "Overview", element: card("Relations", hint, list), update };
}
