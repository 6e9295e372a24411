//! How rows are held: as flat runs of words, with a dictionary behind the words that need one.

mod dictionary;
mod facts;
mod numbers;
mod ordinal;
mod packed;
mod pairs;
mod snapshot;
mod sort;
pub(crate) mod word;

pub(crate) use dictionary::{Dictionary, Marks, Pin};
pub use facts::Facts;
pub(crate) use numbers::Number;
pub(crate) use ordinal::Ordinal;
pub(crate) use packed::{pack, unpack};
pub(crate) use pairs::Pairs;
pub use snapshot::Rows;
pub(crate) use word::Word;

/// Rows of one width, end to end. The count is kept, because the width may be zero.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Flat {
    pub width: usize,
    pub len: usize,
    pub words: Vec<Word>,
}

impl Flat {
    pub(crate) fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    pub(crate) fn push(&mut self, row: impl IntoIterator<Item = Word>) {
        self.words.extend(row);
        self.len += 1;
    }

    pub(crate) fn append(&mut self, other: &Self) {
        self.words.extend_from_slice(&other.words);
        self.len += other.len;
    }

    pub(crate) fn clear(&mut self) {
        self.words.clear();
        self.len = 0;
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&[Word]) -> bool) {
        let mut kept = 0;
        for index in 0..self.len {
            if keep(self.get(index)) {
                self.words
                    .copy_within(index * self.width..(index + 1) * self.width, kept * self.width);
                kept += 1;
            }
        }
        self.words.truncate(kept * self.width);
        self.len = kept;
    }

    pub(crate) fn get(&self, index: usize) -> &[Word] {
        &self.words[index * self.width..][..self.width]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[Word]> {
        (0..self.len).map(|index| self.get(index))
    }
}
