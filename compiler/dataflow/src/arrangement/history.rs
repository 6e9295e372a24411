//! The batches that were applied to a shard, for as long as a snapshot from before them is held.
//!
//! A batch is recorded before the shard's lock is let go. So whoever reads rows and then the history
//! finds in it every change that the rows show.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{BARE, Groups, NEVER, Round, Shape, TIMED, Updates, extend};
use crate::rows::{Marks, Word};
use crate::trace::Batch;

/// Counts the changes to an engine. A version takes one stamp; a dry run and its undoing take two.
pub(crate) type Stamp = u64;

/// How many snapshots' [`Earlier`] rows are kept.
const CACHED: usize = 16;
/// What passing over a batch costs beside its words, in words.
const BATCH_WEIGHT: u64 = 32;

#[derive(Default)]
pub(crate) struct History {
    /// Each with its stamp, and the weight of all before it.
    batches: VecDeque<(Stamp, u64, Updates)>,
    /// How many were dropped from the front. A batch's position counts them.
    dropped: u64,
    weight: u64,
    /// In a sorted arrangement, its trace after each stamp that changed it.
    traces: VecDeque<(Stamp, Vec<Batch>)>,
    /// By snapshot, the one asked for last at the end.
    earlier: Vec<(Stamp, Arc<RwLock<Earlier>>)>,
}

impl History {
    /// Gives the position after it.
    pub(super) fn record(&mut self, stamp: Stamp, updates: Updates) -> u64 {
        let before = self.weight;
        self.weight += updates.len() as u64 + BATCH_WEIGHT;
        self.batches.push_back((stamp, before, updates));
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

    /// About how many words the batches from `position` on hold.
    pub(super) fn weight_from(&self, position: u64) -> u64 {
        let first = self.batches.get(position.saturating_sub(self.dropped) as usize);
        first.map_or(0, |batch| self.weight - batch.1)
    }

    pub(super) fn batches(&self, positions: std::ops::Range<u64>) -> Vec<Updates> {
        let [start, end] = [positions.start, positions.end]
            .map(|position| position.saturating_sub(self.dropped) as usize);
        self.batches.range(start..end).map(|batch| Arc::clone(&batch.2)).collect()
    }

    /// The batches after the stamp `from`, up to `to`.
    pub(crate) fn between(&self, from: Stamp, to: Stamp) -> Vec<Updates> {
        self.batches(self.after(from)..self.after(to))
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
        let weight = self.weight_from(0) - self.weight_from(self.dropped + count);
        self.dropped += count;
        let batches: Vec<_> = self.batches.drain(..count as usize).collect();
        self.batches.shrink_to(64.max(4 * self.batches.len()));
        let stale = self.traces.partition_point(|trace| trace.0 <= horizon).saturating_sub(1);
        let traces: Vec<_> = self.traces.drain(..stale).collect();
        let earlier: Vec<_> = self.earlier.extract_if(.., |entry| entry.0 < horizon).collect();
        ((batches, traces, earlier), weight * size_of::<Word>() as u64, !self.batches.is_empty())
    }

    /// Gives what marks the words that it holds now, with no lock. Merges and searches still compare
    /// the rows that a trace has lost.
    pub(super) fn marker(&self, arity: usize) -> impl FnOnce(&mut Marks) + use<> {
        let batches = self.batches(0..self.end());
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
