// A local copy of a view's rows, kept in step by a subscription.

import { checked } from "./arguments.js";
import { ClosedError } from "./errors.js";
import { parse } from "./parse.js";
import { hasCode } from "./retry.js";
import { abortable, linked, onAbort, sleep } from "./signals.js";
import { stream } from "./stream.js";
import { stringify } from "./values.js";

/** @import { Row, Update } from "./answers.js" */
/** @import { Params } from "./requests.js" */
/** @import { Following } from "./stream.js" */
/** @import { Transport } from "./transport.js" */

const HISTORY_LOST = ["version_gone", "future_version"];
/** How long `waitFor` leaves to the stream before it asks the daemon. */
const GRACE = 20;

/**
 * It always holds the rows of one version. It fires `change` after they change, and `error` when a
 * fault ends it. Once it has ended, every read throws.
 * @template [R=Row]
 */
export class Mirror extends EventTarget {
  #transport;
  #following;
  /** Its reason for aborting is what readers are thrown. */
  #controller;
  /** @type {Map<string, Row>} By their JSON, which tells 7 from 7.0 and finds a NaN. */
  #rows = new Map();
  /** @type {readonly Row[] | undefined} */
  #list;
  #version = -1;
  /** @type {string | undefined} That of the version. */
  #epoch;
  /** @type {Update[]} Those that the stream gave after `waitFor` had already passed their version. */
  #overtaken = [];
  /** @type {Set<() => void>} Called when the version moves, and when the mirror ends. */
  #waiting = new Set();

  /**
   * @private
   * @param {Transport} transport
   * @param {Following} following
   */
  constructor(transport, following) {
    super();
    this.#transport = transport;
    // A copy, as it is sent again later.
    const params = /** @type {Params} */ (parse(stringify(following.params ?? [])));
    this.#controller = linked(following.signal);
    this.#following = { ...following, params, signal: this.#controller.signal };
    onAbort(this.#controller.signal, () => this.#wake());
  }

  /**
   * For `Client.mirror`.
   * @template R
   * @param {Transport} transport
   * @param {Following} following
   * @returns {Promise<Mirror<R>>}
   */
  static async open(transport, following) {
    /** @type {Mirror<R>} */
    const mirror = new Mirror(transport, following);
    mirror.#check();
    void mirror.#follow();
    await mirror.#move(undefined);
    return mirror;
  }

  /** The version whose rows it holds. */
  get version() {
    this.#check();
    return this.#version;
  }

  /**
   * In no order. It is the same array until the rows change, and is never changed itself.
   * @returns {readonly R[]}
   */
  get rows() {
    this.#check();
    return /** @type {readonly R[]} */ (this.#list ??= Object.freeze([...this.#rows.values()]));
  }

  get size() {
    this.#check();
    return this.#rows.size;
  }

  /** @param {Params} row Values in order, as the view holds them: a whole float is a `Float`. */
  has(row) {
    this.#check();
    if (!Array.isArray(row)) throw new TypeError("a mirror's row is an array");
    return this.#rows.has(stringify(withTextBooleans(row)));
  }

  [Symbol.iterator]() {
    return this.rows[Symbol.iterator]();
  }

  /**
   * Waits until it holds `version` or a later one. Pass a receipt's to read your own write.
   * @param {number} version
   * @param {{signal?: AbortSignal}} [options]
   * @returns {Promise<void>}
   */
  async waitFor(version, options = {}) {
    const { signal } = checked(options, ["signal"]);
    if (!Number.isSafeInteger(version)) throw new TypeError("a version is an integer");
    while (this.version < version) {
      const asking = new AbortController();
      void this.#skipTo(version, asking.signal);
      await this.#move(signal).finally(() => asking.abort());
    }
  }

  close() {
    this.#controller.abort(new ClosedError());
  }

  #check() {
    this.#controller.signal.throwIfAborted();
  }

  /**
   * Waits until the version moves, and throws if the mirror ends first.
   * @param {AbortSignal | undefined} signal
   */
  async #move(signal) {
    let wake = () => {};
    const moved = new Promise((resolve) => (wake = () => resolve(null)));
    this.#waiting.add(wake);
    await abortable(moved, signal).finally(() => this.#waiting.delete(wake));
    this.#check();
  }

  async #follow() {
    for (;;) {
      let hasSnapshot = false;
      try {
        for await (const { epoch, update } of stream(this.#transport, this.#following)) {
          if (!update) continue;
          hasSnapshot = true;
          this.#epoch = epoch;
          this.#apply(update);
        }
      } catch (error) {
        if (this.#controller.signal.aborted) return;
        if (hasSnapshot && hasCode(error, HISTORY_LOST)) continue;
        this.#controller.abort(error);
        this.dispatchEvent(new CustomEvent("error", { detail: error }));
        return;
      }
    }
  }

  /** @param {Update} update */
  #apply(update) {
    if (update.snapshot) {
      this.#rows.clear();
      this.#overtaken = [];
    }
    this.#overtaken.push(update);
    if (!update.snapshot && update.version < this.#version) return;
    let isChanged = update.snapshot;
    for (const { changes } of this.#overtaken.splice(0)) {
      for (const { op, row } of changes) {
        if (op === "insert") this.#rows.set(stringify(row), row);
        else this.#rows.delete(stringify(row));
        isChanged = true;
      }
    }
    if (isChanged) this.#list = undefined;
    this.#reach(update.version);
    if (isChanged) this.dispatchEvent(new Event("change"));
  }

  /** @param {number} version */
  #reach(version) {
    this.#version = version;
    this.#wake();
  }

  #wake() {
    for (const wake of this.#waiting) wake();
  }

  /**
   * The stream is silent about versions that leave the view alone, until its next heartbeat. So a
   * second one asks for the changes up to `until`: if there are none, the rows are of that version.
   * @param {number} until
   * @param {AbortSignal} signal
   */
  async #skipTo(until, signal) {
    const [since, epoch] = [this.#version, this.#epoch];
    try {
      await sleep(GRACE, signal);
      const asking = { ...this.#following, since, epoch, until, signal, maxChanges: 0 };
      for await (const { update } of stream(this.#transport, asking))
        if (update && update.version >= until && this.#version === since) this.#reach(until);
    } catch {
      // The first stream brings the changes, the fault or a heartbeat.
    }
  }
}

/**
 * @param {unknown} value
 * @returns {unknown}
 */
function withTextBooleans(value) {
  if (Array.isArray(value)) return value.map(withTextBooleans);
  return typeof value === "boolean" ? String(value) : value;
}
