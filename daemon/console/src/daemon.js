// The client for the daemon that served the page, with the token that was signed in with.

import { TidelogError, connect } from "./client/index.js";

const TOKEN = "tidelog-token";

/** The token lasts as long as the tab, and travels only in the `Authorization` header. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  /** @param {string | null} value */
  set: (value) => (value ? sessionStorage.setItem(TOKEN, value) : sessionStorage.removeItem(TOKEN)),
};

/**
 * It is at the page's own address, which a proxy may give a prefix. Someone is watching, so a
 * failure is shown at once and a slow answer is waited for.
 */
export function daemon() {
  const url = new URL(".", location.origin + location.pathname);
  return connect(url, { token: token.get(), retryTime: 0, timeout: Infinity });
}

/**
 * Whether the daemon, or a proxy before it, answered with this error.
 * @param {unknown} error
 * @returns {error is TidelogError}
 */
export function isRefusal(error) {
  return error instanceof TidelogError && error.status !== undefined;
}
