//! Keeps a count, sum, mean or list of each group's derivations.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;
use tidelog_lang::{Aggregator, Total, Value};

use super::Counter;
use super::groups::Grouping;
use crate::rows::{Dictionary, Word};

type Name = SmallVec<[Word; 4]>;

pub(crate) struct Totals {
    function: Aggregator,
    grouping: Grouping,
    groups: Maps,
    /// The groups that have derivations and no result, as a mean of nothing has.
    unanswered: HashSet<Name>,
    /// The groups that have changed since the last flush, each with the result that it had.
    touched: Vec<(Name, Option<Value>)>,
}

/// One map or, once that is large, many, so that growing never moves all groups at once.
struct Maps(Vec<HashMap<Name, Group>>);

impl Maps {
    const MANY: usize = 1 << 10;
    const LARGE: usize = if cfg!(debug_assertions) { 8 } else { 1 << 15 };

    fn new() -> Self {
        Self(vec![HashMap::new()])
    }

    fn of(&mut self, name: &[Word]) -> &mut HashMap<Name, Group> {
        if self.0.len() == 1 && self.0[0].len() > Self::LARGE {
            let all = self.0.swap_remove(0);
            self.0.resize_with(Self::MANY, HashMap::new);
            all.into_iter().for_each(|(name, group)| _ = self.of(&name).insert(name, group));
        }
        let mix = |hash: u32, &word: &Word| (hash.rotate_left(13) ^ word).wrapping_mul(0x9E37_79B9);
        let position = (u64::from(name.iter().fold(0, mix)) * self.0.len() as u64) >> 32;
        &mut self.0[position as usize]
    }
}

#[derive(Default)]
struct Group {
    /// All rows, the `nil` that stands for none included.
    rows: i64,
    counted: i64,
    values: Option<Box<Values>>,
    touched: bool,
}

/// What is kept of a group's values.
enum Values {
    Total(Total),
    /// How often each occurs.
    Each(BTreeMap<Value, i64>),
}

impl Values {
    fn new(function: Aggregator) -> Self {
        match function {
            Aggregator::List => Self::Each(BTreeMap::new()),
            _ => Self::Total(Total::default()),
        }
    }

    fn add(&mut self, value: &Value, change: i64) {
        match self {
            Self::Total(total) => total.add(value, change),
            Self::Each(counts) => {
                let count = counts.entry(value.clone()).or_default();
                *count += change;
                if *count == 0 {
                    counts.remove(value);
                }
            }
        }
    }

    fn result(&self, function: Aggregator) -> Option<Value> {
        match (self, function) {
            (Self::Total(total), Aggregator::Sum(numeric)) => Some(total.sum(numeric)),
            (Self::Total(total), _) => total.mean(),
            (Self::Each(counts), _) => {
                let copies = |(value, &count): (&Value, &i64)| {
                    std::iter::repeat_n(value.clone(), count.max(0) as usize)
                };
                let list = Value::record(None, counts.iter().flat_map(copies).collect());
                Some(list.unwrap_or(Value::Nil))
            }
        }
    }
}

impl Group {
    fn add(&mut self, function: Aggregator, value: &Value, change: i64) {
        self.rows += change;
        match function {
            _ if *value == Value::Nil => {}
            Aggregator::Count => self.counted += change,
            _ => self.values.get_or_insert_with(|| Values::new(function).into()).add(value, change),
        }
    }

    fn result(&self, function: Aggregator) -> Option<Value> {
        match function {
            _ if self.rows == 0 => None,
            Aggregator::Count => Some(Value::Int(self.counted)),
            Aggregator::Min | Aggregator::Max => unreachable!("these are picked"),
            _ => self.values.as_deref().unwrap_or(&Values::new(function)).result(function),
        }
    }
}

impl Totals {
    pub(super) fn new(function: Aggregator, grouping: Grouping) -> Self {
        let (unanswered, touched) = Default::default();
        Self { function, grouping, groups: Maps::new(), unanswered, touched }
    }

    pub(super) fn add(&mut self, counter: &Counter, updates: &[Word], dictionary: &Dictionary) {
        self.grouping.split(counter, updates, |row, change| {
            let (name, value) = row.split_at(self.grouping.name);
            let group = self.groups.of(name).entry(name.into()).or_default();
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
            let groups = self.groups.of(&name);
            let Some(group) = groups.get_mut(&name) else { continue };
            group.touched = false;
            let new = group.result(self.function);
            if new.is_none() && group.rows != 0 {
                self.unanswered.insert(name.clone());
            } else if !self.unanswered.is_empty() {
                self.unanswered.remove(&name);
            }
            if group.rows == 0 {
                groups.remove(&name);
            }
            for (value, is_gain) in [(&old, false), (&new, true)].into_iter().filter(|_| old != new)
            {
                let Some(value) = value else { continue };
                self.grouping.emit(&mut output, &name, &[dictionary.encode(value)], is_gain);
            }
        }
        if !are_kept {
            self.groups = Maps::new();
        }
        output
    }

    /// The words that it holds and its table may not.
    pub(super) fn own_words(&self) -> Vec<Word> {
        let names = self.unanswered.iter().chain(self.touched.iter().map(|(name, _)| name));
        names.flat_map(|name| &name[..name.len() - 1]).copied().collect()
    }

    pub(super) fn bytes(&self) -> usize {
        self.groups.0.iter().map(HashMap::allocation_size).sum()
    }
}
