//! Rows grouped by key, in hash tables of bounded size, so that growing never moves many at once.
//!
//! A table starts as one [`Segment`]. A full segment splits in two by the next bit of its keys' hashes,
//! as in extendible hashing. Segments shrink, but never merge. A group that outgrows a segment becomes
//! a table of its own, keyed by its other columns.

use super::probing::hash;
use super::segment::{Segment, Slot};
use super::{Shape, specialise};
use crate::rows::Word;
use crate::rows::word::same;

/// The groups at which a segment splits. Small tests must split too.
const MOST_GROUPS: usize = if cfg!(debug_assertions) { 13 } else { 13 << 10 };
/// The rows at which a group becomes a table of its own.
pub(super) const LARGE_GROUP: usize = 2 * MOST_GROUPS;
/// How many rows ahead a row is prefetched. The slot of its key is, twice as many.
const AHEAD: usize = 12;
/// So many rows in a row with one key are inserted together. Small tests must do that too.
const RUN: usize = if cfg!(debug_assertions) { 2 } else { 8 };

#[derive(Default)]
pub(crate) struct Groups {
    /// All groups, until it splits.
    whole: Segment,
    split: Option<Box<Split>>,
    /// The large groups. An empty one is free.
    large: Vec<Large>,
}

struct Split {
    salt: Word,
    /// What leaves of a hash its index in `directory`.
    shift: u32,
    /// Positions in `segments`.
    directory: Vec<u32>,
    segments: Vec<Segment>,
}

#[derive(Default)]
struct Large {
    rows: Groups,
    len: usize,
}

/// The rows with one key.
#[derive(Clone, Copy)]
pub(crate) struct Group<'a> {
    table: &'a Groups,
    segment: &'a Segment,
    slot: Slot,
}

/// How far a scan has come: it has passed the keys whose hash with `salt` is below `hash`.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    salt: Word,
    hash: u64,
}

impl Position {
    fn is_before(self, key: &[Word]) -> bool {
        self.hash == 0 || hash(key, self.salt) >= self.hash
    }
}

impl Split {
    #[inline(always)]
    fn position(&self, hash: u64) -> usize {
        self.directory[(hash >> self.shift) as usize] as usize
    }
}

impl Groups {
    #[inline(always)]
    fn segment(&self, shape: Shape, row: &[Word]) -> &Segment {
        match &self.split {
            None => &self.whole,
            Some(split) => &split.segments[split.position(hash(&row[..shape.key], split.salt))],
        }
    }

    #[inline(always)]
    fn segment_mut(&mut self, shape: Shape, row: &[Word]) -> (&mut Segment, &mut Vec<Large>) {
        let Some(split) = &mut self.split else { return (&mut self.whole, &mut self.large) };
        let position = split.position(hash(&row[..shape.key], split.salt));
        (&mut split.segments[position], &mut self.large)
    }

    #[inline(always)]
    fn segments(&self) -> &[Segment] {
        self.split.as_ref().map_or(std::slice::from_ref(&self.whole), |split| &split.segments)
    }

    pub(crate) fn keys(&self) -> usize {
        self.segments().iter().map(|segment| segment.groups).sum()
    }

    /// Whether it has more keys than stay in the cache.
    pub(crate) fn is_large(&self) -> bool {
        self.split.is_some()
    }

    pub(crate) fn bytes(&self) -> usize {
        let large = self.large.iter().map(|large| large.rows.bytes());
        self.segments().iter().map(Segment::bytes).chain(large).sum()
    }

    /// Starts to fetch the slot of `row`'s key into the cache.
    #[inline(always)]
    pub(crate) fn prefetch(&self, shape: Shape, row: &[Word]) {
        self.segment(shape, row).prefetch(shape, row);
    }

    /// Starts to fetch `row` into the cache. The slot of its key should be there.
    #[inline(always)]
    fn prefetch_entry(&self, shape: Shape, row: &[Word]) {
        if let Some(group) = (shape.value > 0).then(|| self.find(shape, row)).flatten() {
            match group.large(shape) {
                Some(large) => large.rows.prefetch(shape.of_group(), &row[shape.key..]),
                None => group.segment.prefetch_entry(shape, group.slot, row),
            }
        }
    }

    /// Starts to fetch what the first few `rows`, of `stride` words, will look up: themselves if they are
    /// `whole`, or else their groups. A loop that prefetches ahead of itself misses these, and a small
    /// transaction has no others.
    #[inline(always)]
    pub(crate) fn prefetch_first(&self, shape: Shape, rows: &[Word], stride: usize, whole: bool) {
        if rows.len() <= stride {
            return;
        }
        rows.chunks_exact(stride).take(2 * AHEAD).for_each(|row| self.prefetch(shape, row));
        for row in rows.chunks_exact(stride).take(AHEAD).filter(|_| shape.value > 0) {
            if whole {
                self.prefetch_entry(shape, row);
            } else if let Some(group) = self.find(shape, row).filter(|it| it.large(shape).is_none())
            {
                group.segment.prefetch_group(shape, group.slot);
            }
        }
    }

    /// Calls `visit` with each row of `stride` words, having prefetched where it belongs.
    #[inline(always)]
    pub(crate) fn sweep(
        &mut self,
        shape: Shape,
        rows: &[Word],
        stride: usize,
        mut visit: impl FnMut(&mut Self, &[Word]),
    ) {
        let ahead =
            |at: usize, by: usize| rows.get(at + by * stride..).filter(|rest| !rest.is_empty());
        self.prefetch_first(shape, rows, stride, true);
        for at in (0..rows.len()).step_by(stride) {
            if let Some(row) = ahead(at, 2 * AHEAD) {
                self.prefetch(shape, row);
            }
            if let Some(row) = ahead(at, AHEAD) {
                self.prefetch_entry(shape, row);
            }
            visit(self, &rows[at..at + stride]);
        }
    }

    /// The group of the key that `row` starts with.
    #[inline(always)]
    pub(crate) fn find(&self, shape: Shape, row: &[Word]) -> Option<Group<'_>> {
        let segment = self.segment(shape, row);
        Some(Group { table: self, segment, slot: segment.find(shape, row)? })
    }

    pub(crate) fn groups(&self, shape: Shape) -> impl Iterator<Item = Group<'_>> {
        self.segments().iter().flat_map(move |segment| {
            segment.slots(shape).map(move |slot| Group { table: self, segment, slot })
        })
    }

    /// Calls `visit` with the key, the other columns and the meta words of every row.
    pub(crate) fn visit_all(&self, shape: Shape, mut visit: impl FnMut(&[Word], &[Word], &[Word])) {
        for group in self.groups(shape) {
            group.visit(shape, |values, meta| visit(group.key(shape), values, meta));
        }
    }

    /// Calls `visit` with some of the groups from `from` on, and gives the position after them, unless
    /// they were the last. The table may have changed since it gave `from`.
    #[inline(always)]
    pub(super) fn visit_from(
        &self,
        shape: Shape,
        from: Position,
        mut visit: impl FnMut(Group),
    ) -> Option<Position> {
        let split = self.split.as_ref().filter(|split| from.hash == 0 || from.salt == split.salt);
        let segments = match split {
            Some(split) => std::slice::from_ref(&split.segments[split.position(from.hash)]),
            None => self.segments(),
        };
        for segment in segments {
            for slot in segment.slots(shape) {
                if split.is_some() || from.is_before(segment.key(shape, slot)) {
                    visit(Group { table: self, segment, slot });
                }
            }
        }
        let salt = split?.salt;
        Some(Position { salt, hash: from.hash.checked_add(1 << (64 - segments[0].depth))? })
    }

    /// The meta words of `row`.
    #[inline(always)]
    pub(crate) fn get(&self, shape: Shape, row: &[Word]) -> Option<&[Word]> {
        self.find(shape, row)?.get(shape, row)
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, shape: Shape, row: &[Word]) -> Option<&mut [Word]> {
        let (segment, large) = self.segment_mut(shape, row);
        let slot = segment.find(shape, row)?;
        match segment.moved_to(shape, slot) {
            Some(place) => large[place].get_mut(shape, row),
            None => segment.get_mut_in(shape, slot, row),
        }
    }

    /// The meta words of `row`, and whether it is new: then they are zero.
    #[inline(always)]
    pub(crate) fn insert(&mut self, shape: Shape, row: &[Word]) -> (&mut [Word], bool) {
        let (segment, slot, large) = self.group_for(shape, row);
        if shape.value > 0 && segment.len(slot) >= LARGE_GROUP {
            let moved = segment.moved_to(shape, slot);
            let place = moved.unwrap_or_else(|| Large::take(shape, segment, slot, large));
            return large[place].insert(shape, row);
        }
        segment.insert_in(shape, slot, row)
    }

    /// Inserts each row of `stride` words, and calls `visit` with it and what [`Self::insert`] gives. Joins
    /// emit runs of rows with one key, whose group is found once and grows once.
    #[inline(always)]
    pub(crate) fn insert_all(
        &mut self,
        shape: Shape,
        mut rows: &[Word],
        stride: usize,
        mut visit: impl FnMut(&[Word], &mut [Word], bool),
    ) {
        while !rows.is_empty() {
            let (mut end, mut run) = next_run(shape, rows, stride);
            // None of the rows up to the run's end may make its group large.
            let len = || self.find(shape, &rows[end..]).map_or(0, |group| group.len(shape));
            if run > 0 && len() + (end + run) / stride >= LARGE_GROUP {
                (end, run) = (end + run, 0);
            }
            let (scattered, rest) = rows.split_at(end);
            self.sweep(
                shape,
                scattered,
                stride,
                #[inline(always)]
                |groups, row| {
                    let (meta, is_new) = groups.insert(shape, row);
                    visit(row, meta, is_new);
                },
            );
            rows = &rest[run..];
            if run > 0 {
                rows.chunks_exact(stride).take(1).for_each(|row| self.prefetch(shape, row));
                let (segment, slot, _) = self.group_for(shape, rest);
                segment.insert_run(shape, slot, &rest[..run], stride, &mut visit);
            }
        }
    }

    /// Finds or adds the group of `row`'s key. The caller must then insert into it.
    #[inline(always)]
    fn group_for(&mut self, shape: Shape, row: &[Word]) -> (&mut Segment, Slot, &mut Vec<Large>) {
        if self.segment(shape, row).groups >= MOST_GROUPS {
            self.split(shape, row);
        }
        let (segment, large) = self.segment_mut(shape, row);
        let slot = segment.find_or_add(shape, row);
        (segment, slot, large)
    }

    /// Splits the segment of `row`'s key.
    #[inline(never)]
    fn split(&mut self, shape: Shape, row: &[Word]) {
        let split = self.split.get_or_insert_with(|| {
            let (salt, segments) = (self.whole.salt, vec![std::mem::take(&mut self.whole)]);
            Box::new(Split { salt, shift: 63, directory: vec![0; 2], segments })
        });
        let (salt, own) = (split.salt, hash(&row[..shape.key], split.salt));
        let position = split.position(own);
        let bit = 63 - split.segments[position].depth;
        if bit < split.shift {
            // Keys whose hashes collide cannot be parted, and their segment must grow instead.
            if split.directory.len() > 64 * split.segments.len() {
                return;
            }
            split.directory = split.directory.iter().flat_map(|&entry| [entry; 2]).collect();
            split.shift -= 1;
        }
        let full = std::mem::take(&mut split.segments[position]);
        let [lower, upper] = full.split(shape, |key| hash(key, salt) >> bit & 1 == 1);
        let first = ((own >> bit | 1) << (bit - split.shift)) as usize;
        split.directory[first..][..1 << (bit - split.shift)].fill(split.segments.len() as u32);
        split.segments[position] = lower;
        split.segments.push(upper);
    }

    /// Whether `row` was there.
    pub(crate) fn remove(&mut self, shape: Shape, row: &[Word]) -> bool {
        let (segment, large) = self.segment_mut(shape, row);
        specialise!(shape, {
            let Some(slot) = segment.find(shape, row) else { return false };
            match segment.moved_to(shape, slot) {
                Some(place) => large[place].remove(shape, row, segment, slot),
                None => segment.remove_in(shape, slot, row),
            }
        })
    }
}

/// The words of `rows` before a run of one key, and the words of that run. It looks only at every few rows, and
/// so may miss a short one.
#[inline(always)]
fn next_run(shape: Shape, rows: &[Word], stride: usize) -> (usize, usize) {
    let (least, key) = (RUN * stride, |at: usize| &rows[at..at + shape.key]);
    let mut at = 0;
    while shape.value > 0 && at + least <= rows.len() {
        if same(key(at), key(at + least - stride)) {
            let is_own = |row: &&[Word]| same(key(at), row);
            let before = rows[..at].rchunks_exact(stride).take_while(is_own).count();
            let len = before + rows[at..].chunks_exact(stride).take_while(is_own).count();
            if len >= RUN {
                return (at - before * stride, len * stride);
            }
        }
        at += least;
    }
    (rows.len(), 0)
}

/// Its methods take whole rows, and the shape of the table that it is a group of.
impl Large {
    /// Moves the group at `slot` into `all`, and gives its place there.
    #[inline(never)]
    fn take(shape: Shape, segment: &mut Segment, slot: Slot, all: &mut Vec<Self>) -> usize {
        let place = all.iter().position(|large| large.len == 0).unwrap_or(all.len());
        all.resize_with(all.len().max(place + 1), Self::default);
        all[place].len = segment.len(slot);
        for entry in segment.entries(shape, slot) {
            let (meta, _) = all[place].rows.insert(shape.of_group(), entry);
            meta.copy_from_slice(&entry[shape.value..]);
        }
        segment.move_out(shape, slot, place);
        place
    }

    #[inline(never)]
    fn get(&self, shape: Shape, row: &[Word]) -> Option<&[Word]> {
        let (row, shape) = (&row[shape.key..], shape.of_group());
        specialise!(shape, self.rows.get(shape, row))
    }

    #[inline(never)]
    fn get_mut(&mut self, shape: Shape, row: &[Word]) -> Option<&mut [Word]> {
        self.rows.get_mut(shape.of_group(), &row[shape.key..])
    }

    #[inline(never)]
    fn insert(&mut self, shape: Shape, row: &[Word]) -> (&mut [Word], bool) {
        let (row, shape) = (&row[shape.key..], shape.of_group());
        let (meta, is_new) = specialise!(shape, self.rows.insert(shape, row));
        self.len += usize::from(is_new);
        (meta, is_new)
    }

    /// Once few rows are left, they go back to `slot`.
    #[inline(never)]
    fn remove(&mut self, shape: Shape, row: &[Word], segment: &mut Segment, slot: Slot) -> bool {
        let was_there = self.rows.remove(shape.of_group(), &row[shape.key..]);
        self.len -= usize::from(was_there);
        if self.len <= LARGE_GROUP / 8 {
            segment.move_back(shape, slot);
            let mut row = row[..shape.arity()].to_vec();
            std::mem::take(self).rows.visit_all(shape.of_group(), |values, _, meta| {
                row[shape.key..].copy_from_slice(values);
                segment.insert_in(shape, slot, &row).0.copy_from_slice(meta);
            });
        }
        was_there
    }

    #[inline(always)]
    fn entries(&self, shape: Shape) -> impl Iterator<Item = &[Word]> {
        self.rows
            .segments()
            .iter()
            .flat_map(move |segment| segment.keys_with_meta(shape.of_group()))
    }
}

impl<'a> Group<'a> {
    #[inline(always)]
    fn large(self, shape: Shape) -> Option<&'a Large> {
        self.segment.moved_to(shape, self.slot).map(|place| &self.table.large[place])
    }

    #[inline(always)]
    pub(crate) fn key(self, shape: Shape) -> &'a [Word] {
        self.segment.key(shape, self.slot)
    }

    #[inline(always)]
    pub(crate) fn len(self, shape: Shape) -> usize {
        self.large(shape).map_or(self.segment.len(self.slot), |large| large.len)
    }

    /// The meta words of `row`, which has its key.
    #[inline(always)]
    pub(crate) fn get(self, shape: Shape, row: &[Word]) -> Option<&'a [Word]> {
        match self.large(shape) {
            Some(large) => large.get(shape, row),
            None => self.segment.get_in(shape, self.slot, row),
        }
    }

    /// Calls `visit` with the other columns and the meta words of each row.
    #[inline(always)]
    pub(crate) fn visit(self, shape: Shape, mut visit: impl FnMut(&[Word], &[Word])) {
        let Some(large) = self.large(shape) else {
            return self.segment.visit(shape, self.slot, visit);
        };
        for entry in large.entries(shape) {
            visit(&entry[..shape.value], &entry[shape.value..]);
        }
    }

    /// As [`Self::visit`], lazily.
    pub(crate) fn entries(self, shape: Shape) -> impl Iterator<Item = (&'a [Word], &'a [Word])> {
        let large = self.large(shape);
        let small = large.is_none().then(|| self.segment.entries(shape, self.slot));
        let large = large.into_iter().flat_map(move |large| large.entries(shape));
        small.into_iter().flatten().chain(large).map(move |entry| entry.split_at(shape.value))
    }

    /// As [`Groups::visit_from`], for its rows.
    #[inline(always)]
    pub(super) fn visit_from(
        self,
        shape: Shape,
        from: Position,
        mut visit: impl FnMut(&[Word], &[Word]),
    ) -> Option<Position> {
        let Some(large) = self.large(shape) else {
            self.segment.visit(shape, self.slot, |values, meta| {
                if from.is_before(values) {
                    visit(values, meta);
                }
            });
            return None;
        };
        let shape = shape.of_group();
        large.rows.visit_from(shape, from, |row| {
            row.segment.visit(shape, row.slot, |_, meta| visit(row.key(shape), meta));
        })
    }
}

#[cfg(test)]
mod tests;
