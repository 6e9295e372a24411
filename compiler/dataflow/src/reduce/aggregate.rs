//! Keeps a count, sum or mean for each key of a table, and turns the table's updates into the aggregates'.
//!
//! In a recursive component, all rows of a key are present from one round, except while they move
//! to another. So rows are totalled by key and round, and a half-moved total is taken back before
//! its round comes.

use hashbrown::HashMap;
use smallvec::SmallVec;
use tidelog_lang::{Aggregator, Total, Value};

use crate::arrangement::{Arrangement, NEVER};
use crate::rows::{Dictionary, Word};

/// A key, then a round.
type Key = SmallVec<[Word; 4]>;

#[derive(Default)]
pub(crate) struct Totals {
    groups: HashMap<Key, Group>,
}

#[derive(Default)]
struct Group {
    /// All rows, the `nil` that stands for none included.
    rows: i64,
    counted: i64,
    total: Option<Box<Total>>,
    touched: bool,
}

impl Group {
    fn add(&mut self, function: Aggregator, value: &Value, change: i64) {
        self.rows += change;
        match function {
            _ if *value == Value::Nil => {}
            Aggregator::Count => self.counted += change,
            _ => self.total.get_or_insert_default().add(value, change),
        }
    }

    fn result(&self, function: Aggregator) -> Option<Value> {
        match function {
            _ if self.rows == 0 => None,
            Aggregator::Count => Some(Value::Int(self.counted)),
            Aggregator::Sum(numeric) => {
                Some(self.total.as_deref().unwrap_or(&Total::default()).sum(numeric))
            }
            Aggregator::Mean => self.total.as_ref()?.mean(),
            Aggregator::Min | Aggregator::Max => unreachable!("these are picked"),
        }
    }
}

impl Totals {
    /// The updates, a key and its aggregate each, that follow from `updates` to `table`.
    pub(crate) fn update(
        &mut self,
        table: &Arrangement,
        reduce: (Aggregator, usize),
        updates: &[Word],
        dictionary: &Dictionary,
    ) -> Vec<Word> {
        let (function, shape) = (reduce.0, table.shape);
        let column = table.positions([reduce.1])[0];
        let mut touched = Vec::new();
        for update in updates.chunks_exact(shape.arity() + 2) {
            let value = dictionary.decode(update[column]);
            let rounds = update[shape.arity()..].iter().zip([-1, 1]);
            for (round, change) in rounds.filter(|it| *it.0 != NEVER) {
                let key: Key = update[..shape.key].iter().chain([round]).copied().collect();
                let group = self.groups.entry(key.clone()).or_default();
                if !std::mem::replace(&mut group.touched, true) {
                    touched.push((key, group.result(function)));
                }
                group.add(function, &value, change);
            }
        }

        let mut output = Vec::new();
        for (key, old) in touched {
            let Some(group) = self.groups.get_mut(&key) else { continue };
            group.touched = false;
            let (new, round) = (group.result(function), key[shape.key]);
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
        output
    }

    pub(crate) fn bytes(&self) -> usize {
        self.groups.allocation_size()
    }
}
