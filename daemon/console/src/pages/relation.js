// One relation: where it stands in the program, its rows, its latest changes, and a form to add one.

import { link } from "../address.js";
import { fill, h, refresh } from "../dom.js";
import { fromField } from "../fields.js";
import { paced } from "../follow.js";
import { count, counted } from "../format.js";
import { isScoped, may } from "../monitor.js";
import { compose, submit } from "../transaction.js";
import { spellFact } from "../values.js";
import { card, changeLine, empty, errorNotice, guardedButton, relationLink } from "../widgets.js";
import { rowsCard } from "./rows.js";

const VERSIONS_SHOWN = 20;
/** Of each version. */
const CHANGES_SHOWN = 8;

/**
 * @param {string} name
 * @param {AbortSignal} signal Fires when the page is left.
 * @returns {Page}
 */
export function relationPage(name, signal) {
  const [summary, content] = [h("div", "summary"), h("div", "stack")];
  let [shape, shown] = ["", new AbortController()];
  signal.addEventListener("abort", () => shown.abort());

  /** @param {Status} status */
  function update({ relations }) {
    const relation = relations.find((it) => it.name === name);
    refresh(summary, relation && describe(relation, relations));
    // An install can change the relation's columns, or take it away.
    const next = JSON.stringify([relation?.kind, relation?.columns]);
    if (next === shape) return;
    shape = next;
    shown.abort();
    shown = new AbortController();
    fill(
      content,
      relation
        ? sections(relation, shown.signal)
        : empty(
            isScoped()
              ? `This token may read no relation named ${name}.`
              : `The program has no relation named ${name}.`,
          ),
    );
  }
  return { title: name, element: h("div", "stack", summary, content), update };
}

/**
 * @param {Relation} relation
 * @param {Relation[]} relations
 */
function describe({ name, kind, rows, inline, stratum, recursive, reads }, relations) {
  /** @type {(label: string, names: string[]) => HTMLElement | false} */
  const links = (label, names) => {
    const others = [...new Set(names)].filter((other) => other !== name);
    return (
      others.length > 0 &&
      h(
        "span",
        "links",
        label,
        others.map((it) => h("a", { href: relationLink(it) }, it)),
      )
    );
  };
  const readers = relations.filter((other) => other.reads.some((it) => it.relation === name));
  return [
    h("span", `tag ${kind}`, kind === "base" ? "base relation" : "view"),
    recursive && h("span", "tag", "recursive"),
    !isScoped() && h("span", "tag", `stratum ${stratum}`),
    h("strong", {}, inline ? "inline, derived on demand" : counted(rows, "row")),
    links(
      "reads",
      reads.map((it) => it.relation),
    ),
    links(
      "read by",
      readers.map((it) => it.name),
    ),
    !isScoped() &&
      h("a", { class: "links", href: link("#/", { around: name }) }, "Show in the graph"),
  ];
}

/**
 * @param {Relation} relation
 * @param {AbortSignal} signal
 */
function sections(relation, signal) {
  const [feed, outcome, isBase] = [changeFeed(), h("div", "outcome"), relation.kind === "base"];
  /** @param {string} fact */
  const retractions = (fact) => [
    guardedButton(
      "write",
      { onclick: () => compose({ op: "retract", fact }), title: "What if this were retracted?" },
      "What if?",
    ),
    guardedButton(
      "write",
      { class: "danger", onclick: () => submit(() => [{ op: "retract", fact }], false, outcome) },
      "Retract",
    ),
  ];
  const rows = rowsCard(relation, { actions: isBase ? retractions : () => [], feed, signal });
  const hasForm = isBase && (may("write") || !isScoped());
  return [hasForm && insertCard(relation, outcome), h("div", "split", rows, feed.element)];
}

/**
 * @param {Relation} relation
 * @param {HTMLElement} outcome
 */
function insertCard({ name, columns }, outcome) {
  const fields = columns.map((it) =>
    h("input", {
      placeholder: it.type.endsWith("?") ? `${it.name}, or nil` : it.name,
      "aria-label": `New ${it.name}`,
      required: true,
      spellcheck: "false",
    }),
  );
  /** @returns {Edit} */
  const edit = () => ({
    op: "insert",
    fact: spellFact(
      name,
      fields.map((it, index) => fromField(it.value, columns[index])),
    ),
  });
  /** @param {Event} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    if (!(await submit(() => [edit()], false, outcome))) return;
    form.reset();
    fields[0]?.focus();
  };
  const whatIf = () => {
    try {
      if (form.reportValidity()) compose(edit());
    } catch (error) {
      fill(outcome, errorNotice(error));
    }
  };
  const buttons = [
    guardedButton("write", { type: "submit", class: "primary" }, "Insert"),
    guardedButton("write", { onclick: whatIf }, "What if?"),
  ];
  const form = h("form", { class: "row padded", onsubmit }, fields, buttons);
  return card("Insert a fact", null, form, outcome);
}

function changeFeed() {
  /** @type {(() => HTMLElement)[]} The latest first. They are drawn only if they last until a redraw. */
  let entries = [];
  const list = h("div", "feed");
  const redraw = paced(async () =>
    fill(
      list,
      entries.length ? entries.map((it) => it()) : empty("Changes appear here as they commit."),
    ),
  );
  /** @param {() => HTMLElement} entry */
  const add = (entry) => {
    entries = [entry, ...entries.slice(0, VERSIONS_SHOWN - 1)];
    redraw();
  };
  const skipped = () => h("section", "effect hint", "More rows changed than can be listed here.");
  return {
    element: card("Changes", h("span", "live", "live"), list),
    clear() {
      entries = [];
      redraw();
    },
    overrun() {
      if (entries[0] !== skipped) add(skipped);
    },
    /** @type {import("../follow.js").Listener["committed"]} */
    committed(version, changes) {
      const [time, shown, more] = [
        new Date(),
        changes.slice(0, CHANGES_SHOWN),
        changes.length - CHANGES_SHOWN,
      ];
      add(() => {
        const heading = h(
          "h3",
          {},
          `Version ${count(version)}`,
          h("span", "hint", time.toLocaleTimeString()),
        );
        return h(
          "section",
          "effect",
          heading,
          h("ul", "changes", shown.map(changeLine)),
          more > 0 && h("p", "hint", `and ${count(more)} more`),
        );
      });
    },
  };
}
