// The daemon's HTTP API. Addresses are relative, so that a proxy may serve it under a prefix.

import { answerParts } from "./parts.js";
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
 * A response's text as it arrives.
 * @param {Response} response
 */
async function* chunks({ body }) {
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  while (reader) {
    const { done, value } = await reader.read();
    if (done) return;
    yield value;
  }
}

/**
 * @param {boolean} withProfile
 * @returns {Promise<Status>}
 */
export async function status(withProfile) {
  return (await send("status", withProfile ? { rules: "true" } : {})).json();
}

/**
 * @param {Query & {limit: number, offset?: number}} request
 * @param {AbortSignal} [signal]
 * @returns {Promise<Answer>}
 */
export async function query(request, signal) {
  return parseRows(await (await post("query", request, signal)).text());
}

/**
 * A whole answer, of one version.
 * @param {Query} request
 * @param {AbortSignal} signal
 */
export async function* queryInParts(request, signal) {
  yield* answerParts(chunks(await post("query", request, signal)));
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
 * @param {Goal} pattern
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<StreamLine>}
 */
export async function* subscribe({ q, params }, signal) {
  const response = await post("subscribe", { q: [q], params, snapshot: false }, signal);
  let rest = "";
  for await (const chunk of chunks(response)) {
    const lines = (rest + chunk).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) yield parseRows(line);
  }
}

/**
 * @param {Goal} fact
 * @returns {Record<string, string>}
 */
const inQueryString = ({ q, params }) => (params ? { q, params: JSON.stringify(params) } : { q });

/**
 * The top of a proof. A node that is cut off is asked for again when it is opened.
 * @param {Goal} fact
 * @returns {Promise<ProofNode>}
 */
export async function why(fact) {
  return (await send("why", { ...inQueryString(fact), depth: "12", limit: "200" })).json();
}

/**
 * @param {Goal} fact
 * @returns {Promise<WhyNot>}
 */
export async function whyNot(fact) {
  return (await send("why-not", inQueryString(fact))).json();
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
