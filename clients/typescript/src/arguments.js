// Reads a call's optional arguments.

import { isPlain } from "./values.js";

/** @import { Params, ParamsAnd } from "./requests.js" */

const DURATIONS = ["timeout", "retryTime", "heartbeat"];

/**
 * Refuses an option that is not among `names`: a misspelt `dryRun` must not write.
 * @template {object} Options
 * @param {Options} options
 * @param {readonly string[]} names
 * @returns {Options}
 */
export function checked(options, names) {
  if (!isPlain(options)) throw new TypeError("the options must be a plain object");
  for (const [name, value] of Object.entries(options)) {
    if (!names.includes(name))
      throw new TypeError(`${name} is not among this call's options: ${names.join(", ")}`);
    const isDuration = typeof value === "number" && value >= 0;
    if (DURATIONS.includes(name) && value !== undefined && !isDuration)
      throw new RangeError(`${name} must be a number of milliseconds`);
  }
  return options;
}

/**
 * @template {object} Options
 * @param {ParamsAnd<Options>} rest
 * @param {readonly string[]} names
 * @returns {Partial<Options> & {params?: Params}}
 */
export function withParams(rest, names) {
  const [params, options = {}, ...more] = isPlain(rest[0]) ? [undefined, ...rest] : rest;
  if (more.length > 0 || !(params === undefined || Array.isArray(params)))
    throw new TypeError("a goal's parameters are one array, which comes before the options");
  return { ...checked(/** @type {Partial<Options>} */ (options), names), params };
}
