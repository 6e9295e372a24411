//! Reduces a transaction's changes, which apply in order, to rows to insert and rows to retract.

use std::collections::BTreeMap;

use tidelog_lang::{RelationId, Row, Value};

use super::nodes::Nodes;
use super::views::{TableInfo, Views};
use crate::arrangement::{Groups, Shape, TIMED};
use crate::job::Assignment;
use crate::node::Part;
use crate::rows::{Dictionary, Flat, Word};
use crate::{Error, Facts, Rows};

/// A change to a base relation, checked by the caller for arity and types.
pub enum Change {
    Insert(RelationId, Row),
    Retract(RelationId, Row),
    InsertAll(Facts),
    RetractAll(Facts),
    /// Retracts the stored facts that match, those inserted earlier in the transaction included.
    RetractMatching(RelationId, Filter),
}

/// The rows one relation gained and lost, net.
pub struct Delta {
    pub inserted: Rows,
    pub retracted: Rows,
}

/// The rows with these values in these columns, and equal values in these pairs of columns.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub bound: Vec<(usize, Value)>,
    pub equal: Vec<(usize, usize)>,
}

impl Filter {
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

/// For each relation, assignments in which no row is both inserted and retracted.
pub(super) fn resolve(
    nodes: &Nodes,
    views: &Views,
    changes: Vec<Change>,
) -> Result<BTreeMap<RelationId, Vec<Assignment>>, Error> {
    let dictionary = nodes.dictionary();
    let mut lists: BTreeMap<RelationId, Vec<Assignment>> = BTreeMap::new();
    for change in changes {
        let present = matches!(change, Change::Insert(..) | Change::InsertAll(_));
        match change {
            Change::Insert(relation, row) | Change::Retract(relation, row) => {
                let list = lists.entry(relation).or_default();
                let mut last = list
                    .pop_if(|last| last.present == present)
                    .unwrap_or(Assignment { rows: Flat::new(row.len()), present });
                last.rows.push(row.iter().map(|value| dictionary.encode(value)));
                list.push(last);
            }
            Change::InsertAll(facts) | Change::RetractAll(facts) => {
                lists
                    .entry(facts.relation)
                    .or_default()
                    .push(Assignment { rows: facts.into_rows(dictionary), present });
            }
            Change::RetractMatching(relation, filter) => {
                let list = lists.entry(relation).or_default();
                let mut rows = views
                    .stored(relation)
                    .with_read(&filter, Part::Rows, |read| nodes.read(read))?;
                for earlier in list.iter().filter(|earlier| earlier.present) {
                    filter
                        .select(&earlier.rows, dictionary)
                        .for_each(|row| rows.push(row.iter().copied()));
                }
                list.push(Assignment { rows, present });
            }
        }
    }
    for (&relation, list) in &mut lists {
        if list.iter().any(|other| other.present != list[0].present) {
            *list = last_wins(views.stored(relation), list).into();
        }
    }
    Ok(lists)
}

fn last_wins(table: &TableInfo, list: &[Assignment]) -> [Assignment; 2] {
    let (mut last, shape) =
        (Groups::default(), Shape { key: table.spec.arity, value: 0, meta: TIMED });
    for Assignment { rows, present } in list {
        rows.iter().for_each(|row| last.insert(shape, row).0[0] = Word::from(*present));
    }
    let mut net = [false, true].map(|present| Assignment { rows: Flat::new(shape.key), present });
    last.visit_all(shape, |row, _, meta| net[meta[0] as usize].rows.push(row.iter().copied()));
    net
}
