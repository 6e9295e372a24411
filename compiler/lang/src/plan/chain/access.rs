//! The ways to look an atom up, and what each costs.

use super::ranges::Bound;
use super::{Planner, Purpose, Rest};
use crate::plan::estimate::SELECTIVITY;
use crate::plan::rule::{Condition, Variables};
use crate::plan::steps::{Index, Order};

/// Building an index costs about this many lookups for each row.
const INDEX_COST: f64 = 3.0;
/// A sorted index costs this many times as much.
const SORTING_COST: f64 = 3.0;
/// Reading one more match costs this share of a lookup.
const MATCH_COST: f64 = 0.3;
/// The share of an index's cost that one evaluation bears, if later goals can use it too.
const KEPT_INDEX_SHARE: f64 = 1.0 / 64.0;
/// The same, if transactions are likely to need it.
const MAINTAINED_INDEX_SHARE: f64 = 1.0 / 4.0;
/// The most that a transaction pays for each row, so that an index need not be built.
const MOST_SPARED: f64 = 8.0;
/// Transactions sift the matches of an index with a shorter key only in a table of this many rows.
const FEWEST_SIFTED: f64 = 1024.0;
/// A table that is read whole for each change is taken to have this many rows more, which it can gain
/// without a new plan.
const GROWTH: f64 = 128.0;

/// A way to look an atom up.
#[derive(Clone)]
pub(super) struct Access<'a> {
    pub atom: usize,
    /// The columns that have values, and those of them that the index is keyed by.
    pub known: Vec<usize>,
    pub key: Vec<usize>,
    pub whole: bool,
    /// Set if the lookup is narrowed by `bounds`.
    pub order: Option<Order>,
    pub bounds: Vec<Bound<'a>>,
    /// For each row that comes in, the rows that are read, and those that go on.
    pub found: f64,
    pub matches: f64,
    /// That of an index which is not there yet.
    pub setup: f64,
}

impl Access<'_> {
    pub(super) fn is_bounded_by(&self, condition: &Condition) -> bool {
        self.bounds.iter().any(|bound| bound.condition == condition)
    }

    /// In lookups.
    pub(super) fn cost(&self, rows: f64) -> f64 {
        self.setup + rows * (1.0 + MATCH_COST * self.found + (1.0 - MATCH_COST) * self.matches)
    }
}

impl<'a> Planner<'a> {
    pub(super) fn index(&self, access: &Access) -> Index {
        let (table, key) = (self.table(access.atom), access.key.clone());
        Index { table, key, rounds: self.own[access.atom], order: access.order }
    }

    /// What a new index adds to a chain that looks `rest.rows` rows up in it.
    fn index_cost(&self, atom: usize, rest: &Rest, matches: f64) -> f64 {
        // A member goes on growing.
        let cost = INDEX_COST * self.estimator.rows(atom) * if self.own[atom] { 2.0 } else { 1.0 };
        match self.context.purpose {
            _ if self.estimator.is_guessing() && self.start.seed().is_some() => rest.rows * matches,
            Purpose::Changes => (MAINTAINED_INDEX_SHARE * cost).min(MOST_SPARED * rest.rows),
            Purpose::First => MAINTAINED_INDEX_SHARE * cost,
            Purpose::Once if self.context.statistics.keeps_indexes(self.table(atom)) => {
                KEPT_INDEX_SHARE * cost
            }
            Purpose::Once => cost,
        }
    }

    /// The cheapest way to look `atom` up next.
    pub(super) fn access(&mut self, atom: usize, rest: &Rest) -> Access<'a> {
        let witness = self.witness(atom, rest);
        let is_tested = witness.as_ref().is_some_and(|own| self.is_tested(atom, own, rest));
        let access = self.access_all(atom, rest, witness.is_some() && !is_tested);
        match is_tested {
            // It stops at the first match that passes, which may come at once or never.
            true => Access {
                found: access.found.sqrt().min(access.found),
                matches: access.matches.min(1.0),
                ..access
            },
            false => access,
        }
    }

    /// The cheapest way to find all its matches or, if it `only_tests`, whether there is one.
    fn access_all(&mut self, atom: usize, rest: &Rest, only_tests: bool) -> Access<'a> {
        let (flat, observed) = (&self.rule.body.atoms[atom], self.context.observed);
        let known = flat.known_columns(&rest.bound);
        let mut estimate = self.estimator.matches(atom, &known, &rest.joined);
        let whole = known.len() == flat.arguments.len();
        if known.is_empty() && !whole && self.context.purpose == Purpose::Changes {
            estimate += GROWTH;
        }
        let is_test = whole || !flat.binds() || only_tests;
        let passes = match flat.binds() {
            true if is_test => estimate.min(1.0),
            true => estimate,
            false => (1.0 - estimate).max(SELECTIVITY),
        };
        let site = self.site(atom, &known, &known);
        let mut best = Access {
            atom,
            key: known.clone(),
            known,
            whole,
            order: None,
            bounds: Vec::new(),
            found: if is_test { 0.0 } else { observed.found(&site, estimate) },
            matches: observed.passed(&site, passes),
            setup: 0.0,
        };
        if whole {
            return Access { key: self.context.statistics.spec(self.table(atom)).key, ..best };
        }
        let narrowed =
            self.narrowed(&Access { found: estimate, matches: estimate, ..best.clone() }, rest);
        if !self.keys(atom).contains(&best.key) {
            best.setup = self.index_cost(atom, rest, estimate);
            if !is_test {
                best = self.sift(best, rest);
            }
        }
        let Some(mut narrowed) = narrowed else { return best };
        if self.context.purpose == Purpose::Changes {
            return narrowed;
        }
        if !self.context.statistics.has_index(&self.index(&narrowed)) {
            narrowed.setup = SORTING_COST * self.index_cost(atom, rest, 0.0);
        }
        if narrowed.cost(rest.rows) < best.cost(rest.rows) { narrowed } else { best }
    }

    /// `best` or, if that is cheaper, a lookup that filters the matches of an index with a shorter key.
    fn sift(&mut self, mut best: Access<'a>, rest: &Rest) -> Access<'a> {
        let (atom, is_lasting) = (best.atom, self.context.purpose == Purpose::Changes);
        let mut keys = self.keys(atom).clone();
        keys.retain(|key| key.iter().all(|column| best.known.contains(column)));
        for key in keys {
            let estimate = self.estimator.matches(atom, &key, &rest.joined);
            let mut found =
                self.context.observed.found(&self.site(atom, &best.known, &key), estimate);
            if is_lasting {
                let is_telling = self.estimator.rows(atom) >= FEWEST_SIFTED;
                let crowding = self.estimator.crowding(atom, &key).filter(|_| is_telling);
                found = found.max(crowding.unwrap_or(f64::INFINITY));
            }
            let sifted = Access { key, found, setup: 0.0, ..best.clone() };
            if sifted.cost(rest.rows) < best.cost(rest.rows) {
                best = sifted;
            }
        }
        best
    }

    /// If one match of the atom is as good as many, the variables that come of a match. Only conditions may read
    /// those, and the chain need not count derivations as another does.
    pub(super) fn witness(&self, atom: usize, rest: &Rest) -> Option<Variables> {
        let (body, bound) = (&self.rule.body, &rest.bound);
        let others = rest.atoms.iter().filter(|&&other| other != atom);
        let needed = || {
            self.rule
                .head_variables()
                .chain(others.clone().flat_map(|&other| body.atoms[other].variables()))
        };
        let free = || body.atoms[atom].variables().filter(|variable| !bound.contains(variable));
        if self.context.purpose != Purpose::Once
            || self.own[atom]
            || free().any(|own| needed().any(|variable| variable == own))
        {
            return None;
        }
        let (mut own, mut known): (Variables, _) = (free().collect(), 0);
        while std::mem::replace(&mut known, own.len()) < own.len() {
            for condition in rest.conditions.iter().map(|&at| &body.conditions[at]) {
                if condition.variables().any(|variable| own.contains(&variable)) {
                    own.extend(condition.variables().filter(|variable| !bound.contains(variable)));
                }
            }
        }
        needed().all(|variable| !own.contains(&variable)).then_some(own)
    }

    /// Whether some matches of an atom will not do. See [`Self::witness`].
    pub(super) fn is_tested(&self, atom: usize, witness: &Variables, rest: &Rest) -> bool {
        let own = || self.rule.body.atoms[atom].variables().filter(|own| witness.contains(own));
        own().count() > own().collect::<Variables>().len() || self.waits_for(witness, rest)
    }

    /// Whether a condition of `rest` has one of `variables`.
    pub(super) fn waits_for(&self, variables: &Variables, rest: &Rest) -> bool {
        let conditions = rest.conditions.iter().map(|&at| &self.rule.body.conditions[at]);
        conditions.flat_map(Condition::variables).any(|variable| variables.contains(&variable))
    }
}
