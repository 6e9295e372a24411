//! What a query gives.

use super::table::Table;

pub(crate) struct Answer {
    pub(crate) version: u64,
    pub(crate) columns: Vec<String>,
    pub(crate) table: Table,
    pub(crate) warnings: Vec<String>,
}

impl Answer {
    pub(super) fn new(version: u64, columns: Vec<String>, table: Table) -> Self {
        Self { version, columns, table, warnings: Vec::new() }
    }
}
