// Follows a pattern's changes for as long as a page shows it, at a cost that stays bounded.

import { TooLargeError } from "./client/index.js";
import { daemon } from "./daemon.js";
import { sleep, visible } from "./dom.js";

/** A stream that brings more changes than this in a second is left, and joined again later. */
const CHANGES_A_SECOND = 5000;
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
    await read(pattern, listener, attempt.signal).catch((error) => {
      if (error instanceof TooLargeError) listener.overrun();
    });
    leave();
    await sleep(REJOIN_MS).then(visible);
  }
}

/**
 * @param {Goal} pattern
 * @param {Listener} listener
 * @param {AbortSignal} signal
 */
async function read({ goal, params }, listener, signal) {
  const options = { snapshot: false, maxChanges: CHANGES_A_SECOND, signal };
  const subscription = await daemon().subscribe(goal, params, options);
  listener.joined(subscription.version ?? NaN);
  let [since, taken] = [performance.now(), 0];
  for await (const { version, changes } of subscription) {
    if (performance.now() - since > 1000) [since, taken] = [performance.now(), 0];
    // A version costs about as much as a change does.
    taken += changes.length + 1;
    if (taken > CHANGES_A_SECOND) return listener.overrun();
    if (changes.length > 0) listener.committed(version, changes);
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
