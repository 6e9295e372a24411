//! How the rows of a [`Trace`](super::Trace) are laid out, compared and limited.

use std::cmp::Ordering;
use std::sync::Arc;

use tidelog_lang::Comparison;

use crate::rows::{Dictionary, Ordinal, Word};

/// Rows compare by the words of their key, and within a key by value.
///
/// An *entry* is a row and then the prefixes of the one or two columns after its key, which decide
/// most comparisons without the dictionary.
pub(crate) struct Sorting {
    pub key: usize,
    /// How many columns after the key compare by value: at least one. The rest compare as words.
    pub sorted: usize,
    pub arity: usize,
    /// Whether a search may limit the second column after the key.
    pub has_second: bool,
    pub dictionary: Arc<Dictionary>,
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

impl Sorting {
    /// The words of an entry.
    pub(super) fn width(&self) -> usize {
        self.arity + if self.has_second { 4 } else { 2 }
    }

    pub(super) fn push_entry(&self, entries: &mut Vec<Word>, row: &[Word]) {
        entries.extend_from_slice(&row[..self.arity]);
        for &word in &row[self.key..][..1 + usize::from(self.has_second)] {
            let prefix = Ordinal::new(word, &self.dictionary).prefix;
            entries.extend([(prefix >> 32) as Word, prefix as Word]);
        }
    }

    /// The first column after the key, or the second.
    #[inline]
    pub(super) fn column(&self, entry: &[Word], second: bool) -> Ordinal {
        let at = self.arity + 2 * usize::from(second);
        let prefix = u64::from(entry[at]) << 32 | u64::from(entry[at + 1]);
        Ordinal { prefix, word: entry[self.key + usize::from(second)] }
    }

    #[inline(always)]
    pub(super) fn cmp(&self, a: &[Word], b: &[Word]) -> Ordering {
        if let Some(at) = (0..self.key).find(|&at| a[at] != b[at]) {
            return a[at].cmp(&b[at]);
        }
        let [left, right] = [a, b].map(|entry| self.column(entry, false).prefix);
        left.cmp(&right).then_with(|| self.cmp_values(a, b))
    }

    #[inline(never)]
    fn cmp_values(&self, a: &[Word], b: &[Word]) -> Ordering {
        match (self.key..self.arity).find(|&at| a[at] != b[at]) {
            Some(at) if at < self.key + self.sorted => self.dictionary.cmp(a[at], b[at]),
            Some(at) => a[at].cmp(&b[at]),
            None => Ordering::Equal,
        }
    }

    /// The least and the greatest of two pairs of a least and a greatest.
    pub(super) fn union(&self, [a, b]: [Ordinal; 2], [c, d]: [Ordinal; 2]) -> [Ordinal; 2] {
        let is_less = |left: Ordinal, right| left.cmp(right, &self.dictionary).is_lt();
        [if is_less(c, a) { c } else { a }, if is_less(b, d) { d } else { b }]
    }
}
