//! Stores an atom without the columns that its rule ignores, where many of its rows then fold into one.

use super::{LARGE, NARROW, Part, Splitter, positive};
use crate::Variable;
use crate::plan::rule::{Condition, FlatAtom, FlatRule, Test};
use crate::plan::{TableRef, Upkeep};

/// One evaluation stores an atom's projection only if more rows than this fold into one.
const FOLD: f64 = 3.0;
/// An atom that is joined with nothing is projected only if this many do, in a table of `LARGE` rows.
const MUCH_FOLDED: f64 = if cfg!(debug_assertions) { 2.0 } else { 16.0 };
/// A table with this many times fewer rows than the largest is likely to have few of a column's values.
const SELECTIVE: u64 = if cfg!(debug_assertions) { 2 } else { 16 };

impl Splitter<'_> {
    /// How many rows of an atom's table share a row's values of the variables `kept`, on average, if that is known.
    fn folding(&self, atom: &FlatAtom, kept: &[Variable]) -> Option<f64> {
        let columns = atom.known_columns(&kept.iter().copied().collect());
        match atom.table {
            TableRef::Shared(table) => {
                Some(self.statistics.sample(table)?.frequencies(&columns).crowding)
            }
            TableRef::Local(table) => {
                let mut varied = self.varied.get(table)?.iter().enumerate();
                varied.all(|(at, is_varied)| !is_varied || columns.contains(&at)).then_some(1.0)
            }
        }
    }

    /// A small lower atom that is likely to leave few of the rows of the member at `index`, and does not
    /// multiply them.
    fn filter_of(&self, rule: &FlatRule, index: usize) -> Option<usize> {
        let atoms = &rule.body.atoms;
        let shared: Vec<_> = atoms[index].variables().collect();
        let filter = |at: usize| {
            let TableRef::Shared(table) = atoms[at].table else { return None };
            let rows = self.statistics.rows(table);
            let is_filter = rows.saturating_mul(SELECTIVE) <= self.most_rows
                && atoms[at].variables().any(|variable| shared.contains(&variable))
                && self.folding(&atoms[at], &shared).is_some_and(|matches| matches <= NARROW);
            is_filter.then_some((rows, at))
        };
        let may_filter = !self.varied.is_empty() && self.is_member(&atoms[index]);
        positive(rule).into_iter().filter(|_| may_filter).filter_map(filter).min().map(|it| it.1)
    }

    /// Projects a large atom whose few distinct values go into calls, so that each call is made once for each.
    pub(super) fn fold_before_computing(&mut self, rule: &mut FlatRule) {
        let is_call = |condition: &Condition| matches!(condition.test, Test::Call(_));
        let ([atom], true) = (&positive(rule)[..], rule.body.conditions.iter().any(is_call)) else {
            return;
        };
        let TableRef::Shared(table) = rule.body.atoms[*atom].table else { return };
        let part = Part::new(rule, rule.body.part(|at, _| at == *atom, |_, _| false));
        let is_large =
            self.statistics.rows(table) >= LARGE && !self.statistics.keeps_indexes(table);
        let folds = || self.folding(&part.inside.atoms[0], &part.columns) > Some(MUCH_FOLDED);
        if part.drops_variable && is_large && folds() {
            self.extract(rule, part);
        }
    }

    /// Projects a lower atom together with those that only filter it, if many of its rows then fold into one.
    pub(super) fn project_filtered(&mut self, rule: &mut FlatRule) {
        let folded = |splitter: &Self, rule: &FlatRule, index: usize| {
            let atoms = &rule.body.atoms;
            let TableRef::Shared(table) = atoms[index].table else { return None };
            let is_filter = |&other: &usize| {
                matches!(atoms[other].table, TableRef::Shared(_))
                    && atoms[other].variables().next().is_some()
                    && atoms[other]
                        .variables()
                        .all(|own| atoms[index].variables().any(|it| it == own))
            };
            let chosen: Vec<_> = (0..atoms.len()).filter(is_filter).collect();
            let statistics = splitter.statistics;
            if chosen.len() < 2 || statistics.rows(table) < LARGE || statistics.keeps_indexes(table)
            {
                return None;
            }
            let (part, alone) = (Part::of(rule, &chosen), Part::of(rule, &[index]));
            let folds =
                |part: &Part| splitter.folding(&atoms[index], &part.columns) > Some(MUCH_FOLDED);
            let is_joined = part.outside.atoms.iter().any(FlatAtom::binds);
            (is_joined && part.drops_variable && folds(&part) && !folds(&alone)).then_some(part)
        };
        while let Some(part) =
            positive(rule).into_iter().find_map(|index| folded(self, rule, index))
        {
            self.extract(rule, part);
        }
    }

    /// Gives an atom a table of its own if it has columns to ignore, or computes a join's key.
    pub(super) fn project_atoms(&mut self, rule: &mut FlatRule) {
        let (upkeep, statistics) = (self.upkeep, self.statistics);
        let joins = positive(rule).len() > 1;
        let (mut index, mut filtered) = (0, Vec::new());
        for _ in 0..rule.body.atoms.len() {
            let atom = &rule.body.atoms[index];
            let part = Part::of(rule, &[index]);
            // Evaluated once, such an atom is only asked whether it has a match.
            let mut others = part.outside.atoms.iter().filter(|it| it.binds());
            let only_tested = upkeep == Upkeep::Once
                && matches!(atom.table, TableRef::Shared(_))
                && !part.columns.is_empty()
                && others.any(|it| {
                    part.columns.iter().all(|&column| it.variables().any(|v| v == column))
                });
            // A goal that starts from a few rows must not pass over a large table.
            let is_large = |atom: &FlatAtom| {
                matches!(atom.table, TableRef::Shared(table) if statistics.keeps_indexes(table))
                    && atom.arguments.len() == atom.variables().count()
            };
            let is_limited = |atom: &FlatAtom| {
                let mut limits = rule.body.inequalities();
                limits.any(|(own, _, limit)| {
                    limit.variable().is_none() && atom.arguments.contains(&Some(own.clone()))
                })
            };
            let is_looked_up = is_large(atom)
                && part
                    .outside
                    .atoms
                    .iter()
                    .any(|it| it.binds() && (!is_large(it) || is_limited(it)));
            let is_folded = || {
                upkeep == Upkeep::Maintained
                    || self.folding(atom, &part.columns).is_none_or(|it| it > FOLD)
            };
            let projects =
                joins && part.drops_variable && !only_tested && !is_looked_up && is_folded();
            let needs_key = atom.binds() && self.needs_stored_key(&part);
            if atom.binds()
                && projects
                && !needs_key
                && let Some(filter) = self.filter_of(rule, index)
            {
                filtered.push([index, filter].map(|at| rule.body.atoms[at].clone()));
                index += 1;
            } else if atom.binds() && projects || needs_key {
                self.extract(rule, part);
            } else {
                let is_computed =
                    |key| part.columns.contains(&key) && atom.variables().all(|own| own != key);
                self.has_start |= part.outside.stored().into_iter().any(is_computed);
                index += 1;
            }
        }
        // A member may be far larger than what passes a filter, so only that is stored.
        for [member, filter] in filtered {
            let position = |atom| rule.body.atoms.iter().position(|other| *other == atom);
            let chosen: Vec<_> =
                [position(member), position(filter)].into_iter().flatten().collect();
            if positive(rule).len() > chosen.len() && !chosen.is_empty() {
                self.extract(rule, Part::of(rule, &chosen));
            }
        }
        rule.simplify();
    }
}
