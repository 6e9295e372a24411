//! From a table's changes to a relation's: what Postgres and Debezium share.
//!
//! A change may name a row by its key alone, or leave out a value that did not change, and two
//! rows may give one fact. So a mirror keeps each row's key and mapped columns, durably, and counts
//! the rows behind each fact. `Value::Nil` stands for NULL.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use tidelog_lang::{Relation, Type, Value};
use tidelog_storage::{Sign, Table};

use super::cell::Cell;
use super::feed::{self, Draft, Feed};
use crate::database::Change;

/// One entry of a source's `relations`.
#[derive(Clone, Debug)]
pub(super) struct Mapping {
    pub(super) relation: String,
    pub(super) table: String,
    pub(super) columns: Option<Vec<String>>,
    pub(super) key: Option<Vec<String>>,
}

impl Mapping {
    /// The table's columns that fill the relation: those listed, else those that the relation
    /// declares, else all of them.
    pub(super) fn columns(
        &self,
        relation: &Relation,
        available: &[String],
    ) -> Result<Vec<String>, String> {
        let Self { relation: name, table, .. } = self;
        let declared: Vec<_> = relation.columns.iter().map(|it| it.name.clone()).collect();
        let is_declared = relation.columns.iter().all(|it| it.kind != Type::Any);
        let columns = match &self.columns {
            Some(listed) => listed.clone(),
            None if is_declared && declared.iter().all(|it| available.contains(it)) => declared,
            None => available.to_vec(),
        };
        let list = available.join(", ");
        if let Some(missing) = columns.iter().find(|it| !available.contains(it)) {
            return Err(format!(
                "{table} has no column `{missing}`, which `{name}` needs; it has {list}"
            ));
        }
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

struct Target {
    relation: String,
    cells: Vec<Cell>,
    /// How many rows give each fact.
    counts: HashMap<Arc<[Value]>, u32>,
    /// How many rows give none because of a NULL.
    null_rows: u64,
    /// How many rows give none because a value does not fit.
    bad_rows: u64,
}

impl Target {
    /// `None` if a value is NULL.
    fn fact(&self, row: &Arc<[Value]>) -> Result<Option<Arc<[Value]>>, String> {
        if self.cells.iter().any(|cell| row[cell.index] == Value::Nil) {
            return Ok(None);
        }
        let fact = self.cells.iter().map(|cell| cell.read(row, &self.relation));
        let fact = fact.collect::<Result<Vec<_>, _>>()?;
        Ok(Some(if *fact == **row { row.clone() } else { fact.into() }))
    }

    /// If the row gives no fact, `step` is added to the count of such rows.
    fn fact_or_count(&mut self, row: &Arc<[Value]>, step: i64) -> Option<Arc<[Value]>> {
        let count = match self.fact(row) {
            Ok(Some(fact)) => return Some(fact),
            Ok(None) => &mut self.null_rows,
            Err(_) => &mut self.bad_rows,
        };
        *count = count.saturating_add_signed(step);
        None
    }
}

/// A row that is found by its first `key` values.
struct Keyed {
    row: Arc<[Value]>,
    key: usize,
}

impl Borrow<[Value]> for Keyed {
    fn borrow(&self) -> &[Value] {
        &self.row[..self.key]
    }
}

impl Hash for Keyed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.row[..self.key].hash(state);
    }
}

impl PartialEq for Keyed {
    fn eq(&self, other: &Self) -> bool {
        self.row[..self.key] == other.row[..other.key]
    }
}

impl Eq for Keyed {}

/// One table's rows, kept in the source's state table of the same name.
pub(super) struct Mirror {
    name: String,
    /// How many of a row's first values are its key.
    pub(super) key: usize,
    /// With how often each occurs: more than once only if the key is the whole row.
    rows: HashMap<Keyed, u32>,
    targets: Vec<Target>,
}

impl Mirror {
    pub(super) fn new(name: String, key: usize) -> Self {
        Self { name, key, rows: HashMap::new(), targets: Vec::new() }
    }

    /// Has the rows give facts. Call it before there are any.
    pub(super) fn feed(&mut self, relation: &str, cells: Vec<Cell>) {
        let (relation, counts) = (relation.into(), HashMap::new());
        self.targets.push(Target { relation, cells, counts, null_rows: 0, bad_rows: 0 });
    }

    /// Changes when the same rows would give other facts.
    pub(super) fn signature(&self) -> String {
        let signature = |target: &Target| {
            let cells: Vec<_> = target.cells.iter().map(Cell::signature).collect();
            format!("{}({})", target.relation, cells.join(","))
        };
        self.targets.iter().map(signature).collect()
    }

    /// Takes its rows from the committed state.
    pub(super) fn recover(&mut self, state: &mut feed::State) {
        let rows = state.remove(&self.name).unwrap_or_default();
        self.rows.reserve(rows.len());
        rows.into_iter().for_each(|row| self.admit(row, None));
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &Arc<[Value]>> {
        self.rows.keys().map(|keyed| &keyed.row)
    }

    pub(super) fn get(&self, key: &[Value]) -> Option<&Arc<[Value]>> {
        self.rows.get_key_value(key).map(|(keyed, _)| &keyed.row)
    }

    /// Why the row does not fit a relation. It can be kept all the same, and gives no fact there.
    pub(super) fn check(&self, row: &Arc<[Value]>) -> Result<(), String> {
        self.targets.iter().try_for_each(|target| target.fact(row).map(drop))
    }

    /// Whether [`Self::check`] fails for any of its rows.
    pub(super) fn has_bad_rows(&self) -> bool {
        self.targets.iter().any(|target| target.bad_rows > 0)
    }

    /// For each relation, how many rows give it no fact because of a NULL.
    pub(super) fn null_rows(&self) -> impl Iterator<Item = (&str, u64)> {
        self.targets.iter().map(|target| (&*target.relation, target.null_rows))
    }

    /// Adds a row in memory only. The rest is left to [`Self::save`] and [`Self::refill`].
    pub(super) fn copy(&mut self, row: Arc<[Value]>) {
        self.admit(row, None);
    }

    /// Writes every row to a draft that has cleared the state.
    pub(super) fn save(&self, draft: &mut Draft) {
        for (keyed, &count) in &self.rows {
            (0..count)
                .for_each(|_| draft.change_state(&self.name, Sign::Insert, keyed.row.clone()));
        }
    }

    /// Adds a row whose key is new, or one more of a row that has no other key than itself.
    pub(super) fn add(&mut self, row: Arc<[Value]>, draft: &mut Draft) {
        draft.change_state(&self.name, Sign::Insert, row.clone());
        self.admit(row, Some(&mut draft.changes));
    }

    /// Adds a row in place of any with its key.
    pub(super) fn put(&mut self, row: Arc<[Value]>, draft: &mut Draft) {
        if self.get(&row[..self.key]) != Some(&row) {
            self.remove(&row[..self.key], draft);
            self.add(row, draft);
        }
    }

    fn admit(&mut self, row: Arc<[Value]>, mut changes: Option<&mut Vec<Change>>) {
        for target in &mut self.targets {
            let Some(fact) = target.fact_or_count(&row, 1) else { continue };
            let entry = target.counts.entry(fact);
            if let (Entry::Vacant(new), Some(changes)) = (&entry, &mut changes) {
                changes.push(Change::Insert(target.relation.clone(), new.key().to_vec()));
            }
            *entry.or_default() += 1;
        }
        *self.rows.entry(Keyed { row, key: self.key }).or_default() += 1;
    }

    pub(super) fn remove(&mut self, key: &[Value], draft: &mut Draft) -> Option<Arc<[Value]>> {
        let (keyed, count) = self.rows.remove_entry(key)?;
        let row = keyed.row.clone();
        if count > 1 {
            self.rows.insert(keyed, count - 1);
        }
        draft.change_state(&self.name, Sign::Retract, row.clone());
        for target in &mut self.targets {
            let Some(fact) = target.fact_or_count(&row, -1) else { continue };
            if let Entry::Occupied(mut count) = target.counts.entry(fact) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    let fact = count.remove_entry().0.to_vec();
                    draft.changes.push(Change::Retract(target.relation.clone(), fact));
                }
            }
        }
        Some(row)
    }

    /// For a mirror whose rows each have a key of their own.
    pub(super) fn retain(&mut self, stays: impl Fn(&[Value]) -> bool, draft: &mut Draft) {
        let gone: Vec<_> = self.rows().filter(|row| !stays(row)).cloned().collect();
        for row in gone {
            self.remove(&row[..self.key], draft);
        }
    }

    pub(super) fn clear(&mut self, draft: &mut Draft) {
        self.rows = HashMap::new();
        draft.clear_state(&self.name);
        for target in &mut self.targets {
            (target.counts, target.null_rows, target.bad_rows) = (HashMap::new(), 0, 0);
            draft.clear_relation(&target.relation);
        }
    }

    /// Whether a relation that should have facts has none, as after it was dropped and put back.
    pub(super) fn has_lost_facts(&self, feed: &Feed) -> bool {
        let tables = feed.handle.host.store.tables();
        let is_stored = |it: &Target| tables.contains(&Table::Facts(it.relation.clone()));
        self.targets.iter().any(|target| !target.counts.is_empty() && !is_stored(target))
    }

    /// Makes each relation hold just the facts that the rows give.
    pub(super) fn refill(&self, feed: &Feed, draft: &mut Draft) -> feed::Result<()> {
        for target in &self.targets {
            let mut bulk = feed.handle.host.writes.bulk(&target.relation)?;
            target.counts.keys().try_for_each(|fact| bulk.push(fact.to_vec()))?;
            draft.clear_relation(&target.relation);
            draft.changes.push(Change::InsertAll(bulk));
        }
        Ok(())
    }
}
