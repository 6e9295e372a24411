// The dependency graph with its controls: all of it, or the part around one relation.

import { navigate, onSettings } from "../address.js";
import { fill, h } from "../dom.js";
import { count, counted } from "../format.js";
import { printable } from "../values.js";
import { card, empty } from "../widgets.js";
import { picture } from "./picture.js";
import { viewport } from "./viewport.js";

const LEGEND = {
  base: "base relation",
  view: "view",
  strata: "stratum",
  edge: "is read by",
  negative: "is negated or aggregated by",
};
/** By their setting. */
const STEPS = [
  { value: "", text: "1 step", steps: 1 },
  { value: "2", text: "2 steps", steps: 2 },
  { value: "3", text: "3 steps", steps: 3 },
  { value: "all", text: "all steps", steps: Infinity },
];

/** @param {AbortSignal} signal Fires when the page is left. */
export function dependencies(signal) {
  /** @type {Relation[] | null} */
  let relations = null;
  /** @type {ReturnType<typeof picture> | null} */
  let drawn = null;
  let [around, shape] = ["", ""];
  const view = viewport("Graph. The arrow keys move it, + and - zoom, and 0 fits it.", signal);
  const [names, message, tally] = [
    h("datalist", { id: "relation-names" }),
    h("div"),
    h("span", "hint"),
  ];
  const choose = () => navigate({ around: field.value.trim() });
  /** @type {HTMLInputElement} */
  const field = h("input", {
    type: "search",
    list: names.id,
    placeholder: "Around a relation…",
    "aria-label": "Around",
    spellcheck: "false",
    // A typed name may be the start of another, so it waits for Enter. A chosen one does not.
    oninput: (/** @type {InputEvent} */ { inputType = "insertReplacementText" }) =>
      (inputType === "insertReplacementText" || !field.value) && choose(),
    onchange: choose,
  });
  /** @type {HTMLSelectElement} */
  const reach = h(
    "select",
    { "aria-label": "Steps", onchange: () => navigate({ steps: reach.value }) },
    STEPS.map(({ value, text }) => h("option", { value }, text)),
  );

  function draw() {
    if (!relations) return;
    const { steps } = STEPS[reach.selectedIndex];
    const next = JSON.stringify([around, steps, relations.map((it) => ({ ...it, rows: 0 }))]);
    if (next !== shape) {
      shape = next;
      const shown = around ? neighbourhood(relations, around, steps) : relations;
      const lack = around ? `no relation named ${printable(around)}` : "no relations yet";
      drawn = picture(shown, around);
      view.element.hidden = view.controls.hidden = shown.length === 0;
      view.show(drawn, shape);
      fill(message, shown.length === 0 && empty(`The program has ${lack}.`));
      fill(
        names,
        relations.map(({ name }) => h("option", { value: name })),
      );
      tally.textContent = `${around && `${count(shown.length)} of `}${counted(relations.length, "relation")}`;
    }
    drawn?.update(relations);
  }

  onSettings((settings) => {
    field.value = around = settings.around ?? "";
    reach.selectedIndex = Math.max(
      0,
      STEPS.findIndex((it) => it.value === settings.steps),
    );
    reach.hidden = !around;
    draw();
  }, signal);

  const legend = h(
    "div",
    "legend",
    Object.entries(LEGEND).map(([kind, text]) => h("span", kind, text)),
  );
  const element = card(
    "Dependencies",
    h("div", "row", field, names, reach, view.controls),
    view.element,
    message,
    h("footer", {}, legend, tally),
  );
  element.classList.add("graph");
  return {
    element,
    /** @param {Relation[]} current */
    update(current) {
      relations = current;
      draw();
    },
  };
}

/**
 * A relation, those that it depends on and those that depend on it, within some steps.
 * @param {Relation[]} relations
 * @param {string} name
 * @param {number} steps
 */
function neighbourhood(relations, name, steps) {
  const edges = relations.flatMap((it) => it.reads.map(({ relation }) => [relation, it.name]));
  /** @param {string[][]} links */
  const reached = (links) => {
    const found = new Set([name]);
    for (let step = 0; step < steps; step++) {
      const next = links.filter(([from, to]) => found.has(from) && !found.has(to));
      if (next.length === 0) break;
      for (const [, to] of next) found.add(to);
    }
    return found;
  };
  const [after, before] = [reached(edges), reached(edges.map((it) => it.toReversed()))];
  return relations.filter((it) => after.has(it.name) || before.has(it.name));
}
