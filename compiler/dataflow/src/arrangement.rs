//! Arrangements: a table's rows, indexed by some columns and partitioned by them into shards.
//!
//! A hashed arrangement holds one version: for each row the round from which it is present, and a
//! journal of the transaction under way. A sorted arrangement is a [trace](crate::trace). Both keep a
//! history, from which earlier versions are read.

mod changes;
mod groups;
mod history;
mod journal;
mod past;
mod probing;
mod sample;
mod scan;
mod segment;
mod shape;
mod sorted;
mod state;
mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Order, TableId};

use crate::rows::{Dictionary, Flat, Marks, Word};
use crate::trace::Sorting;
pub(crate) use changes::{Changes, presence};
pub(crate) use groups::{Group, Groups};
use history::Recorded;
pub(crate) use history::{History, Stamp, net};
pub(crate) use journal::Journal;
pub(crate) use past::{Past, Selection};
pub(crate) use probing::hash_word;
pub(crate) use scan::Scan;
pub(crate) use shape::{Shape, specialise};
pub(crate) use sorted::{Layer, Sorted};
pub(crate) use state::{Lookups, Moment, PastState};
pub(crate) use support::Support;

/// An iteration of a component. Lower tables' rows are present from round zero.
pub(crate) type Round = u32;
/// The round from which an absent row is present.
pub(crate) const NEVER: Round = Round::MAX;

/// Rows, each followed by the round from which it was present and the round from which it now is.
pub(crate) type Updates = Arc<Vec<Word>>;

/// How many rows a writer changes before it lets readers in. Small tests must pause too.
pub(crate) const SLICE: usize = if cfg!(debug_assertions) { 16 } else { 4096 };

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
    pub table: TableId,
    /// The column at each position of a row: the key's first.
    pub columns: Vec<usize>,
    pub shape: Shape,
    pub order: Option<Order>,
    /// One for each worker of the cluster. Those of other processes stay empty.
    pub shards: Box<[RwLock<Shard>]>,
    /// One for each shard. Each is locked briefly, and after its shard if with it.
    pub histories: Box<[Mutex<History>]>,
    pub meter: Meter,
    sorting: Option<Arc<Sorting>>,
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
            table: index.table,
            columns: index.layout(arity),
            shape,
            order: index.order,
            shards: (0..shards).map(shard).collect(),
            histories: (0..shards).map(|_| Mutex::default()).collect(),
            meter: Meter::default(),
            sorting,
        }
    }

    pub(crate) fn key(&self) -> &[usize] {
        &self.columns[..self.shape.key]
    }

    /// Adds to the history the updates that were just applied to `shard`, the one with this number.
    pub(crate) fn record(&self, shard: &mut Shard, number: usize, stamp: Stamp, updates: Updates) {
        let batch = Recorded::new(self.shape, updates);
        shard.recorded = self.histories[number].lock().record(stamp, batch);
    }

    /// Makes a shard's rows present from the rounds that `updates` lead to, in `round`.
    pub(crate) fn apply(&self, shard: &mut Shard, round: Round, updates: &Updates) {
        let (shape, Shard { rows, present, sorted, .. }) = (self.shape, shard);
        let Some(sorted) = sorted else {
            return specialise!(shape, apply(shape, rows, present, updates));
        };
        count(shape, present, updates);
        sorted.update(round, Arc::clone(updates));
    }

    /// Forgets the transaction, which has this stamp.
    pub(crate) fn settle(&self, stamp: Stamp) {
        for (mut shard, history) in self.shards.iter().map(RwLock::write).zip(&self.histories) {
            let journal = std::mem::take(&mut shard.journal);
            if let Some(sorted) = &mut shard.sorted {
                sorted.seal();
                history.lock().record_trace(stamp, sorted.current().cloned().collect());
            }
            drop((shard, journal));
        }
    }

    /// Gives its rows the rounds that they had at `since`, as part of `stamp`, and drops those that are not present.
    /// What else is kept about them is then void.
    pub(crate) fn revert(&self, since: Stamp, stamp: Stamp) {
        let (shape, arity) = (self.shape, self.shape.arity());
        for (number, lock) in self.shards.iter().enumerate() {
            let batches = self.histories[number].lock().between(since, stamp);
            for batch in batches.iter().rev() {
                let mut inverse = Vec::with_capacity(batch.len());
                for update in batch.chunks_exact(arity + 2).rev() {
                    extend(&mut inverse, &update[..arity], [update[arity + 1], update[arity]]);
                }
                let (inverse, shard) = (Arc::new(inverse), &mut *lock.write());
                self.apply(shard, 0, &inverse);
                self.record(shard, number, stamp, inverse);
            }
            let (mut scan, mut absent) = (Scan::new(shape, None), Flat::new(arity));
            while shape.meta == COUNTED && !scan.is_over() {
                let rows = &mut lock.write().rows;
                scan.slice(shape, rows, |key, values, meta| {
                    if meta[0] == NEVER {
                        absent.push(key.iter().chain(values).copied());
                    }
                });
                absent.iter().for_each(|row| _ = rows.remove(shape, row));
                absent.clear();
            }
            let shard = &mut *lock.write();
            shard.sorted.iter_mut().for_each(|sorted| sorted.seal());
            let _void = (std::mem::take(&mut shard.support), std::mem::take(&mut shard.journal));
        }
    }

    /// The updates that give a shard the rows of `other`'s, and their rounds. Neither may change meanwhile.
    pub(crate) fn difference(&self, other: &Self, shard: usize) -> Vec<Word> {
        let (shape, [own, other]) =
            (self.shape, [self, other].map(|side| side.shards[shard].read()));
        let (mut updates, mut row, mut common) = (Vec::new(), Vec::new(), 0);
        let mut round_in_table = |table: &Groups, key: &[Word], values: &[Word]| {
            row.clear();
            row.extend(key.iter().chain(values));
            table.get(shape, &row).map_or(NEVER, round_in)
        };
        own.rows.visit_all(shape, |key, values, meta| {
            let rounds = [round_in(meta), round_in_table(&other.rows, key, values)];
            common += u64::from(!rounds.contains(&NEVER));
            if rounds[0] != rounds[1] && rounds[0] != NEVER {
                updates.extend(key.iter().chain(values).chain(&rounds));
            }
        });
        if common < other.present {
            other.rows.visit_all(shape, |key, values, meta| {
                if round_in(meta) != NEVER && round_in_table(&own.rows, key, values) == NEVER {
                    updates.extend(key.iter().chain(values).chain(&[NEVER, round_in(meta)]));
                }
            });
        }
        updates
    }

    /// A shard that has only the changes after `from` and up to `to`: as its journal or, if it is
    /// sorted, pending on its trace at `from`.
    pub(crate) fn interval(&self, number: usize, from: Stamp, to: Stamp) -> Shard {
        let history = self.histories[number].lock();
        let ((trace, unsealed), changes) = (history.trace_at(from), history.between(from, to));
        drop(history);
        let mut shard = Shard::default();
        let Some(sorting) = &self.sorting else {
            changes.iter().for_each(|updates| shard.journal.record(self.shape, updates));
            return shard;
        };
        let sorted =
            |trace, pending| Sorted::fixed(sorting, self.shape.meta != BARE, trace, pending);
        let before = sorted(trace, unsealed).current().cloned().collect();
        Shard { sorted: Some(Box::new(sorted(before, changes))), ..shard }
    }

    /// Marks the words of every row that it holds or held. It may change meanwhile, if its history is kept.
    pub(crate) fn mark(&self, marks: &mut Marks) {
        for (shard, history) in self.shards.iter().zip(&self.histories) {
            let mut scan = Scan::new(self.shape, None);
            while !scan.is_over() {
                scan.slice(self.shape, &shard.read().rows, |key, values, _| {
                    marks.mark(key);
                    marks.mark(values);
                });
            }
            let mark_history = history.lock().marker(self.shape.arity());
            mark_history(marks);
        }
    }

    /// The position of each of `columns` in a row.
    pub(crate) fn positions(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let position = |column| self.columns.iter().position(|&own| own == column);
        columns.into_iter().filter_map(position).collect()
    }
}

#[inline(always)]
fn count(shape: Shape, present: &mut u64, updates: &[Word]) {
    for update in updates.chunks_exact(shape.arity() + 2) {
        let [from, to] = [0, 1].map(|side| update[shape.arity() + side] == NEVER);
        *present = *present + u64::from(from) - u64::from(to);
    }
}

#[inline(always)]
fn apply(shape: Shape, rows: &mut Groups, present: &mut u64, updates: &[Word]) {
    count(shape, present, updates);
    rows.sweep(
        shape,
        updates,
        shape.arity() + 2,
        #[inline(always)]
        |rows, update| match update[shape.arity() + 1] {
            NEVER => _ = rows.remove(shape, update),
            to => {
                let (meta, _) = rows.insert(shape, update);
                if shape.meta != BARE {
                    meta[0] = to;
                }
            }
        },
    );
}

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Shard {
    pub rows: Groups,
    /// The rows that are present. `rows` also holds those that are derived but not admitted.
    pub present: u64,
    pub support: Support,
    pub journal: Journal,
    /// The position in its history after the last batch that was applied.
    recorded: u64,
    /// In a sorted arrangement, in place of `rows` and `journal`.
    pub sorted: Option<Box<Sorted>>,
}

impl Shard {
    pub(crate) fn bytes(&self) -> usize {
        self.rows.bytes()
            + self.support.bytes()
            + self.sorted.as_ref().map_or(0, |sorted| sorted.bytes())
    }
}

/// The work that a rule or an index has cost.
#[derive(Default)]
pub(crate) struct Meter {
    pub nanos: AtomicU64,
    pub rows: AtomicU64,
    /// What the plans expected `rows` to be.
    pub estimated: AtomicU64,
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
        [a, b, c, d] => buffer.extend_from_slice(&[a, b, c, d, from, to]),
        _ => {
            buffer.extend_from_slice(row);
            buffer.extend_from_slice(&[from, to]);
        }
    }
}

/// Whether an update brings its row forward to an earlier round, as an insertion does.
pub(crate) fn is_gain(update: &[Word]) -> bool {
    matches!(update, [.., from, to] if from > to)
}
