//! Reduces a transaction's changes, which apply in order, to rows to insert and rows to retract.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use tidelog_lang::{RelationId, Row};

use super::filter::Filter;
use super::snapshot::Snapshot;
use super::table::TableInfo;
use super::views::Views;
use crate::arrangement::{Groups, Shape, TIMED};
use crate::job::Assignment;
use crate::node::Part;
use crate::rows::{Flat, Word};
use crate::{Error, Facts};

/// A change to a base relation, checked by the caller for arity and types.
pub enum Change {
    Insert(RelationId, Row),
    Retract(RelationId, Row),
    InsertAll(Facts),
    RetractAll(Facts),
    /// Retracts the stored facts that match, those inserted earlier in the transaction included.
    RetractMatching(RelationId, Filter),
}

impl Change {
    /// About how many rows it is for.
    pub(super) fn rows(&self) -> u64 {
        if let Self::InsertAll(facts) | Self::RetractAll(facts) = self {
            facts.len() as u64
        } else {
            1
        }
    }
}

/// The rows that a transaction has inserted into one relation, by some columns, so that each of many patterns
/// costs only its matches.
#[derive(Default)]
struct Inserted {
    rows: HashMap<Vec<Word>, Vec<Vec<Word>>>,
    /// How many of the relation's assignments it has taken in.
    seen: usize,
}

impl Inserted {
    fn extend(&mut self, list: &[Assignment], columns: &[usize]) {
        let new = list[std::mem::replace(&mut self.seen, list.len())..].iter();
        for row in new
            .filter(|assignment| assignment.present)
            .flat_map(|assignment| assignment.rows.iter())
        {
            let key = columns.iter().map(|&column| row[column]).collect();
            self.rows.entry(key).or_default().push(row.to_vec());
        }
    }

    fn take(&mut self, key: &[Word], equal: &[(usize, usize)]) -> Vec<Vec<Word>> {
        let is_match = |row: &mut Vec<Word>| equal.iter().all(|&(a, b)| row[a] == row[b]);
        self.rows.get_mut(key).map_or_else(Vec::new, |rows| rows.extract_if(.., is_match).collect())
    }
}

/// For each relation, assignments in which no row is both inserted and retracted.
/// No collection may begin before they are assigned.
pub(super) fn resolve(
    now: &Snapshot,
    views: &Views,
    changes: Vec<Change>,
) -> Result<BTreeMap<RelationId, Vec<Assignment>>, Error> {
    let dictionary = now.dictionary();
    let mut lists: BTreeMap<RelationId, Vec<Assignment>> = BTreeMap::new();
    let mut inserted: HashMap<(RelationId, Vec<usize>), Inserted> = HashMap::new();
    for change in changes {
        let present = matches!(change, Change::Insert(..) | Change::InsertAll(_));
        match change {
            Change::Insert(relation, row) | Change::Retract(relation, row) => {
                let list = lists.entry(relation).or_default();
                let is_open = |last: &mut Assignment| {
                    last.present == present && Arc::get_mut(&mut last.rows).is_some()
                };
                let new = || Assignment { rows: Flat::new(row.len()).into(), present };
                let mut last = list.pop_if(is_open).unwrap_or_else(new);
                Arc::make_mut(&mut last.rows)
                    .push(row.iter().map(|value| dictionary.encode(value)));
                list.push(last);
            }
            Change::InsertAll(facts) | Change::RetractAll(facts) => {
                let list = lists.entry(facts.relation).or_default();
                list.extend(
                    facts
                        .into_rows(dictionary)
                        .into_iter()
                        .map(|rows| Assignment { rows, present }),
                );
            }
            Change::RetractMatching(relation, filter) => {
                let list = lists.entry(relation).or_default();
                let mut rows =
                    now.read(&now.access(views.stored(relation), &filter, Part::Rows).read)?;
                let columns = filter.columns();
                let key = filter.bound.iter().map(|(_, value)| dictionary.find(value));
                if let Some(key) = key.collect::<Option<Vec<_>>>() {
                    let earlier = inserted.entry((relation, columns.clone())).or_default();
                    earlier.extend(list, &columns);
                    for row in earlier.take(&key, &filter.equal) {
                        rows.push(row.iter().copied());
                    }
                }
                list.push(Assignment { rows: rows.into(), present });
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
    let mut net = [(); 2].map(|()| Flat::new(shape.key));
    last.visit_all(shape, |row, _, meta| net[meta[0] as usize].push(row.iter().copied()));
    let [retracted, inserted] = net.map(Arc::new);
    [Assignment { rows: retracted, present: false }, Assignment { rows: inserted, present: true }]
}
