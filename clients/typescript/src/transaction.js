// The changes of a transaction, as they are gathered.

import { withParams } from "./arguments.js";
import { stringify } from "./values.js";

/** @import { Condition, InputChange, InputRow, Key, ParamsAnd } from "./requests.js" */

/** Its changes apply in order. Nothing is sent until the block that was given it returns. */
export class Transaction {
  #take;

  /** @param {(changes: string[]) => void} take Is given each call's changes, as JSON. */
  constructor(take) {
    this.#take = take;
  }

  /**
   * @param {string} relation
   * @param {...InputRow} rows
   */
  insert(relation, ...rows) {
    this.#take(rows.map((row) => stringify({ op: "insert", relation, row })));
  }

  /**
   * @param {string} relation
   * @param {...InputRow} rows
   */
  retract(relation, ...rows) {
    this.#take(rows.map((row) => stringify({ op: "retract", relation, row })));
  }

  /**
   * Inserts `row` in place of the facts that agree with it in the columns of `key`.
   * @param {string} relation
   * @param {InputRow} row
   * @param {Key} key
   */
  upsert(relation, row, key) {
    this.add({ op: "upsert", relation, row, key });
  }

  /**
   * Retracts the facts that match a pattern, such as `login($1, _)`.
   * @param {string} pattern
   * @param {ParamsAnd<Condition>} rest
   */
  retractMatching(pattern, ...rest) {
    this.add({ op: "retract", fact: pattern, ...withParams(rest, ["where"]) });
  }

  /**
   * Adds a change in the HTTP API's form.
   * @param {InputChange} change
   */
  add(change) {
    this.#take([stringify(change)]);
  }
}

/**
 * Runs `block`, and gives its changes as a JSON array.
 * @param {(transaction: Transaction) => unknown} block
 */
export async function gather(block) {
  /** @type {string[]} */
  const all = [];
  let isOver = false;
  const transaction = new Transaction((changes) => {
    if (isOver) throw new TypeError("the transaction is over; await all that its block starts");
    for (const change of changes) all.push(change);
  });
  try {
    await block(transaction);
  } finally {
    isOver = true;
  }
  return `[${all.join(",")}]`;
}

/** 128 random bits. `crypto.randomUUID` is missing on a page that is served over plain HTTP. */
export function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
