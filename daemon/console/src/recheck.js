// Finds out whether a proof that is on show still holds at the current version.

import * as api from "./api.js";

/** How many steps that the current proof lacks are looked up one by one. */
const LOOKUPS = 50;

/**
 * @typedef {object} Verdict
 * @property {"same" | "other" | "broken" | "absent"} kind `other`: the fact has another proof, and
 *   no step of this one is known to fail. `broken`: one does. `absent`: the fact has no proof.
 * @property {string[]} failed The steps that no longer hold.
 */

/**
 * @param {Goal} fact
 * @returns {Promise<ProofNode | null>} `null` if the fact does not hold.
 */
export async function prove(fact) {
  try {
    return await api.why(fact);
  } catch (error) {
    if (error instanceof api.Refusal && error.code === "fact_absent") return null;
    throw error;
  }
}

/**
 * @param {ProofNode[]} parts The proof's top, and then each part that was fetched to unfold it.
 * @returns {Promise<Verdict>}
 */
export async function recheck(parts) {
  /** @type {(ProofNode | null)[]} */
  const current = [];
  for (const part of parts) current.push(await prove({ q: part.fact }).catch(unlessProgramChanged));
  if (parts.every((part, index) => spell(part) === spell(current[index])))
    return { kind: "same", failed: [] };

  const holding = new Set(current.flatMap(steps).map((step) => step.fact));
  // An aggregate's text is no goal, and a superseded row was never in its relation.
  const doubted = parts
    .flatMap(steps)
    .filter((step) => !holding.has(step.fact) && step.kind !== "aggregate" && !step.superseded)
    .toSorted((a, b) => Number(a.kind === "derived") - Number(b.kind === "derived"));
  const failed = current[0] ? [] : [parts[0].fact];
  for (const fact of [...new Set(doubted.map((step) => step.fact))].slice(0, LOOKUPS))
    if (await fails(fact)) failed.push(fact);
  return { kind: current[0] ? (failed.length ? "broken" : "other") : "absent", failed };
}

/**
 * An install may have removed the fact's relation, or changed its columns.
 * @param {unknown} error
 */
function unlessProgramChanged(error) {
  if (error instanceof api.Refusal && ["unknown_relation", "invalid_row"].includes(error.code))
    return null;
  throw error;
}

/** @param {string} step A fact, or a negated atom. */
async function fails(step) {
  const isNegated = step.startsWith("!");
  try {
    const answer = await api.query({ q: step.slice(Number(isNegated)), limit: 0 });
    return answer.count > 0 === isNegated;
  } catch (error) {
    if (!(error instanceof api.Refusal)) throw error;
    return error.code === "unknown_relation" && !isNegated;
  }
}

/**
 * @param {ProofNode | null} node
 * @returns {ProofNode[]}
 */
function steps(node) {
  return node ? [node, ...(node.premises ?? []).flatMap(steps)] : [];
}

/** @param {ProofNode | null} node */
function spell(node) {
  return JSON.stringify(steps(node).map(({ fact, kind, rule }) => [fact, kind, rule]));
}
