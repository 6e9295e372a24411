// Values in Datalog's spelling, and as the text that a table shows.

import { Float, stringify } from "./client/index.js";

export const NUMBER = /^(-?\d+(\.\d+)?(e[+-]?\d+)?|[+-]inf|\+nan)$/i;
/** Control characters, and those that would reorder the text around them. */
const INVISIBLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;
/** @type {Record<string, string>} */
const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/**
 * @param {Value} value
 * @returns {"string" | "number" | "nil" | "record"}
 */
export function kindOf(value) {
  if (value === null) return "nil";
  if (typeof value === "string") return "string";
  return typeof value === "object" && !(value instanceof Float) ? "record" : "number";
}

/**
 * As a fact or a goal spells it.
 * @param {Value} value
 * @returns {string}
 */
export function spell(value) {
  if (value === null) return "nil";
  if (typeof value === "string") return `"${printable(value.replace(/["\\]/g, "\\$&"))}"`;
  if (typeof value === "number" && !Number.isFinite(value))
    return Number.isNaN(value) ? "+nan" : value > 0 ? "+inf" : "-inf";
  if (kindOf(value) === "number") return stringify(value);
  if (Array.isArray(value)) return `[${value.map(spell).join(", ")}]`;
  const [[branch, fields]] = Object.entries(value);
  return spellFact(branch, fields);
}

/**
 * As a table shows it: text has quotes only where it could be taken for something else.
 * @param {Value} value
 */
export function tableText(value) {
  if (typeof value !== "string") return spell(value);
  const isAmbiguous =
    /^$|^nil$|^["\s]|\s$/.test(value) || NUMBER.test(value) || printable(value) !== value;
  return isAmbiguous ? spell(value) : value;
}

/**
 * Spells out the characters that would be invisible, or would act on their neighbours.
 * @param {string} text
 */
export function printable(text) {
  return text.replace(
    INVISIBLE,
    (letter) => ESCAPES[letter] ?? `\\u{${letter.charCodeAt(0).toString(16)}}`,
  );
}

/**
 * @param {string} relation
 * @param {Row} row
 */
export function spellFact(relation, row) {
  return `${relation}(${row.map(spell).join(", ")})`;
}
