//! Reads the rows that some batches hold together, in order.

use std::cmp::Ordering;
use std::ops::Range;

use differential_dataflow::trace::implementations::spine_fueled::SpineBatch;
use smallvec::SmallVec;

use super::{Batch, Limit};
use crate::rows::Word;
use crate::rows::word::same;

/// How many rows to pass over one by one, before leaping.
const FEW: usize = 4;

/// Gives the entries, each starting with its row, whose updates do not cancel. The sums of all rows must
/// have one sign. Wherever rows are counted, each counts as often as it is present.
#[derive(Clone, Default)]
pub(crate) struct Cursor<'a> {
    runs: SmallVec<[Run<'a>; 4]>,
    /// Set if some are on the second column. The cursor then ascends.
    limits: &'a [Limit],
    descending: bool,
    /// The entries that it has compared and the leaps that it has tried.
    #[cfg(test)]
    pub(super) steps: usize,
}

/// What is left of one batch.
#[derive(Clone)]
struct Run<'a> {
    batch: &'a Batch,
    entries: Range<usize>,
    /// None of `entries` before this one is within the limits on the second column.
    within: usize,
}

impl<'a> Cursor<'a> {
    /// For the rows of `key` that are within `limits`.
    pub(crate) fn new(
        batches: impl IntoIterator<Item = &'a Batch>,
        key: &[Word],
        limits: &'a [Limit],
    ) -> Self {
        let has_second = limits.iter().any(|limit| limit.on_second);
        let mut cursor = Self { limits: if has_second { limits } else { &[] }, ..Self::default() };
        for batch in batches {
            let sorting = batch.sorting();
            let is_outside = |entry: &[Word], side: Ordering| match entry[..key.len()].cmp(key) {
                Ordering::Equal => limits.iter().any(|limit| {
                    !limit.on_second
                        && limit.comparison.is_lower() == side.is_lt()
                        && !limit.passes(sorting.column(entry, false), &sorting.dictionary)
                }),
                order => order == side,
            };
            let start = batch.partition(0..batch.len(), |entry| is_outside(entry, Ordering::Less));
            let is_within = |entry: &[Word]| !is_outside(entry, Ordering::Greater);
            // A range with two sides is mostly short.
            let end = match limits.iter().filter(|limit| !limit.on_second).count() {
                0 | 1 => batch.partition(start..batch.len(), is_within),
                _ => batch.gallop(start..batch.len(), is_within),
            };
            cursor.add(batch, start..end);
        }
        cursor
    }

    /// Adds the entries that one more batch has for the cursor's key.
    pub(crate) fn add(&mut self, batch: &'a Batch, entries: Range<usize>) {
        if !entries.is_empty() {
            self.runs.push(Run { batch, entries, within: 0 });
        }
    }

    pub(crate) fn descending(self, descending: bool) -> Self {
        Self { descending, ..self }
    }

    fn net(&self) -> isize {
        self.runs.iter().map(|run| run.batch.sum(run.entries.clone())).sum()
    }

    /// How many rows are left, whatever the limits on the second column.
    pub(crate) fn remaining(&self) -> usize {
        self.net().unsigned_abs()
    }

    /// How often the row of `entry` is present.
    pub(crate) fn count_of(&self, entry: &[Word]) -> isize {
        let count = |Run { batch, entries, .. }: &Run| {
            let order = |other: &[Word]| batch.sorting().cmp(other, entry);
            let at = batch.partition(entries.clone(), |other| order(other).is_lt());
            if at < entries.end && order(batch.entry(at)).is_eq() {
                batch.sum(at..at + 1)
            } else {
                0
            }
        };
        self.runs.iter().map(count).sum()
    }

    /// Leaves out `entry`, and all that come before it.
    pub(crate) fn after(mut self, entry: &[Word]) -> Self {
        self.runs = self.runs_after(entry);
        self
    }

    fn runs_after(&self, entry: &[Word]) -> SmallVec<[Run<'a>; 4]> {
        let after = |run: &Run<'a>| {
            let (order, all) =
                (|other: &[Word]| run.batch.sorting().cmp(other, entry), run.entries.clone());
            let entries = match self.descending {
                true => all.start..run.batch.partition(all, |other| order(other).is_lt()),
                false => run.batch.partition(all.clone(), |other| order(other).is_le())..all.end,
            };
            Run { entries, ..*run }
        };
        self.runs.iter().map(after).collect()
    }

    /// Passes over up to `most` rows, and any that cancel, in strides along the run `along`. Gives the
    /// number of rows.
    fn leap(&mut self, along: usize, most: usize) -> usize {
        let before = self.net();
        let (mut stride, mut is_growing) = (FEW, true);
        // A batch's sums wrap at 32 bits.
        let passed = |cursor: &Self| ((before - cursor.net()) as i32).unsigned_abs() as usize;
        while stride > 0 {
            #[cfg(test)]
            (self.steps += 1);
            let Run { batch, entries, .. } = &self.runs[along];
            let target = match self.descending {
                true => entries.clone().nth_back(stride - 1),
                false => entries.clone().nth(stride - 1),
            };
            let leapt = target.map(|at| Self { runs: self.runs_after(batch.entry(at)), ..*self });
            match leapt.filter(|leapt| passed(leapt) <= most) {
                Some(leapt) => *self = leapt,
                None => is_growing = false,
            }
            stride = if is_growing { 2 * stride } else { stride / 2 };
        }
        passed(self)
    }

    /// Takes the next row of any batch. Gives it, how often it is present, and a run that had it.
    fn step(&mut self) -> Option<(&'a [Word], usize, usize)> {
        #[cfg(test)]
        (self.steps += 1);
        let (limits, descending) = (self.limits, self.descending);
        let head = |run: &mut Run<'a>| {
            if descending || limits.is_empty() {
                let mut entries = run.entries.clone();
                return if descending { entries.next_back() } else { entries.next() };
            }
            run.within =
                run.batch.first_within(run.within.max(run.entries.start)..run.entries.end, limits);
            Some(run.within).filter(|&at| at < run.entries.end)
        };
        let heads: SmallVec<[_; 4]> = self.runs.iter_mut().map(head).collect();
        let entries = self.runs.iter().zip(&heads).enumerate();
        let entries = entries.filter_map(|(index, (run, &at))| Some((index, run.batch.entry(at?))));
        let sorting = self.runs.first()?.batch.sorting();
        let order = |a: &(_, &[Word]), b: &(_, &[Word])| sorting.cmp(a.1, b.1);
        let (index, entry) =
            if descending { entries.max_by(order) } else { entries.min_by(order) }?;

        let mut sum: isize = 0;
        for (run, at) in self.runs.iter_mut().zip(heads).filter_map(|(run, at)| Some((run, at?))) {
            if same(&entry[..sorting.arity], run.batch.entry(at)) {
                sum += run.batch.sum(at..at + 1);
                if descending { run.entries.end = at } else { run.entries.start = at + 1 }
            }
        }
        Some((entry, sum.unsigned_abs(), index))
    }
}

impl<'a> Iterator for Cursor<'a> {
    type Item = &'a [Word];

    fn next(&mut self) -> Option<Self::Item> {
        self.nth(0)
    }

    fn nth(&mut self, mut skipped: usize) -> Option<Self::Item> {
        debug_assert!(
            skipped == 0 || self.limits.is_empty(),
            "sums know nothing of a second column"
        );
        loop {
            let mut last = None;
            for _ in 0..FEW {
                let (entry, count, run) = self.step()?;
                if count > skipped {
                    return Some(entry);
                }
                (skipped, last) = (skipped - count, Some((entry, run)));
            }
            let (entry, run) = last?;
            // The runs have passed over different rows outside the limits.
            if !self.limits.is_empty() {
                self.runs = self.runs_after(entry);
            }
            skipped -= self.leap(run, skipped);
        }
    }
}
