//! The changes to one table that were applied lately, by which a redelivery is known for certain.

use md5::{Digest, Md5};
use tidelog_lang::Value;

use crate::sources::debezium::event::Event;
use crate::sources::debezium::stamp::integer;
use crate::sources::feed::{Draft, State};
use crate::sources::mirror::Mirror;

/// At least this many changes are remembered.
const REMEMBERED: usize = 50_000;

/// A hash that is stored, so it must be the same in every build.
pub(super) fn digest(text: &str) -> Value {
    let bytes = Md5::digest(text);
    Value::Int(i64::from_le_bytes(std::array::from_fn(|index| bytes[index])))
}

/// The same for every delivery of an event. `salt` sets apart events that are otherwise alike.
pub(super) fn fingerprint(event: &Event, columns: &[String], salt: [i64; 2]) -> Value {
    let stamp = &event.stamp;
    let place = (event.op, stamp.time, &stamp.written, event.origin.details(), salt);
    let mut text = serde_json::to_string(&place).expect("it has no map");
    for fields in [&event.before, &event.after].into_iter().flatten() {
        text.extend(
            columns.iter().flat_map(|column| [",", fields.get(column).unwrap_or_default()]),
        );
    }
    digest(&text)
}

/// What is remembered of the events with one fingerprint.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) time: i64,
    pub(super) serial: i64,
    /// How many of them were distinct changes: one statement may insert equal rows. If they have
    /// ordinals, a bit for each that has come, counted down from the highest.
    pub(super) changes: i64,
    /// How many came in a row, up to the last; or the highest ordinal, if they have ordinals.
    pub(super) run: i64,
    /// When the connector made the last.
    pub(super) sent: Option<i64>,
}

impl Entry {
    pub(super) fn new(event: &Event, serial: i64) -> Self {
        let (time, sent) = (event.stamp.time.unwrap_or(i64::MAX), event.stamp.sent);
        Self {
            time,
            serial,
            changes: 1,
            run: event.ordinal.map_or(1, |ordinal| ordinal as i64),
            sent,
        }
    }

    fn of(row: &[Value]) -> Self {
        let at = |index: usize| row.get(index).and_then(integer);
        let [time, serial, changes, run] = [1, 2, 3, 4].map(|index| at(index).unwrap_or(0));
        Self { time, serial, changes, run, sent: at(5) }
    }
}

pub(super) struct History {
    entries: Mirror,
    /// The highest of a change that is remembered, or of a snapshot.
    pub(super) serial: i64,
    /// How many changes have been applied since the last were forgotten.
    untrimmed: usize,
}

impl History {
    pub(super) fn open(name: String, state: &mut State, serial: i64) -> Self {
        let mut entries = Mirror::new(name, 1);
        entries.recover(state);
        let serial = entries.rows().map(|row| Entry::of(row).serial).fold(serial, i64::max);
        Self { untrimmed: entries.len().saturating_sub(REMEMBERED), entries, serial }
    }

    pub(super) fn get(&self, fingerprint: &Value) -> Option<Entry> {
        self.entries.get(std::slice::from_ref(fingerprint)).map(|row| Entry::of(row))
    }

    pub(super) fn put(&mut self, fingerprint: Value, entry: Entry, draft: &mut Draft) {
        let Entry { time, serial, changes, run, sent } = entry;
        let sent = sent.map_or(Value::Nil, Value::Int);
        let row = [fingerprint, time.into(), serial.into(), changes.into(), run.into(), sent];
        self.serial = self.serial.max(serial);
        self.entries.put(row.into(), draft);
    }

    /// Counts a change, and says whether it is time to [`Self::trim`].
    pub(super) fn is_due(&mut self) -> bool {
        self.untrimmed += 1;
        self.untrimmed >= REMEMBERED
    }

    /// Forgets all changes up to some time, and gives that time.
    pub(super) fn trim(&mut self, draft: &mut Draft) -> Option<i64> {
        self.untrimmed = 0;
        let excess = self.entries.len().checked_sub(REMEMBERED)?;
        let time = |row: &[Value]| Entry::of(row).time;
        let mut times: Vec<_> = self.entries.rows().map(|row| time(row)).collect();
        let (older, &mut oldest_kept, _) = times.select_nth_unstable(excess);
        let horizon = older.iter().copied().filter(|time| *time < oldest_kept).max();
        self.entries.retain(|row| Some(time(row)) > horizon, draft);
        horizon
    }
}
