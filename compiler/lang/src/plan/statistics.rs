//! What the planner is told of the tables.

use std::sync::Arc;

use super::{Index, Sample, TableId, TableSpec};
use crate::Value;

/// What an engine knows of its tables.
pub trait Statistics {
    fn spec(&self, table: TableId) -> TableSpec;
    /// Zero for a table that is empty or not evaluated yet: nothing is assumed of it.
    fn rows(&self, table: TableId) -> u64;
    /// About how many different values a column holds.
    fn distinct(&self, table: TableId, column: usize) -> u64;
    /// How many rows share a row's value in a column, on average over the rows. A hub raises it.
    fn crowding(&self, table: TableId, column: usize) -> f64;
    /// The keys of its hashed arrangements, the primary one's included.
    fn keys(&self, table: TableId) -> Vec<Vec<usize>>;
    /// Whether a secondary arrangement serves as `index`.
    fn has_index(&self, _index: &Index) -> bool {
        false
    }
    /// Whether a new index of the table would outlast this evaluation, and serve later ones.
    fn keeps_indexes(&self, _table: TableId) -> bool {
        false
    }
    /// Whether the table is known to have no rows.
    fn is_empty(&self, _table: TableId) -> bool {
        false
    }
    /// Whether a row has these values in these columns, if that is cheap to tell. It is no estimate.
    fn has_row(&self, _table: TableId, _values: Vec<(usize, Value)>) -> Option<bool> {
        None
    }
    /// Some of its rows, taken at random.
    fn sample(&self, _table: TableId) -> Option<Arc<Sample>> {
        None
    }
    /// What stands for `value` in samples, unless no row holds it.
    fn code(&self, _value: &Value) -> Option<u32> {
        None
    }
}
