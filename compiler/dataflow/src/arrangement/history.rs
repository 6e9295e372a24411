//! The batches that were applied to a shard, for as long as a snapshot from before them is held.
//!
//! A batch is recorded before the shard's lock is let go. So whoever reads rows and then the history
//! finds in it every change that the rows show.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::probing::hash;
use super::{BARE, Groups, NEVER, Round, Shape, TIMED, Updates, extend};
use crate::rows::{Marks, Word};
use crate::trace::Batch;

/// Counts the changes to an engine. A version takes one stamp; a dry run and its undoing take two.
pub(crate) type Stamp = u64;

/// How many snapshots' [`Earlier`] rows are kept.
const CACHED: usize = 16;
/// What passing over a batch costs beside its words, in words.
const BATCH_WEIGHT: u64 = 32;
/// A batch of this many rows gets a filter, which lets about one search in [`FILTERED`] through.
const FILTERED_ROWS: usize = if cfg!(debug_assertions) { 8 } else { 256 };
const FILTERED: u64 = 64;

/// A batch, with a Bloom filter of its keys if it is large.
#[derive(Clone)]
pub(super) struct Recorded {
    pub updates: Updates,
    filter: Option<Arc<[u64]>>,
}

/// Which of `words` a key's bits are in, and those.
#[inline(always)]
fn filter_bits(key: &[Word], words: usize) -> (usize, u64) {
    let hash = hash(key, 0);
    let mixed = (hash ^ hash >> 32).wrapping_mul(0x2D35_8DCC_AA6C_78A5);
    ((((hash >> 32) * words as u64) >> 32) as usize, 1 << (mixed >> 58) | 1 << (mixed >> 52 & 63))
}

impl Recorded {
    pub(super) fn new(shape: Shape, updates: Updates) -> Self {
        let rows = updates.chunks_exact(shape.arity() + 2);
        let filter = (rows.len() >= FILTERED_ROWS).then(|| {
            let mut filter = vec![0; rows.len() / 4];
            for row in rows {
                let (word, bits) = filter_bits(&row[..shape.key], filter.len());
                filter[word] |= bits;
            }
            filter.into()
        });
        Self { updates, filter }
    }

    #[inline(always)]
    pub(super) fn may_have(&self, key: &[Word]) -> bool {
        self.filter.as_ref().is_none_or(|filter| {
            let (word, bits) = filter_bits(key, filter.len());
            filter[word] & bits == bits
        })
    }

    /// About how many words a search for one key reads.
    pub(super) fn weight(&self) -> u64 {
        BATCH_WEIGHT + self.updates.len() as u64 / if self.filter.is_some() { FILTERED } else { 1 }
    }
}

/// The size of some batches.
#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    pub words: u64,
    /// See [`Recorded::weight`].
    pub weight: u64,
}

#[derive(Default)]
pub(crate) struct History {
    /// Each with its stamp, and the extent of all before it.
    batches: VecDeque<(Stamp, Extent, Recorded)>,
    /// How many were dropped from the front. A batch's position counts them.
    dropped: u64,
    total: Extent,
    /// In a sorted arrangement, its trace after each stamp that changed it.
    traces: VecDeque<(Stamp, Vec<Batch>)>,
    /// By snapshot, the one asked for last at the end.
    earlier: Vec<(Stamp, Arc<RwLock<Earlier>>)>,
    /// The keys of the batches at some positions.
    keys: Option<(Range<u64>, Arc<Groups>)>,
}

impl History {
    /// Gives the position after it.
    pub(super) fn record(&mut self, stamp: Stamp, batch: Recorded) -> u64 {
        let before = self.total;
        self.total.words += batch.updates.len() as u64;
        self.total.weight += batch.weight();
        self.batches.push_back((stamp, before, batch));
        self.end()
    }

    pub(super) fn record_trace(&mut self, stamp: Stamp, batches: Vec<Batch>) {
        self.traces.push_back((stamp, batches));
    }

    pub(super) fn end(&self) -> u64 {
        self.dropped + self.batches.len() as u64
    }

    /// The position of the first batch that `stamp` does not include.
    pub(super) fn after(&self, stamp: Stamp) -> u64 {
        self.dropped + self.batches.partition_point(|batch| batch.0 <= stamp) as u64
    }

    /// That of the batches from `position` on.
    pub(super) fn extent_from(&self, position: u64) -> Extent {
        let first = self.batches.get(position.saturating_sub(self.dropped) as usize);
        let before = first.map_or(self.total, |batch| batch.1);
        Extent { words: self.total.words - before.words, weight: self.total.weight - before.weight }
    }

    pub(super) fn batches(&self, positions: Range<u64>) -> impl Iterator<Item = &Recorded> {
        let [start, end] = [positions.start, positions.end]
            .map(|position| position.saturating_sub(self.dropped) as usize);
        self.batches.range(start..end).map(|batch| &batch.2)
    }

    fn updates(&self, positions: Range<u64>) -> Vec<Updates> {
        self.batches(positions).map(|batch| Arc::clone(&batch.updates)).collect()
    }

    /// The batches after the stamp `from`, up to `to`.
    pub(crate) fn between(&self, from: Stamp, to: Stamp) -> Vec<Updates> {
        self.updates(self.after(from)..self.after(to))
    }

    /// The keys that have changed since `stamp`, as rows with no other columns.
    pub(super) fn keys_since(&mut self, shape: Shape, stamp: Stamp) -> Arc<Groups> {
        let positions = self.after(stamp)..self.end();
        if let Some((_, keys)) = self.keys.as_ref().filter(|(own, _)| *own == positions) {
            return Arc::clone(keys);
        }
        let mut keys = Groups::default();
        for batch in self.batches(positions.clone()) {
            let updates = batch.updates.chunks_exact(shape.arity() + 2);
            updates.for_each(|update| _ = keys.insert(shape.of_keys(), update));
        }
        Arc::clone(&self.keys.insert((positions, Arc::new(keys))).1)
    }

    /// The last trace up to `stamp`, and the batches that it lacks.
    pub(super) fn trace_at(&self, stamp: Stamp) -> (Vec<Batch>, Vec<Updates>) {
        let later = self.traces.partition_point(|trace| trace.0 <= stamp);
        let (sealed, trace) = self.traces.get(later.saturating_sub(1)).cloned().unwrap_or_default();
        (trace, self.between(sealed.min(stamp), stamp))
    }

    /// What the readers of a snapshot have indexed so far. With `create`, it is begun if need be.
    pub(super) fn earlier(&mut self, stamp: Stamp, create: bool) -> Option<Arc<RwLock<Earlier>>> {
        let entry = match self.earlier.iter().position(|entry| entry.0 == stamp) {
            Some(position) => self.earlier.remove(position),
            None if create => {
                (stamp, Arc::new(Earlier { next: self.after(stamp), ..Earlier::default() }.into()))
            }
            None => return None,
        };
        self.earlier.drain(..self.earlier.len().saturating_sub(CACHED - 1));
        self.earlier.push(entry);
        self.earlier.last().map(|entry| Arc::clone(&entry.1))
    }

    /// Takes out what no snapshot from `horizon` on needs, for the caller to free once it is unlocked.
    /// Gives that, about its bytes, and whether any batch is left.
    pub(crate) fn trim(&mut self, horizon: Stamp) -> (impl Send + use<>, u64, bool) {
        let count = self.after(horizon) - self.dropped;
        let words = self.extent_from(0).words - self.extent_from(self.dropped + count).words;
        self.dropped += count;
        let batches: Vec<_> = self.batches.drain(..count as usize).collect();
        self.batches.shrink_to(64.max(4 * self.batches.len()));
        let stale = self.traces.partition_point(|trace| trace.0 <= horizon).saturating_sub(1);
        let traces: Vec<_> = self.traces.drain(..stale).collect();
        let earlier: Vec<_> = self.earlier.extract_if(.., |entry| entry.0 < horizon).collect();
        (
            (batches, traces, earlier, self.keys.take()),
            (words + count * BATCH_WEIGHT) * size_of::<Word>() as u64,
            !self.batches.is_empty(),
        )
    }

    /// Gives what marks the words that it holds now, with no lock. Merges and searches still compare
    /// the rows that a trace has lost.
    pub(super) fn marker(&self, arity: usize) -> impl FnOnce(&mut Marks) + use<> {
        let batches = self.updates(0..self.end());
        let mut traces: Vec<_> = self.traces.iter().flat_map(|trace| trace.1.clone()).collect();
        move |marks| {
            let updates = batches.iter().flat_map(|batch| batch.chunks_exact(arity + 2));
            updates.for_each(|update| marks.mark(&update[..arity]));
            // Successive traces share most of their batches.
            traces.sort_unstable_by_key(Batch::address);
            traces.dedup_by_key(|batch| batch.address());
            traces.iter().for_each(|batch| batch.mark(marks));
        }
    }
}

/// The rows that have changed since a snapshot, as they were in it.
#[derive(Default)]
pub(super) struct Earlier {
    /// The position of the first batch that it has not taken.
    pub next: u64,
    /// The words that readers have searched, less what indexing has cost.
    pub credit: u64,
    pub changed: Groups,
    /// Those of them that the snapshot has, with their rounds.
    pub present: Groups,
}

impl Earlier {
    /// Takes the next update. A row's first one says what it was.
    #[inline(always)]
    pub(super) fn take(&mut self, shape: Shape, update: &[Word]) {
        let from = update[shape.arity()];
        if self.changed.insert(Shape { meta: BARE, ..shape }, update).1 && from != NEVER {
            self.present.insert(Shape { meta: TIMED, ..shape }, update).0[0] = from;
        }
    }
}

/// One update for each row that `batches`, in order, leave with another round than it had.
pub(crate) fn net(shape: Shape, batches: &[Updates]) -> Updates {
    let (mut rows, arity, shape) = (Groups::default(), shape.arity(), Shape { meta: 2, ..shape });
    for update in batches.iter().flat_map(|batch| batch.chunks_exact(arity + 2)) {
        let (rounds, is_new) = rows.insert(shape, update);
        rounds[1] = update[arity + 1];
        if is_new {
            rounds[0] = update[arity];
        }
    }
    let mut updates = Vec::new();
    rows.visit_all(shape, |key, values, rounds: &[Round]| {
        if rounds[0] != rounds[1] {
            updates.extend_from_slice(key);
            extend(&mut updates, values, [rounds[0], rounds[1]]);
        }
    });
    updates.into()
}
