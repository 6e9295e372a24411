//! Reads a shard of a hashed arrangement as it was at a stamp, while it goes on changing.
//!
//! A read copies the rows as they are, and lets go of the lock. It then drops those that the later
//! batches changed, and adds the ones that the snapshot had:
//!
//! ```text
//! rows now   a c d        later batches   +c -b +d -d +d        at the stamp   a b
//! ```
//!
//! A few later batches are searched one by one. Many are indexed, a part with each lookup, and all readers
//! of the snapshot share that index.

use std::sync::Arc;

use parking_lot::RwLock;

use super::groups::LARGE_GROUP;
use super::history::Earlier;
use super::{
    Arrangement, BARE, NEVER, Round, Scan, Shape, Stamp, TIMED, Updates, round_in, specialise,
};
use crate::rows::word::same;
use crate::rows::{Flat, Word};

/// The words of later batches that are searched before they are worth indexing.
const SEARCHED: u64 = if cfg!(debug_assertions) { 256 } else { 1 << 14 };
/// Indexing a row costs about this many times as much as passing over it.
const INDEXING_COST: u64 = 32;

pub(crate) struct Past<'a> {
    arrangement: &'a Arrangement,
    shard: usize,
    stamp: Stamp,
    /// The later batches up to the position `end`: some in `indexed`, and the others.
    indexed: Option<Arc<RwLock<Earlier>>>,
    others: Vec<Updates>,
    end: u64,
    /// The weight of `others`, and that of all that were searched so far.
    weight: u64,
    searched: u64,
}

/// Which rows to read. Each is read whole, in the arrangement's layout.
pub(crate) struct Selection<'a, F> {
    /// Nothing, a key, or a whole row.
    pub prefix: Option<&'a [Word]>,
    /// Takes a row's key and its other columns.
    pub passes: F,
    /// Reading may stop at this many rows.
    pub most: usize,
}

#[inline(always)]
fn push(shape: Shape, rows: &mut Flat, key: &[Word], values: &[Word], round: Round) {
    rows.words.extend(key[..shape.key].iter().chain(&values[..shape.value]));
    if rows.width > shape.arity() {
        rows.words.push(round);
    }
    rows.len += 1;
}

impl Arrangement {
    pub(crate) fn at(&self, shard: usize, stamp: Stamp) -> Past<'_> {
        let (indexed, others) = Default::default();
        Past { arrangement: self, shard, stamp, indexed, others, end: 0, weight: 0, searched: 0 }
    }
}

impl Past<'_> {
    /// What the later batches add to a lookup, or else to a scan, as a number of rows to read.
    pub(crate) fn overhead(&self, is_scan: bool) -> u64 {
        let mut history = self.arrangement.histories[self.shard].lock();
        let indexed = history.earlier(self.stamp, false).filter(|_| !is_scan);
        let next = indexed.and_then(|indexed| Some(indexed.try_read()?.next));
        let weight = history.weight_from(next.unwrap_or(history.after(self.stamp)));
        let rows = weight / (self.arrangement.shape.arity() as u64 + 2);
        if is_scan { rows } else { rows / INDEXING_COST }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, shape: Shape, row: &[Word]) {
        self.arrangement.shards[self.shard].read().rows.prefetch(shape, row);
    }

    /// How many rows have the key now, which is about how many had.
    pub(crate) fn size(&self, shape: Shape, key: &[Word]) -> usize {
        let shard = self.arrangement.shards[self.shard].read();
        shard.rows.find(shape, key).map_or(0, |group| group.len(shape))
    }

    /// Puts the selected rows in `rows`, each with its round if `rows` is wider than they are. `None` if
    /// it was told not to go on.
    #[inline(always)]
    pub(crate) fn select(
        &mut self,
        shape: Shape,
        selection: Selection<impl Fn(&[Word], &[Word]) -> bool>,
        rows: &mut Flat,
        may_go_on: &dyn Fn() -> bool,
    ) -> Option<()> {
        let Selection { prefix, passes, most } = selection;
        let mut wanted = most;
        loop {
            rows.clear();
            let selection = Selection { prefix, passes: &passes, most: wanted };
            let (end, is_whole) = match self.copy_few(shape, &selection, rows) {
                Some(copied) => copied,
                None => self.copy_many(&selection, rows, may_go_on)?,
            };
            if end > self.end || self.weight > 0 || self.indexed.is_some() {
                self.rewind(prefix.unwrap_or_default(), &passes, rows);
            }
            if is_whole || rows.len >= most {
                return Some(());
            }
            wanted = wanted.saturating_mul(4);
        }
    }

    /// Copies a row or a group, unless that takes long. Gives the end of the history then, and whether
    /// it took all.
    #[inline(always)]
    fn copy_few(
        &self,
        shape: Shape,
        selection: &Selection<impl Fn(&[Word], &[Word]) -> bool>,
        rows: &mut Flat,
    ) -> Option<(u64, bool)> {
        let (prefix, shard) = (selection.prefix?, self.arrangement.shards[self.shard].read());
        let Some(group) = shard.rows.find(shape, prefix) else {
            return Some((shard.recorded, true));
        };
        let (key, mut is_whole) = (&prefix[..shape.key], true);
        let take = |rows: &mut Flat, values: &[Word], meta: &[Word]| {
            if round_in(meta) != NEVER && (selection.passes)(key, values) {
                push(shape, rows, key, values, round_in(meta));
            }
        };
        if prefix.len() == shape.arity() {
            group.get(shape, prefix).inspect(|meta| take(rows, &prefix[shape.key..], meta));
        } else if selection.most < group.len(shape).min(LARGE_GROUP) {
            is_whole = false;
            let first = group.entries(shape).take(selection.most);
            first.for_each(|(values, meta)| take(rows, values, meta));
        } else if group.len(shape) <= LARGE_GROUP {
            group.visit(shape, |values, meta| take(rows, values, meta));
        } else {
            return None;
        }
        Some((shard.recorded, is_whole))
    }

    /// As [`Self::copy_few`], in slices.
    #[inline(never)]
    fn copy_many(
        &self,
        selection: &Selection<impl Fn(&[Word], &[Word]) -> bool>,
        rows: &mut Flat,
        may_go_on: &dyn Fn() -> bool,
    ) -> Option<(u64, bool)> {
        let shape = self.arrangement.shape;
        let (mut scan, mut slice) = (Scan::new(shape, selection.prefix), Flat::new(rows.width));
        loop {
            let shard = self.arrangement.shards[self.shard].read();
            specialise!(
                shape,
                scan.slice(shape, &shard.rows, |key, values, meta| {
                    if round_in(meta) != NEVER && (selection.passes)(key, values) {
                        push(shape, &mut slice, key, values, round_in(meta));
                    }
                })
            );
            let end = shard.recorded;
            // Growing `rows` may take long.
            drop(shard);
            rows.append(&slice);
            slice.clear();
            if scan.is_over() || rows.len >= selection.most {
                return Some((end, scan.is_over()));
            }
            may_go_on().then_some(())?;
        }
    }

    /// Turns rows that start with `prefix`, and were read just now, into those of the snapshot.
    #[inline(never)]
    fn rewind(
        &mut self,
        prefix: &[Word],
        passes: &dyn Fn(&[Word], &[Word]) -> bool,
        rows: &mut Flat,
    ) {
        let shape = self.arrangement.shape;
        self.catch_up();
        let indexed = self.indexed.as_ref().map(|indexed| indexed.read());
        let mut recent = Earlier::default();
        for batch in &self.others {
            for update in batch.chunks_exact(shape.arity() + 2).filter(|row| same(prefix, row)) {
                let bare = Shape { meta: BARE, ..shape };
                if indexed
                    .as_ref()
                    .is_none_or(|earlier| earlier.changed.get(bare, update).is_none())
                {
                    recent.take(shape, update);
                }
            }
        }
        for earlier in indexed.as_deref().into_iter().chain([&recent]) {
            restore(shape, earlier, prefix, passes, rows);
        }
    }

    /// Learns of the batches that have come, and indexes some if searching them has cost enough.
    fn catch_up(&mut self) {
        let (history, shape) = (&self.arrangement.histories[self.shard], self.arrangement.shape);
        let mut later = history.lock();
        let first = later.after(self.stamp);
        if (later.end(), self.weight) == (self.end, 0) {
            return;
        }
        let is_worthwhile = self.searched + later.weight_from(first) > SEARCHED;
        if self.indexed.is_none() && first < later.end() {
            self.indexed = later.earlier(self.stamp, is_worthwhile);
        }
        drop(later);
        let next = self.indexed.as_ref().map_or(first, |indexed| {
            // To wait for a long scan would keep short lookups waiting too.
            let Some(mut earlier) = indexed.try_write() else { return indexed.read().next };
            let later = history.lock();
            let mut budget = (later.weight_from(earlier.next) / INDEXING_COST).max(SEARCHED);
            let batches = later.batches(earlier.next..later.end());
            drop(later);
            for batch in batches {
                let updates = batch.chunks_exact(shape.arity() + 2);
                updates.for_each(|update| earlier.take(shape, update));
                earlier.next += 1;
                let Some(left) = budget.checked_sub(batch.len() as u64) else { break };
                budget = left;
            }
            earlier.next
        });
        let later = history.lock();
        (self.end, self.weight) = (later.end(), later.weight_from(next));
        self.others = later.batches(next..self.end);
        self.searched += self.weight;
    }
}

/// Replaces those of `rows` that `earlier` knows with what they were.
fn restore(
    shape: Shape,
    earlier: &Earlier,
    prefix: &[Word],
    passes: &dyn Fn(&[Word], &[Word]) -> bool,
    rows: &mut Flat,
) {
    let [bare, timed] = [BARE, TIMED].map(|meta| Shape { meta, ..shape });
    let is_keyed = prefix.len() >= shape.key;
    if is_keyed && earlier.changed.find(bare, prefix).is_none() {
        return;
    }
    rows.retain(|row| earlier.changed.get(bare, row).is_none());
    let mut add = |key: &[Word], values: &[Word], meta: &[Word]| {
        if passes(key, values) {
            push(shape, rows, key, values, meta[0]);
        }
    };
    if prefix.len() == shape.arity() {
        let (key, values) = prefix.split_at(shape.key);
        earlier.present.get(timed, prefix).inspect(|meta| add(key, values, meta));
    } else if !is_keyed {
        earlier.present.visit_all(timed, add);
    } else if let Some(group) = earlier.present.find(timed, prefix) {
        group.visit(timed, |values, meta| add(prefix, values, meta));
    }
}
