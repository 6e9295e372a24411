// Values, between the API's JSON, Datalog's spelling, and the text that a table shows.

export const NUMBER = /^(-?\d+(\.\d+)?(e[+-]?\d+)?|[+-]inf|\+nan)$/i;
/** Control characters, and those that would reorder the text around them. */
const INVISIBLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;
/** @type {Record<string, string>} */
const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** A JSON number as it was written: `1.0` is not `1`, and integers have 64 bits. */
export class Numeral {
  /** @param {string} source */
  constructor(source) {
    this.source = source;
  }

  toJSON() {
    return JSON.rawJSON?.(this.source) ?? Number(this.source);
  }
}

/**
 * Parses JSON in which a number in an array is a value, and so becomes a `Numeral`.
 * @param {string} json
 */
export function parseExactly(json) {
  /**
   * @this {unknown}
   * @param {string} _key
   * @param {unknown} value
   * @param {{source?: string}} [context]
   */
  function revive(_key, value, context) {
    const isValue = typeof value === "number" && Array.isArray(this);
    return isValue ? new Numeral(context?.source ?? String(value)) : value;
  }
  return JSON.parse(json, revive);
}

/**
 * Parses an answer, a receipt or a line of a stream, in which `rows` and each `row` hold values.
 * @param {string} json
 */
export function parseRows(json) {
  const parsed = parseExactly(json);
  parsed.rows &&= parsed.rows.map((/** @type {unknown[]} */ row) => row.map(fromJson));
  for (const change of [parsed, ...(parsed.changes ?? []), ...(parsed.inverse ?? [])])
    change.row &&= change.row.map(fromJson);
  return parsed;
}

/**
 * @param {unknown} json
 * @returns {Value}
 */
export function fromJson(json) {
  /** @param {unknown[]} fields */
  const list = (fields) => fields.map((field) => fromJson(field).spelling).join(", ");
  /** @type {(kind: Value["kind"], spelling: string) => Value} */
  const spelt = (kind, spelling) => ({ kind, text: spelling, spelling, json });
  if (typeof json === "string") return string(json);
  if (json instanceof Numeral) return spelt("number", json.source);
  if (json === null) return spelt("nil", "nil");
  if (Array.isArray(json)) return spelt("record", `[${list(json)}]`);
  const [[key, inner]] = Object.entries(/** @type {object} */ (json));
  if (key === "float") return spelt("number", inner === "-inf" ? inner : `+${inner}`);
  return spelt("record", `${key}(${list(inner)})`);
}

/**
 * @param {string} text
 * @returns {Value}
 */
function string(text) {
  const spelling = `"${printable(text.replace(/["\\]/g, "\\$&"))}"`;
  const isAmbiguous =
    /^$|^nil$|^["\s]|\s$/.test(text) || NUMBER.test(text) || printable(text) !== text;
  return { kind: "string", text: isAmbiguous ? spelling : text, spelling, json: text };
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
 * @param {Value[]} row
 */
export function spellFact(relation, row) {
  return `${relation}(${row.map((value) => value.spelling).join(", ")})`;
}
