//! Keeps each group's derivations in a trace, and picks from them: the least, the n-th, or each value
//! with the next.

use std::ops::Range;
use std::sync::Arc;

use differential_dataflow::trace::implementations::spine_fueled::SpineBatch;
use smallvec::{SmallVec, smallvec};
use tidelog_lang::Value;
use tidelog_lang::plan::Reduction;

use super::Counter;
use super::groups::Grouping;
use crate::arrangement::{Groups, Shape};
use crate::rows::word::same;
use crate::rows::{Dictionary, Word};
use crate::trace::{Batch, Batcher, Cursor, Sorting, Trace};

pub(crate) struct Picker {
    /// Not a total.
    reduction: Reduction,
    grouping: Grouping,
    /// Rows are a group's name, and then values.
    sorting: Arc<Sorting>,
    trace: Trace,
    /// The rows since the last flush, each with its net change.
    pending: Groups,
}

/// The rows of one group, some of which have changed.
struct Group<'a> {
    /// The rows before the changes, and after.
    states: [Cursor<'a>; 2],
    batch: &'a Batch,
    changes: Range<usize>,
    /// Where the column to pick from stands.
    column: usize,
}

impl Picker {
    pub(super) fn new(
        reduction: Reduction,
        grouping: Grouping,
        dictionary: &Arc<Dictionary>,
    ) -> Self {
        let is_paired = matches!(reduction, Reduction::Neighbours { .. });
        let (key, sorted) = (grouping.name, if is_paired { 1 } else { grouping.values() });
        let dictionary = Arc::clone(dictionary);
        let sorting =
            Arc::new(Sorting { key, sorted, arity: key + sorted, has_second: false, dictionary });
        Self { reduction, grouping, sorting, trace: Trace::default(), pending: Groups::default() }
    }

    fn shape(&self) -> Shape {
        Shape { key: self.sorting.key, value: self.sorting.sorted, meta: 1 }
    }

    pub(super) fn add(&mut self, counter: &Counter, updates: &[Word]) {
        let shape = self.shape();
        self.grouping.split(counter, updates, |row, change| {
            let sum = &mut self.pending.insert(shape, row).0[0];
            *sum = sum.wrapping_add_signed(change);
        });
    }

    /// The updates to what is picked since the last flush. With `is_new`, the groups had no rows before.
    /// The rows stay only if they `are_kept`.
    pub(super) fn flush(&mut self, is_new: bool, are_kept: bool) -> Vec<Word> {
        let (shape, pending) = (self.shape(), std::mem::take(&mut self.pending));
        let rows = pending.groups(shape).map(|group| group.len(shape)).sum();
        let (mut batcher, mut row) = (Batcher::new(&self.sorting, rows), Vec::new());
        pending.visit_all(shape, |name, values, sum| {
            row.clear();
            row.extend(name.iter().chain(values));
            batcher.push(&row, sum[0] as i32);
        });
        drop(pending);
        let Some(batch) = batcher.finish() else { return Vec::new() };

        let (mut output, mut start) = (Vec::new(), 0);
        while start < batch.len() {
            let name = &batch.entry(start)[..shape.key];
            let changes = start..batch.gallop(start..batch.len(), |entry| same(name, entry));
            start = changes.end;
            let old = Cursor::new(self.trace.batches().iter().filter(|_| !is_new), name, &[]);
            let mut new = old.clone();
            new.add(&batch, changes.clone());
            let group = Group { states: [old, new], batch: &batch, changes, column: shape.key };
            let emit =
                |picked: &[Word], state| self.grouping.emit(&mut output, name, picked, state == 1);
            match self.reduction {
                Reduction::Neighbours { descending } => group.neighbours(descending, emit),
                Reduction::Nth { rank, descending } => {
                    group.nth(rank, descending, &self.sorting, emit)
                }
                Reduction::Total(_) => unreachable!("totals are not picked"),
            }
        }
        if are_kept {
            self.trace.insert(batch);
        }
        output
    }

    pub(super) fn bytes(&self) -> usize {
        self.trace.bytes()
    }

    pub(super) fn batches(&self) -> &[Batch] {
        self.trace.batches()
    }
}

/// Its methods call `emit` with what was picked and no longer is, in state 0, and with what is new, in 1.
impl Group<'_> {
    fn nth(
        self,
        rank: usize,
        descending: bool,
        sorting: &Sorting,
        mut emit: impl FnMut(&[Word], usize),
    ) {
        let [old, new] = self.states.map(|rows| {
            let picked = |entry: &[Word]| entry[self.column..][..sorting.sorted].into();
            let nil = || smallvec![sorting.dictionary.encode(&Value::Nil)];
            let mut ranked = rows.clone().descending(descending);
            let entry = match (rank, sorting.sorted) {
                (0, 1) => ranked.find(|entry| !sorting.dictionary.is_nil(entry[self.column])),
                _ => ranked.nth(rank),
            };
            let found: Option<SmallVec<[Word; 4]>> = entry.map(picked);
            found.or_else(|| rows.clone().next().map(|_| nil()))
        });
        if old != new {
            old.inspect(|picked| emit(picked, 0));
            new.inspect(|picked| emit(picked, 1));
        }
    }

    /// A pair holds in only one state if it has a value that came or went, or lies around one.
    fn neighbours(self, descending: bool, mut emit: impl FnMut(&[Word], usize)) {
        let value = |entry: &[Word]| entry[self.column];
        let [old, new] = &self.states;
        if old.clone().next().is_none() || new.clone().next().is_none() {
            for (state, rows) in self.states.iter().enumerate() {
                let mut values = rows.clone().descending(descending).map(value).peekable();
                while let Some(own) = values.next() {
                    emit(&[own, values.peek().copied().unwrap_or(own)], state);
                }
            }
            return;
        }
        let flipped = self.changes.clone().filter_map(|at| {
            let (entry, change) = (self.batch.entry(at), self.batch.sum(at..at + 1));
            let before = old.count_of(entry);
            (before == 0 || before + change == 0).then_some((entry, change > 0))
        });
        let flipped: Vec<_> = flipped.collect();
        for (state, rows) in self.states.iter().enumerate() {
            let mut pairs = Vec::new();
            for &(entry, is_gain) in &flipped {
                let [previous, next] = [!descending, descending].map(|descending| {
                    rows.clone().descending(descending).after(entry).next().map(value)
                });
                let own = (is_gain == (state == 1)).then(|| value(entry));
                pairs.extend(own.map(|own| [own, next.unwrap_or(own)]));
                pairs.extend(previous.map(|previous| [previous, own.or(next).unwrap_or(previous)]));
            }
            pairs.sort_unstable();
            pairs.dedup();
            pairs.iter().for_each(|pair| emit(pair, state));
        }
    }
}
