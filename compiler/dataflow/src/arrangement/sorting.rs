//! How the rows of a [`Tree`](super::Tree) are laid out, compared and limited.

use std::cmp::Ordering;

use smallvec::SmallVec;
use tidelog_lang::Comparison;

use super::Round;
use crate::rows::{Dictionary, Ordinal, Word};

/// A row, its round, and the prefixes of the one or two columns after its key.
type Entry = SmallVec<[Word; 16]>;

/// How a tree's rows are laid out and compared. Every call on one tree takes the same.
#[derive(Clone, Copy)]
pub(crate) struct Sorting<'a> {
    pub key: usize,
    /// How many columns after the key compare by value: at least one. The rest compare as words.
    pub sorted: usize,
    pub arity: usize,
    /// Whether a search may limit the second column after the key.
    pub has_second: bool,
    pub dictionary: &'a Dictionary,
}

/// A test of the first column after the key, or the second, which stands on the left.
#[derive(Clone, Copy)]
pub(crate) struct Limit {
    pub on_second: bool,
    pub comparison: Comparison,
    pub value: Ordinal,
}

impl Limit {
    #[inline]
    pub(super) fn passes(self, value: Ordinal, dictionary: &Dictionary) -> bool {
        self.comparison.accepts(value.magnitude_cmp(self.value, dictionary))
    }
}

impl Sorting<'_> {
    pub(super) fn stride(self) -> usize {
        self.arity + if self.has_second { 5 } else { 3 }
    }

    pub(super) fn entry(self, row: &[Word], round: Round) -> Entry {
        let mut entry = Entry::from_slice(&row[..self.arity]);
        entry.push(round);
        for &word in &row[self.key..][..1 + usize::from(self.has_second)] {
            let prefix = Ordinal::new(word, self.dictionary).prefix;
            entry.extend([(prefix >> 32) as Word, prefix as Word]);
        }
        entry
    }

    /// The first column after the key, or the second.
    #[inline]
    pub(super) fn column(self, entry: &[Word], second: bool) -> Ordinal {
        let at = self.arity + 1 + 2 * usize::from(second);
        let prefix = u64::from(entry[at]) << 32 | u64::from(entry[at + 1]);
        Ordinal { prefix, word: entry[self.key + usize::from(second)] }
    }

    #[inline]
    pub(super) fn cmp(self, a: &[Word], b: &[Word]) -> Ordering {
        let (key, rest) = (self.key, self.key + self.sorted);
        let by_value = |at: usize| self.dictionary.cmp(a[at], b[at]);
        (a[..key].cmp(&b[..key]))
            .then_with(|| self.column(a, false).cmp(self.column(b, false), self.dictionary))
            .then_with(|| {
                (key + 1..rest).fold(Ordering::Equal, |so, at| so.then_with(|| by_value(at)))
            })
            .then_with(|| a[rest..self.arity].cmp(&b[rest..self.arity]))
    }

    pub(super) fn union(self, [a, b]: [Ordinal; 2], [c, d]: [Ordinal; 2]) -> [Ordinal; 2] {
        let is_less = |left: Ordinal, right| left.cmp(right, self.dictionary).is_lt();
        [if is_less(c, a) { c } else { a }, if is_less(b, d) { d } else { b }]
    }
}
