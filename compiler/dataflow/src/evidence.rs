//! A reader's rows as the [`Evidence`] that proofs are built from.
//!
//! A long proof repeats one kind of lookup, and if that is a scan the whole is quadratic. So once a
//! kind of lookup has cost as much as copying its relation would, the copy is made, with an index
//! that lasts as long as the request. The engine gains no index, and commits pay nothing.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use tidelog_lang::proof::Evidence;
use tidelog_lang::{RelationId, Row, Stopped, Value};

use crate::{Error, Filter, Reader, Views};

/// About what it takes to copy one row into an index.
const COPY_COST: Duration = Duration::from_nanos(500);
/// The most rows to copy for one index.
const MOST_COPIED: u64 = 2_000_000;

type Staged = Vec<(Row, u32)>;
/// A relation, the columns that it is looked up by, and whether in its working rows.
type Access = (RelationId, Vec<usize>, bool);

#[derive(Default)]
struct Lookups {
    spent: Duration,
    index: Option<HashMap<Row, Staged>>,
}

struct Snapshot<'a> {
    reader: &'a Reader<'a>,
    views: &'a Views,
    start: Instant,
    timeout: Duration,
    lookups: RefCell<HashMap<Access, Lookups>>,
    stored: RefCell<HashMap<RelationId, HashSet<Row>>>,
}

impl Reader<'_> {
    /// The rows of `views`, for `why` and `why_not`, which stop once `timeout` has passed.
    pub fn evidence<'a>(&'a self, views: &'a Views, timeout: Duration) -> impl Evidence + 'a {
        let (lookups, stored) = Default::default();
        Snapshot { reader: self, views, start: Instant::now(), timeout, lookups, stored }
    }
}

fn stopped(error: Error) -> Stopped {
    Stopped(error.to_string())
}

impl Snapshot<'_> {
    fn read(
        &self,
        id: RelationId,
        key: &[(usize, Value)],
        working: bool,
    ) -> Result<Staged, Stopped> {
        let filter = Filter { bound: key.to_vec(), equal: Vec::new() };
        if working {
            return self.reader.working(self.views, id, &filter).map_err(stopped);
        }
        let rows = self.reader.rows(self.views, id, &filter).map_err(stopped)?;
        Ok(rows.iter().map(|row| (row, 1)).collect())
    }

    fn find(
        &self,
        id: RelationId,
        key: &[(usize, Value)],
        working: bool,
    ) -> Result<Staged, Stopped> {
        let (columns, values): (Vec<usize>, Row) = key.iter().cloned().unzip();
        let mut lookups = self.lookups.borrow_mut();
        let lookups = lookups.entry((id, columns.clone(), working)).or_default();
        if let Some(index) = &lookups.index {
            return Ok(index.get(&values).cloned().unwrap_or_default());
        }
        let start = Instant::now();
        let found = self.read(id, key, working)?;
        lookups.spent += start.elapsed();
        let count = self.count(id);
        if count <= MOST_COPIED && lookups.spent > COPY_COST * count as u32 {
            let index = lookups.index.insert(HashMap::new());
            for (row, stage) in self.read(id, &[], working)? {
                let key = columns.iter().map(|&column| row[column].clone()).collect();
                index.entry(key).or_default().push((row, stage));
            }
        }
        Ok(found)
    }
}

impl Evidence for Snapshot<'_> {
    fn rows(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Vec<Row>, Stopped> {
        Ok(self.find(relation, key, false)?.into_iter().map(|(row, _)| row).collect())
    }

    fn working(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Staged, Stopped> {
        self.find(relation, key, true)
    }

    fn is_stored(&self, relation: RelationId, row: &Row) -> Result<bool, Stopped> {
        Ok(match self.stored.borrow_mut().entry(relation) {
            Entry::Occupied(stored) => stored.get().contains(row),
            Entry::Vacant(entry) => {
                let stored = self.reader.stored(self.views, relation).map_err(stopped)?;
                entry.insert(stored.iter().collect()).contains(row)
            }
        })
    }

    fn count(&self, relation: RelationId) -> u64 {
        self.reader.count(self.views, relation)
    }

    fn is_indexed(&self, relation: RelationId, columns: &[usize]) -> bool {
        self.reader.is_indexed(self.views, relation, columns)
    }

    fn tick(&self) -> Result<(), Stopped> {
        if self.start.elapsed() < self.timeout {
            return Ok(());
        }
        Err(Stopped(format!("no explanation was found within {:?}", self.timeout)))
    }
}
