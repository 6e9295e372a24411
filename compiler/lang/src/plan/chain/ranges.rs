//! Finds the inequalities by which a sorted index can narrow the lookup of an atom.

use super::{Access, Planner, Purpose, Rest, Start};
use crate::Comparison;
use crate::plan::rule::{Condition, Operand};
use crate::plan::steps::{Index, Order, Range, Step, Target};

/// The share of a key's rows assumed to pass a limit on one side.
const ONE_SIDED: f64 = 1.0 / 3.0;
/// A match that is searched for by a second column costs as much as this many that lie side by side.
const SECOND_COLUMN_COST: f64 = 3.0;
/// A key with fewer rows than this is read whole, unless it is limited on two sides.
const FEWEST_SORTED: f64 = 32.0;
/// A bound is taken to move if its table is this many times smaller than the one that it limits.
const MOVING: u64 = 64;

/// An inequality between a column that an atom binds, on the left, and a value that is known.
#[derive(Clone)]
pub(super) struct Bound<'a> {
    pub column: usize,
    pub comparison: Comparison,
    pub value: &'a Operand,
    pub condition: &'a Condition,
}

fn is_two_sided(bounds: &[Bound], column: usize) -> bool {
    let sides = || bounds.iter().filter(|it| it.column == column).map(|it| it.comparison);
    sides().any(Comparison::is_lower) && !sides().all(Comparison::is_lower)
}

/// Call it with the steps of a rule, which start at `first`. The matches that a moving limit's old and new
/// value share are left out, so a later lookup must treat a loss as it treats a gain.
pub(in crate::plan) fn mark_conflicts(steps: &mut [Step], first: usize) {
    // Steps lead only to earlier ones.
    let mut parts_signs = Vec::new();
    let mut has_conflict = false;
    for step in &steps[first..] {
        let parts_later = step
            .exits
            .iter()
            .any(|exit| matches!(exit.target, Target::Step(next) if parts_signs[next - first]));
        let probe = step.probe.as_ref();
        has_conflict |=
            parts_later && probe.and_then(|it| it.range.as_ref()).is_some_and(|it| it.may_move);
        parts_signs.push(parts_later || probe.is_some_and(|it| it.losses_first));
    }
    for probe in steps[first..].iter_mut().flat_map(|step| &mut step.probe) {
        probe.has_conflict = has_conflict;
    }
}

impl<'a> Planner<'a> {
    fn bounds(&self, atom: usize, rest: &Rest) -> Vec<Bound<'a>> {
        let arguments = &self.rule.body.atoms[atom].arguments;
        let bound =
            |condition: &'a Condition| {
                condition.inequalities().find_map(|(limited, comparison, value)| {
                    let column = arguments.iter().position(|it| it.as_ref() == Some(limited))?;
                    (!limited.is_known(&rest.bound) && value.is_known(&rest.bound))
                        .then_some(Bound { column, comparison, value, condition })
                })
            };
        rest.conditions.iter().map(|&at| &self.rule.body.conditions[at]).filter_map(bound).collect()
    }

    /// How much `bound` looks like the `A < B` that lists each pair once, which lets half of all rows pass:
    /// it compares a column with itself, or two of the head's.
    fn only_orders(&self, atom: usize, bound: &Bound) -> (bool, bool) {
        let (atoms, value) = (&self.rule.body.atoms, Some(bound.value));
        let mut alike = atoms.iter().filter(|other| other.table == atoms[atom].table);
        let is_in_head = |operand| self.rule.arguments.contains(operand);
        (
            alike.any(|other| other.arguments[bound.column].as_ref() == value),
            bound.condition.operands.iter().all(is_in_head),
        )
    }

    /// `hashed`, a lookup by all known columns, narrowed by the atom's bounds if that is worth an index.
    pub(super) fn narrowed(&self, hashed: &Access<'a>, rest: &Rest) -> Option<Access<'a>> {
        let (atom, atoms) = (hashed.atom, &self.rule.body.atoms);
        let mut bounds = self.bounds(atom, rest);
        // A column with two limits is searched best. Otherwise a constant limit says least.
        bounds.sort_by_key(|it| {
            (it.value.variable().is_none(), self.only_orders(atom, it), it.column)
        });
        let mut columns: Vec<_> = bounds.iter().map(|it| it.column).collect();
        columns.sort_by_key(|&column| !is_two_sided(&bounds, column));
        let first = *columns.first().filter(|_| atoms[atom].binds())?;
        let second = columns.into_iter().find(|&column| column != first);
        bounds.retain(|it| it.column == first || Some(it.column) == second);

        let is_narrow = is_two_sided(&bounds, first) || second.is_some();
        let has_rival = rest.atoms.iter().any(|&other| {
            let mut free = atoms[other].variables().filter(|it| !rest.bound.contains(it));
            other != atom
                && atoms[other].is_connected(&rest.bound)
                && free.any(|variable| atoms[atom].variables().any(|it| it == variable))
        });
        // Limits that only list each cycle once leave much of a table or a hub, which a rival avoids.
        let only_order = bounds.iter().all(|bound| self.only_orders(atom, bound) != (false, false));
        let is_worth_it = is_narrow && !(has_rival && only_order)
            || hashed.key.is_empty()
            || !has_rival && (self.is_moving(atom) || self.is_crowded(hashed));
        let leaves_few = is_narrow && !only_order;
        let matches = if leaves_few { hashed.matches.sqrt() } else { hashed.matches * ONE_SIDED };
        let order = Some(second.map_or(Order::Column(first), |second| Order::Pair(first, second)));
        let found = if second.is_some() { SECOND_COLUMN_COST * matches } else { matches };
        is_worth_it.then(|| Access { order, bounds, matches, found, ..hashed.clone() })
    }

    /// Whether a lookup meets many rows on average or, if it follows changes, at a hub.
    fn is_crowded(&self, access: &Access) -> bool {
        let table = self.table(access.atom);
        let has_hub =
            |&column: &usize| self.context.statistics.crowding(table, column) >= FEWEST_SORTED;
        access.matches >= FEWEST_SORTED
            || self.context.purpose == Purpose::Changes
                && self.context.statistics.rows(table) > 0
                && access.key.iter().all(has_hub)
    }

    /// Whether the chain starts from a table that may be a clock or a threshold for `atom`.
    fn is_moving(&self, atom: usize) -> bool {
        let rows = |atom| self.context.statistics.rows(self.table(atom));
        matches!(self.start, Start::Change(seed)
            if !self.own[seed] && rows(seed).max(1) * MOVING <= rows(atom))
    }

    /// The range of a step that looks `access` up in `index`, and passes on the variables `carried`.
    pub(super) fn range(
        &self,
        access: &Access,
        index: &Index,
        carried: &[Operand],
    ) -> Option<Range> {
        let first = access.order?.columns()[0];
        let is_dropped = |it: &Bound| it.value.variable().is_some() && !carried.contains(it.value);
        let may_move = matches!(self.start, Start::Change(seed) if !self.own[seed])
            && access.bounds.iter().any(is_dropped);
        let swapped = match access.order {
            Some(Order::Pair(first, second)) if may_move && self.is_moving(access.atom) => {
                Some(Index { order: Some(Order::Pair(second, first)), ..index.clone() })
            }
            _ => None,
        };
        let bounds = access.bounds.iter().map(|it| (it.column != first, it.comparison)).collect();
        Some(Range { bounds, may_move, swapped })
    }
}
