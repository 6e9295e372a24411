// Draws the dependency graph, and keeps its row counts current.

import { fill, flash, svg } from "../dom.js";
import { shortCount } from "../format.js";
import { relationLink } from "../widgets.js";
import { NODE_HEIGHT, layOut } from "./layout.js";

const LONGEST_NAME = 40;
const [PADDING, NARROWEST] = [9, 90];
/** With more edges than this, they are faint until a relation is pointed at. */
const DENSE_FROM = 150;

/**
 * A long name loses its middle, as names often differ only at one end.
 * @param {string} name
 */
function shorten(name) {
  const [letters, half] = [[...name], LONGEST_NAME / 2];
  if (letters.length <= LONGEST_NAME) return name;
  return [...letters.slice(0, half - 1), "…", ...letters.slice(-half)].join("");
}

/**
 * @param {Relation[]} relations
 * @returns {(relation: Relation) => number} The width of its node.
 */
function measure(relations) {
  const pen = document.createElement("canvas").getContext("2d");
  if (pen) pen.font = `600 14px ${getComputedStyle(document.body).getPropertyValue("--mono")}`;
  const widths = new Map(relations.map((it) => [it, pen?.measureText(shorten(it.name)).width]));
  return (it) => Math.max(NARROWEST, Math.ceil(widths.get(it) ?? 0) + 2 * PADDING);
}

/**
 * @param {Relation[]} relations
 * @param {string} chosen The name of one to mark.
 */
export function picture(relations, chosen) {
  const { bands, nodes, edges, width, height } = layOut(relations, measure(relations));
  /** @param {(typeof edges)[number]} edge */
  const line = ({ negative, path }) =>
    svg("path", { class: negative ? "edge negative" : "edge", d: path });
  const traced = svg("g", "traced");

  /**
   * Brings out a relation's edges, and the relations at their other ends.
   * @param {string | null} name
   */
  function trace(name) {
    const own = edges.filter(({ from, to }) => from === name || to === name);
    const near = new Set([name, ...own.flatMap(({ from, to }) => [from, to])]);
    fill(traced, own.map(line));
    element.classList.toggle("tracing", name !== null);
    for (const [other, { box }] of boxes) box.classList.toggle("near", near.has(other));
  }

  const inReadingOrder = nodes.toSorted((a, b) => a.y - b.y || a.x - b.x);
  const boxes = new Map(
    inReadingOrder.map(({ relation: { name, kind, columns }, x, y, width }) => {
      const label = svg("text", { class: "rows", x: x + PADDING, y: y + 31 });
      const [enter, leave] = [() => trace(name), () => trace(null)];
      const box = svg(
        "a",
        {
          class: `node ${kind}${name === chosen ? " chosen" : ""}`,
          href: relationLink(name),
          onpointerenter: enter,
          onpointerleave: leave,
          onfocus: enter,
          onblur: leave,
        },
        svg("title", {}, `${name}(${columns.map((it) => it.name).join(", ")})`),
        svg("rect", { x, y, width, height: NODE_HEIGHT, rx: 7 }),
        svg("text", { class: "name", x: x + PADDING, y: y + 17 }, shorten(name)),
        label,
      );
      return [name, { box, label }];
    }),
  );
  const arrows = ["arrow", "arrow-traced", "arrow-negative"].map((id) => {
    const size = { viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 7, markerHeight: 7 };
    const attributes = { id, orient: "auto", markerUnits: "userSpaceOnUse", ...size };
    return svg("marker", attributes, svg("path", { d: "M0 0 8 4 0 8z" }));
  });
  const element = svg(
    "g",
    {},
    svg("defs", {}, arrows),
    bands.flatMap(({ stratum, y, height }) => [
      svg("rect", { class: "band", y, width, height, rx: 10 }),
      svg("text", { class: "stratum", x: 24, y: y + height / 2 }, String(stratum)),
    ]),
    svg("g", edges.length > DENSE_FROM ? "edges dense" : "edges", edges.map(line)),
    traced,
    [...boxes.values()].map(({ box }) => box),
  );

  /** @param {Relation[]} current */
  function update(current) {
    for (const { name, rows, inline } of current) {
      const node = boxes.get(name);
      if (!node || node.label.dataset.rows === String(rows)) continue;
      if (node.label.textContent) flash(node.box);
      node.label.dataset.rows = String(rows);
      node.label.textContent = inline
        ? "inline"
        : `${shortCount(rows)} row${rows === 1 ? "" : "s"}`;
    }
  }
  return { element, width, height, update };
}
