//! Applies one table's events to its rows, each once.
//!
//! Kafka orders messages only within a key, and may deliver any of them again. An event is passed
//! over if the history has it, or if its stamp proves it older than what the table has since had.
//! Every other event is applied, so a replay that goes unnoticed still ends at the right rows.

mod columns;
mod delivery;
mod history;
mod keyed;
mod keyless;
mod lenders;
mod unavailable;

use std::collections::HashSet;

use tidelog_lang::Value;

use self::delivery::Arrivals;
use self::history::History;
use self::lenders::Lenders;
use super::event::{Event, Op};
use super::layout::{Layout, SEND_AGAIN, listed_key};
use super::options::{Options, Snapshots};
use super::origin::Marker;
use super::rows::{Row, Rows};
use super::snapshot::Snapshot;
use super::stamp::{Kind, Stamp};
use crate::sources::feed::{Draft, Feed, State};
use crate::sources::mapping::Mapping;
use crate::sources::mirror::Mirror;
use tidelog_database::Catalog;

/// A table's state is kept under these names, each followed by `/` and its own.
pub(super) const PARTS: [&str; 4] = ["rows", "deleted", "history", "lenders"];

pub(super) struct Context<'a> {
    pub(super) feed: &'a Feed,
    pub(super) options: &'a Options,
    pub(super) draft: &'a mut Draft,
}

impl Context<'_> {
    /// Whether a snapshot of a table has all of its rows.
    fn has_whole_snapshots(&self) -> bool {
        self.options.snapshots != Some(Snapshots::SomeRows)
    }
}

pub(super) struct Table {
    name: String,
    mappings: Vec<Mapping>,
    pub(super) layout: Layout,
    /// The layout differs from the one that is stored.
    pub(super) is_changed: bool,
    /// The relations may hold facts that no row gives.
    pub(super) needs_refill: bool,
    rows: Rows,
    /// The keys that were deleted lately. With no key: the deletions that found no row.
    deleted: Rows,
    history: History,
    lenders: Lenders,
    arrivals: Arrivals,
    /// With no key: the rows that this transaction has left with only doubtful copies.
    doubted: Vec<Vec<Value>>,
    /// A transaction, and the keys at which it has created a row that had one.
    displaced: (Option<String>, HashSet<Vec<Value>>),
}

impl Table {
    pub(super) fn open(
        catalog: &Catalog,
        name: &str,
        mut layout: Layout,
        mappings: Vec<Mapping>,
        state: &mut State,
    ) -> Result<Self, String> {
        let [_, deleted, history, lenders] = PARTS.map(|part| format!("{part}/{name}"));
        let mut rows = layout.rows(catalog, name, &mappings)?;
        let mut deleted = Rows::new(deleted, layout.key, layout.is_keyless);
        rows.recover(state);
        deleted.recover(state);
        let before = std::mem::replace(&mut layout.signature, rows.mirror.signature());
        let is_changed = before != layout.signature;
        let serial = layout.snapshot.as_ref().map_or(0, |snapshot| snapshot.stamp.serial);
        Ok(Self {
            name: name.into(),
            mappings,
            layout,
            is_changed,
            needs_refill: is_changed && !before.is_empty(),
            rows,
            deleted,
            history: History::open(history, state, serial),
            lenders: Lenders::open(lenders, state),
            arrivals: Arrivals::default(),
            doubted: Vec::new(),
            displaced: Default::default(),
        })
    }

    pub(super) fn mirror(&self) -> &Mirror {
        &self.rows.mirror
    }

    /// What follows may be a consumer's redelivery of what came last.
    pub(super) fn begin_input(&mut self) {
        self.arrivals = Arrivals::default();
    }

    /// After an error no row has changed, unless bad records are skipped: then a row that does not
    /// fit a relation has still replaced the one before it.
    pub(super) fn apply(&mut self, event: &Event, context: &mut Context) -> Result<(), String> {
        self.identify(event)?;
        if self.layout.truncated.as_ref().is_some_and(|at| event.stamp.is_written_before(at)) {
            return Ok(());
        }
        if self.layout.is_keyless && event.op != Op::Read && self.is_in_snapshot(event, context)? {
            return Ok(());
        }
        if event.op == Op::Truncate {
            self.truncate(&event.stamp, context);
            return Ok(());
        }
        if event.stamp.kind == Kind::Read && !self.join_snapshot(event, context) {
            return Ok(());
        }
        self.learn_forms(event, context)?;
        match self.layout.is_keyless {
            true => self.change_copies(event, context),
            false => self.change_row(event, context),
        }
    }

    /// Makes sure that the event is of this table, and of no other with a like name.
    fn identify(&mut self, event: &Event) -> Result<(), String> {
        if event.origin.table.is_some() && self.layout.path.as_ref() != Some(&event.path) {
            if let Some(own) = &self.layout.path {
                return Err(format!(
                    "both {own} and {} have this name; set `table` to the whole name of the one \
                     that is meant",
                    event.path
                ));
            }
            (self.layout.path, self.is_changed) = (Some(event.path.clone()), true);
            self.layout.connector = event.origin.name.clone();
        }
        match &event.key {
            Some(key)
                if !key.is_empty()
                    && !self.layout.is_keyless
                    && !self.layout.has_key(key)
                    && listed_key(&self.mappings).is_none() =>
            {
                let own = self.layout.kept[..self.layout.key].join(", ");
                let key = key.join(", ");
                Err(format!("its key is ({key}), but the rows are kept by ({own}); {SEND_AGAIN}"))
            }
            _ => Ok(()),
        }
    }

    /// A truncation has no key, so rows from after it may have come first, in other partitions.
    fn truncate(&mut self, stamp: &Stamp, context: &mut Context) {
        if self.layout.truncated.as_ref().is_some_and(|last| last.is_at(stamp)) {
            return;
        }
        let is_later = |row: &Stamp| match row.written {
            Some(_) => stamp.is_written_before(row),
            None => stamp.is_earlier(row),
        };
        for rows in [&mut self.rows, &mut self.deleted] {
            match rows.any(is_later) {
                true => rows.remove_if(|row| !is_later(row), context.draft),
                false => rows.clear(context.draft),
            }
        }
        self.needs_refill |= self.rows.mirror.len() > 0 && context.options.lists_relations();
        (self.layout.truncated, self.is_changed) = (Some(stamp.clone()), true);
    }

    /// Notes which snapshot a read belongs to. `false` if a later one stands in for it.
    fn join_snapshot(&mut self, read: &Event, context: &mut Context) -> bool {
        let is_first = matches!(read.origin.marker(), Marker::First | Marker::FirstOfTable);
        match &self.layout.snapshot {
            Some(last) if last.supersedes(&read.stamp) => {
                return !context.has_whole_snapshots() && !self.layout.is_keyless;
            }
            Some(last) if !last.gives_way_to(read, is_first) => {}
            last => self.begin_snapshot(self.next_snapshot(Snapshot::of(read, 0, last.as_ref()))),
        }
        if is_first && let Some(snapshot) = &mut self.layout.snapshot {
            (snapshot.has_first, self.is_changed) = (true, true);
        }
        if let Some(snapshot) =
            self.layout.snapshot.as_mut().filter(|it| it.is_shown_whole_by(read))
        {
            (snapshot.is_partial, snapshot.is_complete) = (false, false);
            self.end_snapshot(&read.stamp, context);
        }
        true
    }

    /// A snapshot as it would begin now for this table.
    pub(super) fn next_snapshot(&self, mut snapshot: Snapshot) -> Snapshot {
        // The next serial is taken by the changes that have no position.
        snapshot.stamp.serial = self.history.serial + 2;
        snapshot.is_repeat =
            self.layout.snapshot.is_some() || self.rows.any(|row| snapshot.lacks(row));
        snapshot
    }

    pub(super) fn begin_snapshot(&mut self, snapshot: Snapshot) {
        self.history.serial = snapshot.stamp.serial;
        self.arrivals.has_snapshot_start = true;
        (self.layout.snapshot, self.is_changed) = (Some(snapshot), true);
    }

    pub(super) fn has_rows_outside(&self, snapshot: &Snapshot) -> bool {
        self.rows.any(|row| snapshot.lacks(row))
    }

    /// If `read` ends this table's snapshot, removes the rows that the snapshot did not have.
    pub(super) fn end_snapshot(&mut self, read: &Stamp, context: &mut Context) {
        let Some(snapshot) = self.layout.snapshot.as_mut().filter(|last| last.has(read)) else {
            return;
        };
        if context.has_whole_snapshots() {
            self.rows.remove_if(|row| snapshot.lacks(row), context.draft);
            self.needs_refill |= !snapshot.is_complete && context.options.lists_relations();
        }
        (snapshot.is_complete, self.is_changed) = (true, true);
    }

    /// The last snapshot, if it has replaced all the rows before it.
    fn whole_snapshot(&self, context: &Context) -> Option<&Snapshot> {
        let snapshot = self.layout.snapshot.as_ref();
        snapshot.filter(|snapshot| {
            snapshot.is_complete && !snapshot.is_partial && context.has_whole_snapshots()
        })
    }

    /// The outer error forbids the row. The inner one is to be reported once it has been put.
    fn check(&self, row: Option<&Row>, context: &Context) -> Result<Result<(), String>, String> {
        let fits = row.map_or(Ok(()), |row| self.rows.mirror.check(row));
        if context.feed.skips() { Ok(fits) } else { fits.map(Ok) }
    }

    /// Call it for each change that is applied.
    fn trim(&mut self, draft: &mut Draft) {
        if self.history.is_due() {
            let horizon = self.history.trim(draft).max(self.layout.horizon);
            (self.layout.horizon, self.is_changed) = (horizon, true);
            self.deleted.remove_if(|deletion| self.layout.has_forgotten(deletion), draft);
        }
    }
}
