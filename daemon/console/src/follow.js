// Follows a pattern's changes for as long as a page shows it, at a cost that stays bounded.

import * as api from "./api.js";
import { sleep, visible } from "./dom.js";

/** A stream that brings more lines than this in a second is left, and joined again later. */
const LINES_A_SECOND = 5000;
const REJOIN_MS = 1000;

/**
 * @typedef {object} Listener
 * @property {(version: number) => void} joined The stream is open, and brings what follows this version.
 * @property {(version: number, changes: Change[]) => void} committed
 * @property {() => void} overrun Changes came too fast, and some are being skipped.
 */

/**
 * @param {Goal} pattern
 * @param {Listener} listener
 * @param {AbortSignal} signal
 */
export async function follow(pattern, listener, signal) {
  while (!signal.aborted) {
    const attempt = new AbortController();
    const leave = () => attempt.abort();
    // A browser has few connections for each host, so a hidden tab gives its own up.
    document.addEventListener("visibilitychange", leave, { signal: attempt.signal });
    signal.addEventListener("abort", leave, { signal: attempt.signal });
    // Whatever ended the stream, the remedy is to join again. The status shows a lasting fault.
    await read(api.subscribe(pattern, attempt.signal), listener).catch(() => {});
    leave();
    await sleep(REJOIN_MS).then(visible);
  }
}

/**
 * @param {AsyncIterable<StreamLine>} stream
 * @param {Listener} listener
 */
async function read(stream, listener) {
  /** @type {Change[]} */
  let changes = [];
  let [since, lines, isOpen] = [performance.now(), 0, false];
  for await (const line of stream) {
    if (!isOpen && "version" in line) listener.joined(line.version);
    isOpen = true;
    if (performance.now() - since > 1000) [since, lines] = [performance.now(), 0];
    if (++lines > LINES_A_SECOND || changes.length > LINES_A_SECOND) return listener.overrun();
    if (line.op === "insert" || line.op === "retract") changes.push(line);
    if (line.op === "commit") {
      listener.committed(line.version, changes);
      changes = [];
    }
  }
}

/**
 * Gives a function that asks for `task` to run. Requests made meanwhile are served by one more run,
 * after a rest in proportion to the last: a slow query never takes more than a part of the daemon.
 * @param {() => Promise<void>} task
 */
export function paced(task) {
  let [isWanted, isRunning] = [false, false];
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    while (isWanted) {
      isWanted = false;
      const start = performance.now();
      await task();
      await sleep(Math.max(200, 5 * (performance.now() - start)));
    }
    isRunning = false;
  };
}
