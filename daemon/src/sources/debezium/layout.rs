//! What is stored of a table beside its rows: its columns, its key, and the events that bound all others.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidelog_lang::Value;

use super::event::Event;
use super::fields::Fields;
use super::form::Form;
use super::rows::Rows;
use super::snapshot::Snapshot;
use super::stamp::Stamp;
use crate::sources::cell::{Cell, Content, Place};
use crate::sources::mapping::Mapping;
use tidelog_database::Catalog;

pub(super) const SEND_AGAIN: &str = "forget the source, and send its events again";
pub(super) const SNAPSHOT_AGAIN: &str =
    "pass it with `on_error = \"skip\"`, and take a snapshot while the table is not written";

/// The first row settles the columns and the key.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Layout {
    /// The columns of that row.
    all: Vec<String>,
    /// Those that are kept, the key first.
    pub(super) kept: Vec<String>,
    pub(super) key: usize,
    /// No key is known, so all columns stand for one.
    pub(super) is_keyless: bool,
    pub(super) signature: String,
    pub(super) forms: BTreeMap<String, Form>,
    /// The whole name of the one table whose rows these are.
    pub(super) path: Option<String>,
    pub(super) connector: Option<String>,
    /// The stamp of the last truncation.
    pub(super) truncated: Option<Stamp>,
    /// The last snapshot.
    pub(super) snapshot: Option<Snapshot>,
    /// The history has forgotten the changes up to this time.
    pub(super) horizon: Option<i64>,
}

pub(super) fn listed_key(mappings: &[Mapping]) -> Option<&Vec<String>> {
    mappings.iter().find_map(|mapping| mapping.key.as_ref())
}

impl Layout {
    pub(super) fn new(
        catalog: &Catalog,
        mappings: &[Mapping],
        event: &Event,
        row: &Fields,
    ) -> Result<Self, String> {
        let all = row.names();
        let key = listed_key(mappings).or(event.key.as_ref()).cloned();
        let key = key.or_else(|| row.get("id").map(|_| vec!["id".into()]));
        let key = key.filter(|columns| !columns.is_empty());
        let is_keyless = key.is_none();
        let mut kept = key.unwrap_or_else(|| all.clone());
        let key = kept.len();
        for mapping in mappings {
            let relation = catalog.base(&mapping.relation).map_err(|error| error.to_string())?;
            for Place { column, .. } in
                mapping.columns(&catalog.program.relations[relation], &all)?
            {
                if !kept.contains(&column) {
                    kept.push(column);
                }
            }
        }
        Ok(Self { all, kept, key, is_keyless, ..Self::default() })
    }

    pub(super) fn has_key(&self, columns: &[String]) -> bool {
        let own = if self.is_keyless { &[] } else { &self.kept[..self.key] };
        own.len() == columns.len() && columns.iter().all(|column| own.contains(column))
    }

    /// No rows yet, set up to fill the relations.
    pub(super) fn rows(
        &self,
        catalog: &Catalog,
        name: &str,
        mappings: &[Mapping],
    ) -> Result<Rows, String> {
        let needs_replay =
            |what: &str| format!("{what} of {name} was not kept from earlier events; {SEND_AGAIN}");
        let is_kept = |key: &Vec<String>| self.has_key(key) || *key == self.kept[..self.key];
        if !listed_key(mappings).is_none_or(is_kept) {
            return Err(needs_replay("this key"));
        }
        let mut rows = Rows::new(format!("rows/{name}"), self.key, self.is_keyless);
        for mapping in mappings {
            let relation = catalog.base(&mapping.relation).map_err(|error| error.to_string())?;
            let relation = &catalog.program.relations[relation];
            let mut cells = Vec::new();
            for (place, column) in
                mapping.columns(relation, &self.all)?.into_iter().zip(&relation.columns)
            {
                let name = &place.column;
                let index = self.kept.iter().position(|kept| kept == name);
                let index = index.ok_or_else(|| needs_replay(&format!("column `{name}`")))?;
                let content = self.forms.get(name).map_or(Content::Plain, |form| form.content());
                let takes_nil = mapping.takes_nil(column);
                cells.push(Cell { index, place, content, kind: column.kind, takes_nil });
            }
            rows.mirror.feed(&mapping.relation, cells);
        }
        Ok(rows)
    }

    /// A value of the kept column `index`, in that column's form.
    pub(super) fn cast(&self, index: usize, value: &Value) -> Value {
        self.form(index).map_or_else(|| value.clone(), |form| form.cast(value))
    }

    /// As [`Self::cast`], for a value that has the form `from`, and so may count another unit.
    pub(super) fn cast_from(&self, index: usize, value: &Value, from: Option<Form>) -> Value {
        match (value, from, self.form(index)) {
            (Value::Int(count), Some(Form::Time(Some(from))), Some(Form::Time(Some(to))))
                if from != to =>
            {
                Value::Int(from.convert(*count, to))
            }
            _ => self.cast(index, value),
        }
    }

    pub(super) fn form(&self, index: usize) -> Option<Form> {
        self.forms.get(self.kept.get(index)?).copied()
    }

    pub(super) fn has_forgotten(&self, change: &Stamp) -> bool {
        change.time.is_some() && change.time <= self.horizon
    }
}
