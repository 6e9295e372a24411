// Reads what a user types, or a link holds, as values. Nothing in a field can become a pattern.

import { parse } from "./client/index.js";
import { NUMBER } from "./values.js";

const QUOTED = /^"([^"\\]|\\.)*"$/;
const TOKEN = /"(?:[^"\\]|\\.)*"|[^\s"[\](),]+|\S/g;
/** @type {Record<string, string>} */
const ESCAPED = { a: "\x07", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t", v: "\v" };

/**
 * Reads a field as a table shows a value: text needs quotes only where it could be something else.
 * @param {string} typed
 * @param {Column} column
 * @returns {Value}
 */
export function fromField(typed, column) {
  const [text, type] = [typed.trim(), column.type.replace(/\?$/, "")];
  const isOptional = type === "any" || type !== column.type;
  if (text === "nil" && isOptional) return null;
  if (type === "symbol" || type === "any") {
    const isNumber = type === "any" && NUMBER.test(text) && !/^-?0\d/.test(text);
    return isNumber ? number(text) : QUOTED.test(text) ? unquote(text) : text;
  }
  if (["number", "unsigned", "float"].includes(type)) {
    if (!NUMBER.test(text))
      throw new Error(`The column ${column.name} takes a number${isOptional ? " or nil" : ""}.`);
    return number(type === "float" && /^-?\d+$/.test(text) ? `${text}.0` : text);
  }
  const value = record(text);
  if (value === undefined)
    throw new Error(`The column ${column.name} takes a ${type}, spelt as [1, "a"] or $Leaf(3) is.`);
  return value;
}

/**
 * The values of `$1`, `$2` and so on, from a JSON array.
 * @param {string} typed
 * @returns {Row | undefined}
 */
export function fromParameters(typed) {
  if (!typed.trim()) return undefined;
  const message = 'The parameters are a JSON array, such as ["anne", 3].';
  if (!typed.trim().startsWith("[")) throw new Error(message);
  try {
    return /** @type {Row} */ (parse(typed));
  } catch (cause) {
    throw new Error(message, { cause });
  }
}

/** @param {string} text One that `NUMBER` matches. */
function number(text) {
  if (!/\d/.test(text)) return /nan/i.test(text) ? NaN : text[0] === "-" ? -Infinity : Infinity;
  return /** @type {Value} */ (parse(text.replace(/^(-?)0+(?=\d)/, "$1")));
}

/** @param {string} text One that `QUOTED` matches. */
function unquote(text) {
  return text.slice(1, -1).replace(/\\(?:u\{([\da-fA-F]{1,6})\}|(.))/g, (escape, hex, letter) => {
    if (hex) return parseInt(hex, 16) > 0x10ffff ? escape : String.fromCodePoint(parseInt(hex, 16));
    return ESCAPED[letter] ?? (`"'\\`.includes(letter) ? letter : escape);
  });
}

/**
 * A value in Datalog's spelling, or `undefined` if the text is anything else.
 * @param {string} text
 */
function record(text) {
  const tokens = [...(text.match(TOKEN) ?? [])].reverse();
  /** @param {string} token */
  const take = (token) => tokens.at(-1) === token && tokens.pop();

  /**
   * @param {string} end
   * @returns {Row | undefined}
   */
  function list(end) {
    /** @type {(Value | undefined)[]} */
    const fields = [];
    if (take(end)) return [];
    do fields.push(value());
    while (take(","));
    return take(end) && fields.every((it) => it !== undefined) ? fields : undefined;
  }

  /** @returns {Value | undefined} */
  function value() {
    const token = tokens.pop() ?? "";
    if (token === "[") return list("]");
    if (token === "nil") return null;
    if (NUMBER.test(token)) return number(token);
    if (QUOTED.test(token)) return unquote(token);
    if (/^\p{Ll}[\p{L}\p{N}_]*$/u.test(token)) return token;
    if (!/^\$[\p{L}_][\p{L}\p{N}_.]*$/u.test(token)) return undefined;
    const fields = take("(") ? list(")") : [];
    return fields && { [token]: fields };
  }
  const whole = value();
  return tokens.length ? undefined : whole;
}
