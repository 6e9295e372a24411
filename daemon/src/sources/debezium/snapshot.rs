//! One snapshot, and its order among changes and other snapshots.
//!
//! A snapshot's position does not part the changes that it holds from those that it lacks: a
//! transaction that was open at the time comes later, with an earlier position. A blocking
//! snapshot has the position at which the stream paused, and holds changes that are yet to be sent.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::event::Event;
use super::origin::Marker;
use super::stamp::{Kind, Stamp, compare};

/// A commit may become visible this many milliseconds after its time, and so may a snapshot begin.
const DELAY: i64 = 100;
/// The connector's clock is not trusted to say that it took longer than this.
const LONGEST_START: i64 = 1000;

/// Whether a blocking snapshot holds a change that was sent after it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overlap {
    Held,
    Unknown,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Snapshot {
    /// That of the first read to arrive.
    pub(super) stamp: Stamp,
    /// The read that is marked as the first has arrived.
    pub(super) has_first: bool,
    /// So has the last. Others may still be on their way, in other partitions.
    pub(super) is_complete: bool,
    /// Events from before it have been applied.
    pub(super) is_repeat: bool,
    /// It is known to interrupt the stream, which only PostgreSQL's reads show.
    pub(super) is_blocking: bool,
    /// Some of its reads may have come before it was known to begin, so it removes no row.
    #[serde(default)]
    pub(super) is_partial: bool,
}

impl Snapshot {
    pub(super) fn new(stamp: Stamp) -> Self {
        Self {
            stamp,
            has_first: false,
            is_complete: false,
            is_repeat: false,
            is_blocking: false,
            is_partial: false,
        }
    }

    /// The one that `read` begins, after `earlier`.
    pub(super) fn of(read: &Event, serial: i64, earlier: Option<&Self>) -> Self {
        let is_unplaced = read.stamp.written.is_none();
        let is_partial = earlier.is_some_and(|earlier| match read.origin.marker() {
            Marker::First | Marker::FirstOfTable => false,
            Marker::Last => is_unplaced || !earlier.is_complete,
            _ => is_unplaced,
        });
        let is_blocking = read.origin.is_postgres() && read.stamp.committed.is_some();
        Self { is_blocking, is_partial, ..Self::new(Stamp { serial, ..read.stamp.clone() }) }
    }

    /// Whether a read shows that all of this partial snapshot has one position, and that its last read
    /// only overtook the others.
    pub(super) fn is_shown_whole_by(&self, read: &Event) -> bool {
        self.is_partial
            && read.stamp.written.is_some()
            && read.origin.marker() != Marker::Last
            && self.has(&read.stamp)
    }

    /// `None` if the change is later, or this is no blocking snapshot that has ended.
    pub(super) fn overlap(&self, change: &Stamp) -> Option<Overlap> {
        let start = self.stamp.time.filter(|_| self.is_blocking && self.is_complete)?;
        let first_read = (self.stamp.sent? / 1_000_000).saturating_sub(start);
        match change.time?.saturating_sub(start) {
            after if after < -DELAY => Some(Overlap::Held),
            after => (after <= first_read.clamp(DELAY, LONGEST_START)).then_some(Overlap::Unknown),
        }
    }

    /// All reads of a snapshot have one position.
    pub(super) fn has(&self, read: &Stamp) -> bool {
        self.stamp.written == read.written && self.stamp.transaction == read.transaction
    }

    /// Whether a read belongs to an earlier snapshot.
    pub(super) fn supersedes(&self, read: &Stamp) -> bool {
        !self.has(read) && (read.is_earlier(&self.stamp) || read.is_written_before(&self.stamp))
    }

    /// Whether a read belongs to a later one, or is the start of this one again.
    pub(super) fn gives_way_to(&self, read: &Event, is_first: bool) -> bool {
        if !self.has(&read.stamp) {
            return !self.supersedes(&read.stamp);
        }
        let is_unplaced = read.stamp.written.is_none() && read.origin.marker() != Marker::Inner;
        // No other read of a snapshot is made before its first.
        let is_redelivered = read.stamp.sent.is_some() && read.stamp.sent <= self.stamp.sent;
        let starts_again = self.has_first
            && (!self.is_complete && !is_redelivered || self.stamp.is_earlier(&read.stamp));
        is_first && starts_again || is_unplaced && self.is_complete
    }

    /// Whether a change is known to be later than what the snapshot read.
    pub(super) fn is_followed_by(&self, change: &Stamp) -> bool {
        let own = &self.stamp;
        let is_further = compare(&change.written, &own.written).is_some_and(Ordering::is_ge);
        let is_another = change.kind != Kind::Read || !self.has(change);
        is_another && (own.is_earlier(change) || is_further && change.time >= own.time)
    }

    /// Whether the connector made a change's event before it took the snapshot, if the events say.
    pub(super) fn is_sent_after(&self, change: &Stamp) -> Option<bool> {
        let (own, others) =
            self.stamp.sent.zip(change.sent).filter(|(own, others)| own != others)?;
        Some(others < own && change.time <= self.stamp.time)
    }

    /// Whether the log has a change as committed before the snapshot.
    pub(super) fn is_logged_after(&self, change: &Stamp) -> bool {
        let own = &self.stamp;
        let is_committed = match compare(&change.committed, &own.written) {
            _ if change.is_in_binlog() => return change.is_written_before(own),
            Some(order) => order.is_lt(),
            None => self.is_repeat && change.kind != Kind::FirstChange,
        };
        is_committed && change.is_written_before(own) && change.is_earlier(own)
    }

    /// Whether a change that arrives after the snapshot's first read is from before it.
    pub(super) fn covers(&self, change: &Stamp) -> bool {
        self.is_sent_after(change).unwrap_or_else(|| self.is_logged_after(change))
    }

    /// Whether a row with this stamp is one that the snapshot should have read, and has not.
    pub(super) fn lacks(&self, row: &Stamp) -> bool {
        match row.serial.cmp(&self.stamp.serial) {
            _ if self.is_partial => false,
            Ordering::Greater => self.covers(row),
            Ordering::Equal => false,
            // Stores of earlier releases have no stamp on a read, which may be of this snapshot.
            _ if row.serial == 0 && row.time.is_none() && row.written.is_none() => {
                self.has_first || self.is_repeat
            }
            _ => !self.is_followed_by(row),
        }
    }
}
