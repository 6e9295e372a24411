// Asks a goal, with rules of its own if it needs them, or asks why a fact holds.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { count, duration } from "../format.js";
import { PAGE_SIZE, pager } from "../pager.js";
import { explain } from "../proof.js";
import {
  card,
  empty,
  errorNotice,
  onControlEnter,
  table,
  valueText,
  warningNotice,
} from "../widgets.js";

/** Kept while other pages are shown. */
const draft = { q: "", rules: "" };

/**
 * @param {AbortSignal} signal Fires when the page is left.
 * @returns {Page}
 */
export function queryPage(signal) {
  let [request, asked] = [new AbortController(), { ...draft }];
  signal.addEventListener("abort", () => request.abort());
  /** @type {HTMLInputElement} */
  const goal = h("input", {
    "aria-label": "Goal",
    required: true,
    spellcheck: "false",
    oninput: () => (draft.q = goal.value),
  });
  /** @type {HTMLTextAreaElement} */
  const rules = h("textarea", {
    rows: 4,
    "aria-label": "Rules",
    spellcheck: "false",
    placeholder: "reach(X, Y) :- link(X, Y).\nreach(X, Z) :- reach(X, Y), link(Y, Z).",
    oninput: () => (draft.rules = rules.value),
    onkeydown: onControlEnter(() => form.requestSubmit()),
  });
  [goal.value, rules.value] = [draft.q, draft.rules];
  const [result, pages] = [h("div", "stack"), pager(ask)];

  /** @param {number} offset */
  async function ask(offset) {
    request.abort();
    request = new AbortController();
    const [mine, start] = [request.signal, performance.now()];
    if (offset === 0) fill(result, empty("Asking…"));
    try {
      const answer = await api.query(
        {
          q: asked.q,
          rules: asked.rules.trim() ? asked.rules : undefined,
          limit: PAGE_SIZE,
          offset,
        },
        mine,
      );
      const timing = h(
        "span",
        "hint",
        `version ${count(answer.version)}, ${duration((performance.now() - start) / 1000)}`,
      );
      pages.show(offset, answer.count);
      const rows = [
        table(
          answer.columns,
          answer.rows.map((row) => row.map(valueText)),
        ),
        pages.element,
      ];
      const verdict = answer.columns.length ? "No row matches." : String(answer.count > 0);
      fill(
        result,
        warningNotice(answer),
        card("Answer", timing, answer.columns.length && answer.count ? rows : empty(verdict)),
      );
    } catch (error) {
      if (!mine.aborted) fill(result, errorNotice(error));
    }
  }

  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    asked = { ...draft };
    ask(0);
  };
  const why = () => goal.reportValidity() && explain(goal.value);
  const form = h(
    "form",
    { class: "stack padded", onsubmit },
    h(
      "div",
      "row",
      goal,
      h("button", "primary", "Ask"),
      h("button", { type: "button", onclick: why, title: "Why a fact holds, or why not" }, "Why?"),
    ),
    h(
      "details",
      { open: draft.rules !== "" },
      h("summary", "hint", "Rules for this goal alone"),
      rules,
    ),
  );
  const hint = h(
    "span",
    "hint",
    "A relation, a pattern, or a rule's body. Variables start with a capital.",
  );

  /** @param {Status} status */
  function update({ relations }) {
    const example = relations.findLast((relation) => relation.columns.length > 0);
    if (example)
      goal.placeholder = `${example.name}(${example.columns.map((_, index) => "XYZ"[index] ?? "_").join(", ")})`;
  }
  return { title: "Query", element: h("div", "stack", card("Goal", hint, form), result), update };
}
