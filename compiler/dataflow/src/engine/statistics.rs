//! What the planner is told of the tables.

use std::sync::Arc;

use tidelog_lang::Value;
use tidelog_lang::plan::{Index, Sample, Statistics, TableId, TableSpec};

use super::catalog::Catalog;
use crate::arrangement::Stamp;
use crate::node::{Part, Read};

/// Reading a table of this many rows costs less than planning a rule.
const SMALL: u64 = 256;

impl Statistics for Catalog {
    fn spec(&self, table: TableId) -> TableSpec {
        self.tables[&table].spec.clone()
    }

    fn rows(&self, table: TableId) -> u64 {
        self.tables.get(&table).map_or(0, |table| table.rows_at(self.stamp))
    }

    fn is_empty(&self, table: TableId) -> bool {
        self.tables.get(&table).is_some_and(|table| table.rows_at(self.stamp) == 0)
    }

    fn has_row(&self, table: TableId, bound: Vec<(usize, Value)>) -> Option<bool> {
        let table = self.tables.get(&table).filter(|table| table.rows_at(self.stamp) <= SMALL)?;
        let read = Read { bound, ..Read::whole(table.primary(), Part::Rows, self.stamp) };
        Some(self.common.nodes.read(&read, &|| true).ok()?.len > 0)
    }

    /// A sample serves until its table has doubled or halved.
    fn sample(&self, table: TableId) -> Option<Arc<Sample>> {
        let table = self.tables.get(&table)?;
        let (rows, known) = (table.rows(), table.sample.lock().clone());
        let is_current =
            |sample: &Arc<Sample>| rows <= 2 * sample.rows() && sample.rows() <= 2 * rows;
        known.filter(is_current).or_else(|| {
            let part = Part::Sample((rows / Sample::size_for(rows).max(1)) as usize);
            let read = Read::whole(table.primary(), part, Stamp::MAX);
            // A failure breaks the engine, and the next call reports that.
            let taken = self.common.nodes.read(&read, &|| true).ok()?;
            let sample = Arc::new(Sample::new(rows, taken.width, taken.words));
            Some(Arc::clone(table.sample.lock().insert(sample)))
        })
    }

    fn code(&self, value: &Value) -> Option<u32> {
        self.common.nodes.dictionary().find(value)
    }

    fn distinct(&self, table: TableId, column: usize) -> u64 {
        self.sample(table).map_or(0, |sample| sample.distinct(column))
    }

    fn crowding(&self, table: TableId, column: usize) -> f64 {
        self.sample(table).map_or(f64::INFINITY, |sample| sample.crowding(column))
    }

    fn has_index(&self, index: &Index) -> bool {
        self.indexes_of(index.table).iter().any(|built| built.index.serves_as(index))
    }

    fn keeps_indexes(&self, table: TableId) -> bool {
        self.tables.get(&table).is_some_and(|table| self.would_keep_index(table))
    }

    fn keys(&self, table: TableId) -> Vec<Vec<usize>> {
        let hashed = self.indexes_of(table).into_iter().filter(|built| built.index.order.is_none());
        hashed
            .map(|built| built.index.key.clone())
            .chain([self.tables[&table].spec.key.clone()])
            .collect()
    }
}
