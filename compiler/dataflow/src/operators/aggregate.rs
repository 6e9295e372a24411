//! Keeps an aggregate for each key of a table, and turns the table's updates into the aggregates'.
//!
//! In a recursive component, all rows of a key are present from one round, except while they move
//! to another. So rows are totalled by key and round, and a half-moved total is taken back before
//! its round comes.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use smallvec::SmallVec;
use tidelog_lang::{Aggregator, Total, Value};

use crate::arrangement::NEVER;
use crate::node::Table;
use crate::rows::{Dictionary, Word};

/// A key, then a round.
type Key = SmallVec<[Word; 4]>;

#[derive(Default)]
pub(crate) struct Totals {
    groups: HashMap<Key, Group>,
    /// For `min` and `max`, how often each group holds each value.
    values: Values,
    made: u64,
}

/// `None` stands before a group's values.
type Values = BTreeMap<(u64, Option<Value>), i64>;

#[derive(Default)]
struct Group {
    id: u64,
    /// All rows, the `nil` that stands for none included.
    rows: i64,
    counted: i64,
    total: Option<Box<Total>>,
    touched: bool,
}

impl Group {
    fn add(&mut self, function: Aggregator, value: &Value, change: i64, values: &mut Values) {
        self.rows += change;
        match function {
            Aggregator::Min | Aggregator::Max => {
                let entry = (self.id, Some(value.clone()));
                match values.remove(&entry).unwrap_or(0) + change {
                    0 => {}
                    count => _ = values.insert(entry, count),
                }
            }
            _ if *value == Value::Nil => {}
            Aggregator::Count => self.counted += change,
            Aggregator::Sum(_) | Aggregator::Mean => {
                self.total.get_or_insert_default().add(value, change)
            }
        }
    }

    fn result(&self, function: Aggregator, values: &Values) -> Option<Value> {
        let held = || values.range((self.id, None)..(self.id + 1, None));
        match function {
            _ if self.rows == 0 => None,
            Aggregator::Count => Some(Value::Int(self.counted)),
            Aggregator::Sum(numeric) => {
                Some(self.total.as_deref().unwrap_or(&Total::default()).sum(numeric))
            }
            Aggregator::Mean => self.total.as_ref()?.mean(),
            Aggregator::Min => held().next()?.0.1.clone(),
            Aggregator::Max => held().next_back()?.0.1.clone(),
        }
    }
}

impl Totals {
    /// The updates, a key and its aggregate each, that follow from `updates` to `table`. At a first
    /// evaluation, those hold all the rows of each key that they mention.
    pub(super) fn update(
        &mut self,
        table: &Table,
        reduce: (Aggregator, usize),
        updates: &[Word],
        dictionary: &Dictionary,
    ) -> Vec<Word> {
        let (function, shape) = (reduce.0, table.primary.shape);
        let column = table.primary.positions([reduce.1])[0];
        let mut touched = Vec::new();
        for update in updates.chunks_exact(shape.arity() + 2) {
            let value = dictionary.decode(update[column]);
            let rounds = update[shape.arity()..].iter().zip([-1, 1]);
            for (round, change) in rounds.filter(|it| *it.0 != NEVER) {
                let key: Key = update[..shape.key].iter().chain([round]).copied().collect();
                let group = self.groups.entry(key.clone()).or_insert_with(|| {
                    self.made += 1;
                    Group { id: self.made, ..Group::default() }
                });
                if !std::mem::replace(&mut group.touched, true) {
                    touched.push((key, group.result(function, &self.values)));
                }
                group.add(function, &value, change, &mut self.values);
            }
        }

        let mut output = Vec::new();
        for (key, old) in touched {
            let Some(group) = self.groups.get_mut(&key) else { continue };
            group.touched = false;
            let (new, round) = (group.result(function, &self.values), key[shape.key]);
            if group.rows == 0 {
                self.groups.remove(&key);
            }
            if old != new {
                for (value, rounds) in [(old, [round, NEVER]), (new, [NEVER, round])] {
                    let Some(value) = value else { continue };
                    output.extend(
                        key[..shape.key]
                            .iter()
                            .copied()
                            .chain([dictionary.encode(&value)])
                            .chain(rounds),
                    );
                }
            }
        }
        if !table.maintained {
            *self = Self::default();
        }
        output
    }

    pub(crate) fn bytes(&self) -> usize {
        self.groups.allocation_size() + self.values.len() * 2 * size_of::<(u64, Value, i64)>()
    }
}
