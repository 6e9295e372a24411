//! Rows on their way into a base relation.

use std::sync::Arc;

use tidelog_lang::{RelationId, Value};

use super::dictionary::Pin;
use super::numbers::Waiting;
use super::word::EMPTY;
use super::{Dictionary, Flat, Number};

/// How many floats and large integers are encoded together.
const BATCH: usize = 100_000;

/// Rows for one base relation, encoded at 4 bytes a cell. Duplicates are fine.
pub struct Facts {
    pub(crate) relation: RelationId,
    rows: Flat,
    waiting: Waiting,
    dictionary: Arc<Dictionary>,
    _pin: Pin,
}

impl Facts {
    pub(crate) fn new(dictionary: &Arc<Dictionary>, relation: RelationId, arity: usize) -> Self {
        Self {
            relation,
            rows: Flat::new(arity),
            waiting: Waiting::default(),
            dictionary: Arc::clone(dictionary),
            _pin: dictionary.pin(),
        }
    }

    /// The rows in terms of `dictionary`. Facts may outlive the engine that they were made for.
    pub(crate) fn into_rows(mut self, dictionary: &Arc<Dictionary>) -> Flat {
        self.encode_waiting();
        if !Arc::ptr_eq(dictionary, &self.dictionary) {
            self.rows
                .words
                .iter_mut()
                .for_each(|word| *word = dictionary.encode(&self.dictionary.decode(*word)));
        }
        self.rows
    }

    fn encode_waiting(&mut self) {
        self.dictionary.encode_numbers(&mut self.waiting, &mut self.rows.words);
    }

    pub fn push(&mut self, row: &[Value]) {
        row.iter().for_each(|value| self.push_value(value));
        self.end_row();
    }

    /// Cell by cell, with no allocation: push each of a row's cells, then [`Self::end_row`].
    #[inline]
    pub fn push_value(&mut self, value: &Value) {
        let Some(number) = Number::of(value).filter(|number| number.inline().is_none()) else {
            return self.rows.words.push(self.dictionary.encode(value));
        };
        self.waiting.push(self.rows.words.len(), number);
        self.rows.words.push(EMPTY);
        if self.waiting.len == BATCH {
            self.encode_waiting();
        }
    }

    #[inline]
    pub fn push_str(&mut self, text: &str) {
        self.rows.words.push(self.dictionary.encode_str(text));
    }

    #[inline]
    pub fn end_row(&mut self) {
        self.rows.len += 1;
        assert_eq!(
            self.rows.words.len(),
            self.rows.len * self.rows.width,
            "a row has the relation's arity"
        );
    }

    pub fn len(&self) -> usize {
        self.rows.len
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len == 0
    }
}
