//! One immutable, sorted batch of a trace, and how two are merged.
//!
//! A batch may also know the least and greatest value of a second column, for ever larger blocks of
//! its entries. With intervals sorted by their start, a search for those that hold a point thus skips
//! every block whose intervals end before it.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use differential_dataflow::trace::implementations::spine_fueled::{Merger, SpineBatch};
use timely::progress::frontier::AntichainRef;

use super::{Limit, Sorting};
use crate::rows::word::same;
use crate::rows::{Marks, Ordinal, Word};

/// A block holds this power of two of entries, or of smaller blocks. Small tests must have blocks too.
const BLOCK_BITS: usize = if cfg!(test) { 1 } else { 4 };

/// It is never empty. Clones are cheap, and any thread can read them.
#[derive(Clone)]
pub(crate) struct Batch(Arc<Entries>);

struct Entries {
    sorting: Arc<Sorting>,
    /// Each entry is followed by the wrapping sum of the updates up to and with its own.
    words: Vec<Word>,
    stride: usize,
    len: usize,
    /// For each size of block, the extent of each block.
    extents: Vec<Vec<[Ordinal; 2]>>,
}

impl Entries {
    fn new(sorting: &Arc<Sorting>, capacity: usize) -> Self {
        let (sorting, stride) = (Arc::clone(sorting), sorting.width() + 1);
        let words = Vec::with_capacity(capacity * stride);
        Self { sorting, words, stride, len: 0, extents: Vec::new() }
    }

    /// Adds an entry that is greater than all before, unless it changes nothing.
    #[inline]
    fn push(&mut self, entry: &[Word], change: isize) {
        if change != 0 {
            let sum = self.words.last().map_or(0, |&sum| sum).wrapping_add(change as Word);
            self.words.extend_from_slice(&entry[..self.stride - 1]);
            self.words.push(sum);
            self.len += 1;
        }
    }

    fn finish(mut self) -> Option<Batch> {
        self.words.shrink_to_fit();
        let (sorting, block) = (&self.sorting, 1 << BLOCK_BITS);
        if sorting.has_second && self.len > block {
            let extent = |entries: &[Word]| {
                let columns =
                    entries.chunks_exact(self.stride).map(|entry| sorting.column(entry, true));
                columns.map(|column| [column; 2]).reduce(|a, b| sorting.union(a, b))
            };
            let mut level: Vec<_> =
                self.words.chunks(block * self.stride).flat_map(extent).collect();
            while level.len() > 1 {
                let union =
                    |extents: &[_]| extents.iter().copied().reduce(|a, b| sorting.union(a, b));
                let above = level.chunks(block).flat_map(union).collect();
                self.extents.push(std::mem::replace(&mut level, above));
            }
        }
        (self.len > 0).then(|| Batch(Arc::new(self)))
    }
}

/// Updates on their way into a batch, in any order.
pub(crate) struct Batcher<'a> {
    sorting: &'a Arc<Sorting>,
    /// Entries, each followed by its change.
    words: Vec<Word>,
}

impl<'a> Batcher<'a> {
    pub(crate) fn new(sorting: &'a Arc<Sorting>, capacity: usize) -> Self {
        Self { sorting, words: Vec::with_capacity(capacity * (sorting.width() + 1)) }
    }

    /// Adds `change` to the count of the row that `row` starts with.
    pub(crate) fn push(&mut self, row: &[Word], change: i32) {
        self.sorting.push_entry(&mut self.words, row);
        self.words.push(change as Word);
    }

    /// The batch of the net updates, if there are any.
    pub(crate) fn finish(self) -> Option<Batch> {
        let (sorting, stride, mut words) = (self.sorting, self.sorting.width() + 1, self.words);
        match stride {
            4 => sort::<4>(&mut words, sorting),
            5 => sort::<5>(&mut words, sorting),
            6 => sort::<6>(&mut words, sorting),
            7 => sort::<7>(&mut words, sorting),
            8 => sort::<8>(&mut words, sorting),
            _ => {
                let mut entries: Vec<_> = words.chunks_exact(stride).collect();
                entries.sort_unstable_by(|a, b| sorting.cmp(a, b));
                words = entries.concat();
            }
        }
        // In place, each run of equal rows becomes one entry, or none.
        let (mut start, mut end, mut sum) = (0, 0, 0 as Word);
        while start < words.len() {
            let (first, before) = (start, sum);
            while start < words.len() && same(&words[first..][..sorting.arity], &words[start..]) {
                (sum, start) = (sum.wrapping_add(words[start + stride - 1]), start + stride);
            }
            if sum != before {
                words.copy_within(first..first + stride, end);
                (words[end + stride - 1], end) = (sum, end + stride);
            }
        }
        words.truncate(end);
        Entries { words, len: end / stride, ..Entries::new(sorting, 0) }.finish()
    }
}

fn sort<const N: usize>(words: &mut [Word], sorting: &Sorting) {
    words.as_chunks_mut::<N>().0.sort_unstable_by(|a, b| sorting.cmp(a, b));
}

impl Batch {
    /// The same for all clones.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0) as usize
    }

    pub(super) fn sorting(&self) -> &Sorting {
        &self.0.sorting
    }

    /// It starts with its row.
    #[inline]
    pub(crate) fn entry(&self, at: usize) -> &[Word] {
        &self.0.words[at * self.0.stride..][..self.0.stride]
    }

    /// The insertions less the retractions among these entries.
    #[inline]
    pub(crate) fn sum(&self, entries: Range<usize>) -> isize {
        let before = |at: usize| if at == 0 { 0 } else { self.0.words[at * self.0.stride - 1] };
        before(entries.end).wrapping_sub(before(entries.start)) as i32 as isize
    }

    /// The end of those of `entries` that pass `test`, which come first.
    #[inline]
    pub(super) fn partition(&self, entries: Range<usize>, test: impl Fn(&[Word]) -> bool) -> usize {
        let Range { mut start, mut end } = entries;
        while start < end {
            let middle = (start + end) / 2;
            if test(self.entry(middle)) { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// As [`Self::partition`], for an end that is near.
    #[inline]
    pub(crate) fn gallop(&self, entries: Range<usize>, test: impl Fn(&[Word]) -> bool) -> usize {
        let (mut start, mut step) = (entries.start, 1);
        while start + step <= entries.end && test(self.entry(start + step - 1)) {
            (start, step) = (start + step, 2 * step);
        }
        self.partition(start..entries.end.min(start + step - 1), test)
    }

    /// The first of `entries` that is within the `limits` on the second column, or else their end.
    pub(super) fn first_within(&self, entries: Range<usize>, limits: &[Limit]) -> usize {
        let sorting = self.sorting();
        let may_pass = |extent: &[Ordinal; 2]| {
            let mut limits = limits.iter().filter(|limit| limit.on_second);
            limits.all(|limit| {
                limit.passes(extent[usize::from(limit.comparison.is_lower())], &sorting.dictionary)
            })
        };
        let mut at = entries.start;
        while at < entries.end {
            let mut blocks = self.0.extents.iter().zip((BLOCK_BITS..).step_by(BLOCK_BITS));
            let starting = (at.trailing_zeros() as usize / BLOCK_BITS).min(self.0.extents.len());
            let fails = |&(extents, bits): &(&Vec<_>, usize)| !may_pass(&extents[at >> bits]);
            match blocks.by_ref().take(starting).take_while(fails).last() {
                Some((_, bits)) => at += 1 << bits,
                None if may_pass(&[sorting.column(self.entry(at), true); 2]) => return at,
                None => at += 1,
            }
        }
        entries.end
    }

    /// The batch of its retractions, and that of its insertions. Each must be of one row.
    pub(crate) fn by_sign(self) -> [Option<Self>; 2] {
        let gains = (self.len() as isize + self.sum(0..self.len())) as usize / 2;
        match [self.len() - gains, gains] {
            [0, _] => [None, Some(self)],
            [_, 0] => [Some(self), None],
            sizes => {
                let mut parts = sizes.map(|size| Entries::new(&self.0.sorting, size));
                for (at, change) in (0..self.len()).map(|at| (at, self.sum(at..at + 1))) {
                    parts[usize::from(change > 0)].push(self.entry(at), change);
                }
                parts.map(Entries::finish)
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let extents = self.0.extents.iter().map(|level| size_of_val(&level[..]));
        size_of_val(&self.0.words[..]) + extents.sum::<usize>()
    }

    pub(crate) fn mark(&self, marks: &mut Marks) {
        (0..self.len()).for_each(|at| marks.mark(&self.entry(at)[..self.sorting().arity]));
    }
}

impl SpineBatch for Batch {
    type Time = u64;
    type Merger = Merge;

    fn len(&self) -> usize {
        self.0.len
    }
}

/// A merge under way. Updates carry no time: a spine is read only as it is now.
pub(crate) struct Merge {
    merged: Entries,
    /// The next entry of each batch.
    next: [usize; 2],
}

impl Merger<Batch> for Merge {
    fn new(left: &Batch, right: &Batch, _: AntichainRef<u64>) -> Self {
        Self { merged: Entries::new(&left.0.sorting, left.len() + right.len()), next: [0; 2] }
    }

    fn work(&mut self, left: &Batch, right: &Batch, fuel: &mut isize) {
        let [a, b] = &mut self.next;
        while *fuel > 0 {
            let order = match (*a < left.len(), *b < right.len()) {
                (true, true) => left.sorting().cmp(left.entry(*a), right.entry(*b)),
                (true, false) => Ordering::Less,
                (false, true) => Ordering::Greater,
                (false, false) => return,
            };
            let entry = if order.is_le() { left.entry(*a) } else { right.entry(*b) };
            let ends = (*a + usize::from(order.is_le()), *b + usize::from(order.is_ge()));
            self.merged.push(entry, left.sum(*a..ends.0) + right.sum(*b..ends.1));
            (*a, *b) = ends;
            *fuel -= 1;
        }
    }

    fn done(self) -> Option<Batch> {
        self.merged.finish()
    }
}
