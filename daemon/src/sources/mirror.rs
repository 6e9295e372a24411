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

use tidelog_lang::Value;
use tidelog_storage::{Sign, Table};

use super::cell::Cell;
use super::feed::{self, Draft, Failure, Feed};
use tidelog_database::Change;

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
    /// `None` if a value is NULL and its column takes no `nil`, whether or not the others fit.
    fn fact(&self, row: &Arc<[Value]>) -> Result<Option<Arc<[Value]>>, String> {
        let (mut fact, mut fits) = (Vec::with_capacity(self.cells.len()), Ok(()));
        for cell in &self.cells {
            match cell.read(row, &self.relation) {
                Ok(Value::Nil) if !cell.takes_nil => return Ok(None),
                Ok(value) => fact.push(value),
                Err(cause) => fits = fits.and(Err(cause)),
            }
        }
        fits?;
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

    /// Whether a relation lacks facts that an install has dropped: all of them, as when it was taken
    /// out and put back, or those with `nil`, as when a column's `?` was.
    pub(super) fn has_lost_facts(&self, feed: &Feed) -> feed::Result<bool> {
        let store = &feed.handle.host.store;
        for target in self.targets.iter().filter(|target| !target.counts.is_empty()) {
            let table = Table::Facts(target.relation.clone());
            if !store.tables().contains(&table) {
                return Ok(true);
            }
            let mut lacking =
                target.counts.keys().filter(|fact| fact.contains(&Value::Nil)).count();
            if lacking > 0 {
                let read = store.snapshot().read(
                    |other| *other == table,
                    |_, rows| {
                        rows.for_each(|fact| {
                            let is_own =
                                fact.contains(&Value::Nil) && target.counts.contains_key(fact);
                            lacking = lacking.saturating_sub(usize::from(is_own));
                        })
                    },
                );
                read.map_err(Failure::retry)?;
            }
            if lacking > 0 {
                return Ok(true);
            }
        }
        Ok(false)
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
