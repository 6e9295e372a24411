// The daemon's status, read every second while the tab is in view, and its recent commit figures.

import { UnauthorizedError } from "./client/index.js";
import { daemon, token } from "./daemon.js";
import { sleep, visible } from "./dom.js";

const INTERVAL_MS = 1000;
export const HISTORY_LENGTH = 120;

export const monitor = {
  /** @type {Status | null} The latest that was read. */
  status: null,
  /** @type {unknown} Why the latest attempt failed, if it did. */
  error: null,
  /** @type {(Commits & {rate: number})[]} */
  history: [],
  /** Whether the page in view shows what each rule costs. */
  wantsProfile: false,
};

let wake = () => {};
let isStale = false;

/** Reads the status again at once, as after a change. */
export function poke() {
  isStale = true;
  wake();
}

/**
 * Whether the token in use is enough.
 * @param {"write" | "admin"} access
 */
export function may(access) {
  return monitor.status?.access === "admin" || monitor.status?.access === access;
}

/** Whether the token in use may read only some relations. */
export function isScoped() {
  return Boolean(monitor.status?.scoped);
}

/** @param {() => void} changed Called after each attempt. */
export async function watch(changed) {
  for (;;) {
    isStale = false;
    const used = token.get();
    try {
      record(await daemon().status({ rules: monitor.wantsProfile }));
    } catch (error) {
      monitor.error = error;
    }
    if (used === token.get()) changed();
    if (isStale) continue;
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    await (needsToken() ? woken : Promise.race([woken, sleep(INTERVAL_MS).then(visible)]));
  }
}

export function needsToken() {
  return monitor.error instanceof UnauthorizedError;
}

let sampled = { uptime: Infinity, count: 0 };

/** @param {Status} status */
function record(status) {
  Object.assign(monitor, { status, error: null });
  const seconds = status.uptime_seconds - sampled.uptime;
  if (seconds >= 0 && seconds < 0.9) return;
  if (seconds > 0) {
    monitor.history.push({
      ...status.commits,
      rate: (status.commits.count - sampled.count) / seconds,
    });
    if (monitor.history.length > HISTORY_LENGTH) monitor.history.shift();
  }
  sampled = { uptime: status.uptime_seconds, count: status.commits.count };
}
