//! Whether an event of a table with no key is new or redelivered. Applying it twice is not harmless.
//!
//! One `COPY` writes equal rows at one position, and so may a compressed transaction. Only the
//! `transaction` block, or the time at which the connector made each event, tells those from one
//! event that came twice. Failing both, the event is doubtful.

use std::cmp::Ordering;

use tidelog_lang::Value;

use super::history::{Entry, History, fingerprint};
use crate::sources::debezium::event::{Event, Op};
use crate::sources::debezium::layout::Layout;
use crate::sources::debezium::snapshot::Snapshot;
use crate::sources::debezium::stamp::Position;

const MILLISECOND: i64 = 1_000_000;
/// A connector cannot stop, start and send an event again within this time.
const RESTART: i64 = 100 * MILLISECOND;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    New,
    Repeated,
    Doubtful,
}

/// With what the history is to hold of the event, once that has been applied.
pub(super) type Verdict = (Delivery, Option<(Value, Entry)>);

/// How the latest events of one input arrived. It is not stored.
#[derive(Default)]
pub(super) struct Arrivals {
    run: Option<Run>,
    /// This input has had the snapshot's first read.
    pub(super) has_snapshot_start: bool,
}

/// Events at one position that came one after another.
struct Run {
    written: Option<Position>,
    first_sent: Option<i64>,
    last_sent: Option<i64>,
    ends_new: bool,
}

/// When the event was made, if that is given finely enough to differ for any two.
fn exact_time(event: &Event) -> Option<i64> {
    event.stamp.sent.filter(|sent| sent % MILLISECOND != 0)
}

/// The entry after an equal event with this ordinal, or `None` if that is a redelivery.
///
/// A connector that restarts may give an event a lower ordinal than it had. Within one of its runs,
/// a lower ordinal is never made later.
fn with_ordinal(entry: Entry, ordinal: i64, sent: Option<i64>) -> Option<Entry> {
    let shift = |bits: i64, by: i64| bits.checked_shl(by.try_into().ok()?);
    if ordinal > entry.run {
        let changes = shift(entry.changes, ordinal.saturating_sub(entry.run)).unwrap_or(0) | 1;
        return Some(Entry { run: ordinal, changes, sent, ..entry });
    }
    let bit = shift(1, entry.run.saturating_sub(ordinal))?;
    (entry.changes & bit == 0 && sent <= entry.sent)
        .then_some(Entry { changes: entry.changes | bit, ..entry })
}

impl Arrivals {
    pub(super) fn note(&mut self, event: &Event, delivery: Delivery) {
        let (written, last_sent) = (event.stamp.written.clone(), event.stamp.sent);
        let first_sent = self.run_of(event).map_or(last_sent, |run| run.first_sent);
        self.run =
            Some(Run { written, first_sent, last_sent, ends_new: delivery != Delivery::Repeated });
    }

    /// The run that the event goes on with, with no pause in which the connector could restart.
    fn run_of(&self, event: &Event) -> Option<&Run> {
        let run = self.run.as_ref().filter(|run| run.written == event.stamp.written)?;
        (0..RESTART).contains(&event.stamp.sent?.saturating_sub(run.last_sent?)).then_some(run)
    }

    pub(super) fn judge_change(
        &self,
        event: &Event,
        layout: &Layout,
        history: &History,
    ) -> Verdict {
        let (stamp, fingerprint) = (&event.stamp, fingerprint(event, &layout.kept, [0; 2]));
        let Some(mut entry) = history.get(&fingerprint) else {
            return (Delivery::New, Some((fingerprint, Entry::new(event, history.serial + 1))));
        };
        let is_placed_alone = event.op != Op::Create && !stamp.is_in_binlog();
        if let Some(ordinal) = event.ordinal.filter(|_| !is_placed_alone) {
            return match with_ordinal(entry, ordinal as i64, stamp.sent) {
                Some(entry) => (Delivery::New, Some((fingerprint, entry))),
                None => (Delivery::Repeated, None),
            };
        }
        let order = stamp.sent.zip(entry.sent).map(|(sent, last)| sent.cmp(&last));
        let is_old = order == Some(Ordering::Less)
            || exact_time(event).is_some() && order == Some(Ordering::Equal);
        if is_placed_alone || is_old {
            return (Delivery::Repeated, None);
        }
        let run_start = match self.run {
            Some(_) => self.run_of(event).and_then(|run| run.first_sent),
            None => stamp.sent.map(|sent| sent.saturating_sub(RESTART)),
        };
        let goes_on =
            order == Some(Ordering::Greater) && run_start.is_some() && entry.sent >= run_start;
        (entry.run, entry.sent) = (if goes_on { entry.run + 1 } else { 1 }, stamp.sent);
        let follows_new = |run: &Run| run.ends_new && run.written == stamp.written;
        let delivery = match entry.run > entry.changes {
            true => Delivery::New,
            false if self.run.as_ref().is_some_and(follows_new) => Delivery::Doubtful,
            false => Delivery::Repeated,
        };
        entry.changes = entry.changes.max(entry.run);
        (delivery, Some((fingerprint, entry)))
    }

    /// A connector that restarts takes a new snapshot, so only a consumer repeats a read.
    pub(super) fn judge_read(
        &self,
        event: &Event,
        snapshot: &Snapshot,
        layout: &Layout,
        history: &History,
    ) -> Verdict {
        let (serial, exact_time) = (snapshot.stamp.serial, exact_time(event));
        let fingerprint = fingerprint(event, &layout.kept, [serial, exact_time.unwrap_or(0)]);
        let order = history.get(&fingerprint).map(|last| event.stamp.sent.cmp(&last.sent));
        let delivery = match order {
            None if snapshot.is_complete && layout.has_forgotten(&event.stamp) => {
                Delivery::Repeated
            }
            None | Some(Ordering::Greater) => Delivery::New,
            Some(Ordering::Equal) if exact_time.is_none() && !snapshot.is_complete => {
                if self.has_snapshot_start { Delivery::New } else { Delivery::Doubtful }
            }
            Some(_) => Delivery::Repeated,
        };
        let entry = (fingerprint, Entry::new(event, serial));
        (delivery, (delivery != Delivery::Repeated).then_some(entry))
    }
}
