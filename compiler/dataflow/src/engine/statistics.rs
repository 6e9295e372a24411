//! What the planner is told of the tables.

use hashbrown::HashMap;
use parking_lot::MutexGuard;
use tidelog_lang::plan::{Index, Statistics, TableId, TableSpec};

use super::catalog::Catalog;
use super::table::Sample;
use crate::arrangement::Stamp;
use crate::node::{Part, Read};

impl Catalog {
    fn sample(&self, table: TableId) -> MutexGuard<'_, Sample> {
        let (rows, sample) = (self.rows(table), &self.tables[&table].sample);
        let sampled = sample.lock().rows;
        if rows > 2 * sampled || 2 * rows < sampled {
            let distinct = self.common.nodes.local.distinct(table, rows);
            *sample.lock() = Sample { rows, distinct, ..Sample::default() };
        }
        sample.lock()
    }
}

impl Statistics for Catalog {
    fn spec(&self, table: TableId) -> TableSpec {
        self.tables[&table].spec.clone()
    }

    fn rows(&self, table: TableId) -> u64 {
        self.tables.get(&table).map_or(0, |table| table.rows_at(self.stamp))
    }

    fn distinct(&self, table: TableId, column: usize) -> u64 {
        self.sample(table).distinct.get(column).copied().unwrap_or(0)
    }

    fn crowding(&self, table: TableId, column: usize) -> f64 {
        if let Some(&crowding) = self.sample(table).crowding.get(&column) {
            return crowding;
        }
        let (index, bound, equal) = (self.tables[&table].primary(), Vec::new(), Vec::new());
        let all =
            Read { index, part: Part::Rows, stamp: Stamp::MAX, bound, equal, most: usize::MAX };
        let rows = self.common.nodes.local.read(&all, &|| true).unwrap_or_default();
        let mut counts: HashMap<_, f64> = HashMap::new();
        rows.iter().for_each(|row| *counts.entry(row[column]).or_default() += 1.0);
        let crowding = counts.values().map(|count| count * count).sum::<f64>() / rows.len as f64;
        self.sample(table).crowding.insert(column, crowding);
        crowding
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
