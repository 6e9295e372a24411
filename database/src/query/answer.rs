//! What a query gives.

use tidelog_lang::{Value, closest};

use super::table::Table;
use crate::api::{ApiError, Code};
use crate::columns::Columns;

pub struct Answer {
    pub version: u64,
    pub columns: Columns,
    pub table: Table,
    pub warnings: Vec<String>,
}

impl Answer {
    pub(super) fn new(version: u64, columns: Columns, table: Table) -> Self {
        Self { version, columns, table, warnings: Vec::new() }
    }

    /// For each of `names`, its column and whether it descends.
    pub(super) fn order_keys(&self, names: &[String]) -> Result<Vec<(usize, bool)>, ApiError> {
        let mut keys: Vec<(usize, bool)> = Vec::new();
        for given in names {
            let name = given.strip_prefix(['-', '+']).unwrap_or(given);
            let Some(column) = self.columns.names().position(|column| column == name) else {
                let hint = match closest(name, self.columns.names()) {
                    Some(other) => format!("did you mean `{other}`?"),
                    None => format!("it has {:?}", Vec::from_iter(self.columns.names())),
                };
                let name = Value::string(name).abridged();
                let message = format!("in `order`: the answer has no column {name}; {hint}");
                return Err(ApiError::new(Code::BadRequest, message));
            };
            if keys.iter().all(|(earlier, _)| *earlier != column) {
                keys.push((column, given.starts_with('-')));
            }
        }
        Ok(keys)
    }
}
