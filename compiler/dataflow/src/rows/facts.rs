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
    /// The rows up to the last [`Self::rest`], whose words the dictionary keeps.
    held: Vec<Arc<Flat>>,
    /// The later ones, and what keeps their words.
    rows: Flat,
    pin: Option<Pin>,
    len: usize,
    waiting: Waiting,
    dictionary: Arc<Dictionary>,
}

impl Facts {
    pub(crate) fn new(dictionary: &Arc<Dictionary>, relation: RelationId, arity: usize) -> Self {
        Self {
            relation,
            held: Vec::new(),
            rows: Flat::new(arity),
            pin: None,
            len: 0,
            waiting: Waiting::default(),
            dictionary: Arc::clone(dictionary),
        }
    }

    /// The rows in terms of `dictionary`. Facts may outlive the engine that they were made for.
    pub(crate) fn into_rows(mut self, dictionary: &Arc<Dictionary>) -> Vec<Arc<Flat>> {
        self.rest();
        if Arc::ptr_eq(dictionary, &self.dictionary) {
            return self.held;
        }
        let _pin = dictionary.pin();
        let translate = |rows: &Arc<Flat>| {
            let words =
                rows.words.iter().map(|&word| dictionary.encode(&self.dictionary.decode(word)));
            dictionary.hold(Flat { words: words.collect(), ..**rows })
        };
        self.held.iter().map(translate).collect()
    }

    /// The rows up to the last [`Self::rest`].
    pub fn rested(&self) -> impl Iterator<Item = Vec<Value>> {
        self.held.iter().flat_map(move |rows| {
            (0..rows.len).map(move |at| {
                let words = &rows.words[at * rows.width..][..rows.width];
                words.iter().map(|&word| self.dictionary.decode(word)).collect()
            })
        })
    }

    /// Call it between rows if more may be long in coming. From a push until this call, no value that
    /// anyone adds to the engine can be freed.
    pub fn rest(&mut self) {
        self.encode_waiting();
        if self.rows.len > 0 {
            let empty = Flat::new(self.rows.width);
            self.held.push(self.dictionary.hold(std::mem::replace(&mut self.rows, empty)));
        }
        self.pin = None;
    }

    #[inline(always)]
    fn pin(&mut self) {
        self.pin.get_or_insert_with(|| self.dictionary.pin());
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
        self.pin();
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
        self.pin();
        self.rows.words.push(self.dictionary.encode_str(text));
    }

    #[inline]
    pub fn end_row(&mut self) {
        self.rows.len += 1;
        self.len += 1;
        assert_eq!(
            self.rows.words.len(),
            self.rows.len * self.rows.width,
            "a row has the relation's arity"
        );
    }

    /// How many values the row that is yet to be ended has, and how many it must have.
    #[inline]
    pub fn open_row(&self) -> (usize, usize) {
        (self.rows.words.len() - self.rows.len * self.rows.width, self.rows.width)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}
