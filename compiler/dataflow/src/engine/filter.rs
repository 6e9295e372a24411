//! Which rows of a relation to read or retract.

use tidelog_lang::Value;

use crate::rows::{Dictionary, Flat, Word};

/// The rows with these values in these columns, and equal values in these pairs of columns.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub bound: Vec<(usize, Value)>,
    pub equal: Vec<(usize, usize)>,
}

impl Filter {
    pub fn matches(&self, row: &[Value]) -> bool {
        self.bound.iter().all(|(column, value)| row[*column] == *value)
            && self.equal.iter().all(|&(left, right)| row[left] == row[right])
    }

    pub(super) fn first_column(value: Value) -> Self {
        Self { bound: vec![(0, value)], equal: Vec::new() }
    }

    pub(super) fn columns(&self) -> Vec<usize> {
        self.bound.iter().map(|&(column, _)| column).collect()
    }

    pub(super) fn select<'a>(
        &'a self,
        rows: &'a Flat,
        dictionary: &Dictionary,
    ) -> impl Iterator<Item = &'a [Word]> + use<'a> {
        let bound: Vec<_> =
            self.bound.iter().map(|(column, value)| (*column, dictionary.find(value))).collect();
        rows.iter().filter(move |row| {
            bound.iter().all(|&(column, word)| Some(row[column]) == word)
                && self.equal.iter().all(|&(a, b)| row[a] == row[b])
        })
    }
}
