// When a failed attempt is made again, and what a failure says about a write.

import { ConnectionError, OutcomeUnknownError, TidelogError } from "./errors.js";
import { sleep } from "./signals.js";

const [FIRST_DELAY, LONGEST_DELAY] = [50, 2000];
const TRANSIENT = [
  "connection",
  "unavailable",
  "shutting_down",
  "too_many",
  "program_changed",
  "slow_subscriber",
];
/** The daemon gives these only once it has found that the id is new. */
const AFTER_ID_CHECK = ["version_conflict", "constraint_violated"];
/** How a runtime says that it made no connection. A browser does not say. */
const UNCONNECTED = ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];

/** The pauses between attempts, which last until `time` after the first failure. */
export class Backoff {
  #time;
  #signal;
  #delay = FIRST_DELAY;
  /** @type {number | undefined} */
  #deadline;

  /**
   * @param {number} time
   * @param {AbortSignal} [signal]
   */
  constructor(time, signal) {
    this.#time = time;
    this.#signal = signal;
  }

  reset() {
    this.#delay = FIRST_DELAY;
    this.#deadline = undefined;
  }

  /**
   * Waits for the next attempt, or throws `error` if there is to be none.
   * @param {unknown} error
   */
  async pause(error) {
    this.#signal?.throwIfAborted();
    this.#deadline ??= performance.now() + this.#time;
    const left = this.#deadline - performance.now();
    if (left <= 0 || !hasCode(error, TRANSIENT)) throw error;
    await sleep(Math.min(left, this.#delay * (0.5 + Math.random() / 2)), this.#signal);
    this.#delay = Math.min(2 * this.#delay, LONGEST_DELAY);
  }

  /**
   * For a request that changes nothing.
   * @template T
   * @param {() => Promise<T>} attempt
   * @returns {Promise<T>}
   */
  async read(attempt) {
    for (;;) {
      this.#signal?.throwIfAborted();
      try {
        return await attempt();
      } catch (error) {
        await this.pause(error);
      }
    }
  }

  /**
   * It throws an `OutcomeUnknownError` unless the write is known to be applied or not.
   * @template T
   * @param {(isInDoubt: boolean) => Promise<T>} attempt Is told if an earlier one may have applied.
   * @param {string} [id]
   * @returns {Promise<T>}
   */
  async write(attempt, id) {
    let isInDoubt = false;
    try {
      return await this.read(() =>
        attempt(isInDoubt).catch((/** @type {unknown} */ error) => {
          isInDoubt ||= mayHaveApplied(error);
          throw error;
        }),
      );
    } catch (error) {
      const isSettled = !isInDoubt || (id !== undefined && hasCode(error, AFTER_ID_CHECK));
      throw isSettled ? error : new OutcomeUnknownError(id, error);
    }
  }
}

/**
 * @param {unknown} error
 * @param {string[]} codes
 */
export function hasCode(error, codes) {
  return error instanceof TidelogError && codes.includes(error.code);
}

/** @param {unknown} error What ended an attempt. */
function mayHaveApplied(error) {
  if (!(error instanceof TidelogError)) return true;
  if (error instanceof ConnectionError) {
    const failure = /** @type {{cause?: {code?: string}} | undefined} */ (error.cause);
    return !UNCONNECTED.includes(failure?.cause?.code ?? "");
  }
  const { code, status = 0 } = error;
  return code === "internal" || (code === "unexpected_answer" && (status < 400 || status >= 500));
}
