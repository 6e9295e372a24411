// Writing a transaction in the drawer, and committing it or asking what it would change.

import * as api from "./api.js";
import { fill, h } from "./dom.js";
import { openDrawer } from "./drawer.js";
import { count, counted } from "./format.js";
import { poke } from "./monitor.js";
import {
  changeLine,
  errorNotice,
  guardedButton,
  notice,
  onControlEnter,
  relationLink,
} from "./widgets.js";

/** For each relation, in a what-if. */
const CHANGES_SHOWN = 50;

/** Kept while the drawer is closed. */
let draft = "";

/** @param {Edit} [edit] Tried at once as a what-if, in place of the draft. */
export function compose(edit) {
  /** @type {HTMLTextAreaElement} */
  const text = h("textarea", {
    rows: 5,
    spellcheck: "false",
    "aria-label": "Changes",
    placeholder: "+link(1, 2)\n-link(2, _)",
    onkeydown: onControlEnter(() => send(false)),
    oninput: () => (draft = text.value),
  });
  text.value = edit ? `${edit.op === "insert" ? "+" : "-"}${edit.fact}` : draft;
  const outcome = h("div", "stack");
  /** @param {boolean} isDryRun */
  const send = (isDryRun) => submit(() => readEdits(text.value), isDryRun, outcome);
  const buttons = h(
    "div",
    "row",
    guardedButton("write", { class: "primary", onclick: () => send(false) }, "Commit"),
    guardedButton("write", { onclick: () => send(true) }, "What if?"),
  );
  const hint = h(
    "p",
    "hint",
    "A change on each line: + inserts a fact, and - retracts all that match. They apply together.",
  );
  openDrawer("Transaction", h("div", "stack", hint, text, buttons, outcome));
  text.focus();
  if (edit) send(true);
}

/**
 * @param {string} text
 * @returns {Edit[]}
 */
function readEdits(text) {
  const lines = text.split("\n").map((line) => line.trim());
  const changes = lines.filter((line) => line && !/^(%|\/\/)/.test(line));
  if (changes.length === 0) throw new Error("Write a change first, such as +link(1, 2).");
  return changes.map((line) => ({
    op: /^[-−]/.test(line) ? "retract" : "insert",
    fact: line.replace(/^[-−+]/, ""),
  }));
}

/**
 * Shows the receipt or the refusal in `outcome`, and gives whether it was accepted.
 * @param {() => Edit[]} edits May throw, which is shown as a refusal is.
 * @param {boolean} isDryRun
 * @param {HTMLElement} outcome
 */
export async function submit(edits, isDryRun, outcome) {
  fill(outcome, notice("plain", isDryRun ? "Trying…" : "Committing…"));
  try {
    const receipt = await api.transact(edits(), isDryRun);
    fill(outcome, isDryRun ? whatIf(receipt.changes ?? []) : committed(receipt));
    poke();
    return true;
  } catch (error) {
    fill(outcome, errorNotice(error));
    return false;
  }
}

/** @param {Receipt} receipt */
function committed({ version, inserted, retracted }) {
  if (inserted + retracted === 0) return notice("plain", "Nothing changed.");
  return notice(
    "good",
    `Committed as version ${count(version)}: ${count(inserted)} inserted, ${count(retracted)} retracted.`,
  );
}

/** @param {Change[]} changes */
function whatIf(changes) {
  /** @type {Map<string, Change[]>} */
  const byRelation = new Map();
  for (const change of changes) {
    if (!byRelation.has(change.relation)) byRelation.set(change.relation, []);
    byRelation.get(change.relation)?.push(change);
  }
  const groups = [...byRelation].map(([relation, group]) => {
    const gained = group.filter((change) => change.op === "insert").length;
    const lost = group.length - gained;
    const tally = [gained && `+${count(gained)}`, lost && `−${count(lost)}`]
      .filter(Boolean)
      .join(" ");
    const more = group.length - CHANGES_SHOWN;
    return h(
      "section",
      "effect",
      h("h3", {}, h("a", { href: relationLink(relation) }, relation), h("span", "hint", tally)),
      h("ul", "changes", group.slice(0, CHANGES_SHOWN).map(changeLine)),
      more > 0 && h("p", "hint", `and ${count(more)} more`),
    );
  });
  const summary = `This would change ${counted(changes.length, "row")} in ${counted(byRelation.size, "relation")}.`;
  return [
    notice(
      "plain",
      changes.length ? summary : "This would change nothing.",
      " Nothing was committed.",
    ),
    ...groups,
  ];
}
