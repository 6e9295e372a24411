// The fields under a relation's headings, and the goal that they make.

import { navigate } from "../address.js";
import { h } from "../dom.js";
import { fromField } from "../fields.js";
import { columnOf } from "../order.js";

/** A filter's setting is this and its column's name. */
const PREFIX = "is.";
const TYPING_MS = 250;

/**
 * @param {Column[]} columns
 * @param {AbortSignal} signal
 */
export function filterFields(columns, signal) {
  let typing = 0;
  /** @type {EventTarget | null} Typing on in this field makes no further step in the history. */
  let edited = null;
  signal.addEventListener("abort", () => clearTimeout(typing));

  /** @param {Event} event */
  function oninput({ target }) {
    clearTimeout(typing);
    typing = setTimeout(() => {
      const texts = fields.map((it, index) => [PREFIX + columns[index].name, it.value]);
      navigate({ ...Object.fromEntries(texts), page: "" }, { replace: edited === target });
      edited = target;
    }, TYPING_MS);
  }
  const fields = columns.map((column) =>
    h("input", {
      type: "search",
      size: 1,
      placeholder: "equals…",
      "aria-label": `Filter by ${column.name}`,
      spellcheck: "false",
      oninput,
      onblur: () => (edited = null),
    }),
  );
  /** What the address last held for the fields. */
  let shown = "";

  /**
   * Fills the fields, and gives each column's value. It throws if one cannot be read.
   * @param {import("../address.js").Settings} settings
   */
  function show(settings) {
    const texts = columns.map(({ name }) => settings[PREFIX + name] ?? "");
    edited = null;
    if (JSON.stringify(texts) !== shown) {
      shown = JSON.stringify(texts);
      clearTimeout(typing);
      fields.forEach((it, index) => it.value === texts[index] || (it.value = texts[index]));
    }
    return texts.map((text, index) => (text.trim() ? fromField(text, columns[index]) : undefined));
  }
  return { fields, show };
}

/**
 * The columns that the settings filter by.
 * @param {import("../address.js").Settings} settings
 */
export function filteredColumns(settings) {
  const keys = Object.keys(settings).filter((key) => key.startsWith(PREFIX));
  return keys.map((key) => key.slice(PREFIX.length));
}

/**
 * The rows of a relation that have the `bound` values.
 * @param {Relation} relation
 * @param {(Value | undefined)[]} bound For each column; `undefined` leaves it free.
 */
export function selection({ name, columns }, bound) {
  const values = bound.filter((value) => value !== undefined);
  let taken = 0;
  const terms = bound.map((value, index) => (value === undefined ? `C${index}` : `$${++taken}`));
  const isAll = values.length === 0;
  /** @type {Goal} */
  const goal = isAll ? { goal: name } : { goal: `${name}(${terms.join(", ")})`, params: values };
  return {
    goal,
    isAll,
    /** The one row that is asked for, if every column is bound. */
    row: values.length === columns.length ? values : null,
    /**
     * An order by the relation's columns, as one by the goal's.
     * @param {string[]} keys
     */
    order: (keys) =>
      keys.flatMap((key) => {
        const index = columns.findIndex((it) => it.name === columnOf(key));
        if (index < 0 || bound[index] !== undefined) return [];
        return isAll ? key : `${key.startsWith("-") ? "-" : ""}${terms[index]}`;
      }),
    /**
     * A row of the goal's answer, as one of the relation.
     * @param {Row} free
     */
    complete(free) {
      let next = 0;
      return bound.map((value) => (value === undefined ? free[next++] : value));
    },
  };
}
