// Waiting that an `AbortSignal` can end.

/** A longer delay makes `setTimeout` fire at once. */
const LONGEST_DELAY = 2 ** 31 - 1;

/**
 * Calls share one listener, as Node warns of a signal that has more than ten.
 * @type {WeakMap<AbortSignal, Set<() => void>>}
 */
const waiting = new WeakMap();

/**
 * Runs `action` when `signal` aborts, or now if it has. Gives a function that withdraws it.
 * @param {AbortSignal | undefined} signal
 * @param {() => void} action
 * @returns {() => void}
 */
export function onAbort(signal, action) {
  if (signal?.aborted) action();
  if (!signal || signal.aborted) return () => {};
  const actions = waiting.get(signal) ?? new Set();
  if (!waiting.has(signal)) {
    waiting.set(signal, actions);
    signal.addEventListener("abort", () => actions.forEach((each) => each()), { once: true });
  }
  actions.add(action);
  return () => actions.delete(action);
}

/**
 * A controller that also aborts with `signal`. Abort it when it is done with, to unlink it.
 * @param {AbortSignal | undefined} signal
 */
export function linked(signal) {
  const controller = new AbortController();
  const unlink = onAbort(signal, () => controller.abort(signal?.reason));
  onAbort(controller.signal, unlink);
  return controller;
}

/**
 * As `setTimeout`, and it takes `Infinity`.
 * @param {number} delay
 * @param {() => void} action
 */
export function after(delay, action) {
  return setTimeout(action, Math.min(delay, LONGEST_DELAY));
}

/**
 * Settles as `promise` does, or throws the signal's reason as soon as that aborts.
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal | undefined} signal
 * @returns {Promise<T>}
 */
export async function abortable(promise, signal) {
  let withdraw = () => {};
  const aborted = new Promise((resolve) => (withdraw = onAbort(signal, () => resolve(null))));
  await Promise.race([promise, aborted]).finally(withdraw);
  signal?.throwIfAborted();
  return promise;
}

/**
 * @param {number} delay
 * @param {AbortSignal} [signal]
 */
export async function sleep(delay, signal) {
  let timer = 0;
  const elapsed = new Promise((resolve) => (timer = after(delay, () => resolve(null))));
  await abortable(elapsed, signal).finally(() => clearTimeout(timer));
}
