//! Linear probing over a flat array of words, with deletion by shifting back.

use std::hash::{BuildHasher, RandomState};

use crate::rows::Word;
use crate::rows::word::{EMPTY, same};

const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
/// Evenly spread rows practically never lie this many cells from their place.
const FAR: usize = 2048;

/// Rows come back in the order in which a table was scanned, also after a restart. With the same
/// hash they would all want one end of a smaller table. So a table gets a new salt when it is made,
/// when it shrinks, and when rows pile up all the same. It keeps the salt as it doubles, which then
/// reads and writes memory in order.
pub(super) fn fresh_salt() -> Word {
    RandomState::new().hash_one(0u8) as Word
}

#[inline(always)]
pub(super) fn hash(words: &[Word], salt: Word) -> u64 {
    words.iter().fold(0, |hash, &word| hash_word(hash, word, salt))
}

/// The hash of some words and one more.
#[inline(always)]
pub(crate) fn hash_word(hash: u64, word: Word, salt: Word) -> u64 {
    (hash.rotate_left(29) ^ u64::from(word ^ salt)).wrapping_mul(GOLDEN)
}

/// An open-addressed array of cells, whose words from `skip` on are compared. An empty cell starts
/// with [`EMPTY`].
#[derive(Clone, Copy)]
pub(super) struct Probing {
    pub stride: usize,
    pub skip: usize,
    pub compared: usize,
    pub salt: Word,
    /// The leading bits of a hash that do not count.
    pub depth: u32,
}

impl Probing {
    /// Where the cell that starts with `words` belongs among `count`, a power of two.
    #[inline(always)]
    pub(super) fn home(self, words: &[Word], count: usize) -> usize {
        let hash = hash(&words[..self.compared], self.salt) << self.depth;
        ((u128::from(hash) * count as u128) >> 64) as usize
    }

    /// The offset of the cell that holds `words`, or else of the empty one where they belong.
    #[inline(always)]
    pub(super) fn seek(self, cells: &[Word], count: usize, words: &[Word]) -> Result<usize, usize> {
        let words = &words[..self.compared];
        let mut at = self.home(words, count) * self.stride;
        loop {
            let cell = &cells[at..][..self.skip + self.compared];
            if cell[0] == EMPTY {
                return Err(at);
            }
            if same(&cell[self.skip..], words) {
                return Ok(at);
            }
            at += self.stride;
            if at == cells.len() {
                at = 0;
            }
        }
    }

    /// Whether the empty cell at `offset`, which `words` would take, is far from their place.
    #[inline(always)]
    pub(super) fn is_piled_up(self, count: usize, words: &[Word], offset: usize) -> bool {
        let place = || self.home(words, count);
        count > FAR && (offset / self.stride).wrapping_sub(place()) & (count - 1) > FAR
    }

    #[inline(always)]
    pub(super) fn rebuilt(self, cells: &[Word], count: usize) -> Box<[Word]> {
        let mut fresh = vec![EMPTY; count * self.stride].into_boxed_slice();
        for cell in cells.chunks_exact(self.stride).filter(|cell| cell[0] != EMPTY) {
            let (Ok(at) | Err(at)) = self.seek(&fresh, count, &cell[self.skip..]);
            fresh[at..][..self.stride].copy_from_slice(cell);
        }
        fresh
    }

    pub(super) fn delete(self, cells: &mut [Word], offset: usize) {
        let count = cells.len() / self.stride;
        let mut hole = offset / self.stride;
        let mut next = hole;
        loop {
            next = (next + 1) & (count - 1);
            let cell = &cells[next * self.stride..][..self.skip + self.compared];
            if cell[0] == EMPTY {
                return cells[hole * self.stride..][..self.stride].fill(EMPTY);
            }
            let distance = |from: usize| next.wrapping_sub(from) & (count - 1);
            if distance(self.home(&cell[self.skip..], count)) >= distance(hole) {
                cells.copy_within(next * self.stride..(next + 1) * self.stride, hole * self.stride);
                hole = next;
            }
        }
    }
}

#[inline(always)]
pub(super) fn is_full(len: usize, count: usize) -> bool {
    len * 16 > count * 13
}

/// The fewest cells that `len` rows do not fill.
#[inline(always)]
pub(super) fn cells_for(len: usize) -> usize {
    (len * 16).div_ceil(13).next_power_of_two()
}

pub(super) fn is_sparse(len: usize, count: usize) -> bool {
    count > 8 && len * 8 < count
}
