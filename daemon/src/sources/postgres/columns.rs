//! Which columns fill a relation whose mapping lists none. They are chosen once and stored, so that
//! a column that is added or dropped later changes no relation's meaning.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidelog_lang::{Relation, Type};

use super::catalog::{Class, Column};
use crate::sources::cell::Place;
use crate::sources::mapping::Mapping;

#[derive(PartialEq, Serialize, Deserialize)]
struct Choice {
    /// The mapping's table, and the relation's column names, which are empty if it has no `.decl`.
    made_for: (String, Vec<String>),
    table: u32,
    /// Each column's name and number.
    columns: Vec<(String, i16)>,
}

/// By relation.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Choices(BTreeMap<String, Choice>);

impl Choices {
    /// The columns that fill `relation`. It keeps to `earlier`, and notes its choice.
    pub(super) fn choose(
        &mut self,
        earlier: &Self,
        mapping: &Mapping,
        relation: &Relation,
        table: &Class,
    ) -> Result<Vec<Place>, String> {
        let available: Vec<_> = table.columns.iter().map(|column| column.name.clone()).collect();
        if mapping.columns.is_some() {
            return mapping.columns(relation, &available);
        }
        let declared = relation
            .columns
            .iter()
            .map(|column| if column.kind == Type::Any { "" } else { &column.name }.into());
        let made_for = (mapping.table.clone(), declared.collect());
        let choice = earlier.0.get(&mapping.relation).filter(|choice| choice.made_for == made_for);
        let columns = choice.and_then(|choice| choice.names_in(table));
        let places = Mapping { columns, ..mapping.clone() }.columns(relation, &available)?;
        let numbered = places
            .iter()
            .filter_map(|place| table.columns.iter().find(|column| column.name == place.column));
        let columns = numbered.map(|column| (column.name.clone(), column.number)).collect();
        self.0.insert(mapping.relation.clone(), Choice { made_for, table: table.oid, columns });
        Ok(places)
    }
}

impl Choice {
    /// A column is found by its name, or else, if it was renamed, by its number. `None` if another
    /// table with other columns has taken the name.
    fn names_in(&self, table: &Class) -> Option<Vec<String>> {
        let name_now = |(name, number): &(String, i16)| {
            if table.columns.iter().any(|column| column.name == *name) {
                return Some(name.clone());
            }
            let is_renamed = |column: &&Column| {
                column.number == *number
                    && !self.columns.iter().any(|(name, _)| *name == column.name)
            };
            let renamed = table.columns.iter().find(is_renamed);
            (table.oid == self.table).then(|| renamed.map_or(name, |column| &column.name).clone())
        };
        self.columns.iter().map(name_now).collect()
    }
}
