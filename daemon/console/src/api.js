// The daemon's HTTP API. Addresses are relative, so that a proxy may serve it under a prefix.

import { parseRows } from "./values.js";

const TOKEN = "tidelog-token";

export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.message);
    this.code = problem.code;
    this.diagnostics = problem.diagnostics ?? [];
    this.warnings = problem.warnings ?? [];
  }
}

/** The token lasts as long as the tab, and travels only in the `Authorization` header. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  /** @param {string | null} value */
  set: (value) => (value ? sessionStorage.setItem(TOKEN, value) : sessionStorage.removeItem(TOKEN)),
};

/**
 * @param {string} path
 * @param {Record<string, string>} [parameters]
 * @param {RequestInit} [options]
 */
async function send(path, parameters = {}, options = {}) {
  const headers = new Headers(options.headers);
  if (token.get()) headers.set("Authorization", `Bearer ${token.get()}`);
  const query = new URLSearchParams(parameters).toString();
  const response = await fetch(`v1/${path}${query && "?"}${query}`, {
    ...options,
    headers,
    cache: "no-store",
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  throw new Refusal(
    body?.error ?? { code: "internal", message: `the server answered ${response.status}` },
  );
}

/**
 * @param {string} path
 * @param {object} body
 * @param {AbortSignal} [signal]
 */
function post(path, body, signal) {
  const headers = { "Content-Type": "application/json" };
  return send(path, {}, { method: "POST", headers, body: JSON.stringify(body), signal });
}

/**
 * @param {boolean} withProfile
 * @returns {Promise<Status>}
 */
export async function status(withProfile) {
  return (await send("status", withProfile ? { rules: "true" } : {})).json();
}

/**
 * @param {{q: string, rules?: string, limit: number, offset?: number, sort?: boolean}} request
 * @param {AbortSignal} [signal]
 * @returns {Promise<Answer>}
 */
export async function query(request, signal) {
  return parseRows(await (await post("query", request, signal)).text());
}

/**
 * @param {Edit[]} changes
 * @param {boolean} isDryRun
 * @returns {Promise<Receipt>}
 */
export async function transact(changes, isDryRun) {
  const request = { changes, dry_run: isDryRun, inverse: !isDryRun };
  return parseRows(await (await post("transactions", request)).text());
}

/**
 * The changes to a pattern from now on, with no snapshot.
 * @param {string} pattern
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<StreamLine>}
 */
export async function* subscribe(pattern, signal) {
  const { body } = await post("subscribe", { q: [pattern], snapshot: false }, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; reader;) {
    const { done, value } = await reader.read();
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) yield parseRows(line);
  }
}

/**
 * The top of a proof. A node that is cut off is asked for again when it is opened.
 * @param {string} fact
 * @returns {Promise<ProofNode>}
 */
export async function why(fact) {
  return (await send("why", { q: fact, depth: "12", limit: "200" })).json();
}

/**
 * @param {string} fact
 * @returns {Promise<WhyNot>}
 */
export async function whyNot(fact) {
  return (await send("why-not", { q: fact })).json();
}

export async function program() {
  return (await send("program")).text();
}

/**
 * @param {string} text
 * @param {{dry_run?: "true", drop?: "true"}} options
 * @returns {Promise<{version: number, changed: boolean, warnings: Diagnostic[]}>}
 */
export async function install(text, options) {
  return (await send("program", options, { method: "PUT", body: text })).json();
}
