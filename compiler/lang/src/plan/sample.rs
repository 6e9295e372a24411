//! Rows taken from a table at random, and how often their keys recur.

use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashMap;

/// A value is a code, which is the same in all samples of one engine.
#[derive(Debug, Default)]
pub struct Sample {
    /// Those of the table.
    rows: u64,
    arity: usize,
    codes: Vec<u32>,
    by_key: Mutex<HashMap<Vec<usize>, Arc<Frequencies>>>,
}

/// The values that a sample has in some columns.
#[derive(Debug)]
pub(super) struct Frequencies {
    /// By [`digest`].
    counts: HashMap<u64, u32>,
    /// In the whole table.
    pub distinct: f64,
    /// See [`Statistics::crowding`](super::Statistics::crowding).
    pub crowding: f64,
}

pub(super) fn digest(codes: impl Iterator<Item = u32>) -> u64 {
    codes.fold(0, |digest, code| {
        (digest.rotate_left(29) ^ u64::from(code)).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    })
}

impl Frequencies {
    pub(super) fn count(&self, digest: u64) -> f64 {
        self.counts.get(&digest).map_or(0.0, |&count| count.into())
    }
}

impl Sample {
    /// How many of `rows` rows to take. If each key has two, about eight pairs are then found.
    pub fn size_for(rows: u64) -> u64 {
        rows.min((4 * rows.isqrt()).max(512))
    }

    /// `codes` are rows of `arity` columns, one after another, from a table of `rows` rows.
    pub fn new(rows: u64, arity: usize, codes: Vec<u32>) -> Self {
        Self { rows, arity, codes, by_key: Mutex::default() }
    }

    /// Those that the table had.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// See [`Statistics::distinct`](super::Statistics::distinct).
    pub fn distinct(&self, column: usize) -> u64 {
        self.frequencies(&[column]).distinct as u64
    }

    /// See [`Statistics::crowding`](super::Statistics::crowding).
    pub fn crowding(&self, column: usize) -> f64 {
        self.frequencies(&[column]).crowding
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> + Clone {
        self.codes.chunks_exact(self.arity.max(1))
    }

    pub(super) fn project(&self, columns: &[usize]) -> Self {
        let codes = self.iter().flat_map(|row| columns.iter().map(|&column| row[column]));
        Self::new(self.rows, columns.len(), codes.collect())
    }

    pub(super) fn frequencies(&self, key: &[usize]) -> Arc<Frequencies> {
        let mut by_key = self.by_key.lock().unwrap_or_else(PoisonError::into_inner);
        Arc::clone(by_key.entry_ref(key).or_insert_with(|| Arc::new(self.tally(key))))
    }

    fn tally(&self, key: &[usize]) -> Frequencies {
        let mut counts = HashMap::<u64, u32>::with_capacity(self.iter().len());
        for row in self.iter() {
            *counts.entry(digest(key.iter().map(|&column| row[column]))).or_default() += 1;
        }
        let taken = self.iter().len().max(1) as f64;
        let rows = taken.max(self.rows as f64);
        // Haas and Stokes's estimator: the values that are seen once tell how many are unseen.
        let once = counts.values().filter(|&&count| count == 1).count() as f64;
        let distinct = counts.len().max(1) as f64 / (1.0 - (1.0 - taken / rows) * once / taken);
        let pairs: f64 =
            counts.values().map(|&count| f64::from(count) * f64::from(count - 1)).sum();
        let crowding = 1.0 + pairs * (rows - 1.0) / (taken * (taken - 1.0).max(1.0));
        Frequencies { counts, distinct: distinct.min(rows), crowding }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hub_raises_crowding_and_leaves_the_average() {
        let (rows, mut random) = (1_000_000, fastrand::Rng::with_seed(1));
        let row = |_| {
            let at = random.u32(..rows);
            [at, at / 100, if at % 10 == 0 { 0 } else { at }]
        };
        let codes = (0..Sample::size_for(rows.into())).flat_map(row).collect();
        let sample = Sample::new(rows.into(), 3, codes);
        assert!(sample.crowding(0) < 4.0 && sample.distinct(0) > 300_000);
        assert!((70.0..140.0).contains(&sample.crowding(1)), "{}", sample.crowding(1));
        assert!((7_000..14_000).contains(&sample.distinct(1)), "{}", sample.distinct(1));
        assert!((7e3..14e3).contains(&sample.crowding(2)) && sample.distinct(2) > 20_000);
    }
}
