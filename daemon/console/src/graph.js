// Draws the dependency graph, and keeps its row counts current.

import { fill, flash, h, svg } from "./dom.js";
import { counted } from "./format.js";
import { NODE, columnX, layOut } from "./layout.js";
import { empty, relationLink } from "./widgets.js";

const LONGEST_NAME = 15;

export function graph() {
  const element = h("div", "graph scroll");
  let shape = "";
  /** @type {Map<string, SVGTextElement>} */
  const counts = new Map();

  /** @param {Relation[]} relations */
  function update(relations) {
    const next = JSON.stringify(relations.map((relation) => ({ ...relation, rows: 0 })));
    if (next !== shape) {
      shape = next;
      counts.clear();
      fill(
        element,
        relations.length ? draw(relations, counts) : empty("The program has no relations yet."),
      );
    }
    for (const { name, rows, inline } of relations) {
      const [label, text] = [counts.get(name), inline ? "inline" : counted(rows, "row")];
      if (!label || label.textContent === text) continue;
      if (label.textContent && label.parentElement) flash(label.parentElement);
      label.textContent = text;
    }
  }
  return { element, update };
}

/**
 * @param {Relation[]} relations
 * @param {Map<string, SVGTextElement>} counts Filled with each node's label for its rows.
 */
function draw(relations, counts) {
  const { strata, isDense, nodes, edges, width, height } = layOut(relations);
  const bands = strata.flatMap((stratum, column) => [
    svg("rect", {
      class: "band",
      x: columnX(column) - 16,
      y: 14,
      width: NODE.width + 32,
      height: height - 28,
      rx: 10,
    }),
    svg(
      "text",
      { class: "stratum", x: columnX(column) + NODE.width / 2, y: 36 },
      `Stratum ${stratum}`,
    ),
  ]);
  const lines = edges.map(({ negative, path }) =>
    svg("path", { class: negative ? "edge negative" : "edge", d: path }),
  );
  /** @param {string | null} name */
  const focus = (name) =>
    edges.forEach(({ from, to }, index) =>
      lines[index].classList.toggle("dim", name ? from !== name && to !== name : isDense),
    );
  focus(null);

  const boxes = nodes.map(({ relation, column, y }) => {
    if (!relation) return null;
    const { name, kind, columns } = relation;
    const [left, top] = [columnX(column), y - NODE.height / 2];
    const label = svg("text", { class: "rows", x: left + 14, y: top + 37 });
    counts.set(name, label);
    const [enter, leave] = [() => focus(name), () => focus(null)];
    const events = { onpointerenter: enter, onfocus: enter, onpointerleave: leave, onblur: leave };
    const shown = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    return svg(
      "a",
      { class: `node ${kind}`, href: relationLink(name), ...events },
      svg("title", {}, `${name}(${columns.map((it) => it.name).join(", ")})`),
      svg("rect", { x: left, y: top, ...NODE, rx: 8 }),
      svg("text", { class: "name", x: left + 14, y: top + 20 }, shown),
      label,
    );
  });
  const arrows = ["arrow", "arrow-negative"].map((id) => {
    const size = { viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 5.5, markerHeight: 5.5 };
    return svg("marker", { id, orient: "auto", ...size }, svg("path", { d: "M0 0 8 4 0 8z" }));
  });
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}` },
    svg("defs", {}, arrows),
    bands,
    lines,
    boxes,
  );
  // It shrinks to fit while its labels stay legible, and then scrolls.
  Object.assign(picture.style, { minWidth: `${width * 0.7}px`, maxWidth: `${width * 1.1}px` });
  return picture;
}
