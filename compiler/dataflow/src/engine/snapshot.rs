//! Reads tables as they were at one stamp.

use std::sync::Arc;
use std::time::Instant;

use tidelog_lang::plan::Index;

use super::common::Common;
use super::filter::Filter;
use super::stamps::Hold;
use super::table::{BuiltIndex, TableInfo};
use crate::arrangement::Stamp;
use crate::job::note_scan;
use crate::node::{Part, Read};
use crate::rows::word::integer;
use crate::rows::{Dictionary, Flat};
use crate::{Cancel, Error, Rows};

/// The rows one relation gained and lost, net.
pub struct Delta {
    pub inserted: Rows,
    pub retracted: Rows,
}

#[derive(Clone)]
pub(super) struct Snapshot {
    pub common: Arc<Common>,
    pub hold: Arc<Hold>,
    /// Stops a long read.
    pub cancel: Option<Cancel>,
}

/// A read, and what keeps its index.
pub(super) struct Access {
    pub read: Read,
    _index: Option<Arc<BuiltIndex>>,
}

impl Snapshot {
    pub(super) fn stamp(&self) -> Stamp {
        self.hold.stamp
    }

    pub(super) fn dictionary(&self) -> &Arc<Dictionary> {
        self.common.nodes.dictionary()
    }

    /// For a long read to ask, now and then.
    pub(super) fn may_go_on(&self) -> bool {
        self.cancel.iter().for_each(|_| note_scan());
        self.cancel.as_ref().is_none_or(|cancel| !cancel.is_due(Instant::now()))
    }

    pub(super) fn count(&self, table: &TableInfo) -> u64 {
        table.rows_at(self.stamp())
    }

    /// Reads all of one part of the primary arrangement.
    pub(super) fn whole(&self, table: &TableInfo, part: Part) -> Read {
        Read::whole(table.primary(), part, self.stamp())
    }

    /// The best way to find the rows that match `filter`: by the hashed arrangement whose key takes most of
    /// its columns, or else by a scan.
    pub(super) fn access(&self, table: &TableInfo, filter: &Filter, part: Part) -> Access {
        let (mut read, columns) = (self.whole(table, part), filter.columns());
        (read.bound, read.equal) = (filter.bound.clone(), filter.equal.clone());
        let takes = |index: &Index| {
            let is_usable = index.order.is_none() && (index.rounds || part != Part::Timed);
            let is_keyed = is_usable && index.key.iter().all(|column| columns.contains(column));
            if is_keyed { index.key.len() } else { 0 }
        };
        let is_whole = (0..table.spec.arity).all(|column| columns.contains(&column));
        let indexes = (!is_whole && !columns.is_empty()).then(|| table.indexes_at(self.stamp()));
        let best = indexes.into_iter().flatten().max_by_key(|built| takes(&built.index));
        let best = best.filter(|built| takes(&built.index) > takes(&read.index));
        best.iter().for_each(|built| read.index = built.index.clone());
        Access { read, _index: best }
    }

    /// The columns by which rows are looked up with `columns` bound. Zero for a scan.
    pub(super) fn key_length(&self, table: &TableInfo, columns: &[usize], part: Part) -> usize {
        if (0..table.spec.arity).all(|column| columns.contains(&column)) {
            return table.spec.arity;
        }
        let bound = columns.iter().map(|&column| (column, tidelog_lang::Value::Nil)).collect();
        let key = self.access(table, &Filter { bound, equal: Vec::new() }, part).read.index.key;
        if key.iter().all(|column| columns.contains(column)) { key.len() } else { 0 }
    }

    /// In a cluster, the caller keeps the dictionary from being collected: see [`Self::rows`].
    pub(super) fn read(&self, read: &Read) -> Result<Flat, Error> {
        self.common.nodes.read(read, &|| self.may_go_on())
    }

    pub(super) fn rows(&self, read: &Read) -> Result<Rows, Error> {
        // Words of this process's tables are safe, but those that arrive are in no table here.
        let _pin = self.common.nodes.is_cluster().then(|| self.dictionary().pin());
        Ok(Rows::new(self.read(read)?, self.dictionary()))
    }

    pub(super) fn select(
        &self,
        table: &TableInfo,
        filter: &Filter,
        part: Part,
    ) -> Result<Rows, Error> {
        self.rows(&self.access(table, filter, part).read)
    }

    /// How many rows have the key that `read` binds.
    pub(super) fn count_key(&self, read: &Read) -> Result<u64, Error> {
        let counts = self.read(&Read { part: Part::Count, ..read.clone() })?;
        Ok(counts.words.iter().filter_map(|&word| integer(word)).sum::<i64>() as u64)
    }

    /// See [`Reader::scanned`](super::Reader::scanned).
    pub(super) fn scanned(&self, table: &TableInfo, filter: &Filter) -> Result<u64, Error> {
        let (bound, access) =
            (table.index(&filter.columns()).key, self.access(table, filter, Part::Rows));
        let is_coming = || {
            let indexes = table.indexes.read();
            indexes.iter().any(|built| built.index.order.is_none() && built.index.key == bound)
        };
        match &access.read.index.key {
            key if *key == bound || [0, table.spec.arity].contains(&bound.len()) || is_coming() => {
                Ok(0)
            }
            key if key.iter().all(|column| bound.contains(column)) => self.count_key(&access.read),
            _ => Ok(self.count(table)),
        }
    }

    /// What the stamps after `since` did to a table.
    pub(super) fn changes(&self, table: &TableInfo, since: Stamp) -> Result<Delta, Error> {
        let size = table.size_between(since, self.stamp()).unwrap_or_default();
        let part = |part, rows| match rows {
            0 => Ok(Rows::new(Flat::new(table.spec.arity), self.dictionary())),
            _ => self.rows(&self.whole(table, part)),
        };
        Ok(Delta {
            inserted: part(Part::Gained(since), size.gained)?,
            retracted: part(Part::Lost(since), size.lost)?,
        })
    }
}
