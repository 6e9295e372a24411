//! Debezium's change events, one to a line, from a followed file or a request.
//!
//! A line becomes an [`Event`], waits in [`Transactions`] until its transaction may be whole, and is
//! then applied by [`Tables`]. Nothing of a transaction is committed unless all of it is.

mod coverage;
mod event;
mod fields;
mod form;
mod layout;
mod options;
mod origin;
mod placeholder;
mod rows;
mod snapshot;
mod stamp;
mod table;
mod tables;
mod transactions;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, UNIX_EPOCH};

use tidelog_formats::{MAX_LINE_BYTES, Position, refuse_binary_table};

pub use self::event::last_transaction;
use self::event::{Event, Group, Message, Op};
use self::options::is_named;
pub(super) use self::options::{Options, Snapshots};
use self::stamp::{Kind, Stamp};
use self::table::Context;
use self::tables::Tables;
use self::transactions::{Transactions, Waiting};
use super::feed::{Draft, Failure, Feed, Result};
use super::follow::{Format, Mark, Origin};

/// The most events in one version, unless their transaction is known to be incomplete.
const GROUP: usize = 100_000;
/// The most events that may wait behind an incomplete transaction.
const BEHIND: usize = 1_000_000;

pub(super) struct Events {
    options: Options,
    tables: Tables,
    transactions: Transactions,
    draft: Draft,
    /// How many reads are in the draft. They need not wait in `transactions`.
    reads: usize,
    /// The end of the last line, which a commit records.
    end: (Mark, String),
    is_committed: bool,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    at: Position,
    pub(super) count: u64,
}

impl Events {
    pub(super) fn new(feed: &mut Feed, options: &Options) -> Result<Self> {
        let (mut state, mut draft) = (feed.state()?, Draft::default());
        let mark = feed.position::<Mark>()?.unwrap_or_default();
        let tables = Tables::open(&mut state, &mut Context { feed, options, draft: &mut draft })?;
        let mut events = Self {
            options: options.clone(),
            tables,
            transactions: Transactions::open(&mut state).map_err(Failure::Stop)?,
            draft,
            reads: 0,
            end: (mark, "the events that were kept".into()),
            is_committed: true,
            partial: Vec::new(),
            at: Position::default(),
            count: 0,
        };
        events.commit(feed)?;
        Ok(events)
    }

    /// The lines that follow are from another run of a consumer.
    pub(super) fn begin_input(&mut self) {
        self.tables.begin_input();
    }

    /// How many events wait for the rest of a transaction.
    pub(super) fn held(&self) -> u64 {
        self.transactions.len() as u64
    }

    fn line(&mut self, line: Vec<u8>, feed: &mut Feed, origin: &Origin) -> Result<()> {
        self.at = Position { offset: self.at.offset + line.len() as u64, line: self.at.line + 1 };
        let (mark, place) = origin.mark(self.at);
        if self.at.line == 1 {
            refuse_binary_table(&line)
                .map_err(|error| Failure::stop(error.in_file(&origin.name)))?;
        }
        match event::parse(&line) {
            Ok(Message::Event(event)) => self.event(event, line, &place, feed)?,
            Ok(_) if self.options.ignores_markers => {}
            Ok(Message::Begin(id)) => self.transactions.begin(&id, &mut self.draft),
            Ok(Message::End(id, mut counts)) => {
                counts.retain(|table, _| self.is_awaited(table, feed));
                self.transactions.end(&id, counts, &mut self.draft);
            }
            Ok(Message::Other) => {}
            Err(cause) => {
                if !feed.skips() {
                    self.flush(feed)?;
                }
                feed.bad_record(format!("{place}: {cause}"))?;
            }
        }
        (self.end, self.is_committed) = ((mark, place), false);
        Ok(())
    }

    /// Whether a table that an `END` counts fills a relation. Others' topics need not be read.
    fn is_awaited(&self, table: &str, feed: &Feed) -> bool {
        let is_meant = |name: &String| is_named(table, name) || is_named(name, table);
        match self.options.lists_relations() {
            _ if table.is_empty() => true,
            true => self.options.listed_tables().any(is_meant),
            false => feed.base(&self.options.mappings(table)[0].relation).is_ok(),
        }
    }

    fn event(
        &mut self,
        event: Box<Event>,
        line: Vec<u8>,
        place: &str,
        feed: &mut Feed,
    ) -> Result<()> {
        if event.stamp.kind == Kind::Read {
            self.transactions.give_up_before(&event.stamp, &mut self.draft);
        }
        let last =
            if self.reads > 0 { Some(&Group::Reads) } else { self.transactions.last_group() };
        let size = self.reads + self.transactions.len();
        if last.is_none() || last != event.group.as_ref() || size >= GROUP {
            self.release(feed)?;
        }
        if event.op == Op::Read && self.transactions.len() == 0 {
            if let Err(cause) = self.apply(&event, feed) {
                if !feed.skips() {
                    self.commit(feed)?;
                }
                feed.bad_record(format!("{place}: {cause}"))?;
            }
            self.reads += 1;
            return Ok(());
        }
        if let Some((id, BEHIND..)) = self.transactions.first() {
            return Err(Failure::stop(format!(
                "{place}: {BEHIND} events wait for the rest of transaction {id}; if that will not \
                 come, set the source's `whole_transactions` to false"
            )));
        }
        self.transactions.push(event, place.into(), line);
        Ok(())
    }

    fn apply(&mut self, event: &Event, feed: &Feed) -> std::result::Result<(), String> {
        let context = &mut Context { feed, options: &self.options, draft: &mut self.draft };
        self.tables.apply(event, context)?;
        let since_epoch = event.stamp.time.and_then(|time| u64::try_from(time).ok());
        self.draft.time =
            since_epoch.and_then(|time| UNIX_EPOCH.checked_add(Duration::from_millis(time)));
        self.count += 1;
        Ok(())
    }

    fn settle(&mut self, later: Option<&Stamp>, feed: &Feed) -> Result<()> {
        let context = &mut Context { feed, options: &self.options, draft: &mut self.draft };
        self.tables.settle(later, context).map_err(Failure::Stop)
    }

    /// Commits, as one version, the events that need not wait any longer.
    fn release(&mut self, feed: &mut Feed) -> Result<()> {
        let mut events =
            self.transactions.take_whole(self.options.ignores_markers, &mut self.draft);
        self.put_deletions_first(&mut events);
        for Waiting { event, place, .. } in &events {
            self.settle(Some(&event.stamp), feed)?;
            self.apply(event, feed)
                .or_else(|cause| feed.bad_record(format!("{place}: {cause}")))?;
        }
        if let Some(Waiting { place, .. }) = events.last() {
            self.tables.check().or_else(|cause| feed.bad_record(format!("{place}: {cause}")))?;
        }
        if events.is_empty() && self.reads == 0 { Ok(()) } else { self.commit(feed) }
    }

    /// The halves of a change of key may have changed places, since each goes by its own key.
    fn put_deletions_first(&self, events: &mut [Waiting]) {
        let place = |event: &Event| Some((event.path.clone(), event.stamp.written.clone()?));
        let borrows = |event: &Event| {
            let mut values = event.after.iter().flat_map(|after| after.values());
            event.op == Op::Create
                && event.origin.is_postgres()
                && values.any(|json| self.options.placeholder.matches(json))
        };
        let (mut creations, mut deleted) = (HashMap::new(), HashSet::new());
        for index in 0..events.len() {
            let event = &events[index].event;
            // A deletion that comes again must not take its creation along.
            let is_new_deletion = event.op == Op::Delete && deleted.insert(place(event));
            if borrows(event) {
                creations.insert(place(event), index);
            } else if is_new_deletion && let Some(creation) = creations.remove(&place(event)) {
                events[creation..=index].rotate_left(1);
                creations.values_mut().filter(|at| **at > creation).for_each(|at| *at -= 1);
            }
        }
    }

    fn commit(&mut self, feed: &mut Feed) -> Result<()> {
        self.tables.finish(feed, &mut self.draft)?;
        self.transactions.save(&mut self.draft);
        self.tables.report(feed);
        self.reads = 0;
        if std::mem::replace(&mut self.is_committed, true) && self.draft.is_empty() {
            return Ok(());
        }
        let (mark, place) = &self.end;
        let place = match self.transactions.first() {
            Some((id, _)) => format!("{place}, waiting for the rest of transaction {id}"),
            None => place.clone(),
        };
        feed.submit(std::mem::take(&mut self.draft), mark, place)
    }

    /// Commits all that has been read: applied if it can be, and otherwise held.
    fn flush(&mut self, feed: &mut Feed) -> Result<()> {
        self.release(feed)?;
        self.commit(feed)
    }
}

impl Format for Events {
    fn seek(&mut self, at: Position, _: &[u8]) -> Result<()> {
        (self.at, self.partial) = (at, Vec::new());
        Ok(())
    }

    fn read(&mut self, bytes: Option<&[u8]>, feed: &mut Feed, origin: &Origin) -> Result<()> {
        let Some(bytes) = bytes else {
            let line = std::mem::take(&mut self.partial);
            return if line.is_empty() { Ok(()) } else { self.line(line, feed, origin) };
        };
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.len() > MAX_LINE_BYTES {
                self.flush(feed)?;
                let (place, most) = (origin.place(self.at.line + 1), MAX_LINE_BYTES >> 20);
                return Err(Failure::stop(format!("{place}: it is longer than {most} MB")));
            }
            if piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.partial);
                self.line(line, feed, origin)?;
            }
        }
        Ok(())
    }

    fn pause(&mut self, feed: &mut Feed) -> Result<()> {
        self.flush(feed)?;
        self.settle(None, feed)?;
        self.commit(feed)
    }

    fn position(&self) -> Position {
        self.at
    }

    fn is_whole(&self, line: &[u8]) -> bool {
        matches!(event::parse(line), Ok(Message::Event(_) | Message::End(..)))
    }
}
