// Values in JavaScript, and their spelling in the API's JSON.

/** @import { Answer, Row, Value } from "./answers.js" */

/** A float whose value is whole, such as 7.0. As a plain `number` it would be the integer 7. */
export class Float extends Number {
  /** @param {number} value */
  constructor(value) {
    super(value);
  }

  /** Keeps a `number` from passing for one in a type check. */
  get [Symbol.toStringTag]() {
    return /** @type {const} */ ("Float");
  }
}

/** Values nest 2,000 deep, and a branch is two levels of JSON. */
const MOST_LEVELS = 4100;
const LONE_SURROGATE = /\p{Cs}/u;
const [LEAST_INTEGER, MOST_INTEGER] = [-(2n ** 63n), 2n ** 64n - 1n];

/**
 * As `JSON.stringify`, in the API's spelling. It throws for what would arrive as another value.
 * @param {unknown} value
 * @returns {string}
 */
export function stringify(value) {
  return write(value, 0);
}

/**
 * @param {unknown} value
 * @param {number} level
 * @returns {string}
 */
function write(value, level) {
  if (typeof value !== "object" || value === null) return writeScalar(value);
  if (level > MOST_LEVELS) throw new RangeError("a value nests too deeply, or holds itself");
  let text = "";
  if (Array.isArray(value)) {
    for (let at = 0; at < value.length; at++) text += (at ? "," : "") + write(value[at], level + 1);
    return `[${text}]`;
  }
  if (value instanceof Float) return writeFloat(value.valueOf());
  if (value instanceof Date) return String(milliseconds(value));
  if (!isPlain(value))
    throw new TypeError(`a ${value.constructor.name} cannot be sent; pass a plain object or array`);
  for (const key of Object.keys(value)) {
    if (value[key] !== undefined)
      text += `${text && ","}${writeScalar(key)}:${write(value[key], level + 1)}`;
  }
  return `{${text}}`;
}

/** @param {unknown} value */
function writeScalar(value) {
  switch (typeof value) {
    case "string":
      return JSON.stringify(wellFormed(value));
    case "number":
      if (Number.isSafeInteger(value)) return String(value);
      if (!Number.isInteger(value)) return writeFloat(value);
      throw new RangeError(
        `${value} is beyond 2^53, and may have been rounded; pass a bigint, or a Float`,
      );
    case "bigint":
      if (value >= LEAST_INTEGER && value <= MOST_INTEGER) return String(value);
      throw new RangeError(`${value} does not fit in 64 bits`);
    case "boolean":
    case "object":
      return JSON.stringify(value);
    case "undefined":
      throw new TypeError("undefined cannot be sent; the absent value is null");
    default:
      throw new TypeError(`a ${typeof value} cannot be sent`);
  }
}

/** @param {number} number */
function writeFloat(number) {
  if (Number.isNaN(number)) return '{"float":"nan"}';
  if (!Number.isFinite(number)) return number > 0 ? '{"float":"inf"}' : '{"float":"-inf"}';
  if (Math.abs(number) >= 1e16) return number.toExponential();
  return Number.isInteger(number) ? `${number}.0` : String(number);
}

/** @param {Date} date */
function milliseconds(date) {
  if (Number.isNaN(date.getTime())) throw new RangeError("an invalid Date cannot be sent");
  return date.getTime();
}

/**
 * Gives `text`, unless UTF-8 cannot hold it.
 * @param {string} text
 */
export function wellFormed(text) {
  if (LONE_SURROGATE.test(text)) throw new TypeError("a string has half of a surrogate pair");
  return text;
}

/**
 * Also true of another realm's plain objects.
 * @param {unknown} value
 * @returns {value is Record<string, unknown>}
 */
export function isPlain(value) {
  if (typeof value !== "object" || value === null) return false;
  /** @type {unknown} */
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * An answer's rows, each keyed by the names of its columns.
 * @template [T=Record<string, Value>]
 * @param {Answer<Row>} answer
 * @returns {T[]}
 */
export function objects({ columns, rows }) {
  return rows.map(
    (row) => /** @type {T} */ (Object.fromEntries(columns.map((name, at) => [name, row[at]]))),
  );
}
