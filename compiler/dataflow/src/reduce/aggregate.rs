//! Keeps a count, sum or mean of each group's derivations.

use hashbrown::HashMap;
use smallvec::SmallVec;
use tidelog_lang::{Aggregator, Total, Value};

use super::Counter;
use super::groups::Grouping;
use crate::rows::{Dictionary, Marks, Word};

type Name = SmallVec<[Word; 4]>;

pub(crate) struct Totals {
    function: Aggregator,
    grouping: Grouping,
    groups: HashMap<Name, Group>,
    /// The groups that have changed since the last flush, each with the result that it had.
    touched: Vec<(Name, Option<Value>)>,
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
    pub(super) fn new(function: Aggregator, grouping: Grouping) -> Self {
        Self { function, grouping, groups: HashMap::new(), touched: Vec::new() }
    }

    pub(super) fn add(&mut self, counter: &Counter, updates: &[Word], dictionary: &Dictionary) {
        self.grouping.split(counter, updates, |row, change| {
            let (name, value) = row.split_at(self.grouping.name);
            let group = self.groups.entry(name.into()).or_default();
            if !std::mem::replace(&mut group.touched, true) {
                self.touched.push((name.into(), group.result(self.function)));
            }
            group.add(self.function, &dictionary.decode(value[0]), change.into());
        });
    }

    /// The updates to the results since the last flush. The totals stay only if they `are_kept`.
    pub(super) fn flush(&mut self, are_kept: bool, dictionary: &Dictionary) -> Vec<Word> {
        let mut output = Vec::new();
        for (name, old) in std::mem::take(&mut self.touched) {
            let Some(group) = self.groups.get_mut(&name) else { continue };
            group.touched = false;
            let new = group.result(self.function);
            if group.rows == 0 {
                self.groups.remove(&name);
            }
            for (value, is_gain) in [(&old, false), (&new, true)].into_iter().filter(|_| old != new)
            {
                let Some(value) = value else { continue };
                self.grouping.emit(&mut output, &name, &[dictionary.encode(value)], is_gain);
            }
        }
        if !are_kept {
            self.groups = HashMap::new();
        }
        output
    }

    /// A group may have derivations and no result, as a mean of nothing has.
    pub(super) fn mark(&self, marks: &mut Marks) {
        self.groups.keys().for_each(|name| marks.mark(&name[..name.len() - 1]));
    }

    pub(super) fn bytes(&self) -> usize {
        self.groups.allocation_size()
    }
}
