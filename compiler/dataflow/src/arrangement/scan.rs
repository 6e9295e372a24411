//! Reads a table's rows a slice at a time, so that its lock is never held for long.
//!
//! The table may change between two slices. A row that is there throughout is visited exactly once,
//! and any other at most once.

use super::groups::Position;
use super::{Groups, Shape};
use crate::rows::{Flat, Word};

/// A group of up to this many rows is read with its segment.
const SHORT: usize = 4;
/// About how many rows of longer groups make a slice.
const SLICE: usize = if cfg!(debug_assertions) { 16 } else { 8192 };

pub(crate) struct Scan {
    /// The next segment, if there is one.
    segment: Option<Position>,
    /// The longer groups of the last segment, how many of them are done, and how far the next is.
    keys: Flat,
    done: usize,
    within: Position,
}

impl Scan {
    /// For the rows of `key`, or else for all.
    pub(crate) fn new(shape: Shape, key: Option<&[Word]>) -> Self {
        let mut keys = Flat::new(shape.key);
        key.inspect(|key| keys.push(key[..shape.key].iter().copied()));
        let segment = key.is_none().then(Position::default);
        Self { segment, keys, done: 0, within: Position::default() }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.segment.is_none() && self.done == self.keys.len
    }

    /// Calls `visit` with the key, the other columns and the meta words of the next rows.
    #[inline(always)]
    pub(crate) fn slice(
        &mut self,
        shape: Shape,
        rows: &Groups,
        mut visit: impl FnMut(&[Word], &[Word], &[Word]),
    ) {
        let mut taken = 0;
        if let Some(from) = self.segment.filter(|_| self.done == self.keys.len) {
            self.keys.clear();
            self.done = 0;
            self.segment = rows.visit_from(shape, from, |group| {
                let key = group.key(shape);
                taken += 1;
                match group.len(shape) {
                    ..=SHORT => group.visit(shape, |values, meta| visit(key, values, meta)),
                    _ => self.keys.push(key.iter().copied()),
                }
            });
        }
        while taken < SLICE && self.done < self.keys.len {
            let key = self.keys.get(self.done);
            let next = rows.find(shape, key).and_then(|group| {
                group.visit_from(shape, self.within, |values, meta| {
                    taken += 1;
                    visit(key, values, meta);
                })
            });
            self.done += usize::from(next.is_none());
            self.within = next.unwrap_or_default();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn rows_that_stay_are_seen_once_while_the_table_grows_and_shrinks() {
        let shape = Shape { key: 1, value: 1, meta: 0 };
        for (seed, keys) in (0..60).zip([2, 40, 2_000].into_iter().cycle()) {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut rows, mut held) = (Groups::default(), Vec::new());
            let mut change = |rows: &mut Groups, held: &mut Vec<[Word; 2]>, grows: bool| {
                if !grows {
                    let gone = held.drain(held.len() / 8..).collect::<Vec<_>>();
                    gone.iter().for_each(|row| assert!(rows.remove(shape, row)));
                    return gone;
                }
                let new = (0..400).map(|_| [random.u32(1..=keys), random.u32(1..)]);
                held.extend(new.filter(|row| rows.insert(shape, row).1));
                Vec::new()
            };
            change(&mut rows, &mut held, true);
            let mut staying: BTreeSet<_> = held.iter().copied().collect();
            let (mut scan, mut seen) = (Scan::new(shape, None), BTreeSet::new());
            for slice in 0..5_000 {
                scan.slice(shape, &rows, |key, values, _| {
                    assert!(seen.insert([key[0], values[0]]), "seed {seed}: twice");
                });
                if slice < 5 {
                    let gone = change(&mut rows, &mut held, seed >> slice & 1 == 1);
                    gone.iter().for_each(|row| _ = staying.remove(row));
                }
            }
            assert!(scan.is_over() && seen.is_superset(&staying), "seed {seed}");
        }
    }
}
