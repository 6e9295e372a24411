//! Reads a shard of a hashed arrangement as it was at a stamp, while it goes on changing.
//!
//! A read copies the rows as they are, and lets go of the lock. It then drops those that the later
//! batches changed, and adds the ones that the snapshot had:
//!
//! ```text
//! rows now   a c d        later batches   +c -b +d -d +d        at the stamp   a b
//! ```
//!
//! The later batches are searched one by one, the large ones through their filters. Readers that search much
//! spend as long on indexing them, and all readers of the snapshot share that index.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::RwLock;

use super::groups::LARGE_GROUP;
use super::history::{Earlier, Recorded};
use super::{
    Arrangement, BARE, Groups, NEVER, Round, Scan, Shape, Stamp, TIMED, round_in, specialise,
};
use crate::rows::word::same;
use crate::rows::{Flat, Word};

/// The words of later batches that are searched before they are worth indexing.
const SEARCHED: u64 = if cfg!(debug_assertions) { 256 } else { 1 << 14 };
/// Indexing a row costs about this many times as much as passing over it.
const INDEXING_COST: u64 = 32;
/// Reading a row for an answer costs about as much as passing over this many words.
const READING_COST: u64 = 256;

pub(crate) struct Past<'a> {
    arrangement: &'a Arrangement,
    shard: usize,
    stamp: Stamp,
    /// The later batches up to the position `end`: some in `indexed`, and the others, with their weight.
    indexed: Option<Arc<RwLock<Earlier>>>,
    others: VecDeque<Recorded>,
    weight: u64,
    end: u64,
    /// The words that it has searched, and not yet spent on indexing.
    searched: u64,
    /// If set, no other key has changed since the stamp.
    changed_keys: Option<Arc<Groups>>,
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
        let (indexed, others, changed_keys) = Default::default();
        Past {
            arrangement: self,
            shard,
            stamp,
            indexed,
            others,
            end: 0,
            weight: 0,
            searched: 0,
            changed_keys,
        }
    }
}

impl Past<'_> {
    /// For a shard that nobody changes while it is read. `since` is its stamp or an earlier one.
    pub(crate) fn at_rest(self, since: Stamp) -> Self {
        let keys =
            self.arrangement.histories[self.shard].lock().keys_since(self.arrangement.shape, since);
        Self { changed_keys: Some(keys), ..self }
    }

    /// What the later batches add to a lookup, or else to a scan, as a number of rows to read.
    pub(crate) fn overhead(&self, is_scan: bool) -> u64 {
        let mut history = self.arrangement.histories[self.shard].lock();
        let indexed = history.earlier(self.stamp, false).filter(|_| !is_scan);
        let next = indexed.and_then(|indexed| Some(indexed.try_read()?.next));
        let extent = history.extent_from(next.unwrap_or(history.after(self.stamp)));
        if is_scan {
            extent.words / (self.arrangement.shape.arity() as u64 + 2)
        } else {
            extent.weight / READING_COST
        }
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
            let is_unchanged = self
                .changed_keys
                .as_ref()
                .zip(prefix)
                .is_some_and(|(keys, prefix)| keys.find(shape.of_keys(), prefix).is_none());
            if !is_unchanged && (end > self.end || self.weight > 0 || self.indexed.is_some()) {
                self.catch_up(end);
                self.rewind(prefix, &passes, rows);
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
        &self,
        prefix: Option<&[Word]>,
        passes: &dyn Fn(&[Word], &[Word]) -> bool,
        rows: &mut Flat,
    ) {
        let shape = self.arrangement.shape;
        let indexed = self.indexed.as_ref().map(|indexed| indexed.read());
        let mut recent = Earlier::default();
        let key = prefix.map(|prefix| &prefix[..shape.key]);
        let prefix = prefix.unwrap_or_default();
        for batch in self.others.iter().filter(|batch| key.is_none_or(|key| batch.may_have(key))) {
            for update in
                batch.updates.chunks_exact(shape.arity() + 2).filter(|row| same(prefix, row))
            {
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

    /// Learns of the batches up to the position `end`, and indexes some if searching has cost enough.
    #[inline(never)]
    fn catch_up(&mut self, end: u64) {
        let history = &self.arrangement.histories[self.shard];
        if self.end == 0 {
            let mut later = history.lock();
            (self.end, self.indexed) = (later.after(self.stamp), later.earlier(self.stamp, false));
            drop(later);
            self.end = self.indexed.as_ref().map_or(self.end, |indexed| indexed.read().next);
        }
        if end > self.end {
            for batch in history.lock().batches(self.end..end) {
                self.weight += batch.weight();
                self.others.push_back(batch.clone());
            }
            self.end = end;
        }
        self.searched += self.weight;
        if self.searched > SEARCHED {
            self.indexed = self.indexed.take().or_else(|| history.lock().earlier(self.stamp, true));
            self.index();
        }
    }

    fn index(&mut self) {
        // To wait for a long scan would keep short lookups waiting too.
        let Some(mut earlier) = self.indexed.as_ref().and_then(|indexed| indexed.try_write())
        else {
            return;
        };
        earlier.credit += std::mem::take(&mut self.searched);
        while let Some(batch) = self.others.front() {
            if self.end - self.others.len() as u64 == earlier.next {
                let Some(credit) =
                    earlier.credit.checked_sub(INDEXING_COST * batch.updates.len() as u64)
                else {
                    return;
                };
                (earlier.credit, earlier.next) = (credit, earlier.next + 1);
                let shape = self.arrangement.shape;
                batch
                    .updates
                    .chunks_exact(shape.arity() + 2)
                    .for_each(|update| earlier.take(shape, update));
            }
            self.weight -= batch.weight();
            self.others.pop_front();
        }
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
