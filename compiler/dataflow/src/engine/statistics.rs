//! What the planner is told of the tables.

use std::cell::RefMut;

use hashbrown::HashMap;
use tidelog_lang::plan::{Index, Statistics, TableId, TableSpec};

use super::catalog::{Catalog, FEWEST_INDEXED, Sample};
use crate::node::Part;

impl Catalog {
    fn sample(&self, table: TableId) -> RefMut<'_, Sample> {
        let rows = self.rows(table);
        let mut sample =
            RefMut::map(self.samples.borrow_mut(), |all| all.entry(table).or_default());
        if rows > 2 * sample.rows || 2 * rows < sample.rows {
            *sample = Sample {
                rows,
                distinct: self.nodes.local.distinct(table, rows),
                ..Sample::default()
            };
        }
        sample
    }
}

impl Statistics for Catalog {
    fn spec(&self, table: TableId) -> TableSpec {
        self.tables[&table].spec.clone()
    }

    fn rows(&self, table: TableId) -> u64 {
        self.tables.get(&table).map_or(0, |table| table.size().rows)
    }

    fn distinct(&self, table: TableId, column: usize) -> u64 {
        self.sample(table).distinct[column]
    }

    fn crowding(&self, table: TableId, column: usize) -> f64 {
        *self.sample(table).crowding.entry(column).or_insert_with(|| {
            let rows = self.nodes.local.read(&self.tables[&table].whole(Part::Rows));
            let mut counts: HashMap<_, f64> = HashMap::new();
            rows.iter().for_each(|row| *counts.entry(row[column]).or_default() += 1.0);
            counts.values().map(|count| count * count).sum::<f64>() / rows.len as f64
        })
    }

    fn has_index(&self, index: &Index) -> bool {
        self.tables[&index.table].indexes.read().iter().any(|built| built.serves_as(index))
    }

    fn keeps_indexes(&self, table: TableId) -> bool {
        let (first, spare) = self.spare_indexes.get();
        table < first && spare > 0 && self.rows(table) >= FEWEST_INDEXED
    }

    fn keys(&self, table: TableId) -> Vec<Vec<usize>> {
        let table = &self.tables[&table];
        table
            .indexes
            .read()
            .iter()
            .filter(|index| index.order.is_none())
            .map(|index| &index.key)
            .chain([&table.spec.key])
            .cloned()
            .collect()
    }
}
