//! Quoted SQL names. SQLite ignores their case and reserves some, so one may have to change.

use std::collections::HashSet;

use crate::Relation;

/// A table or a view. One with no columns in Datalog has the column `holds`, whose value is 1.
#[derive(Clone)]
pub(super) struct Table {
    pub(super) name: String,
    pub(super) columns: Vec<String>,
    /// It is the recursive query that is being defined.
    pub(super) is_query: bool,
}

#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    pub(super) fn unique(&mut self, wanted: &str) -> String {
        let is_reserved = wanted.to_ascii_lowercase().starts_with("sqlite_");
        let stem = format!("{}{wanted}", if is_reserved { "_" } else { "" });
        let mut name = stem.clone();
        for number in 2.. {
            if self.0.insert(name.to_ascii_lowercase()) {
                break;
            }
            name = format!("{stem}_{number}");
        }
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    pub(super) fn table(&mut self, name: &str, relation: &Relation) -> Table {
        let mut own = Self::default();
        let column = |(at, column): (usize, &crate::Column)| match &*column.name {
            "" => own.unique(&format!("c{}", at + 1)),
            name => own.unique(name),
        };
        let mut columns: Vec<_> = relation.columns.iter().enumerate().map(column).collect();
        if columns.is_empty() {
            columns.push("\"holds\"".into());
        }
        Table { name: self.unique(name), columns, is_query: false }
    }
}
