// A subscription as its caller sees it.

import { linked } from "./signals.js";
import { stream } from "./stream.js";

/** @import { Row, Update } from "./answers.js" */
/** @import { Following } from "./stream.js" */
/** @import { Transport } from "./transport.js" */

/**
 * The versions that change what is followed, or bring warnings. Leaving a `for await` closes it.
 * @template [R=Row]
 */
export class Subscription {
  #controller;
  #isClosed = false;
  /** @type {number | undefined} */
  #version;
  /** @type {string | undefined} */
  #epoch;
  /** @type {AsyncGenerator<Update<R> | null, void, undefined>} */
  #updates;

  /**
   * @private
   * @param {Transport} transport
   * @param {Following} following
   */
  constructor(transport, following) {
    this.#controller = linked(following.signal);
    this.#version = following.since;
    this.#updates = this.#follow(transport, { ...following, signal: this.#controller.signal });
  }

  /**
   * For `Client.subscribe`.
   * @template R
   * @param {Transport} transport
   * @param {Following} following
   * @returns {Promise<Subscription<R>>}
   */
  static async open(transport, following) {
    /** @type {Subscription<R>} */
    const subscription = new Subscription(transport, following);
    await subscription.#updates.next();
    return subscription;
  }

  /** All up to this version has been given, so `since` may be this. None before the snapshot. */
  get version() {
    return this.#version;
  }

  /** Give it beside that `since`, to be refused by another store. */
  get epoch() {
    return this.#epoch;
  }

  /** @returns {Promise<IteratorResult<Update<R>, undefined>>} */
  async next() {
    const { value } = await this.#updates.next();
    return value ? { done: false, value } : { done: true, value: undefined };
  }

  /** @returns {Promise<IteratorResult<Update<R>, undefined>>} */
  return() {
    this.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  /** Ends it at once, and with no error, also for a reader that is waiting. */
  close() {
    this.#isClosed = true;
    this.#controller.abort();
  }

  /**
   * Gives `null` once, when no later write can be missed, and then the updates.
   * @param {Transport} transport
   * @param {Following & {signal: AbortSignal}} following
   */
  async *#follow(transport, following) {
    // A stream that starts from now can be resumed only once it has said what version that is.
    const needsVersion = following.snapshot === false && following.since === undefined;
    let isStarted = false;
    try {
      for await (const { epoch, update } of stream(transport, following)) {
        this.#epoch = epoch;
        if (update) this.#version = update.version;
        if (!isStarted && (update || !needsVersion)) {
          isStarted = true;
          yield null;
        }
        following.signal.throwIfAborted();
        if (update && (update.snapshot || update.changes.length + update.warnings.length > 0))
          yield /** @type {Update<R>} */ (update);
      }
    } catch (error) {
      if (!this.#isClosed) throw error;
    } finally {
      this.#controller.abort();
    }
  }
}
