// Reads the API's JSON with every number exact. `JSON.parse` does the work, and one pass over the
// text mends what it changed. A reviver is several times slower, and in Node 20 sees no source text.

import { Float } from "./values.js";

const [QUOTE, BACKSLASH, COMMA, COLON] = [0x22, 0x5c, 0x2c, 0x3a];
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d];
const [PLUS, MINUS, POINT, ZERO, NINE] = [0x2b, 0x2d, 0x2e, 0x30, 0x39];
const [SMALL_E, CAPITAL_E] = [0x65, 0x45];
/** Every integer of this many characters is safe. */
const SAFE_LENGTH = 15;
/** @type {ReadonlyMap<unknown, number>} */
const NOT_FINITE = new Map([
  ["inf", Infinity],
  ["-inf", -Infinity],
  ["nan", NaN],
]);

/** @typedef {Record<string | number, unknown>} Holder An array or an object. */

/**
 * As `JSON.parse`, but it gives a `bigint` for an integer beyond 2^53, a `Float` for a whole float,
 * and a `number` for `{"float":"inf"}` and its like. No object in the text may repeat a key.
 * @param {string} json
 * @returns {unknown}
 */
export function parse(json) {
  /** @type {unknown} */
  const parsed = JSON.parse(json);
  /** @type {Holder} */
  const root = { 0: parsed };
  // `holder[key]` is the value at which the scan stands. The stacks have those around it.
  let holder = root;
  /** @type {string | number} */
  let key = 0;
  /** @type {Holder[]} */
  const holders = [];
  /** @type {(string | number)[]} */
  const keys = [];
  let [stringStart, stringEnd] = [0, 0];

  for (let at = 0; at < json.length;) {
    const start = at;
    let code = json.charCodeAt(at++);
    if (code === QUOTE) {
      while ((code = json.charCodeAt(at++)) !== QUOTE) if (code === BACKSLASH) at++;
      stringStart = start;
      stringEnd = at;
    } else if (code === COMMA) {
      if (typeof key === "number") key++;
    } else if (code === COLON) {
      key = json.slice(stringStart + 1, stringEnd - 1);
      if (key.includes("\\")) key = String(JSON.parse(`"${key}"`));
    } else if (code === OPEN_ARRAY || code === OPEN_OBJECT) {
      holders.push(holder);
      keys.push(key);
      holder = /** @type {Holder} */ (holder[key]);
      key = 0;
    } else if (code === CLOSE_ARRAY || code === CLOSE_OBJECT) {
      const isOnlyFloat = key === "float" && Object.keys(holder).length === 1;
      const float = isOnlyFloat ? NOT_FINITE.get(holder.float) : undefined;
      holder = holders.pop() ?? root;
      key = keys.pop() ?? 0;
      if (float !== undefined) holder[key] = float;
    } else if (code === MINUS || (code >= ZERO && code <= NINE)) {
      let isFloat = false;
      for (; at < json.length; at++) {
        code = json.charCodeAt(at);
        if (code >= ZERO && code <= NINE) continue;
        if (code === POINT || code === SMALL_E || code === CAPITAL_E) isFloat = true;
        else if (code !== MINUS && code !== PLUS) break;
      }
      if (!isFloat && at - start <= SAFE_LENGTH) continue;
      const number = /** @type {number} */ (holder[key]);
      if (!isFloat && !Number.isSafeInteger(number)) holder[key] = BigInt(json.slice(start, at));
      else if (isFloat && Number.isInteger(number)) holder[key] = new Float(number);
      else if (Math.abs(number) === Infinity) throw new RangeError("a float is out of range");
    }
  }
  return root[0];
}
