//! Stores the values that a rule computes and joins on, so that changes on either side find the other.
//!
//! In `a(X), b(Y), X * 2 = Y * 3`, neither atom can be looked up by what the other gives. A helper table of each
//! atom with its product can. A sum needs none, since a chain can [solve](Condition::solved) it.

use super::{Part, Splitter, positive};
use crate::Variable;
use crate::plan::Upkeep;
use crate::plan::rule::{Body, Condition, FlatAtom, FlatRule, Test, Variables};

/// The variables that a chain can compute from those of `bound`, without a range or a library.
fn solved(body: &Body, mut bound: Variables) -> Variables {
    let is_cheap = |condition: &&Condition| {
        !matches!(condition.test, Test::Range(_)) && !condition.calls_library()
    };
    let mut waiting: Vec<_> = body.conditions.iter().filter(is_cheap).collect();
    // Each pass turns round, since solving goes against the order of evaluation.
    for pass in 0.. {
        let before = waiting.len();
        waiting.retain(|condition| {
            let is_ready = condition.solved(&bound).is_some();
            bound.extend(condition.variables().filter(|_| is_ready));
            !is_ready
        });
        if waiting.len() == before || pass > body.conditions.len() {
            break;
        }
        waiting.reverse();
    }
    bound
}

impl Splitter<'_> {
    /// Whether a chain may have to find `part`, of one atom, by a value that it computes.
    pub(super) fn needs_stored_key(&self, part: &Part) -> bool {
        let (atom, stored) = (&part.inside.atoms[0], part.inside.stored());
        let computed: Vec<_> =
            part.columns.iter().filter(|column| !stored.contains(column)).collect();
        if computed.is_empty() {
            return false;
        }
        let mut limits = part.outside.inequalities().filter_map(|(limit, ..)| limit.variable());
        if limits.any(|limit| computed.contains(&&limit)) {
            return true;
        }
        let is_out_of_reach = |given: Variables| {
            let found = solved(&part.inside, given.clone());
            atom.variables().all(|own| given.contains(&own) || !found.contains(&own))
        };
        // One evaluation can start from the atom, unless it must start from a member's new rows.
        let others = &part.outside.atoms;
        let is_maintained = self.upkeep == Upkeep::Maintained;
        let is_free_to_start = !is_maintained && !others.iter().any(|other| self.is_member(other));
        let may_come_first = |other: &&FlatAtom| {
            let has_key = other.variables().any(|variable| computed.contains(&&variable));
            has_key
                && if other.binds() { !is_free_to_start || self.has_start } else { is_maintained }
        };
        let (elsewhere, in_atoms) = (part.outside.bound(), part.outside.stored());
        let is_computed_twice =
            |key: &&&Variable| elsewhere.contains(key) && !in_atoms.contains(key);
        others
            .iter()
            .filter(may_come_first)
            .any(|other| is_out_of_reach(other.variables().collect()))
            || computed.iter().filter(is_computed_twice).any(|&&key| is_out_of_reach([key].into()))
    }

    /// Stores the join of several atoms, or of one with a range or a library's functor, if another atom's
    /// changes could reach it only through a value that it computes.
    pub(super) fn store_joined_keys(&mut self, rule: &mut FlatRule) {
        for _ in 0..rule.body.atoms.len() {
            let may_change = |&seed: &usize| {
                self.upkeep == Upkeep::Maintained || self.is_member(&rule.body.atoms[seed])
            };
            let seeds = (0..rule.body.atoms.len()).filter(|_| !rule.body.conditions.is_empty());
            let Some(part) = seeds.filter(may_change).find_map(|seed| out_of_reach(rule, seed))
            else {
                return;
            };
            self.extract(rule, part);
        }
    }
}

/// A factor of the rule that computes one of the variables of the atom at `seed`, and that no chain from that
/// can look up.
fn out_of_reach(rule: &FlatRule, seed: usize) -> Option<Part> {
    let (body, mut left) = (&rule.body, positive(rule));
    let keys: Variables = body.atoms[seed].variables().collect();
    let mut bound = keys.clone();
    left.retain(|&atom| atom != seed);
    loop {
        bound = solved(body, bound);
        let before = left.len();
        for atom in left
            .extract_if(.., |&mut atom| body.atoms[atom].is_connected(&bound))
            .collect::<Vec<_>>()
        {
            bound.extend(body.atoms[atom].variables());
        }
        if left.len() == before {
            break;
        }
    }
    // A range that gives the key itself is an interval, which may be far too long to list.
    let is_listed = |condition: &Condition| {
        let is_key = condition.operands[0].variable().is_some_and(|result| keys.contains(&result));
        !matches!(condition.test, Test::Range(_)) || !is_key || !body.atoms[seed].binds()
    };
    let useful = body.useful_conditions();
    while let Some(&start) = left.first() {
        let factor = body.factor(start);
        left.retain(|atom| !factor.contains(atom));
        let is_chosen = |at, atom: &FlatAtom| at != seed && (factor.contains(&at) || !atom.binds());
        let part = Part::new(
            rule,
            body.part(is_chosen, |at, condition| useful[at] && is_listed(condition)),
        );
        let stored = part.inside.stored();
        let is_key = |column: &Variable| bound.contains(column) && !stored.contains(column);
        // What follows from constants alone is no key.
        let constant = body.part(|_, _| false, |_, _| true)[0].bound();
        if part.columns.iter().any(|column| is_key(column) && !constant.contains(column)) {
            return Some(part);
        }
    }
    None
}
