// Values, between the API's JSON, Datalog's spelling, and what a user types in a field.

const NUMBER = /^(-?\d+(\.\d+)?(e[+-]?\d+)?|[+-]inf|\+nan)$/i;
/** Control characters, and those that would reorder the text around them. */
const INVISIBLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;
/** @type {Record<string, string>} */
const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** A JSON number as it was written: `1.0` is not `1`, and integers have 64 bits. */
class Numeral {
  /** @param {string} source */
  constructor(source) {
    this.source = source;
  }
}

/**
 * Parses an answer in which `rows` and `row` hold values.
 * @param {string} json
 */
export function parseRows(json) {
  /**
   * @this {unknown}
   * @param {string} key
   * @param {any} value
   * @param {{source?: string}} [context]
   */
  function revive(key, value, context) {
    if (typeof value === "number" && Array.isArray(this))
      return new Numeral(context?.source ?? String(value));
    if (key === "row") return value.map(fromJson);
    if (key === "rows") return value.map((/** @type {unknown[]} */ row) => row.map(fromJson));
    return value;
  }
  return JSON.parse(json, revive);
}

/**
 * @param {unknown} json
 * @returns {Value}
 */
function fromJson(json) {
  /** @param {unknown[]} fields */
  const list = (fields) => fields.map((field) => fromJson(field).spelling).join(", ");
  if (typeof json === "string") return string(json);
  if (json instanceof Numeral) return spelt("number", json.source);
  if (json === null) return spelt("record", "nil");
  if (Array.isArray(json)) return spelt("record", `[${list(json)}]`);
  const [[key, inner]] = Object.entries(/** @type {object} */ (json));
  if (key === "float") return spelt("number", inner === "-inf" ? inner : `+${inner}`);
  return spelt("record", `${key}(${list(inner)})`);
}

/**
 * @param {Value["kind"]} kind
 * @param {string} spelling
 * @returns {Value}
 */
function spelt(kind, spelling) {
  return { kind, text: spelling, spelling };
}

/**
 * @param {string} text
 * @returns {Value}
 */
function string(text) {
  const spelling = `"${printable(text.replace(/["\\]/g, "\\$&"))}"`;
  const isAmbiguous = /^$|^["\s]|\s$/.test(text) || NUMBER.test(text) || printable(text) !== text;
  return { kind: "string", text: isAmbiguous ? spelling : text, spelling };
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
 * Reads a field as a table shows a value: text needs quotes only where it could be something else.
 * @param {string} typed
 * @param {Relation["columns"][number]} column
 * @returns {Value}
 */
export function fromField(typed, { name, type }) {
  const text = typed.trim();
  if (["number", "unsigned", "float"].includes(type)) {
    if (!NUMBER.test(text)) throw new Error(`The column ${name} takes a number.`);
    return spelt("number", type === "float" && /^-?\d+$/.test(text) ? `${text}.0` : text);
  }
  if (type !== "symbol" && type !== "any") return spelt("record", text);
  if (/^"([^"\\]|\\.)*"$/.test(text)) return spelt("string", text);
  const isNumber = type === "any" && NUMBER.test(text) && !/^-?0\d/.test(text);
  return isNumber ? spelt("number", text) : string(text);
}

/**
 * @param {string} relation
 * @param {Value[]} row
 */
export function spellFact(relation, row) {
  return `${relation}(${row.map((value) => value.spelling).join(", ")})`;
}
