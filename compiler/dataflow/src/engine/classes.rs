//! Reads an `eqrel` that is held as its classes: each member has a label, and the pairs of members
//! with one label are spelt out only when they are asked for.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use tidelog_lang::{Row, Value};

use super::changes::Filter;
use super::nodes::Nodes;
use super::views::TableInfo;
use crate::node::Part;
use crate::rows::{Flat, Word};
use crate::{Error, Rows};

/// See [`tidelog_lang::plan::Classes`].
pub(super) struct Classes {
    pub labels: Arc<TableInfo>,
    pub members: Arc<TableInfo>,
    pub links: Arc<TableInfo>,
    pub total: Arc<TableInfo>,
}

/// For each class that a transaction touched, its members by the class that they have at the
/// transaction's other end, if they have one.
type Parts = HashMap<Word, HashMap<Option<Word>, Vec<Word>>>;

/// The pairs that hold at one end of a transaction and not at the other.
pub(super) struct Difference(Parts);

impl Difference {
    pub(super) fn count(&self) -> u64 {
        let square = |members: usize| (members as u64).pow(2);
        let of_class = |parts: &HashMap<Option<Word>, Vec<Word>>| {
            let together = parts.iter().filter(|(other, _)| other.is_some());
            square(parts.values().map(Vec::len).sum())
                - together.map(|it| square(it.1.len())).sum::<u64>()
        };
        self.0.values().map(of_class).sum()
    }

    pub(super) fn rows(&self, nodes: &Nodes) -> Rows {
        let mut pairs = Flat::new(2);
        for parts in self.0.values() {
            for (other, left) in parts {
                for (_, right) in parts.iter().filter(|it| other.is_none() || it.0 != other) {
                    left.iter().for_each(|&a| right.iter().for_each(|&b| pairs.push([a, b])));
                }
            }
        }
        Rows::new(pairs, nodes.dictionary())
    }
}

/// The second column of the rows of `table` that start with `first`.
fn after(nodes: &Nodes, table: &TableInfo, first: Value) -> Result<Vec<Word>, Error> {
    let filter = Filter { bound: vec![(0, first)], equal: Vec::new() };
    let rows = table.with_read(&filter, Part::Rows, |read| nodes.read(read))?;
    Ok(rows.iter().map(|row| row[1]).collect())
}

impl Classes {
    pub(super) fn count(&self, nodes: &Nodes) -> Result<u64, Error> {
        let total = nodes.rows(&self.total.whole(Part::Rows))?;
        Ok(total.iter().find_map(|row| row[0].as_integer()).unwrap_or(0) as u64)
    }

    /// The pairs that match. Without a bound column, only the first `most` in order.
    pub(super) fn rows(&self, nodes: &Nodes, filter: &Filter, most: usize) -> Result<Rows, Error> {
        let (dictionary, mut pairs) = (nodes.dictionary(), Flat::new(2));
        let _pin = dictionary.pin();
        if let Some((column, member)) = filter.bound.first() {
            let word = dictionary.encode(member);
            for label in after(nodes, &self.labels, member.clone())? {
                for other in after(nodes, &self.members, dictionary.decode(label))? {
                    pairs.push(if *column == 0 { [word, other] } else { [other, word] });
                }
            }
        } else {
            let labels = nodes.rows(&self.labels.whole(Part::Rows))?.sorted();
            let mut classes: HashMap<Word, Vec<Word>> = HashMap::new();
            labels.flat().iter().for_each(|row| classes.entry(row[1]).or_default().push(row[0]));
            let is_diagonal = filter.equal.iter().any(|(left, right)| left != right);
            for row in labels.flat().iter() {
                let class = if is_diagonal { &row[..1] } else { &classes[&row[1]] };
                class.iter().take(most - pairs.len).for_each(|&other| pairs.push([row[0], other]));
            }
        }
        let mut matching = Flat::new(2);
        if filter.bound.len() < 2 && filter.equal.is_empty() {
            matching = pairs;
        } else {
            filter.select(&pairs, dictionary).for_each(|pair| matching.push(pair.iter().copied()));
        }
        Ok(Rows::new(matching, dictionary))
    }

    /// The pairs that match, each with the fewest links between its members, and at least one.
    pub(super) fn staged(&self, nodes: &Nodes, filter: &Filter) -> Result<Vec<(Row, u32)>, Error> {
        let (pairs, dictionary) = (self.rows(nodes, filter, usize::MAX)?, nodes.dictionary());
        let _pin = dictionary.pin();
        let side = filter.bound.first().map_or(0, |(column, _)| *column);
        let (mut staged, mut distances) = (Vec::new(), HashMap::new());
        for (index, pair) in pairs.flat().iter().enumerate() {
            if distances.get(&pair[side]) != Some(&0) {
                distances = HashMap::from([(pair[side], 0)]);
                let mut waiting = VecDeque::from([(pair[side], 0)]);
                while let Some((member, distance)) = waiting.pop_front() {
                    for next in after(nodes, &self.links, dictionary.decode(member))? {
                        if distances.try_insert(next, distance + 1).is_ok() {
                            waiting.push_back((next, distance + 1));
                        }
                    }
                }
            }
            staged.push((pairs.get(index), distances[&pair[1 - side]].max(1)));
        }
        Ok(staged)
    }

    /// The pairs that the last transaction added, and those that it removed. Only the writer may ask.
    pub(super) fn changes(&self, nodes: &Nodes) -> Result<[Difference; 2], Error> {
        let mut moved: HashMap<Word, [Option<Word>; 2]> = HashMap::new();
        if self.labels.size().changes() > 0 {
            for (end, part) in [Part::Gained, Part::Lost].into_iter().enumerate() {
                for row in nodes.read(&self.labels.whole(part))?.iter() {
                    moved.entry(row[0]).or_default()[end] = Some(row[1]);
                }
            }
        }
        let touched: HashSet<_> = moved.values().flatten().flatten().copied().collect();
        for label in touched {
            for member in after(nodes, &self.members, nodes.dictionary().decode(label))? {
                moved.entry(member).or_insert([Some(label); 2]);
            }
        }
        Ok([0, 1].map(|end| {
            let mut parts = Parts::new();
            for (&member, labels) in &moved {
                if let Some(label) = labels[end] {
                    parts
                        .entry(label)
                        .or_default()
                        .entry(labels[1 - end])
                        .or_default()
                        .push(member);
                }
            }
            Difference(parts)
        }))
    }
}
