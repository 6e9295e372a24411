// The pages and the relations, down the left side.

import { address } from "./address.js";
import { fill, flash, h } from "./dom.js";
import { shortCount } from "./format.js";
import { icon, relationLink } from "./widgets.js";

const PAGES = /** @type {const} */ ([
  ["#/", "graph", "Overview"],
  ["#/query", "search", "Query"],
  ["#/program", "program", "Program"],
  ["#/activity", "activity", "Activity"],
]);
/** The pages that need a token which reads every relation. */
export const UNSCOPED_PAGES = ["#/program", "#/activity"];
/** With more relations than this, the list can be searched. */
const SEARCH_FROM = 15;

export function sidebar() {
  const search = h("input", {
    type: "search",
    placeholder: "Find a relation",
    "aria-label": "Find a relation",
    hidden: true,
    oninput: narrow,
  });
  const [list, release] = [h("div", "relations"), h("footer")];
  const brand = h(
    "a",
    { class: "brand", href: "#/" },
    h("img", { src: "console/icon.svg", alt: "" }),
    "Tidelog",
  );
  const pages = PAGES.map(([href, picture, title]) => h("a", { href }, icon(picture), title));
  const element = h("nav", "sidebar", brand, h("div", "pages", pages), search, list, release);
  /** @type {Map<string, {link: HTMLElement, rows: HTMLElement}>} */
  const entries = new Map();
  let shape = "";

  function narrow() {
    const wanted = search.hidden ? "" : search.value.toLowerCase();
    for (const [name, { link }] of entries) link.hidden = !name.toLowerCase().includes(wanted);
  }

  function markCurrent() {
    for (const link of element.querySelectorAll(".pages a, .relations a")) {
      link.ariaCurrent = link.getAttribute("href") === address().path ? "page" : null;
    }
  }

  /**
   * @param {string} title
   * @param {Relation[]} relations
   */
  function group(title, relations) {
    const links = relations.map(({ name, kind }) => {
      const rows = h("span", "rows");
      const link = h(
        "a",
        { class: kind, href: relationLink(name), title: name },
        h("span", "name", name),
        rows,
      );
      entries.set(name, { link, rows });
      return link;
    });
    return links.length ? [h("h2", {}, title), ...links] : [];
  }

  /** @param {Status | null} status */
  function update(status) {
    PAGES.forEach(([href], index) => {
      pages[index].hidden = Boolean(status?.scoped) && UNSCOPED_PAGES.includes(href);
    });
    const relations = (status?.relations ?? []).toSorted((a, b) =>
      a.name.localeCompare(b.name, undefined, { numeric: true }),
    );
    const next = JSON.stringify(relations.map(({ name, kind }) => [name, kind]));
    if (next !== shape) {
      shape = next;
      entries.clear();
      const [base, views] = ["base", "view"].map((kind) =>
        relations.filter((it) => it.kind === kind),
      );
      fill(list, group("Base relations", base), group("Views", views));
      search.hidden = relations.length <= SEARCH_FROM;
      narrow();
      markCurrent();
    }
    for (const { name, rows, inline } of relations) {
      const text = inline ? "inline" : String(rows);
      const label = entries.get(name)?.rows;
      if (!label || label.title === text) continue;
      if (label.title) flash(label);
      Object.assign(label, { title: text, textContent: inline ? text : shortCount(rows) });
    }
    release.textContent = status && `Tidelog ${status.release}`;
  }

  addEventListener("hashchange", markCurrent);
  return { element, update };
}
