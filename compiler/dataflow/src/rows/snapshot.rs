//! Rows that were read, held as words until someone wants their values.

use std::borrow::Cow;
use std::sync::Arc;

use tidelog_lang::{Row, Value};

use super::sort::sort;
use super::word::EMPTY;
use super::{Dictionary, Flat, Pairs, Word};

/// How many rows' values are fetched into the cache together.
const PREFETCHED: usize = 32;

/// A snapshot of rows, in no order, at 4 bytes a cell. Clones are cheap, and outlive the engine.
#[derive(Clone)]
pub struct Rows {
    rows: Arc<Flat>,
    /// If set, these are the rows, and `rows` lists their members.
    pairs: Option<Arc<Pairs>>,
    dictionary: Arc<Dictionary>,
}

impl Rows {
    pub(crate) fn new(rows: Flat, dictionary: &Arc<Dictionary>) -> Self {
        Self { rows: dictionary.hold(rows), pairs: None, dictionary: Arc::clone(dictionary) }
    }

    pub(crate) fn of_pairs(members: Vec<Word>, pairs: Pairs, dictionary: &Arc<Dictionary>) -> Self {
        let members = Flat { width: 1, len: members.len(), words: members };
        Self { pairs: Some(Arc::new(pairs)), ..Self::new(members, dictionary) }
    }

    pub(crate) fn flat(&self) -> Cow<'_, Flat> {
        let Some(pairs) = &self.pairs else { return Cow::Borrowed(&self.rows) };
        let words = (0..pairs.len()).flat_map(|index| pairs.get(&self.rows.words, index));
        Cow::Owned(Flat { width: 2, len: pairs.len(), words: words.collect() })
    }

    /// Its rows, whose words are kept for as long as the result lives.
    pub(crate) fn into_flat(self) -> Arc<Flat> {
        if self.pairs.is_some() {
            self.dictionary.hold(self.flat().into_owned())
        } else {
            self.rows
        }
    }

    pub fn len(&self) -> usize {
        self.pairs.as_ref().map_or(self.rows.len, |pairs| pairs.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What it stores: its rows or, for the pairs of an `eqrel`, only their members.
    pub fn held(&self) -> usize {
        self.rows.len
    }

    /// The indexes, ascending, of the rows with these values in these columns. It takes time for what
    /// is [held](Self::held), and for the result.
    pub fn positions(&self, bound: &[(usize, Value)]) -> Vec<usize> {
        let word = |(column, value): &(usize, Value)| Some((*column, self.dictionary.find(value)?));
        let Some(bound) = bound.iter().map(word).collect::<Option<Vec<_>>>() else {
            return Vec::new();
        };
        let matches =
            |row: &[Word]| bound.iter().all(|(column, word)| row.get(*column) == Some(word));
        let (Some(pairs), Some(&(column, word))) = (&self.pairs, bound.first()) else {
            return (0..self.len())
                .filter(|&index| bound.is_empty() || matches(self.rows.get(index)))
                .collect();
        };
        let member = self.rows.words.iter().position(|&member| member == word);
        let indexes = member.into_iter().flat_map(|member| pairs.with(column, member));
        indexes.filter(|&index| matches(&pairs.get(&self.rows.words, index))).collect()
    }

    pub fn get(&self, index: usize) -> Row {
        let mut row = Row::new();
        self.read_into(index, &mut row);
        row
    }

    /// As [`Self::get`], into a reused row.
    pub fn read_into(&self, index: usize, row: &mut Row) {
        row.clear();
        let pair = self.pairs.as_ref().map(|pairs| pairs.get(&self.rows.words, index));
        let words: &[Word] = if let Some(pair) = &pair { pair } else { self.rows.get(index) };
        row.extend(words.iter().map(|&word| self.dictionary.decode(word)));
    }

    /// As [`Self::read_into`], where `row` is empty or holds the row before. Values that the two have in
    /// common are not looked up again.
    pub fn read_next(&self, index: usize, row: &mut Row) {
        if row.is_empty() || index == 0 || self.pairs.is_some() {
            return self.read_into(index, row);
        }
        let words = self.rows.get(index).iter().zip(self.rows.get(index - 1));
        for (value, (&word, _)) in row.iter_mut().zip(words).filter(|(_, (now, was))| now != was) {
            *value = self.dictionary.decode(word);
        }
    }

    /// Calls `visit` with each row, for as long as it says to go on. A value that a row has in common with the
    /// one before is looked up once.
    pub fn visit(&self, mut visit: impl FnMut(&[Value]) -> bool) {
        let width = if self.pairs.is_some() { 2 } else { self.rows.width };
        let (mut row, mut held) = (vec![Value::Nil; width], vec![EMPTY; width]);
        let mut coming = Vec::new();
        for index in 0..self.len() {
            if index % PREFETCHED == 0 && self.pairs.is_none() {
                let words =
                    &self.rows.words[index * width..self.len().min(index + PREFETCHED) * width];
                let is_new = |&at: &usize| at < width || words[at] != words[at - width];
                coming.clear();
                coming.extend((0..words.len()).filter(is_new).map(|at| words[at]));
                self.dictionary.prefetch(&coming);
            }
            let pair = self.pairs.as_ref().map(|pairs| pairs.get(&self.rows.words, index));
            let words: &[Word] = if let Some(pair) = &pair { pair } else { self.rows.get(index) };
            for ((value, held), &word) in row.iter_mut().zip(&mut held).zip(words) {
                if std::mem::replace(held, word) != word {
                    *value = self.dictionary.decode(word);
                }
            }
            if !visit(&row) {
                return;
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Row> + '_ {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The same rows in the order of their values.
    pub fn sorted(&self) -> Rows {
        if self.len() < 2 || self.pairs.as_ref().is_some_and(|pairs| pairs.is_sorted) {
            return self.clone();
        }
        let mut rows = self.flat().into_owned();
        sort(&mut rows, &self.dictionary);
        Self::new(rows, &self.dictionary)
    }
}
