// The body of a bulk load.

import { stringify } from "./values.js";

/** @import { InputRow } from "./requests.js" */

/** The characters that are gathered before they are encoded. */
const PART_LENGTH = 1 << 20;

/**
 * Reads all of `rows` first, so that they can be sent again, and none is sent if reading throws.
 * @param {Iterable<InputRow> | AsyncIterable<InputRow>} rows
 * @param {AbortSignal | undefined} signal
 */
export async function jsonLines(rows, signal) {
  /** @type {Blob[]} */
  const parts = [];
  let text = "";
  /** @param {InputRow} row */
  const add = (row) => {
    signal?.throwIfAborted();
    text += `${stringify(row)}\n`;
    if (text.length < PART_LENGTH) return;
    parts.push(new Blob([text]));
    text = "";
  };
  if (Symbol.asyncIterator in rows) for await (const row of rows) add(row);
  else for (const row of rows) add(row);
  return new Blob([...parts, text]);
}
