//! Chooses, greedily, where a chain starts and what it does next.

use super::{Access, Planner, Rest, Start};
use crate::plan::order::{cheapest, is_connected, known_columns};
use crate::plan::rule::{Condition, Test};
use crate::plan::steps::Index;

/// Building an index costs about this many lookups for each row.
const INDEX_COST: f64 = 4.0;
/// A sorted index costs this many times as much.
const SORTING_COST: f64 = 2.0;
/// The share of an index's cost that one evaluation bears, if later ones can use it too.
const KEPT_INDEX_SHARE: f64 = 1.0 / 64.0;
/// An atom expected to have this many times the matches of the best is no rival.
const HOPELESS: f64 = 64.0;
/// The most ways that one chain may branch.
const MOST_BRANCHES: usize = 48;
/// The most atoms tried as the start of a first evaluation.
const MOST_STARTS: usize = 8;

impl Access<'_> {
    pub(super) fn is_bounded_by(&self, condition: &Condition) -> bool {
        self.bounds.iter().any(|bound| bound.condition == condition)
    }
}

impl<'a> Planner<'a> {
    /// With its cost.
    pub(super) fn cheapest_start(&mut self) -> (Start, f64) {
        let atoms = &self.rule.body.atoms;
        let mut scans: Vec<_> = (0..atoms.len()).filter(|&it| atoms[it].binds()).collect();
        scans.sort_by(|&a, &b| self.estimator.rows(a).total_cmp(&self.estimator.rows(b)));
        let mut starts: Vec<_> = scans.into_iter().take(MOST_STARTS).map(Some).collect();
        starts.push(None);
        let mut cost = |start: &Option<usize>| {
            let mut rest = self.begin(Start::First(*start));
            let mut cost = start.map_or(0.0, |atom| self.estimator.rows(atom));
            loop {
                while self.take_condition(&mut rest).is_some() {}
                let Some(access) = self.choose(&rest).into_iter().next() else { return cost };
                cost += rest.rows * (1.0 + access.cost);
                rest = self.after(&rest, &access);
            }
        };
        let costs: Vec<_> = starts.iter().map(&mut cost).collect();
        let best = cheapest(&costs);
        (Start::First(starts[best]), costs[best])
    }

    /// Takes the next condition to evaluate before another atom is looked up.
    pub(super) fn take_condition(&self, rest: &mut Rest<'a>) -> Option<&'a Condition> {
        let atoms = || rest.atoms.iter().map(|&it| &self.rule.body.atoms[it]);
        let can_join = atoms().any(|atom| atom.binds() && is_connected(atom, &rest.bound));
        let rank = |condition: &&Condition| {
            if !condition.is_ready(&rest.bound) {
                return None;
            }
            let tests = condition.variables().all(|it| rest.bound.contains(&it));
            let early = tests || self.useful.contains(condition) || rest.atoms.is_empty();
            let multiplies = matches!(condition.test, Test::Range(_)) && !tests;
            let wanted = if multiplies { early && !can_join } else { early };
            wanted.then_some((multiplies, !tests))
        };
        let ranked =
            rest.conditions.iter().enumerate().filter_map(|(at, it)| Some((rank(it)?, at)));
        let condition = rest.conditions.remove(ranked.min()?.1);
        rest.bound.extend(condition.variables());
        Some(condition)
    }

    pub(super) fn index(&self, access: &Access) -> Index {
        let (table, key) = (self.table(access.atom), access.key.clone());
        Index { table, key, rounds: self.own[access.atom], order: access.order }
    }

    /// What building an index adds to each of the lookups of a first evaluation.
    fn index_cost(&self, atom: usize, rest: &Rest) -> f64 {
        let is_kept = self.statistics.keeps_indexes(self.table(atom));
        let share = if is_kept { KEPT_INDEX_SHARE } else { 1.0 };
        share * INDEX_COST * self.estimator.rows(atom) / rest.rows
    }

    fn access(&mut self, atom: usize, rest: &Rest<'a>) -> Access<'a> {
        let flat = &self.rule.body.atoms[atom];
        let known = known_columns(flat, &rest.bound);
        let matches = self.estimator.matches(atom, &known);
        let (key, bounds) = (known.clone(), Vec::new());
        let mut best =
            Access { atom, key, whole: false, order: None, bounds, matches, cost: matches };
        if known.len() == flat.arguments.len() {
            let key = self.statistics.spec(self.table(atom)).key;
            return Access { key, whole: true, cost: 0.0, ..best };
        }
        let (keys, narrowed) = (self.keys(atom).clone(), self.narrowed(&best, rest));
        if !keys.contains(&known) {
            best.cost += match self.start {
                Start::First(_) => self.index_cost(atom, rest),
                Start::Change(_) => matches,
            };
        }
        // One evaluation may do better to filter the matches of an index that exists.
        if matches!(self.start, Start::First(_)) && flat.binds() && !self.only_tests(atom, rest) {
            for key in keys.into_iter().filter(|key| key.iter().all(|it| known.contains(it))) {
                let cost = self.estimator.matches(atom, &key);
                if cost < best.cost {
                    best = Access { key, cost, ..best };
                }
            }
        }
        if !flat.binds() || self.only_tests(atom, rest) {
            best.cost -= matches;
            best.matches = 0.5;
        }
        let Some(mut narrowed) = narrowed else { return best };
        if matches!(self.start, Start::Change(_)) {
            return narrowed;
        }
        if !self.statistics.has_index(&self.index(&narrowed)) {
            narrowed.cost += SORTING_COST * self.index_cost(atom, rest);
        }
        if narrowed.cost < best.cost { narrowed } else { best }
    }

    /// Whether one match is as good as many: nothing reads the atom's free columns, and the chain
    /// need not count derivations as another does.
    pub(super) fn only_tests(&self, atom: usize, rest: &Rest) -> bool {
        let mut free = self.rule.body.atoms[atom].variables().filter(|it| !rest.bound.contains(it));
        let uses = |variable| {
            self.rule
                .body
                .variables()
                .chain(self.rule.head_variables())
                .filter(|it| *it == variable)
                .count()
        };
        self.once && !self.own[atom] && free.all(|it| uses(it) == 1)
    }

    /// The atom to look up next, then its rivals: atoms that would bind one of the same variables,
    /// which only a cyclic body has. Each row takes the one with the fewest matches for it, so no
    /// hub makes the join quadratic.
    pub(super) fn choose(&mut self, rest: &Rest<'a>) -> Vec<Access<'a>> {
        let atoms = &self.rule.body.atoms;
        let free = |atom: usize| atoms[atom].variables().filter(|it| !rest.bound.contains(it));
        let ready = rest.atoms.iter().filter(|&&it| atoms[it].binds() || free(it).next().is_none());
        let mut options: Vec<_> = ready.map(|&atom| self.access(atom, rest)).collect();
        if options.is_empty() {
            return options;
        }
        let connected = |access: &Access| {
            is_connected(&atoms[access.atom], &rest.bound)
                || access.bounds.iter().any(|bound| bound.value.variable().is_some())
        };
        let costs: Vec<_> =
            options.iter().map(|it| (!connected(it), it.matches + it.cost)).collect();
        let best = options.remove(cheapest(&costs));
        options.retain(|it| {
            let contests =
                free(it.atom).any(|variable| free(best.atom).any(|other| other == variable));
            let are_hashed = it.order.or(best.order).is_none();
            are_hashed && connected(it) && contests && it.matches < HOPELESS * best.matches
        });
        options.truncate((MOST_BRANCHES / rest.branches).saturating_sub(1));
        options.insert(0, best);
        options
    }

    pub(super) fn after(&self, rest: &Rest<'a>, access: &Access) -> Rest<'a> {
        let mut rest = rest.clone();
        rest.atoms.retain(|&atom| atom != access.atom);
        rest.conditions.retain(|condition| !access.is_bounded_by(condition));
        rest.bound.extend(self.rule.body.atoms[access.atom].variables());
        rest.rows = (rest.rows * access.matches).max(1.0);
        rest
    }
}
