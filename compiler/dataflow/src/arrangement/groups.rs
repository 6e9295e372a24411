//! A hash table of rows, grouped by key: one structure for lookup by key and by whole row.
//!
//! A directory slot is `[header, key.., payload..]`. A small group lies in the payload; a larger one
//! is a hash table of its own. Joins emit runs of rows with one key, and those meet in one small
//! table, which stays in the cache.
//!
//! Each method takes the table's [`Shape`] and is always inlined, so that under [`specialise!`] the
//! compiler sees constant widths.

use super::probing::{Probing, fresh_salt, home, is_full, is_sparse};
use super::{Shape, specialise};
use crate::rows::Word;
use crate::rows::word::{EMPTY, prefetch, same};

/// In a header: the payload is an index into `spilled`, and a salt. The rest of a header is the
/// group's length plus one.
const SPILLED: Word = 1 << 31;

/// A group's place in the directory, good until a group is added or removed.
pub(crate) type Slot = usize;

#[derive(Default)]
pub(crate) struct Groups {
    directory: Box<[Word]>,
    slots: usize,
    groups: usize,
    spilled: Vec<Box<[Word]>>,
    free: Vec<Word>,
    spilled_words: usize,
    salt: Word,
}

impl Groups {
    #[inline(always)]
    fn outer(&self, shape: Shape) -> Probing {
        Probing { stride: shape.slot(), skip: 1, compared: shape.key, salt: self.salt }
    }

    #[inline(always)]
    fn inner(&self, shape: Shape, slot: Slot) -> Probing {
        let salt = self.directory[slot + 2 + shape.key];
        Probing { stride: shape.entry(), skip: 0, compared: shape.value, salt }
    }

    pub(crate) fn groups(&self) -> usize {
        self.groups
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.directory.len() + self.spilled_words) * size_of::<Word>()
            + size_of_val(&self.spilled[..])
    }

    /// Starts to fetch the slot of `row`'s key into the cache.
    #[inline(always)]
    pub(crate) fn prefetch(&self, shape: Shape, row: &[Word]) {
        let slot = home(&row[..shape.key], self.salt, self.slots) * shape.slot();
        prefetch(self.directory.as_ptr().wrapping_add(slot));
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
        for at in (0..rows.len()).step_by(stride) {
            if let Some(row) = ahead(at, 24) {
                self.prefetch(shape, row);
            }
            if let Some(row) = ahead(at, 12).filter(|_| shape.value > 0)
                && let Some(slot) = self.find(shape, row)
            {
                self.prefetch_entry(shape, slot, row);
            }
            visit(self, &rows[at..at + stride]);
        }
    }

    #[inline(always)]
    fn prefetch_entry(&self, shape: Shape, slot: Slot, row: &[Word]) {
        if let Some(spill) = self.spill(shape, slot) {
            let cells = &self.spilled[spill as usize];
            let salt = self.inner(shape, slot).salt;
            let at = home(&row[shape.key..shape.arity()], salt, cells.len() / shape.entry());
            prefetch(cells.as_ptr().wrapping_add(at * shape.entry()));
        }
    }

    /// The group of the key that `row` starts with.
    #[inline(always)]
    pub(crate) fn find(&self, shape: Shape, row: &[Word]) -> Option<Slot> {
        if self.groups == 0 {
            return None;
        }
        self.outer(shape).seek(&self.directory, self.slots, row).ok()
    }

    /// As [`Self::find`], adding the group if need be. The caller must then insert into it.
    #[inline(always)]
    pub(crate) fn find_or_add(&mut self, shape: Shape, row: &[Word]) -> Slot {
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

    /// Every group's slot, from `slot` on.
    pub(crate) fn slots_from(&self, shape: Shape, slot: Slot) -> impl Iterator<Item = Slot> {
        (slot..self.directory.len())
            .step_by(shape.slot())
            .filter(|&slot| self.directory[slot] != EMPTY)
    }

    #[inline(always)]
    pub(crate) fn key(&self, shape: Shape, slot: Slot) -> &[Word] {
        &self.directory[slot + 1..][..shape.key]
    }

    #[inline(always)]
    pub(crate) fn len(&self, slot: Slot) -> usize {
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
    pub(crate) fn visit(&self, shape: Shape, slot: Slot, mut visit: impl FnMut(&[Word], &[Word])) {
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

    /// The other columns of a group's rows, lazily.
    pub(crate) fn values(&self, shape: Shape, slot: Slot) -> impl Iterator<Item = &[Word]> {
        let cells = self.cells(shape, slot).chunks_exact(shape.entry().max(1));
        let filled = cells.filter(move |cell| shape.value > 0 && cell[0] != EMPTY);
        filled.map(move |cell| &cell[..shape.value]).chain((shape.value == 0).then_some(&[][..]))
    }

    /// Whether the meta words of one of a group's rows pass `test`. The shape has other columns.
    pub(crate) fn any(&self, shape: Shape, slot: Slot, test: impl Fn(&[Word]) -> bool) -> bool {
        let mut cells = self.cells(shape, slot).chunks_exact(shape.entry());
        cells.any(|cell| cell[0] != EMPTY && test(&cell[shape.value..]))
    }

    /// Calls `visit` with the key, the other columns and the meta words of every row.
    pub(crate) fn visit_all(&self, shape: Shape, mut visit: impl FnMut(&[Word], &[Word], &[Word])) {
        for slot in self.slots_from(shape, 0) {
            self.visit(shape, slot, |values, meta| visit(self.key(shape, slot), values, meta));
        }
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
    pub(crate) fn get_in(&self, shape: Shape, slot: Slot, row: &[Word]) -> Option<&[Word]> {
        let at = self.seek(shape, slot, row).ok()?;
        Some(&self.cells(shape, slot)[at + shape.value..][..shape.meta])
    }

    #[inline(always)]
    pub(crate) fn get(&self, shape: Shape, row: &[Word]) -> Option<&[Word]> {
        self.get_in(shape, self.find(shape, row)?, row)
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, shape: Shape, row: &[Word]) -> Option<&mut [Word]> {
        let slot = self.find(shape, row)?;
        let at = self.seek(shape, slot, row).ok()?;
        Some(&mut self.cells_mut(shape, slot)[at + shape.value..][..shape.meta])
    }

    /// The meta words of `row`, whose group is at `slot`, and whether it is new: then they are zero.
    #[inline(always)]
    pub(crate) fn insert_in(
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

    #[inline(always)]
    pub(crate) fn insert(&mut self, shape: Shape, row: &[Word]) -> (&mut [Word], bool) {
        let slot = self.find_or_add(shape, row);
        self.insert_in(shape, slot, row)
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

    /// Whether `row` was there.
    pub(crate) fn remove(&mut self, shape: Shape, row: &[Word]) -> bool {
        let Some(slot) = self.find(shape, row) else { return false };
        let Ok(at) = self.seek(shape, slot, row) else { return false };
        let (len, spill) = (self.len(slot) - 1, self.spill(shape, slot));
        self.directory[slot] -= 1;
        if len == 0 {
            if let Some(spill) = spill {
                self.spilled_words -= std::mem::take(&mut self.spilled[spill as usize]).len();
                self.free.push(spill);
            }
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
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_as_a_map_in_every_shape() {
        let shapes = [
            (0, 0, 0),
            (0, 0, 3),
            (0, 2, 1),
            (1, 0, 0),
            (1, 1, 0),
            (1, 1, 1),
            (1, 2, 3),
            (3, 2, 0),
        ];
        for (key, value, meta) in shapes {
            let shape = Shape { key, value, meta };
            let mut random = fastrand::Rng::with_seed(7);
            let (mut groups, mut model) = (Groups::default(), BTreeMap::new());
            let domain =
                if shape.arity() > 3 { 4 } else { 400 / (shape.arity() as Word).pow(3).max(1) };
            // Growing, shrinking and growing again crosses every resize in both directions.
            for inserts in [90, 2, 60, 0] {
                for stamp in 1..12_000 {
                    let row: Vec<_> = (0..shape.arity()).map(|_| random.u32(1..=domain)).collect();
                    if random.u8(..100) < inserts {
                        let (words, new) = groups.insert(shape, &row);
                        let old = model.insert(row, vec![stamp; meta]);
                        assert_eq!(
                            (new, &*words),
                            (old.is_none(), &old.unwrap_or(vec![0; meta])[..])
                        );
                        words.fill(stamp);
                    } else {
                        assert_eq!(groups.remove(shape, &row), model.remove(&row).is_some());
                    }
                }
                let mut held = BTreeMap::new();
                groups.visit_all(shape, |key, values, meta| {
                    _ = held.insert([key, values].concat(), meta.to_vec())
                });
                assert_eq!(held, model, "{shape:?}");
            }
        }
    }

    /// The longest run of filled cells in the directory or the first group, whichever holds the rows.
    fn longest_run(groups: &Groups, shape: Shape) -> usize {
        let (cells, stride) = match shape.value {
            0 => (&groups.directory, shape.slot()),
            _ => (&groups.spilled[0], shape.entry()),
        };
        let firsts: Vec<_> = cells.iter().step_by(stride).collect();
        firsts.split(|word| **word == EMPTY).map(<[_]>::len).max().unwrap()
    }

    #[test]
    fn rows_do_not_pile_up_when_they_come_or_go_in_the_order_of_a_scan() {
        for shape in [Shape { key: 1, value: 0, meta: 0 }, Shape { key: 0, value: 1, meta: 0 }] {
            for (removed, added) in [(95_000, 0), (50_000, 50_000)] {
                let (mut groups, mut random) = (Groups::default(), fastrand::Rng::with_seed(5));
                let mut add = |groups: &mut Groups, count| {
                    (0..count).for_each(|_| _ = groups.insert(shape, &[random.u32(1..)]))
                };
                add(&mut groups, 100_000);
                let mut rows = Vec::new();
                groups.visit_all(shape, |key, values, _| rows.push([key, values].concat()));
                rows[..removed].iter().for_each(|row| assert!(groups.remove(shape, row)));
                add(&mut groups, added);
                assert!(longest_run(&groups, shape) < 4_500, "{shape:?} {removed}");
            }
        }
    }
}
