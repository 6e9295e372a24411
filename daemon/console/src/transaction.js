// Writing a transaction in the drawer, and committing it or asking what it would change.

import { daemon } from "./daemon.js";
import { fill, h } from "./dom.js";
import { openDrawer } from "./drawer.js";
import { count, counted } from "./format.js";
import { isScoped, poke } from "./monitor.js";
import {
  changeLine,
  errorNotice,
  guardedButton,
  notice,
  onControlEnter,
  relationLink,
  warningNotice,
} from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */

/** For each relation, in a what-if. */
const CHANGES_SHOWN = 50;
const UNDO_DEPTH = 20;

/** @type {WeakMap<HTMLElement, Receipt[]>} By where they were shown, the commits that can be undone. */
const undoable = new WeakMap();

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
export function submit(edits, isDryRun, outcome) {
  return report(outcome, isDryRun ? "Trying…" : "Committing…", async () => {
    const receipt = await daemon().transaction(edits(), { dryRun: isDryRun, inverse: !isDryRun });
    if (isDryRun) return whatIf(receipt);
    // A scoped token is not given the inverse in relations that it may only write.
    const changed = receipt.inserted + receipt.retracted;
    if (changed > 0 && receipt.inverse?.length === changed) {
      const earlier = undoable.get(outcome) ?? [];
      undoable.set(outcome, [...earlier.slice(1 - UNDO_DEPTH), receipt]);
    }
    return committed("Committed", receipt);
  });
}

/**
 * Takes back exactly what a commit changed in the stored facts, whatever pattern it named.
 * @param {Receipt} receipt
 * @param {HTMLElement} outcome
 */
function undo(receipt, outcome) {
  return report(outcome, "Undoing…", async () => {
    const answer = await daemon().transaction(receipt.inverse ?? []);
    undoable.set(
      outcome,
      (undoable.get(outcome) ?? []).filter((other) => other !== receipt),
    );
    return committed(`Undid version ${count(receipt.version)}`, answer);
  });
}

/**
 * Shows what `send` gives or throws, and then a button for the latest commit that can be undone.
 * @param {HTMLElement} outcome
 * @param {string} meanwhile
 * @param {() => Promise<Child[]>} send
 */
async function report(outcome, meanwhile, send) {
  fill(outcome, notice("plain", meanwhile));
  let isAccepted = true;
  const shown = await send().catch((error) => {
    isAccepted = false;
    return [errorNotice(error)];
  });
  fill(outcome, shown);
  const last = undoable.get(outcome)?.at(-1);
  if (last) {
    const attributes = { class: "undo", onclick: () => undo(last, outcome) };
    const label = `Undo version ${count(last.version)}`;
    outcome.querySelector(".notice")?.append(guardedButton("write", attributes, label));
  }
  poke();
  return isAccepted;
}

/**
 * @param {string} action
 * @param {Receipt} receipt
 */
function committed(action, receipt) {
  const { version, inserted, retracted } = receipt;
  const tally = `${count(inserted)} inserted, ${count(retracted)} retracted`;
  return [
    inserted + retracted === 0
      ? notice("plain", "Nothing changed.")
      : notice("good", `${action} as version ${count(version)}: ${tally}.`),
    warningNotice(receipt),
  ];
}

/** @param {Receipt} receipt */
function whatIf(receipt) {
  const changes = receipt.changes ?? [];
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
      isScoped() && " Only relations that this token may read are counted.",
      " Nothing was committed.",
    ),
    warningNotice(receipt),
    ...groups,
  ];
}
