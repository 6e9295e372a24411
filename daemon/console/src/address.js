// The address after `#`: a page's path, and after `?` what that page shows. It only ever selects
// what is read.

/** @typedef {Record<string, string>} Settings An empty one is left out. */

export function address() {
  const [, path, search] = location.hash.match(/^([^?]*)\??(.*)$/) ?? [];
  /** @type {Settings} */
  const settings = Object.fromEntries(new URLSearchParams(search));
  return { path: path || "#/", settings };
}

/**
 * @param {string} path
 * @param {Settings} settings
 */
export function link(path, settings) {
  const search = new URLSearchParams(Object.entries(settings).filter(([, value]) => value));
  return search.size ? `${path}?${search}` : path;
}

/**
 * Changes some of the page's settings, and has the page show them.
 * @param {Settings} changes
 * @param {{replace?: boolean}} [options] Whether to make no new step in the history.
 */
export function navigate(changes, { replace = false } = {}) {
  const { path, settings } = address();
  const next = link(path, { ...settings, ...changes });
  if (replace || next === link(path, settings)) history.replaceState(null, "", next);
  else history.pushState(null, "", next);
  dispatchEvent(new Event("hashchange"));
}

/**
 * Calls `show` now, and whenever the settings are changed until the page is left.
 * @param {(settings: Settings) => void} show
 * @param {AbortSignal} signal
 */
export function onSettings(show, signal) {
  const { path, settings } = address();
  const changed = () => address().path === path && show(address().settings);
  addEventListener("hashchange", changed, { signal });
  show(settings);
}
