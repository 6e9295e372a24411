// Reads an answer a part at a time as it arrives, so that millions of rows are never held at once.

import { ConnectionError } from "./errors.js";
import { parse } from "./parse.js";

/** @import { Answer, Row } from "./answers.js" */

/** The answer's last member. No string can hold this, as its quotes would be escaped. */
const ROWS = '"rows":[';
/** The characters of rows that make a part. */
const PART_LENGTH = 100_000;

/**
 * @param {AsyncIterable<string>} chunks
 * @returns {AsyncGenerator<Answer, void, undefined>} At least one, each with the next of the rows.
 */
export async function* answerParts(chunks) {
  /** @type {Answer | null} */
  let head = null;
  let [text, at, depth, isQuoted] = ["", 0, 0, false];
  for await (const chunk of chunks) {
    text += chunk;
    if (!head) {
      const start = text.indexOf(ROWS);
      if (start < 0) continue;
      head = /** @type {Answer} */ (parse(`${text.slice(0, start)}${ROWS}]}`));
      head.warnings ??= [];
      text = text.slice(start + ROWS.length);
    }
    for (; at < text.length; at++) {
      const letter = text[at];
      if (letter === '"') isQuoted = !isQuoted;
      else if (letter === "\\") at++;
      else if (isQuoted) continue;
      else if (letter === "[") depth++;
      else if (letter === "]") depth--;
      if (depth < 0 || (depth === 0 && letter === "," && at > PART_LENGTH)) {
        yield { ...head, rows: /** @type {Row[]} */ (parse(`[${text.slice(0, at)}]`)) };
        if (depth < 0) return;
        [text, at] = [text.slice(at + 1), -1];
      }
    }
  }
  throw new ConnectionError("the answer was cut short");
}
