//! The reference evaluator's rows, and its budget of work.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};

use crate::solve::{Stopped, Tables};
use crate::{RelationId, Row, Value};

/// Rows, each with the stage that brought it.
pub type Staged = BTreeMap<Row, u32>;

/// Rows by their values in some columns.
type Index = HashMap<Row, Vec<Row>>;

pub(crate) struct Database<'b> {
    tables: Vec<Staged>,
    /// For each table, built on demand and dropped when it changes.
    indexes: RefCell<Vec<HashMap<Vec<usize>, Index>>>,
    budget: &'b Budget,
}

impl<'b> Database<'b> {
    pub(crate) fn new(tables: usize, budget: &'b Budget) -> Self {
        let indexes = RefCell::new(vec![HashMap::new(); tables]);
        Self { tables: vec![Staged::new(); tables], indexes, budget }
    }

    pub(crate) fn table(&self, relation: RelationId) -> &Staged {
        &self.tables[relation]
    }

    pub(crate) fn table_mut(&mut self, relation: RelationId) -> &mut Staged {
        self.indexes.get_mut()[relation].clear();
        &mut self.tables[relation]
    }
}

impl Tables for Database<'_> {
    fn rows(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Vec<Row>, Stopped> {
        let (columns, values): (Vec<usize>, Row) = key.iter().cloned().unzip();
        let mut indexes = self.indexes.borrow_mut();
        let index = indexes[relation].entry(columns).or_insert_with_key(|columns| {
            let mut index = Index::new();
            for row in self.tables[relation].keys() {
                index.entry(project(row, columns)).or_default().push(row.clone());
            }
            index
        });
        let rows = index.get(&values).cloned().unwrap_or_default();
        self.budget.spend(rows.len() as u64)?;
        Ok(rows)
    }

    fn cost(&self, relation: RelationId, columns: &[usize]) -> f64 {
        let table = &self.tables[relation];
        matches_per_key(table.len() as u64, table.keys().next().map_or(0, Vec::len), columns.len())
    }

    fn tick(&self) -> Result<(), Stopped> {
        self.budget.spend(1)
    }
}

/// A guess at how many of `rows` rows agree on `bound` of their columns.
pub(crate) fn matches_per_key(rows: u64, arity: usize, bound: usize) -> f64 {
    (rows as f64).powf((arity.saturating_sub(bound) as f64 + 0.01) / (arity as f64 + 0.01))
}

pub(crate) fn project(row: &[Value], columns: &[usize]) -> Row {
    columns.iter().map(|&column| row[column].clone()).collect()
}

/// A number of search steps, after which evaluation stops.
#[derive(Debug)]
pub struct Budget(Cell<u64>);

impl Budget {
    pub fn new(steps: u64) -> Self {
        Self(Cell::new(steps))
    }

    pub fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    pub(crate) fn left(&self) -> u64 {
        self.0.get()
    }

    pub(crate) fn spend(&self, steps: u64) -> Result<(), Stopped> {
        let left = self.left().checked_sub(steps);
        self.0.set(left.unwrap_or(0));
        left.map(drop).ok_or_else(|| Stopped("the budget of work is used up".into()))
    }
}
