//! Estimates what joins cost, from the sizes of the tables that are already evaluated.

use std::collections::HashMap;

use super::rule::{FlatAtom, FlatRule, Variables};
use super::{Index, TableId, TableSpec};
use crate::Variable;

/// What an engine knows of its tables.
pub trait Statistics {
    fn spec(&self, table: TableId) -> TableSpec;
    /// Zero for a table that is empty or not evaluated yet: nothing is assumed of it.
    fn rows(&self, table: TableId) -> u64;
    /// About how many different values a column holds.
    fn distinct(&self, table: TableId, column: usize) -> u64;
    /// How many rows share a row's value in a column, on average over the rows. A hub raises it.
    fn crowding(&self, table: TableId, column: usize) -> f64;
    /// The keys of its hashed arrangements, the primary one's included.
    fn keys(&self, table: TableId) -> Vec<Vec<usize>>;
    /// Whether a secondary arrangement serves as `index`.
    fn has_index(&self, _index: &Index) -> bool {
        false
    }
    /// Whether a new index of the table would outlast this evaluation, and serve later ones.
    fn keeps_indexes(&self, _table: TableId) -> bool {
        false
    }
}

/// The share of rows assumed to pass a test.
const SELECTIVITY: f64 = 0.5;
/// The matches assumed for each free column of a table of unknown size.
const BRANCHING: f64 = 6.0;

pub(super) struct Estimator<'a> {
    rule: &'a FlatRule,
    /// For each atom, its rows and the distinct values of each column, if known.
    sizes: Vec<Option<(f64, Vec<f64>)>>,
    /// The most values that each variable takes in a table of known size.
    domains: HashMap<Variable, f64>,
    /// The rows assumed of a table of unknown size: derived tables tend to be the large ones.
    guess: f64,
}

impl<'a> Estimator<'a> {
    pub(super) fn new(rule: &'a FlatRule, first: TableId, statistics: &dyn Statistics) -> Self {
        let mut estimator = Self { rule, sizes: Vec::new(), domains: HashMap::new(), guess: 1e4 };
        for atom in &rule.body.atoms {
            let table = atom.table.id(first);
            let rows = statistics.rows(table) as f64;
            // With one atom there is no order to choose, so no column is worth sampling.
            let distinct = |column| match rule.body.atoms.len() {
                1 if !statistics.keeps_indexes(table) => rows,
                _ => (statistics.distinct(table, column) as f64).clamp(1.0, rows),
            };
            let size = (rows > 0.0)
                .then(|| (rows, (0..atom.arguments.len()).map(distinct).collect::<Vec<_>>()));
            for (argument, distinct) in atom.arguments.iter().zip(size.iter().flat_map(|it| &it.1))
            {
                if let Some(variable) = argument.as_ref().and_then(|it| it.variable()) {
                    let domain = estimator.domains.entry(variable).or_default();
                    *domain = domain.max(*distinct);
                }
            }
            estimator.guess = estimator.guess.max(BRANCHING * rows);
            estimator.sizes.push(size);
        }
        estimator
    }

    pub(super) fn rows(&self, atom: usize) -> f64 {
        self.sizes[atom].as_ref().map_or(self.guess, |it| it.0)
    }

    /// The rows of an atom's table that have given values in the columns `key`.
    pub(super) fn matches(&self, atom: usize, key: &[usize]) -> f64 {
        let arguments = &self.rule.body.atoms[atom].arguments;
        if key.len() == arguments.len() {
            return SELECTIVITY;
        }
        if let Some((rows, distinct)) = &self.sizes[atom] {
            return (rows / key.iter().map(|&column| distinct[column]).product::<f64>()).max(1.0);
        }
        let domain = |&column: &usize| {
            let variable = arguments[column].as_ref().and_then(|it| it.variable());
            variable.and_then(|it| self.domains.get(&it)).map_or(self.guess, |it| *it)
        };
        let by_arity = BRANCHING.powi((arguments.len() - key.len()).min(4) as i32);
        (self.guess / key.iter().map(domain).product::<f64>()).max(by_arity)
    }

    /// The positive atoms in a cheap order, each with the rows expected once it is joined.
    pub(super) fn prefixes(&self) -> Vec<(usize, f64)> {
        let atoms = &self.rule.body.atoms;
        let mut left: Vec<_> = (0..atoms.len()).filter(|&it| atoms[it].binds()).collect();
        let (mut bound, mut rows, mut order) = (Variables::new(), 1.0, Vec::new());
        while !left.is_empty() {
            let cost = |&atom: &usize| {
                let crosses = !order.is_empty() && !is_connected(&atoms[atom], &bound);
                (crosses, self.matches(atom, &known_columns(&atoms[atom], &bound)))
            };
            let costs: Vec<_> = left.iter().map(cost).collect();
            let best = cheapest(&costs);
            rows *= costs[best].1;
            order.push((left[best], rows));
            bound.extend(atoms[left.remove(best)].variables());
        }
        order
    }
}

/// The position of the first of the least costs.
pub(super) fn cheapest<T: PartialOrd>(costs: &[T]) -> usize {
    (1..costs.len()).fold(0, |best, index| if costs[index] < costs[best] { index } else { best })
}

pub(super) fn known_columns(atom: &FlatAtom, bound: &Variables) -> Vec<usize> {
    let known =
        |&column: &usize| atom.arguments[column].as_ref().is_some_and(|it| it.is_known(bound));
    (0..atom.arguments.len()).filter(known).collect()
}

/// Whether joining `atom` next is no cross product.
pub(super) fn is_connected(atom: &FlatAtom, bound: &Variables) -> bool {
    atom.variables().next().is_none() || atom.variables().any(|it| bound.contains(&it))
}
