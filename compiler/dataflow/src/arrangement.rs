//! Arrangements: a table's rows, indexed by some columns and partitioned by them into shards.
//!
//! A hashed arrangement holds one version: for each row the round from which it is present, and a
//! journal of the transaction under way. A sorted arrangement is a [trace](crate::trace).

mod changes;
mod groups;
mod journal;
mod probing;
mod shape;
mod sorted;
mod state;
mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::RwLock;
use tidelog_lang::plan::{Index, Order};

use crate::rows::{Dictionary, Marks, Word};
use crate::trace::Sorting;
pub(crate) use changes::{Changes, presence};
pub(crate) use groups::{Groups, Slot};
pub(crate) use journal::Journal;
pub(crate) use shape::{Shape, specialise};
pub(crate) use sorted::Sorted;
pub(crate) use state::{Moment, State};
pub(crate) use support::Support;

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
    pub(crate) fn new(
        index: &Index,
        (arity, meta): (usize, usize),
        shards: usize,
        dictionary: &Arc<Dictionary>,
    ) -> Self {
        let shape = Shape { key: index.key.len(), value: arity - index.key.len(), meta };
        let sorting = index.order.map(|order| {
            Arc::new(Sorting {
                key: shape.key,
                sorted: if order == Order::Rows { shape.value } else { 1 },
                arity: arity + usize::from(meta != BARE),
                has_second: matches!(order, Order::Pair(..)),
                dictionary: Arc::clone(dictionary),
            })
        });
        let sorted =
            || sorting.as_ref().map(|sorting| Box::new(Sorted::new(sorting, meta != BARE)));
        let shard = |_| RwLock::new(Shard { sorted: sorted(), ..Shard::default() });
        Self {
            columns: index.layout(arity),
            shape,
            order: index.order,
            shards: (0..shards).map(shard).collect(),
            meter: Meter::default(),
        }
    }

    pub(crate) fn key(&self) -> &[usize] {
        &self.columns[..self.shape.key]
    }

    /// Marks the words of every row as in use.
    pub(crate) fn mark(&self, marks: &mut Marks) {
        for shard in self.shards.iter().map(RwLock::read) {
            shard.rows.visit_all(self.shape, |key, values, _| {
                marks.mark(key);
                marks.mark(values);
            });
            shard.sorted.iter().for_each(|sorted| sorted.mark(marks));
        }
    }

    /// Forgets the transaction.
    pub(crate) fn settle(&self) {
        for mut shard in self.shards.iter().map(RwLock::write) {
            match &mut shard.sorted {
                Some(sorted) => sorted.seal(),
                None => shard.journal = Journal::default(),
            }
        }
    }

    /// The position of each of `columns` in a row.
    pub(crate) fn positions(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let position = |column| self.columns.iter().position(|&own| own == column);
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
    pub sorted: Option<Box<Sorted>>,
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
