// A fact's proof as a tree that unfolds on demand, or what blocks each rule if it does not hold.

import * as api from "./api.js";
import { fill, h } from "./dom.js";
import { openDrawer } from "./drawer.js";
import { count } from "./format.js";
import { code } from "./highlight.js";
import { empty, errorNotice, notice, place } from "./widgets.js";

/** Levels that are unfolded at first. */
const OPEN_DEPTH = 5;
const KINDS = {
  derived: "derived",
  base: "fact",
  stated: "stated",
  absent: "absent",
  aggregate: "aggregate",
};

/** @param {string} fact */
export async function explain(fact) {
  const content = h("div", "proof", empty("Looking for a proof…"));
  openDrawer("Proof", content);
  try {
    fill(content, await proofOrBlocks(fact));
  } catch (error) {
    fill(content, errorNotice(error));
  }
}

/** @param {string} fact */
async function proofOrBlocks(fact) {
  try {
    const root = await api.why(fact);
    return [
      h("p", "hint", `Why this holds at version ${count(root.version ?? 0)}`),
      tree(root, sharedNodes(root), 0),
    ];
  } catch (error) {
    if (!(error instanceof api.Refusal && error.code === "fact_absent")) throw error;
    return blocks(fact, await api.whyNot(fact));
  }
}

/**
 * The nodes that others refer to, by their `id`.
 * @param {ProofNode} node
 * @param {Map<number, ProofNode>} found
 */
function sharedNodes(node, found = new Map()) {
  if (node.id !== undefined) found.set(node.id, node);
  for (const premise of node.premises ?? []) sharedNodes(premise, found);
  return found;
}

/**
 * @param {ProofNode} node
 * @param {Map<number, ProofNode>} shared
 * @param {number} depth
 * @returns {HTMLElement}
 */
function tree(node, shared, depth) {
  const tags = [
    node.kind !== "derived" && h("span", `tag ${node.kind}`, KINDS[node.kind]),
    node.matches !== undefined && h("span", "tag", `over ${count(node.matches)}`),
    node.superseded && h("span", "tag", "superseded"),
    node.see !== undefined && h("span", "tag", "as above"),
  ];
  if (node.kind !== "derived") return h("div", "step leaf", code(node.fact), tags);

  const body = h("div", "premises");
  const details = h("details", {}, h("summary", "step", code(node.fact), tags), body);
  const unfold = async () => {
    if (body.hasChildNodes()) return;
    const known = node.see === undefined ? node : shared.get(node.see);
    if (known?.premises) return fill(body, derivation(known, shared, depth));
    fill(body, empty("Looking…"));
    try {
      const root = await api.why(node.fact);
      fill(body, derivation(root, sharedNodes(root), 0));
    } catch (error) {
      fill(body, errorNotice(error));
    }
  };
  details.addEventListener("toggle", unfold);
  if (depth < OPEN_DEPTH && node.premises) {
    details.open = true;
    unfold();
  }
  return details;
}

/**
 * @param {ProofNode} node
 * @param {Map<number, ProofNode>} shared
 * @param {number} depth
 */
function derivation(node, shared, depth) {
  const conditions = (node.conditions ?? []).map((text) =>
    h("div", "step leaf", code(text), h("span", "tag", "holds")),
  );
  const premises = (node.premises ?? []).map((premise) => tree(premise, shared, depth + 1));
  const rule = node.rule
    ? h("div", "rule", code(node.rule), place(node))
    : empty("It is now a stored fact.");
  return [rule, ...premises, ...conditions];
}

/**
 * @param {string} fact
 * @param {WhyNot} answer
 */
function blocks(fact, { version, base, rules }) {
  /** @type {(text: string, tone: string, label: string) => HTMLElement} */
  const step = (text, tone, label) =>
    h("div", "step leaf", code(text), h("span", `tag ${tone}`, label));
  const attempts = rules.map((attempt) =>
    h(
      "div",
      "premises attempt",
      h("div", "rule", code(attempt.rule), place(attempt)),
      attempt.satisfied.map((text) => step(text, "base", "holds")),
      attempt.blocked ? step(attempt.blocked, "absent", attempt.reason) : empty(attempt.reason),
      attempt.untried.map((text) => step(text, "", "not reached")),
    ),
  );
  const stored = base ? " It is not among the stored facts." : "";
  return [
    notice("warning", code(fact), ` does not hold at version ${count(version)}.${stored}`),
    ...attempts,
  ];
}
