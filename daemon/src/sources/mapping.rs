//! Which of a table's columns fill a relation.

use serde::Deserialize;
use tidelog_formats::first_steps;
use tidelog_lang::{Column, Relation, Type};

use super::cell::Place;

/// What a NULL gives in an undeclared column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Nulls {
    /// The row gives no fact.
    #[default]
    Skip,
    Nil,
}

/// One entry of a source's `relations`.
#[derive(Clone, Debug)]
pub(super) struct Mapping {
    pub(super) relation: String,
    pub(super) table: String,
    pub(super) columns: Option<Vec<String>>,
    pub(super) key: Option<Vec<String>>,
    pub(super) nulls: Nulls,
}

impl Mapping {
    /// Whether a NULL gives `nil` in one of the relation's columns.
    pub(super) fn takes_nil(&self, column: &Column) -> bool {
        column.is_optional || (column.kind == Type::Any && self.nulls == Nulls::Nil)
    }

    /// The table's columns that fill the relation: those listed, else those that the relation
    /// declares, else all of them.
    pub(super) fn columns(
        &self,
        relation: &Relation,
        available: &[String],
    ) -> Result<Vec<Place>, String> {
        let Self { relation: name, table, .. } = self;
        let declared: Vec<_> = relation.columns.iter().map(|it| it.name.clone()).collect();
        let is_declared = relation.columns.iter().all(|it| it.kind != Type::Any);
        let columns = match &self.columns {
            Some(listed) => listed.clone(),
            None if is_declared && declared.iter().all(|it| available.contains(it)) => declared,
            None => available.to_vec(),
        };
        let list = available.join(", ");
        let place = |listed: &String| {
            let found =
                first_steps(listed).find(|(first, _)| available.iter().any(|name| name == first));
            let (column, path) = found.ok_or_else(|| {
                format!("{table} has no column `{listed}`, which `{name}` needs; it has {list}")
            })?;
            Ok(Place { column: column.into(), path: path.map(Into::into) })
        };
        let columns = columns.iter().map(place).collect::<Result<Vec<_>, String>>()?;
        if columns.len() != relation.arity() {
            let (arity, given) = (relation.arity(), columns.len());
            return Err(format!(
                "`{name}` has arity {arity}, but {given} columns of {table} would fill it; set \
                 `relations.{name}.columns` to {arity} of {list}"
            ));
        }
        Ok(columns)
    }
}
