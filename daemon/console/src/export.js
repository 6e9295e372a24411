// The button that saves a whole answer as a CSV file.

import { csvHeading, csvRow } from "./csv.js";
import { daemon } from "./daemon.js";
import { fill, h, sleep } from "./dom.js";
import { count } from "./format.js";
import { errorNotice, icon } from "./widgets.js";

/** How long the browser has to start reading the file. */
const SAVING_MS = 60_000;

/**
 * @typedef {object} Export
 * @property {string} name Of the file, without its ending.
 * @property {Query} query
 * @property {string[]} [columns] If they are not the answer's.
 * @property {(row: Row) => Row} [complete] Makes a row of those columns.
 */

/**
 * @param {() => Export} describe What is on show when the button is pressed.
 * @param {AbortSignal} signal Ends an export that is under way.
 */
export function exporter(describe, signal) {
  /** @type {AbortController | null} */
  let running = null;
  const [label, outcome] = [h("span", {}, "Export CSV"), h("div", "exported")];
  const onclick = () => (running ? running.abort() : run());
  const button = h("button", { class: "small", onclick }, icon("download"), label);

  async function run() {
    running = new AbortController();
    const mine = AbortSignal.any([running.signal, signal]);
    label.textContent = "Cancel export";
    fill(outcome);
    try {
      const { name, query, columns, complete = (row) => row } = describe();
      const { goal, params, ...options } = query;
      /** @type {Blob[]} */
      const parts = [];
      let done = 0;
      for await (const part of daemon().queryInParts(goal, params, { ...options, signal: mine })) {
        if (parts.length === 0) parts.push(new Blob([csvHeading(columns ?? part.columns)]));
        parts.push(new Blob([part.rows.map((row) => csvRow(complete(row))).join("")]));
        done += part.rows.length;
        label.textContent = `Cancel export (${count(done)} of ${count(part.count)})`;
        // Lets the page draw, and take a click.
        if (!document.hidden) await sleep(0);
        mine.throwIfAborted();
      }
      save(`${name}.csv`, new Blob(parts, { type: "text/csv;charset=utf-8" }));
    } catch (error) {
      if (!mine.aborted) fill(outcome, errorNotice(error));
    }
    running = null;
    label.textContent = "Export CSV";
  }
  return { button, outcome };
}

/**
 * @param {string} name
 * @param {Blob} file
 */
function save(name, file) {
  const href = URL.createObjectURL(file);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), SAVING_MS);
}
