//! One hash table of rows, grouped by key: a structure for lookup by key and by whole row.
//!
//! A directory slot is `[header, key.., payload..]`. A small group lies in the payload; a larger one
//! is a hash table of its own. Joins emit runs of rows with one key, and those meet in one small
//! table, which stays in the cache.
//!
//! Each method takes the table's [`Shape`] and is always inlined, so that under [`specialise!`] the
//! compiler sees constant widths.

use super::probing::{Probing, cells_for, fresh_salt, is_full, is_sparse};
use super::{Shape, specialise};
use crate::rows::Word;
use crate::rows::word::{EMPTY, prefetch, same};

/// In a header: the payload is an index into `spilled`, and a salt. The rest of a header is the
/// group's length plus one.
const SPILLED: Word = 1 << 31;
/// In a header, in place of a length: the rows are kept elsewhere, and the payload says where.
const MOVED: Word = 1 << 30;

/// A group's place in the directory, good until a group is added or removed.
pub(super) type Slot = usize;

#[derive(Default)]
pub(super) struct Segment {
    directory: Box<[Word]>,
    slots: usize,
    pub groups: usize,
    spilled: Vec<Box<[Word]>>,
    free: Vec<Word>,
    spilled_words: usize,
    pub salt: Word,
    /// The leading bits of their hash that its keys share.
    pub depth: u32,
}

impl Segment {
    #[inline(always)]
    fn outer(&self, shape: Shape) -> Probing {
        let Self { salt, depth, .. } = *self;
        Probing { stride: shape.slot(), skip: 1, compared: shape.key, salt, depth }
    }

    #[inline(always)]
    fn inner(&self, shape: Shape, slot: Slot) -> Probing {
        let salt = self.directory[slot + 2 + shape.key];
        Probing { stride: shape.entry(), skip: 0, compared: shape.value, salt, depth: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        (self.directory.len() + self.spilled_words) * size_of::<Word>()
            + size_of_val(&self.spilled[..])
    }

    /// Starts to fetch the slot of `row`'s key into the cache.
    #[inline(always)]
    pub(super) fn prefetch(&self, shape: Shape, row: &[Word]) {
        let slot = self.outer(shape).home(row, self.slots) * shape.slot();
        prefetch(self.directory.as_ptr().wrapping_add(slot));
    }

    #[inline(always)]
    pub(super) fn prefetch_entry(&self, shape: Shape, slot: Slot, row: &[Word]) {
        if let Some(spill) = self.spill(shape, slot) {
            let cells = &self.spilled[spill as usize];
            let at = self.inner(shape, slot).home(&row[shape.key..], cells.len() / shape.entry());
            prefetch(cells.as_ptr().wrapping_add(at * shape.entry()));
        }
    }

    /// Starts to fetch the first rows of a group.
    #[inline(always)]
    pub(super) fn prefetch_group(&self, shape: Shape, slot: Slot) {
        if let Some(spill) = self.spill(shape, slot) {
            self.spilled[spill as usize]
                .chunks(16)
                .take(4)
                .for_each(|line| prefetch(line.as_ptr()));
        }
    }

    /// The group of the key that `row` starts with.
    #[inline(always)]
    pub(super) fn find(&self, shape: Shape, row: &[Word]) -> Option<Slot> {
        if self.groups == 0 {
            return None;
        }
        self.outer(shape).seek(&self.directory, self.slots, row).ok()
    }

    /// As [`Self::find`], adding the group if need be. The caller must then insert into it.
    #[inline(always)]
    pub(super) fn find_or_add(&mut self, shape: Shape, row: &[Word]) -> Slot {
        let mut slot = 0;
        if self.slots > 0 {
            match self.outer(shape).seek(&self.directory, self.slots, row) {
                Ok(slot) => return slot,
                Err(empty) => slot = empty,
            }
        }
        let full = is_full(self.groups + 1, self.slots);
        if full || self.outer(shape).is_piled_up(self.slots, row, slot) {
            self.resize(shape, if full { (self.slots * 2).max(4) } else { self.slots });
            slot = self
                .outer(shape)
                .seek(&self.directory, self.slots, row)
                .unwrap_or_else(|empty| empty);
        }
        self.directory[slot] = 1;
        self.directory[slot + 1..][..shape.key].copy_from_slice(&row[..shape.key]);
        self.groups += 1;
        slot
    }

    #[inline(never)]
    fn resize(&mut self, shape: Shape, slots: usize) {
        if slots != 2 * self.slots {
            self.salt = fresh_salt();
        }
        self.directory = specialise!(shape, self.outer(shape).rebuilt(&self.directory, slots));
        self.slots = slots;
    }

    /// Two segments of its size, with the groups whose keys fail `is_upper` and with those that pass.
    pub(super) fn split(mut self, shape: Shape, is_upper: impl Fn(&[Word]) -> bool) -> [Self; 2] {
        let Self { slots, salt, depth, .. } = self;
        let mut halves = [(); 2].map(|()| Self {
            directory: vec![EMPTY; self.directory.len()].into(),
            slots,
            salt,
            depth: depth + 1,
            ..Self::default()
        });
        let mut spilled = std::mem::take(&mut self.spilled);
        specialise!(
            shape,
            for slot in self.slots(shape) {
                let (key, cell) = (self.key(shape, slot), &self.directory[slot..][..shape.slot()]);
                let half = &mut halves[usize::from(is_upper(key))];
                let (Ok(at) | Err(at)) = half.outer(shape).seek(&half.directory, slots, key);
                half.directory[at..][..shape.slot()].copy_from_slice(cell);
                half.groups += 1;
                if let Some(spill) = self.spill(shape, slot) {
                    half.directory[at + 1 + shape.key] = half.spilled.len() as Word;
                    half.spilled_words += spilled[spill as usize].len();
                    half.spilled.push(std::mem::take(&mut spilled[spill as usize]));
                }
            }
        );
        halves
    }

    #[inline(always)]
    pub(super) fn slots(&self, shape: Shape) -> impl Iterator<Item = Slot> {
        (0..self.directory.len())
            .step_by(shape.slot())
            .filter(|&slot| self.directory[slot] != EMPTY)
    }

    /// For a shape with no other columns, each row followed by its meta words.
    #[inline(always)]
    pub(super) fn keys_with_meta(&self, shape: Shape) -> impl Iterator<Item = &[Word]> {
        let cells = self.directory.chunks_exact(shape.slot());
        cells.filter(|cell| cell[0] != EMPTY).map(|cell| &cell[1..])
    }

    #[inline(always)]
    pub(super) fn key(&self, shape: Shape, slot: Slot) -> &[Word] {
        &self.directory[slot + 1..][..shape.key]
    }

    /// Where the rows of a group are, if they were moved. No other method may then be asked for them.
    #[inline(always)]
    pub(super) fn moved_to(&self, shape: Shape, slot: Slot) -> Option<usize> {
        (shape.value > 0 && self.directory[slot] == MOVED)
            .then(|| self.directory[slot + 1 + shape.key] as usize)
    }

    /// Forgets a group's rows, and notes where they are now.
    pub(super) fn move_out(&mut self, shape: Shape, slot: Slot, place: usize) {
        self.free_cells(shape, slot);
        (self.directory[slot], self.directory[slot + 1 + shape.key]) = (MOVED, place as Word);
    }

    /// Makes a moved group empty. The caller must then insert into it.
    pub(super) fn move_back(&mut self, shape: Shape, slot: Slot) {
        self.directory[slot] = 1;
        self.directory[slot + 1 + shape.key..slot + shape.slot()].fill(EMPTY);
    }

    fn free_cells(&mut self, shape: Shape, slot: Slot) {
        if let Some(spill) = self.spill(shape, slot) {
            self.spilled_words -= std::mem::take(&mut self.spilled[spill as usize]).len();
            self.free.push(spill);
        }
    }

    /// That of a moved group is greater than any other.
    #[inline(always)]
    pub(super) fn len(&self, slot: Slot) -> usize {
        (self.directory[slot] & !SPILLED) as usize - 1
    }

    #[inline(always)]
    fn spill(&self, shape: Shape, slot: Slot) -> Option<Word> {
        (shape.value > 0 && self.directory[slot] & SPILLED != 0)
            .then(|| self.directory[slot + 1 + shape.key])
    }

    /// A group's cells: its entries, and if it is spilled, empty ones between them.
    #[inline(always)]
    fn cells(&self, shape: Shape, slot: Slot) -> &[Word] {
        match self.spill(shape, slot) {
            Some(spill) => &self.spilled[spill as usize],
            None => &self.directory[slot + 1 + shape.key..][..self.len(slot) * shape.entry()],
        }
    }

    #[inline(always)]
    fn cells_mut(&mut self, shape: Shape, slot: Slot) -> &mut [Word] {
        match self.spill(shape, slot) {
            Some(spill) => &mut self.spilled[spill as usize],
            None => &mut self.directory[slot + 1 + shape.key..][..shape.inline() * shape.entry()],
        }
    }

    /// Calls `visit` with the other columns and the meta words of each row of a group.
    #[inline(always)]
    pub(super) fn visit(&self, shape: Shape, slot: Slot, mut visit: impl FnMut(&[Word], &[Word])) {
        let cells = self.cells(shape, slot);
        if shape.value == 0 {
            return visit(&[], &cells[..shape.meta]);
        }
        // Whether a cell is empty cannot be predicted, so it is found without a branch.
        for chunk in cells.chunks(64 * shape.entry()) {
            let cells = chunk.chunks_exact(shape.entry()).enumerate();
            let mut filled =
                cells.fold(0u64, |bits, (at, cell)| bits | u64::from(cell[0] != EMPTY) << at);
            while filled != 0 {
                let cell =
                    &chunk[filled.trailing_zeros() as usize * shape.entry()..][..shape.entry()];
                visit(&cell[..shape.value], &cell[shape.value..]);
                filled &= filled - 1;
            }
        }
    }

    /// A group's rows, lazily: the other columns of each, followed by its meta words.
    pub(super) fn entries(&self, shape: Shape, slot: Slot) -> impl Iterator<Item = &[Word]> {
        let cells = self.cells(shape, slot).chunks_exact(shape.entry().max(1));
        let filled = cells.filter(move |cell| shape.value == 0 || cell[0] != EMPTY);
        filled.chain((shape.entry() == 0).then_some(&[][..]))
    }

    /// The offset of `row` among its group's cells, or else of where it belongs.
    #[inline(always)]
    fn seek(&self, shape: Shape, slot: Slot, row: &[Word]) -> Result<usize, usize> {
        let (cells, values) = (self.cells(shape, slot), &row[shape.key..shape.arity()]);
        match self.spill(shape, slot) {
            Some(_) => self.inner(shape, slot).seek(cells, cells.len() / shape.entry(), values),
            None => {
                let mut offsets = (0..self.len(slot)).map(|index| index * shape.entry());
                offsets.find(|&at| same(values, &cells[at..])).ok_or(cells.len())
            }
        }
    }

    /// The meta words of `row`, whose group is at `slot`.
    #[inline(always)]
    pub(super) fn get_in(&self, shape: Shape, slot: Slot, row: &[Word]) -> Option<&[Word]> {
        let at = self.seek(shape, slot, row).ok()?;
        Some(&self.cells(shape, slot)[at + shape.value..][..shape.meta])
    }

    #[inline(always)]
    pub(super) fn get_mut_in(
        &mut self,
        shape: Shape,
        slot: Slot,
        row: &[Word],
    ) -> Option<&mut [Word]> {
        let at = self.seek(shape, slot, row).ok()?;
        Some(&mut self.cells_mut(shape, slot)[at + shape.value..][..shape.meta])
    }

    /// The meta words of `row`, whose group is at `slot`, and whether it is new: then they are zero.
    #[inline(always)]
    pub(super) fn insert_in(
        &mut self,
        shape: Shape,
        slot: Slot,
        row: &[Word],
    ) -> (&mut [Word], bool) {
        let mut at = match self.seek(shape, slot, row) {
            Ok(at) => {
                return (&mut self.cells_mut(shape, slot)[at + shape.value..][..shape.meta], false);
            }
            Err(at) => at,
        };
        if shape.value > 0 {
            let len = self.len(slot);
            let cells = self
                .spill(shape, slot)
                .map(|spill| self.spilled[spill as usize].len() / shape.entry());
            let full = cells.map_or(len == shape.inline(), |cells| is_full(len + 1, cells));
            let piled_up =
                |&cells: &usize| self.inner(shape, slot).is_piled_up(cells, &row[shape.key..], at);
            if let Some(count) =
                full.then(|| ((len + 1) * 3 / 2).next_power_of_two()).or(cells.filter(piled_up))
            {
                self.regroup(shape, slot, count);
                let (Ok(moved) | Err(moved)) = self.seek(shape, slot, row);
                at = moved;
            }
        }
        self.directory[slot] += 1;
        let (values, meta) =
            self.cells_mut(shape, slot)[at..][..shape.entry()].split_at_mut(shape.value);
        values.copy_from_slice(&row[shape.key..shape.arity()]);
        (meta, true)
    }

    /// Calls `visit` with each row of `run`, and what [`Self::insert_in`] gives for it. All are of `stride` words
    /// and of the group at `slot`.
    #[inline(always)]
    pub(super) fn insert_run(
        &mut self,
        shape: Shape,
        slot: Slot,
        run: &[Word],
        stride: usize,
        visit: &mut impl FnMut(&[Word], &mut [Word], bool),
    ) {
        let (len, rows) = (self.len(slot), run.len() / stride);
        let count = |segment: &Self| segment.cells(shape, slot).len() / shape.entry();
        // The rows may all be there already, so room is made only at a cost in proportion to them.
        let grows =
            rows > len && len + rows > shape.inline() && cells_for(len + rows) > count(self);
        if grows {
            self.regroup(shape, slot, cells_for(len + rows));
        } else {
            run.chunks_exact(stride).take(64).for_each(|row| self.prefetch_entry(shape, slot, row));
        }
        for row in run.chunks_exact(stride) {
            let (meta, is_new) = self.insert_in(shape, slot, row);
            visit(row, meta, is_new);
        }
        if grows && cells_for(self.len(slot)) < count(self) {
            self.regroup(shape, slot, cells_for(self.len(slot)));
        }
    }

    /// Moves a group to a table of its own with `count` cells.
    #[inline(never)]
    fn regroup(&mut self, shape: Shape, slot: Slot, count: usize) {
        let spill = self.spill(shape, slot).or_else(|| self.free.pop()).unwrap_or_else(|| {
            self.spilled.push(Box::default());
            self.spilled.len() as Word - 1
        });
        let mut probing = self.inner(shape, slot);
        if count * shape.entry() != 2 * self.spilled[spill as usize].len() {
            probing.salt = fresh_salt();
        }
        let cells = specialise!(
            shape,
            Probing { stride: shape.entry(), compared: shape.value, ..probing }
                .rebuilt(self.cells(shape, slot), count)
        );
        self.spilled_words += cells.len();
        self.spilled_words -= std::mem::replace(&mut self.spilled[spill as usize], cells).len();
        self.directory[slot] |= SPILLED;
        self.directory[slot + 1 + shape.key..][..2].copy_from_slice(&[spill, probing.salt]);
    }

    /// Whether `row`, whose group is at `slot`, was there.
    #[inline(always)]
    pub(super) fn remove_in(&mut self, shape: Shape, slot: Slot, row: &[Word]) -> bool {
        let Ok(at) = self.seek(shape, slot, row) else { return false };
        let (len, spill) = (self.len(slot) - 1, self.spill(shape, slot));
        self.directory[slot] -= 1;
        if len == 0 {
            self.free_cells(shape, slot);
            self.outer(shape).delete(&mut self.directory, slot);
            self.groups -= 1;
            if is_sparse(self.groups, self.slots) {
                self.resize(shape, self.slots / 2);
            }
        } else if let Some(spill) = spill {
            self.inner(shape, slot).delete(&mut self.spilled[spill as usize], at);
            let count = self.spilled[spill as usize].len() / shape.entry();
            if is_sparse(len, count) {
                self.regroup(shape, slot, count / 2);
            }
        } else {
            let (cells, last) = (self.cells_mut(shape, slot), len * shape.entry());
            cells.copy_within(last..last + shape.entry(), at);
            cells[last..last + shape.entry()].fill(EMPTY);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The longest run of filled cells in the directory or the first group, whichever holds the rows.
    fn longest_run(segment: &Segment, shape: Shape) -> usize {
        let (cells, stride) = match shape.value {
            0 => (&segment.directory, shape.slot()),
            _ => (&segment.spilled[0], shape.entry()),
        };
        let firsts: Vec<_> = cells.iter().step_by(stride).collect();
        firsts.split(|word| **word == EMPTY).map(<[_]>::len).max().unwrap()
    }

    #[test]
    fn rows_do_not_pile_up_when_they_come_or_go_in_the_order_of_a_scan() {
        for shape in [Shape { key: 1, value: 0, meta: 0 }, Shape { key: 0, value: 1, meta: 0 }] {
            for (removed, added) in [(95_000, 0), (50_000, 50_000)] {
                let (mut segment, mut random) = (Segment::default(), fastrand::Rng::with_seed(5));
                let mut add = |segment: &mut Segment, count| {
                    for row in std::iter::repeat_with(|| [random.u32(1..)]).take(count) {
                        let slot = segment.find_or_add(shape, &row);
                        segment.insert_in(shape, slot, &row);
                    }
                };
                add(&mut segment, 100_000);
                let mut rows = Vec::new();
                for slot in segment.slots(shape) {
                    let key = segment.key(shape, slot);
                    segment.visit(shape, slot, |values, _| rows.push([key, values].concat()));
                }
                for row in &rows[..removed] {
                    assert!(segment.remove_in(shape, segment.find(shape, row).unwrap(), row));
                }
                add(&mut segment, added);
                assert!(longest_run(&segment, shape) < 4_500, "{shape:?} {removed}");
            }
        }
    }
}
