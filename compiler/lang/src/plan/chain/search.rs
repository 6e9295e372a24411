//! Searches for a cheap order of a chain's lookups.
//!
//! The greedy order is tried first. If that is dear, several orders are followed side by side, since a
//! lookup that finds a few rows more may lead to one that leaves none.

use super::access::Access;
use super::{Planner, Purpose, Rest, Start};
use crate::order::cheapest;
use crate::plan::rule::Variables;

/// How many orders are followed side by side.
const BEAM: usize = 6;
/// A greedy order that costs less than this, for each pair of atoms, is not worth improving.
const CHEAP: f64 = 500.0;
/// A `.plan` is followed unless it is expected to cost this many times as much.
const HINT_TOLERANCE: f64 = 1.25;
/// An atom expected to have this many times the matches of the best is no rival.
const HOPELESS: f64 = 64.0;
/// A lookup has rivals only if a row's key may have this many matches.
const HUB: f64 = 16.0;
/// In a rule of up to this many atoms, rivals guard against hubs that are yet to come.
const SHORT_RULE: usize = 4;
/// The most ways that the chain of a short rule may branch, and that of another.
const MOST_BRANCHES: [usize; 2] = [48, 6];
/// The most atoms tried as the start of a first evaluation.
const MOST_STARTS: usize = 8;

/// Some lookups in order, each with the rows expected after it.
pub(super) struct Route {
    pub atoms: Vec<(usize, f64)>,
    pub rest: Rest,
    cost: f64,
}

impl<'a> Planner<'a> {
    /// Where a first evaluation is cheapest to begin.
    pub(in crate::plan) fn cheapest_start(&mut self) -> Start {
        let atoms = &self.rule.body.atoms;
        let mut scans: Vec<_> = (0..atoms.len()).filter(|&atom| atoms[atom].binds()).collect();
        scans.sort_by(|&a, &b| self.estimator.rows(a).total_cmp(&self.estimator.rows(b)));
        let scans = scans.into_iter().take(MOST_STARTS).map(Some);
        let starts: Vec<_> = scans.chain([None]).map(Start::First).collect();
        // The greedy orders come first, and set a cost beyond which no other is followed.
        let mut best = (f64::INFINITY, starts[0]);
        for width in [1, BEAM] {
            for &start in &starts {
                let rows = self.seed_rows(start);
                let scan = if start.seed().is_some() { rows } else { 0.0 };
                if scan < best.0 && (width == 1 || self.is_worth_a_beam(best.0)) {
                    let rest = self.begin(start, rows);
                    let route = self.search(&rest, (width, best.0 - scan), None);
                    best = route.map_or(best, |route| (scan + route.cost, start));
                }
            }
        }
        best.1
    }

    /// Whether an order of this cost is dearer than a wider search, which grows with the square of the atoms.
    fn is_worth_a_beam(&self, cost: f64) -> bool {
        let atoms = self.rule.body.atoms.len() as f64;
        !self.estimator.is_guessing() && atoms > 2.0 && cost >= CHEAP * atoms * atoms
    }

    /// The positive atoms in a cheap order from `start`, each with the rows expected once it is joined.
    pub(in crate::plan) fn order(&mut self, start: Start) -> Vec<(usize, f64)> {
        let rest = self.begin(start, self.seed_rows(start));
        let seed = start.seed().map(|atom| (atom, rest.rows));
        let all = seed.into_iter().chain(self.route(&rest).atoms);
        all.filter(|&(atom, _)| self.rule.body.atoms[atom].binds()).collect()
    }

    /// A cheap way to finish `rest`.
    pub(super) fn route(&mut self, rest: &Rest) -> Route {
        let greedy = |planner: &mut Self, ranks| {
            planner.search(rest, (1, f64::INFINITY), ranks).expect("it has no limit")
        };
        let (mut best, is_guessing) = (greedy(self, None), self.estimator.is_guessing());
        if self.is_worth_a_beam(best.cost) {
            best = self.search(rest, (BEAM, best.cost), None).unwrap_or(best);
        }
        let ranks = self.hinted_ranks();
        let hinted = ranks.as_deref().map(|ranks| greedy(self, Some(ranks)));
        hinted
            .filter(|route| is_guessing || route.cost <= HINT_TOLERANCE * best.cost)
            .unwrap_or(best)
    }

    /// For each atom, how far a `.plan` for this chain must be followed to bind its variables.
    fn hinted_ranks(&self) -> Option<Vec<usize>> {
        let atoms = &self.rule.body.atoms;
        let hint = self.rule.hints.iter().find(|hint| match (self.start, &hint.seed) {
            (Start::Change(seed), Some(variables)) => {
                self.own[seed] && atoms[seed].variables().all(|own| variables.contains(&own))
            }
            (Start::First(_), None) => true,
            _ => false,
        })?;
        let place = |variable| hint.order.iter().position(|&other| other == variable);
        Some(
            atoms
                .iter()
                .map(|atom| atom.variables().filter_map(place).max().unwrap_or(0))
                .collect(),
        )
    }

    /// Follows the `width` cheapest orders to their end. With `ranks`, those come before the cost. `None` if all
    /// come to cost a finite `limit`.
    fn search(
        &mut self,
        rest: &Rest,
        (width, limit): (usize, f64),
        ranks: Option<&[usize]>,
    ) -> Option<Route> {
        let mut beam = vec![Route { atoms: Vec::new(), rest: rest.clone(), cost: 0.0 }];
        loop {
            let mut options = Vec::new();
            for (index, route) in beam.iter_mut().enumerate() {
                self.take_conditions(&mut route.rest);
                for access in self.options(&route.rest) {
                    let is_connected = self.is_connected(&access, &route.rest);
                    let crosses =
                        !is_connected && (ranks.is_some() || self.estimator.is_guessing());
                    let cost = route.cost + access.cost(route.rest.rows);
                    // What goes on is looked up at least once more.
                    let score = cost + route.rest.rows * access.matches;
                    let rank = (crosses, ranks.map_or(0, |ranks| ranks[access.atom]));
                    options.push((rank, score, cost, index, access));
                }
            }
            if options.is_empty() {
                let best = cheapest(beam.iter().map(|route| route.cost));
                return best.map(|best| beam.swap_remove(best));
            }
            options.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            let mut longer: Vec<Route> = Vec::new();
            for (_, _, cost, index, access) in options {
                let left = || beam[index].rest.atoms.iter().filter(|&&atom| atom != access.atom);
                if longer.len() < width
                    && !longer.iter().any(|other| other.rest.atoms.iter().eq(left()))
                {
                    let rest = self.after(&beam[index].rest, &access);
                    let atoms = [&beam[index].atoms[..], &[(access.atom, rest.rows)]].concat();
                    longer.push(Route { atoms, rest, cost });
                }
            }
            longer.retain(|route| route.cost < limit || limit == f64::INFINITY);
            beam = longer;
        }
    }

    /// A way to look up each atom that can come next.
    fn options(&mut self, rest: &Rest) -> Vec<Access<'a>> {
        let atoms = &self.rule.body.atoms;
        let is_ready = |&&atom: &&usize| {
            atoms[atom].binds()
                || atoms[atom].variables().all(|variable| rest.bound.contains(&variable))
        };
        let mut options: Vec<_> =
            rest.atoms.iter().filter(is_ready).map(|&atom| self.access(atom, rest)).collect();
        // The estimates leave out that rivals avoid a hub, and so can make a large product look cheaper.
        let is_product = |access: &Access| {
            !atoms[access.atom].is_connected(&rest.bound)
                && access.matches > HUB.max(self.estimator.rows(access.atom) / 4.0)
        };
        if options.iter().any(is_product) && self.has_rivals(rest) {
            options.retain(|access| !is_product(access));
        }
        options
    }

    /// Whether two atoms that can be looked up by a variable would bind the same one.
    fn has_rivals(&self, rest: &Rest) -> bool {
        let (atoms, mut seen) = (&self.rule.body.atoms, Variables::new());
        let left = rest.atoms.iter().map(|&atom| &atoms[atom]);
        left.filter(|atom| atom.binds() && atom.is_connected(&rest.bound)).any(|atom| {
            let has_rival = atom.variables().any(|variable| seen.contains(&variable));
            seen.extend(atom.variables().filter(|variable| !rest.bound.contains(variable)));
            has_rival
        })
    }

    fn is_connected(&self, access: &Access, rest: &Rest) -> bool {
        self.rule.body.atoms[access.atom].is_connected(&rest.bound)
            || access.bounds.iter().any(|bound| bound.value.variable().is_some())
    }

    /// The atom to look up next, then its rivals: atoms that would bind one of the same variables,
    /// which only a cyclic body has. Each row takes the one with the fewest matches for it, so no
    /// hub makes the join quadratic.
    pub(super) fn choose(&mut self, rest: &mut Rest) -> Vec<Access<'a>> {
        if rest.route.is_empty() {
            rest.route = self.route(rest).atoms.iter().rev().map(|&(atom, _)| atom).collect();
        }
        let Some(&next) = rest.route.last() else { return Vec::new() };
        let (best, atoms) = (self.access(next, rest), &self.rule.body.atoms);
        let free =
            |atom: usize| atoms[atom].variables().filter(|variable| !rest.bound.contains(variable));
        let contests = |&atom: &usize| {
            atom != next
                && atoms[atom].binds()
                && free(atom).any(|own| free(next).any(|other| own == other))
        };
        let mut rivals: Vec<_> = rest.atoms.iter().copied().filter(contests).collect();
        let is_short = atoms.len() <= SHORT_RULE;
        let is_guarded =
            self.estimator.is_guessing() || is_short && self.context.purpose == Purpose::Changes;
        let worst = || self.estimator.crowding(next, &best.key).unwrap_or(0.0).max(best.found);
        let worst = if rivals.is_empty() { 0.0 } else { worst() };
        if best.order.is_some() || !is_guarded && worst < HUB {
            rivals.clear();
        }
        let mut rivals: Vec<_> = rivals.into_iter().map(|atom| self.access(atom, rest)).collect();
        rivals.retain(|rival| {
            let is_affordable = is_guarded || rival.setup < rest.rows * worst;
            let has_hope = rival.found < HOPELESS * best.found.max(1.0);
            rival.order.is_none() && self.is_connected(rival, rest) && is_affordable && has_hope
        });
        let most = MOST_BRANCHES[usize::from(!is_short && !self.estimator.is_guessing())];
        rivals.truncate((most / rest.branches).saturating_sub(1));
        rivals.insert(0, best);
        rivals
    }
}
