//! Arrangements: a table's rows, indexed by some columns and partitioned by them into shards.
//!
//! An arrangement holds one version. Where a trace would keep a row's history of updates, it keeps
//! the round from which the row is present, and a journal of the transaction under way. A key's rows
//! are a hash table or, in a sorted arrangement, a run of a tree.

mod changes;
mod groups;
mod journal;
mod probing;
mod shape;
mod sorted;
mod sorting;
mod state;
mod support;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::RwLock;
use tidelog_lang::plan::{Index, Order};

use crate::rows::{Dictionary, Marks, Word};
pub(crate) use changes::{Changes, presence};
pub(crate) use groups::{Groups, Slot};
pub(crate) use journal::Journal;
pub(crate) use shape::{Shape, specialise};
use sorted::Sorted;
pub(crate) use sorting::{Limit, Sorting};
pub(crate) use state::{Moment, State};
pub(crate) use support::Support;
pub(crate) use tree::Tree;

/// An iteration of a component. Lower tables' rows are present from round zero.
pub(crate) type Round = u32;
/// The round from which an absent row is present.
pub(crate) const NEVER: Round = Round::MAX;

/// Rows, each followed by the round from which it was present and the round from which it now is.
pub(crate) type Updates = Arc<Vec<Word>>;

/// Meta words for a row that is simply present.
pub(crate) const BARE: usize = 0;
/// Meta words for a row and its round.
pub(crate) const TIMED: usize = 1;
/// Meta words for a row, its round and its [`Support`].
pub(crate) const COUNTED: usize = 3;

#[inline(always)]
pub(crate) fn round_in(meta: &[Word]) -> Round {
    meta.first().copied().unwrap_or(0)
}

pub(crate) struct Arrangement {
    /// The column at each position of a row: the key's first.
    pub columns: Vec<usize>,
    pub shape: Shape,
    pub order: Option<Order>,
    /// One for each worker of the cluster. Those of other processes stay empty.
    pub shards: Box<[RwLock<Shard>]>,
    pub meter: Meter,
}

impl Arrangement {
    pub(crate) fn new(index: &Index, arity: usize, meta: usize, shards: usize) -> Self {
        Self {
            columns: index.layout(arity),
            shape: Shape { key: index.key.len(), value: arity - index.key.len(), meta },
            order: index.order,
            shards: (0..shards).map(|_| RwLock::default()).collect(),
            meter: Meter::default(),
        }
    }

    pub(crate) fn key(&self) -> &[usize] {
        &self.columns[..self.shape.key]
    }

    /// How the trees compare rows, if it is sorted.
    pub(crate) fn sorting<'a>(&self, dictionary: &'a Dictionary) -> Option<Sorting<'a>> {
        self.order.map(|order| Sorting {
            key: self.shape.key,
            sorted: if order == Order::Rows { self.shape.value } else { 1 },
            arity: self.shape.arity(),
            has_second: matches!(order, Order::Pair(..)),
            dictionary,
        })
    }

    /// Marks the words of every row as in use.
    pub(crate) fn mark(&self, marks: &mut Marks, dictionary: &Dictionary) {
        for shard in self.shards.iter().map(RwLock::read) {
            shard.rows.visit_all(self.shape, |key, values, _| {
                marks.mark(key);
                marks.mark(values);
            });
            if let Some(sorting) = self.sorting(dictionary) {
                shard.sorted.first_rows(sorting, &[], usize::MAX, |row| marks.mark(row));
            }
        }
    }

    /// Forgets the transaction.
    pub(crate) fn settle(&self, dictionary: &Dictionary) {
        for mut shard in self.shards.iter().map(RwLock::write) {
            match self.sorting(dictionary) {
                Some(sorting) => shard.sorted.settle(sorting),
                None => shard.journal = Journal::default(),
            }
        }
    }

    /// The position of each of `columns` in a row.
    pub(crate) fn positions(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let position = |column| self.columns.iter().position(|&it| it == column);
        columns.into_iter().filter_map(position).collect()
    }
}

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Shard {
    pub rows: Groups,
    /// The rows that are present. `rows` also holds those that are derived but not admitted.
    pub present: u64,
    pub support: Support,
    pub journal: Journal,
    /// In a sorted arrangement, in place of `rows` and `journal`.
    pub sorted: Sorted,
}

/// The work that a rule or an index has cost.
#[derive(Default)]
pub(crate) struct Meter {
    pub nanos: AtomicU64,
    pub rows: AtomicU64,
}

impl Meter {
    pub(crate) fn add(&self, since: Instant, rows: usize) {
        self.nanos.fetch_add(since.elapsed().as_nanos() as u64, Relaxed);
        self.rows.fetch_add(rows as u64, Relaxed);
    }
}

/// Appends an update. Most rows are too short for a call to `memcpy` to pay.
#[inline(always)]
pub(crate) fn extend(buffer: &mut Vec<Word>, row: &[Word], [from, to]: [Round; 2]) {
    match *row {
        [a] => buffer.extend_from_slice(&[a, from, to]),
        [a, b] => buffer.extend_from_slice(&[a, b, from, to]),
        [a, b, c] => buffer.extend_from_slice(&[a, b, c, from, to]),
        _ => buffer.extend(row.iter().chain(&[from, to])),
    }
}

/// Whether an update brings its row forward to an earlier round, as an insertion does.
pub(crate) fn is_gain(update: &[Word]) -> bool {
    matches!(update, [.., from, to] if from > to)
}
