// One attempt at an HTTP request: its address, its time limit, and its failures as errors.

import { refusal, unexpected } from "./codes.js";
import { ConnectionError } from "./errors.js";
import { parse } from "./parse.js";
import { after, linked } from "./signals.js";
import { isPlain, wellFormed } from "./values.js";

/** @import { Problem } from "./answers.js" */
/** @import { ConnectOptions } from "./requests.js" */

const DEFAULT_URL = "http://127.0.0.1:7646";
/** What a proxy answers when the daemon does not. */
const GATEWAY_STATUSES = [502, 503, 504];

/**
 * @typedef {object} Call
 * @property {"GET" | "POST" | "PUT"} method
 * @property {string} path Under `/v1/`, with its query string.
 * @property {string | Blob} [body]
 * @property {number} timeout How long the daemon may be silent.
 * @property {AbortSignal} [signal]
 */

/**
 * @param {string} path
 * @param {Record<string, string | number | boolean | undefined>} parameters
 */
export function withQuery(path, parameters) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters))
    if (value !== undefined) query.set(name, wellFormed(String(value)));
  return query.toString() ? `${path}?${query.toString()}` : path;
}

/** @param {string} name */
function variable(name) {
  const runtime = /** @type {{process?: {env?: Record<string, string | undefined>}}} */ (
    globalThis
  );
  return runtime.process?.env?.[name]?.trim() || undefined;
}

/** @param {string} text A URL, `host:port`, or in a page a path. */
function baseUrl(text) {
  const url = text.startsWith("/")
    ? new URL(text, globalThis.location?.origin)
    : new URL(text.includes("://") ? text : `http://${text}`);
  if (!/^https?:$/.test(url.protocol) || url.username || url.password || url.search)
    throw new TypeError(`the URL must be like ${DEFAULT_URL}, with no user, password or query`);
  return url.origin + url.pathname.replace(/\/+$/, "");
}

export class Transport {
  #authorization;
  #fetch;

  /**
   * @param {string | URL | undefined} url
   * @param {ConnectOptions} options
   */
  constructor(url, { token = variable("TIDELOG_TOKEN"), timeout, retryTime, fetch }) {
    if (token && /[^ -~]/.test(token.trim())) throw new TypeError("a token is printable ASCII");
    this.url = baseUrl(String(url ?? variable("TIDELOG_URL") ?? DEFAULT_URL));
    this.timeout = timeout ?? 90_000;
    this.retryTime = retryTime ?? 30_000;
    this.#authorization = token ? `Bearer ${token.trim()}` : undefined;
    this.#fetch = fetch;
  }

  /**
   * Gives a successful reply, which must be read to its end or closed.
   * @param {Call} call
   */
  async send({ method, path, body, timeout, signal }) {
    const headers = new Headers();
    if (this.#authorization) headers.set("Authorization", this.#authorization);
    if (typeof body === "string") headers.set("Content-Type", "application/json");
    const [reply, send] = [new Reply(this.url, timeout, signal), this.#fetch ?? fetch];
    // A redirect that is followed may turn a write into a GET.
    /** @type {RequestInit} */
    const init = { method, headers, body, redirect: "manual", cache: "no-store" };
    await reply.begin((signal) => send(`${this.url}/v1/${path}`, { ...init, signal }));
    if (reply.status >= 200 && reply.status < 300) return reply;
    throw failure(this.url, reply.status, await reply.text());
  }
}

export class Reply {
  status = 0;
  headers = new Headers();
  /** @type {ReadableStreamDefaultReader<Uint8Array> | undefined} */
  #reader;
  #url;
  #controller;

  /**
   * @param {string} url
   * @param {number} timeout
   * @param {AbortSignal | undefined} signal
   */
  constructor(url, timeout, signal) {
    this.#url = url;
    this.#controller = linked(signal);
    /** For each wait. Time between reads does not count. */
    this.timeout = timeout;
  }

  /** @param {(signal: AbortSignal) => Promise<Response>} send */
  async begin(send) {
    const { status, headers, body } = await this.#wait(() => send(this.#controller.signal));
    [this.status, this.headers, this.#reader] = [status, headers, body?.getReader()];
  }

  close() {
    this.#controller.abort();
  }

  /** The body's text as it arrives. */
  async *chunks() {
    const decoder = new TextDecoder();
    for await (const bytes of this.#bytes()) yield decoder.decode(bytes, { stream: true });
  }

  async text() {
    /** @type {Uint8Array[]} */
    const parts = [];
    for await (const bytes of this.#bytes()) parts.push(bytes);
    const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
    let at = 0;
    for (const part of parts) {
      whole.set(part, at);
      at += part.length;
    }
    return new TextDecoder().decode(whole);
  }

  /**
   * The body, which is an object with a `version`, as each of the daemon's answers is.
   * @param {(json: string) => unknown} read
   * @returns {Promise<unknown>}
   */
  async json(read = parse) {
    const text = await this.text();
    const answer = attempt(read, text);
    if (isPlain(answer) && typeof answer.version === "number") return answer;
    throw answer === undefined && /^(\{|$)/.test(text) ? this.cutShort() : this.unexpected();
  }

  cutShort() {
    return new ConnectionError(`the answer from ${this.#url} was cut short`);
  }

  unexpected() {
    return unexpected(`${this.#url} does not answer as a Tidelog daemon does`, this.status);
  }

  async *#bytes() {
    const reader = this.#reader;
    try {
      while (reader) {
        const { done, value } = await this.#wait(() => reader.read());
        if (done) return;
        yield value;
      }
    } finally {
      this.close();
    }
  }

  /**
   * @template T
   * @param {() => Promise<T>} step
   */
  async #wait(step) {
    const [controller, { timeout }] = [this.#controller, this];
    const silent = () => new ConnectionError(`${this.#url} was silent for ${timeout} ms`);
    const timer = after(timeout, () => controller.abort(silent()));
    try {
      controller.signal.throwIfAborted();
      return await step();
    } catch (cause) {
      controller.signal.throwIfAborted();
      this.close();
      const message = `the connection to ${this.#url} failed: ${describe(cause)}`;
      throw new ConnectionError(message, { cause });
    } finally {
      clearTimeout(timer);
    }
  }
}

/**
 * @param {(json: string) => unknown} read
 * @param {string} text
 * @returns {unknown} `undefined` if it is not JSON.
 */
export function attempt(read, text) {
  try {
    return read(text);
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/**
 * @param {string} url
 * @param {number} status A browser gives 0 for a redirect.
 * @param {string} text
 */
function failure(url, status, text) {
  const body = /** @type {{error?: Problem} | undefined} */ (attempt(parse, text));
  const problem = body?.error;
  if (typeof problem?.code === "string" && !isGateway(status, problem.code))
    return refusal(problem, status);
  const message = `${url} answered ${status < 400 ? "with a redirect" : status}`;
  if (GATEWAY_STATUSES.includes(status)) return new ConnectionError(message, { status });
  return status === 429 ? refusal({ code: "too_many", message }, 429) : unexpected(message, status);
}

/**
 * Some proxies spell their errors as the daemon does, whose codes are in snake case.
 * @param {number} status
 * @param {string} code
 */
function isGateway(status, code) {
  return status === 503 ? !/^[a-z_]+$/.test(code) : GATEWAY_STATUSES.includes(status);
}

/**
 * The innermost message, as `fetch` says only that it failed.
 * @param {unknown} error
 * @returns {string}
 */
function describe(error) {
  if (!(error instanceof Error)) return String(error);
  return (error.cause instanceof Error && describe(error.cause)) || error.message;
}
