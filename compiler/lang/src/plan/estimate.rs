//! Estimates how many rows a lookup finds.
//!
//! An average hides skew: if half of a table has one key, it matters whether the rows that look it up have
//! that key too. So the sample of the atom that gives the key is joined with that of the atom which is
//! looked up. Where the two are too small to meet, the average decides.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use hashbrown::HashMap;

use super::rule::{FlatRule, Operand};
use super::sample::digest;
use super::{Sample, Statistics, TableId};
use crate::Variable;

/// The share of rows assumed to pass a test.
pub(super) const SELECTIVITY: f64 = 0.5;
/// The matches assumed for each free column of a table of unknown size.
const BRANCHING: f64 = 6.0;
/// A maintained rule whose tables all have at most this many rows says nothing of what they will hold.
const SMALL: u64 = 128;
/// The rows assumed of an empty table.
const FEW: f64 = 4.0;
/// The most rows of a sample that are looked up in another.
const PROBES: usize = 256;

/// The columns of a key that one atom gives, each with that atom's column.
type Source = (usize, Vec<(usize, usize)>);
/// The atom that is looked up, its columns with constants, and the source of the others.
type Join = (usize, Vec<usize>, Source);

#[derive(Clone, Copy)]
enum Size {
    Unknown,
    Empty,
    Rows(f64),
}

pub(super) struct Estimator<'a> {
    rule: &'a FlatRule,
    first: TableId,
    statistics: &'a dyn Statistics,
    /// Whether the plan is for rows that are yet to come.
    is_lasting: bool,
    /// For each atom.
    sizes: Vec<Size>,
    samples: Vec<OnceCell<Option<Arc<Sample>>>>,
    joined: RefCell<HashMap<Join, f64>>,
    /// The rows assumed of a table of unknown size: derived tables tend to be the large ones.
    guess: f64,
}

impl<'a> Estimator<'a> {
    pub(super) fn new(
        rule: &'a FlatRule,
        first: TableId,
        is_lasting: bool,
        statistics: &'a dyn Statistics,
    ) -> Self {
        let tables = || rule.body.atoms.iter().map(|atom| atom.table.id(first));
        let most = tables().map(|table| statistics.rows(table)).max().unwrap_or(0);
        let size = |table| match statistics.rows(table) {
            _ if is_lasting && most <= SMALL => Size::Unknown,
            0 if statistics.is_empty(table) => Size::Empty,
            0 => Size::Unknown,
            rows => Size::Rows(rows as f64),
        };
        Self {
            rule,
            first,
            statistics,
            is_lasting,
            sizes: tables().map(size).collect(),
            samples: tables().map(|_| OnceCell::new()).collect(),
            joined: RefCell::default(),
            guess: (BRANCHING * most as f64).max(1e4),
        }
    }

    /// Whether it knows no table's size.
    pub(super) fn is_guessing(&self) -> bool {
        self.sizes.iter().all(|size| matches!(size, Size::Unknown))
    }

    pub(super) fn rows(&self, atom: usize) -> f64 {
        match self.sizes[atom] {
            Size::Unknown => self.guess,
            Size::Empty => FEW,
            Size::Rows(rows) => rows,
        }
    }

    fn table(&self, atom: usize) -> TableId {
        self.rule.body.atoms[atom].table.id(self.first)
    }

    fn sample(&self, atom: usize) -> Option<&Sample> {
        let take = || {
            // With one atom there is no order to choose.
            let has_choice =
                self.sizes.len() > 1 || self.statistics.keeps_indexes(self.table(atom));
            let is_wanted = has_choice && matches!(self.sizes[atom], Size::Rows(_));
            is_wanted.then(|| self.statistics.sample(self.table(atom))).flatten()
        };
        self.samples[atom].get_or_init(take).as_deref().filter(|sample| sample.iter().len() > 0)
    }

    fn argument(&self, atom: usize, column: usize) -> Option<&'a Operand> {
        self.rule.body.atoms[atom].arguments[column].as_ref()
    }

    fn variable(&self, atom: usize, column: usize) -> Option<Variable> {
        self.argument(atom, column)?.variable()
    }

    /// The rows of an atom's table that have given values in the columns `key`. Those values come from
    /// constants, from computations and from the `joined` atoms.
    pub(super) fn matches(&self, atom: usize, key: &[usize], joined: &[usize]) -> f64 {
        let free = self.rule.body.atoms[atom].arguments.len() - key.len();
        match (self.sizes[atom], free) {
            (_, 1..) if key.is_empty() => self.rows(atom),
            (Size::Rows(rows), _) if let Some(sample) = self.sample(atom) => {
                let matches = rows * self.share(atom, sample, key, joined);
                if free == 0 { matches.min(1.0) } else { matches }
            }
            (_, 0) => SELECTIVITY,
            (Size::Empty, _) => SELECTIVITY + free as f64 / 16.0,
            (Size::Rows(_), _) if self.sizes.len() == 1 => 1.0,
            (Size::Rows(rows), _) => {
                let keys: f64 = key.iter().map(|&column| self.distinct(atom, column)).product();
                (rows / keys).max(1.0)
            }
            (Size::Unknown, _) => {
                let keys: f64 = key.iter().map(|&column| self.domain(atom, column)).product();
                (self.guess / keys).max(BRANCHING.powi(free.min(4) as i32))
            }
        }
    }

    /// How many rows share a row's values in the columns `key`, on average over the rows.
    pub(super) fn crowding(&self, atom: usize, key: &[usize]) -> Option<f64> {
        Some(self.sample(atom)?.frequencies(key).crowding)
    }

    fn distinct(&self, atom: usize, column: usize) -> f64 {
        (self.statistics.distinct(self.table(atom), column) as f64).clamp(1.0, self.rows(atom))
    }

    /// The most values that a column's variable takes in a table of known size.
    fn domain(&self, atom: usize, column: usize) -> f64 {
        let known =
            (0..self.sizes.len()).filter(|&other| matches!(self.sizes[other], Size::Rows(_)));
        let distinct = known.filter_map(|other| {
            Some(self.distinct(other, self.column_of(other, self.variable(atom, column)?)?))
        });
        distinct.reduce(f64::max).unwrap_or(self.guess)
    }

    fn column_of(&self, atom: usize, variable: Variable) -> Option<usize> {
        let arguments = &self.rule.body.atoms[atom].arguments;
        arguments.iter().position(|argument| *argument == Some(Operand::Variable(variable)))
    }

    /// The share of a table that one lookup finds.
    fn share(&self, atom: usize, sample: &Sample, key: &[usize], joined: &[usize]) -> f64 {
        let rows = sample.rows().max(1) as f64;
        let (mut open, mut constants): (Vec<_>, Vec<_>) =
            key.iter().partition(|&&column| self.variable(atom, column).is_some());
        let mut shares = Vec::new();
        while let Some(source) = self.source(atom, &open, joined) {
            open.retain(|&column| source.1.iter().all(|pair| pair.0 != column));
            let name = (atom, std::mem::take(&mut constants), source);
            let known = self.joined.borrow().get(&name).copied();
            let share = known.unwrap_or_else(|| self.join(atom, sample, &name.1, &name.2));
            self.joined.borrow_mut().insert(name, share);
            shares.push(share);
        }
        if !constants.is_empty() {
            shares.push(self.constant_share(atom, sample, &constants));
        }
        if !open.is_empty() {
            // A computed key may be any key, or that of any row.
            let frequencies = sample.frequencies(&open);
            shares.push((frequencies.crowding / rows / frequencies.distinct).sqrt());
        }
        if shares.len() < 2 {
            return shares.pop().unwrap_or(1.0);
        }
        // Columns are seldom independent, so each further one counts for half as much.
        shares.sort_by(|a, b| b.total_cmp(a));
        let combined = shares.into_iter().fold(1.0, |rest: f64, share| share * rest.sqrt());
        combined.min(sample.frequencies(key).crowding / rows)
    }

    /// The joined atom that gives most of the columns `open`, and of those the smallest.
    fn source(&self, atom: usize, open: &[usize], joined: &[usize]) -> Option<Source> {
        let gives = |&other: &usize| {
            let pair =
                |&column| Some((column, self.column_of(other, self.variable(atom, column)?)?));
            let pairs: Vec<_> = open.iter().filter_map(pair).collect();
            let is_source = !pairs.is_empty() && self.sample(other).is_some();
            is_source.then_some((other, pairs))
        };
        let rank = |(other, pairs): &Source| (usize::MAX - pairs.len(), self.rows(*other) as u64);
        joined.iter().filter_map(gives).min_by_key(rank)
    }

    /// The codes of an atom's constants in `columns`. `None` if no row has one of them.
    fn codes(&self, atom: usize, columns: &[usize]) -> Option<Vec<u32>> {
        let code = |&column: &usize| match self.argument(atom, column)? {
            Operand::Constant(value) => self.statistics.code(value),
            Operand::Variable(_) => None,
        };
        columns.iter().map(code).collect()
    }

    fn constant_share(&self, atom: usize, sample: &Sample, constants: &[usize]) -> f64 {
        let frequencies = sample.frequencies(constants);
        let codes = self.codes(atom, constants);
        let found = codes.map_or(0.0, |codes| frequencies.count(digest(codes.into_iter())));
        self.blend(found, 1.0, sample, 1.0 / frequencies.distinct)
    }

    /// The share of a table that has its `constants`, and the values of a row of `source` in other columns.
    fn join(&self, atom: usize, sample: &Sample, constants: &[usize], source: &Source) -> f64 {
        let (other, pairs) = source;
        let key: Vec<_> =
            constants.iter().copied().chain(pairs.iter().map(|pair| pair.0)).collect();
        let frequencies = sample.frequencies(&key);
        let mut average = 1.0 / frequencies.distinct;
        if !constants.is_empty() {
            average = average.min(self.constant_share(atom, sample, constants));
        }
        let arity = self.rule.body.atoms[*other].arguments.len();
        let is_fixed = |&column: &usize| {
            self.argument(*other, column).is_some_and(|argument| argument.variable().is_none())
        };
        let fixed: Vec<_> = (0..arity).filter(is_fixed).collect();
        let (Some(own), Some(wanted), Some(given)) =
            (self.codes(atom, constants), self.codes(*other, &fixed), self.sample(*other))
        else {
            return average;
        };
        let fits =
            |row: &&[u32]| fixed.iter().zip(&wanted).all(|(&column, &code)| row[column] == code);
        let stride = if fixed.is_empty() { given.iter().len().div_ceil(PROBES) } else { 1 };
        let (mut found, mut probes) = (0.0, 0.0);
        for row in given.iter().step_by(stride).filter(fits) {
            let codes = own.iter().copied().chain(pairs.iter().map(|pair| row[pair.1]));
            (found, probes) = (found + frequencies.count(digest(codes)), probes + 1.0);
        }
        self.blend(found, probes, sample, average)
    }

    /// The share that `probes` lookups in `sample` suggest, having `found` so many rows in all. It is
    /// near `average` while that would have found few.
    fn blend(&self, found: f64, probes: f64, sample: &Sample, average: f64) -> f64 {
        let taken = sample.iter().len() as f64;
        let unseen = if self.is_lasting { 0.5 + taken * average } else { 0.5 };
        (found + unseen) / (probes * taken + unseen / average)
    }
}
