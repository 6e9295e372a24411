//! Decides when a chain evaluates each condition.

use std::borrow::Cow;

use super::{Planner, Rest};
use crate::plan::rule::{Condition, Test};

/// The values assumed of a `range`.
const RANGE: f64 = 4.0;

/// When a condition that is ready is evaluated, soonest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Filter,
    /// It computes what a filter or an atom needs.
    Useful,
    /// It computes what only the head needs.
    Last,
    /// It multiplies the rows, or calls a library that may rely on the atoms to keep some values away.
    Deferred,
}

impl<'a> Planner<'a> {
    /// Takes the conditions to evaluate before another atom is looked up, in order.
    pub(super) fn take_conditions(&self, rest: &mut Rest) -> Vec<Cow<'a, Condition>> {
        let mut taken = Vec::new();
        let turns = [Turn::Filter, Turn::Useful, Turn::Last, Turn::Deferred];
        while !rest.conditions.is_empty()
            && turns.iter().any(|&turn| self.sweep(rest, turn, &mut taken))
        {}
        taken
    }

    /// Passes over the conditions once, takes those whose turn is `latest` or sooner, and says whether there
    /// were any. They stand in an order in which they can be evaluated, so one pass takes most.
    fn sweep(
        &self,
        rest: &mut Rest,
        mut latest: Turn,
        taken: &mut Vec<Cow<'a, Condition>>,
    ) -> bool {
        let (before, mut conditions) = (taken.len(), std::mem::take(&mut rest.conditions));
        conditions.retain(|&index| {
            let written = &self.rule.body.conditions[index];
            let Some(condition) = written.solved(&rest.bound) else { return true };
            let Some(turn) = self.turn(index, rest).filter(|&turn| turn <= latest) else {
                return true;
            };
            if turn == Turn::Deferred {
                latest = Turn::Useful;
                rest.rows *= if matches!(written.test, Test::Range(_)) { RANGE } else { 1.0 };
            }
            rest.bound.extend(written.variables());
            taken.push(condition);
            false
        });
        rest.conditions = conditions;
        taken.len() > before
    }

    /// That of a condition which is ready. `None` if it waits for another atom.
    fn turn(&self, index: usize, rest: &Rest) -> Option<Turn> {
        let (body, bound) = (&self.rule.body, &rest.bound);
        let (condition, mut atoms) =
            (&body.conditions[index], rest.atoms.iter().map(|&atom| &body.atoms[atom]));
        let is_filter = condition.variables().all(|variable| bound.contains(&variable));
        if !is_filter && !self.useful[index] && !rest.atoms.is_empty() {
            None
        } else if condition.calls_library() {
            let has_guard = atoms.any(|atom| {
                let mut free = atom.variables().filter(|variable| !bound.contains(variable));
                match atom.binds() {
                    true => {
                        atom.is_connected(bound)
                            && !free.any(|free| self.from_library.contains(&free))
                    }
                    false => free.next().is_none(),
                }
            });
            (!has_guard).then_some(Turn::Deferred)
        } else if is_filter {
            Some(Turn::Filter)
        } else if matches!(condition.test, Test::Range(_)) {
            (!atoms.any(|atom| atom.binds() && atom.is_connected(bound))).then_some(Turn::Deferred)
        } else {
            Some(if self.useful[index] { Turn::Useful } else { Turn::Last })
        }
    }
}
