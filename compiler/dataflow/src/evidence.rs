//! A reader's rows as the [`Evidence`] that proofs are built from.
//!
//! A long proof repeats one kind of lookup, and if that is a scan the whole is quadratic. So once a
//! kind of lookup has cost as much as copying its relation would, the copy is made, with an index
//! that lasts as long as the request. The engine gains no index, and commits pay nothing.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use tidelog_lang::proof::Evidence;
use tidelog_lang::{RelationId, Row, Stopped, Value};

use crate::{Error, Filter, Reader, Rows, Views};

/// About what it takes to copy one row into an index, with room to spare.
const COPY_COST: Duration = Duration::from_nanos(400);
/// The most rows to copy for one index. Working rows are copied as values, and so take more room.
const MOST_COPIED: u64 = 30_000_000;
const MOST_WORKING_COPIED: u64 = 2_000_000;

type Staged = Vec<(Row, u32)>;

/// Rows as the engine gives them.
enum Found {
    Final(Rows),
    Working(Staged),
}

impl Found {
    fn len(&self) -> usize {
        match self {
            Self::Final(rows) => rows.len(),
            Self::Working(rows) => rows.len(),
        }
    }

    fn get(&self, at: usize) -> (Row, u32) {
        match self {
            Self::Final(rows) => (rows.get(at), 1),
            Self::Working(rows) => rows[at].clone(),
        }
    }
}

/// A copy of a relation, and the positions of its rows in the order of their keys' hashes.
struct Index {
    rows: Found,
    order: Vec<(u32, u32)>,
}

fn hash<'a>(key: impl Iterator<Item = &'a Value>) -> u32 {
    key.fold(0, |hash: u32, value| hash.rotate_left(13) ^ value.digest() as u32)
}

impl Index {
    fn new(rows: Found, columns: &[usize]) -> Self {
        let entry = |at| {
            let (row, _) = rows.get(at);
            (hash(columns.iter().map(|&column| &row[column])), at as u32)
        };
        let mut order: Vec<_> = (0..rows.len()).map(entry).collect();
        order.sort_unstable();
        Self { rows, order }
    }

    fn find(&self, key: &[(usize, Value)]) -> Staged {
        let hash = hash(key.iter().map(|(_, value)| value));
        let from = &self.order[self.order.partition_point(|entry| entry.0 < hash)..];
        let rows = from
            .iter()
            .take_while(|entry| entry.0 == hash)
            .map(|entry| self.rows.get(entry.1 as usize));
        rows.filter(|(row, _)| key.iter().all(|(column, value)| row[*column] == *value)).collect()
    }
}

/// A relation, the columns that it is looked up by, and whether in its working rows.
type Access = (RelationId, Vec<usize>, bool);

#[derive(Default)]
struct Lookups {
    spent: Duration,
    index: Option<Index>,
}

struct Gathered<'a> {
    reader: &'a Reader<'a>,
    views: &'a Views,
    start: Instant,
    timeout: Duration,
    lookups: RefCell<HashMap<Access, Lookups>>,
    /// See [`Reader::check`].
    changed: u64,
}

impl Reader<'_> {
    /// The rows of `views`, for `why` and `why_not`, which stop once `timeout` has passed.
    pub fn evidence<'a>(&'a self, views: &'a Views, timeout: Duration) -> impl Evidence + 'a {
        let (lookups, changed) = (RefCell::default(), self.changed_bytes());
        Gathered { reader: self, views, start: Instant::now(), timeout, lookups, changed }
    }
}

fn stopped(error: Error) -> Stopped {
    Stopped(error.to_string())
}

impl Gathered<'_> {
    fn read(
        &self,
        id: RelationId,
        key: &[(usize, Value)],
        working: bool,
    ) -> Result<Found, Stopped> {
        let filter = Filter { bound: key.to_vec(), equal: Vec::new() };
        let found = match working {
            true => self.reader.working(self.views, id, &filter).map(Found::Working),
            false => self.reader.rows(self.views, id, &filter).map(Found::Final),
        };
        found.map_err(stopped)
    }

    fn find(
        &self,
        id: RelationId,
        key: &[(usize, Value)],
        working: bool,
    ) -> Result<Staged, Stopped> {
        let columns: Vec<_> = key.iter().map(|&(column, _)| column).collect();
        let mut lookups = self.lookups.borrow_mut();
        let lookups = lookups.entry((id, columns.clone(), working)).or_default();
        if let Some(index) = &lookups.index {
            return Ok(index.find(key));
        }
        let start = Instant::now();
        let found = self.read(id, key, working)?;
        lookups.spent += start.elapsed();
        let count = self.count(id);
        let most = if working { MOST_WORKING_COPIED } else { MOST_COPIED };
        if count <= most && lookups.spent > COPY_COST * count as u32 {
            lookups.index = Some(Index::new(self.read(id, &[], working)?, &columns));
        }
        Ok(match found {
            Found::Final(rows) => rows.iter().map(|row| (row, 1)).collect(),
            Found::Working(rows) => rows,
        })
    }
}

impl Evidence for Gathered<'_> {
    fn rows(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Vec<Row>, Stopped> {
        Ok(self.find(relation, key, false)?.into_iter().map(|(row, _)| row).collect())
    }

    fn working(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Staged, Stopped> {
        self.find(relation, key, true)
    }

    fn between(&self, relation: RelationId, pair: &Row) -> Result<Option<Value>, Stopped> {
        self.reader.between(self.views, relation, pair).map_err(stopped)
    }

    fn is_stored(&self, relation: RelationId, row: &Row) -> Result<bool, Stopped> {
        self.reader.is_stored(self.views, relation, row).map_err(stopped)
    }

    fn count(&self, relation: RelationId) -> u64 {
        self.reader.count(self.views, relation)
    }

    fn is_indexed(&self, relation: RelationId, columns: &[usize]) -> bool {
        self.reader.is_indexed(self.views, relation, columns)
    }

    fn tick(&self) -> Result<(), Stopped> {
        if self.start.elapsed() < self.timeout {
            return self.reader.check(self.changed).map_err(stopped);
        }
        Err(Stopped(format!("no explanation was found within {:?}", self.timeout)))
    }
}
