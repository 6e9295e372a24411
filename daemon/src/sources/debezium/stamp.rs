//! When a change happened, and what that proves about its order among others.
//!
//! A log position says where a change was written, which is not the order of commits. A log may
//! also start again lower, after a restore. So each test here is true only if the position and the
//! time agree, and two stamps may be in no known order.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use tidelog_lang::Value;

/// The name of a log, which is empty if the database has only one, and a place in it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Position(pub(super) String, pub(super) u128);

impl Position {
    /// `file` is named as `binlog.000003`.
    pub(super) fn in_binlog(file: &str, offset: u64) -> Option<Self> {
        let (log, number) = file.rsplit_once('.').unwrap_or((file, ""));
        let (log, number) = number.parse::<u32>().map_or((file, 0), |number| (log, number));
        (!log.is_empty()).then(|| Self(log.into(), u128::from(number) << 64 | u128::from(offset)))
    }
}

/// `None` unless both are places in one log.
pub(super) fn compare(left: &Option<Position>, right: &Option<Position>) -> Option<Ordering> {
    let (left, right) = left.as_ref().zip(right.as_ref())?;
    (left.0 == right.0).then(|| left.1.cmp(&right.1))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    #[default]
    #[serde(rename = "c")]
    Change,
    /// A change in the first transaction after a snapshot, with no earlier commit to name.
    #[serde(rename = "f")]
    FirstChange,
    /// A read of a whole snapshot.
    #[serde(rename = "r")]
    Read,
    /// A copy of a keyless row that may be only a redelivery.
    #[serde(rename = "d")]
    Doubtful,
}

/// It is stored as the last two values of a row.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "[Value; 2]", into = "[Value; 2]")]
pub(super) struct Stamp {
    /// By the database's clock, in milliseconds.
    pub(super) time: Option<i64>,
    /// When the connector made the event, in nanoseconds.
    pub(super) sent: Option<i64>,
    pub(super) transaction: Option<String>,
    /// It orders transactions.
    pub(super) committed: Option<Position>,
    pub(super) written: Option<Position>,
    pub(super) kind: Kind,
    /// Its place among the table's events as they first arrived, or 0 if that is not known.
    pub(super) serial: i64,
}

impl Stamp {
    /// The stamp that `row` ends in.
    pub(super) fn of(row: &[Value]) -> Self {
        let Some([time, place]) = row.last_chunk() else { return Self::default() };
        let stamp = Self { time: integer(time), ..Self::default() };
        // Stores of earlier releases have a bare LSN, or `file:pos:row`.
        let Value::Str(text) = place else {
            let lsn = place.as_integer().map(|lsn| Position(String::new(), lsn.unsigned_abs()));
            return Self { written: lsn, ..stamp };
        };
        if let Ok((sent, transaction, committed, written, kind, serial)) =
            serde_json::from_str(text)
        {
            return Self { sent, transaction, committed, written, kind, serial, ..stamp };
        }
        let mut parts = text.rsplitn(3, ':').skip(1);
        let written = parts.next().and_then(|offset| offset.parse().ok()).zip(parts.next());
        Self { written: written.and_then(|(at, file)| Position::in_binlog(file, at)), ..stamp }
    }

    pub(super) fn values(&self) -> [Value; 2] {
        let Self { time, sent, transaction, committed, written, kind, serial } = self;
        let rest = serde_json::to_string(&(sent, transaction, committed, written, kind, serial));
        [time.map_or(Value::Nil, Value::Int), Value::string(&rest.expect("it has no map"))]
    }

    /// A binlog holds transactions whole, in the order of their commits.
    pub(super) fn is_in_binlog(&self) -> bool {
        self.written.as_ref().is_some_and(|position| !position.0.is_empty())
    }

    /// Changes at one place, as are those of a compressed transaction, have no order but arrival.
    pub(super) fn is_at(&self, other: &Self) -> bool {
        self.written.is_some() && self.written == other.written && self.time == other.time
    }

    pub(super) fn is_written_before(&self, other: &Self) -> bool {
        compare(&self.written, &other.written) == Some(Ordering::Less) && self.time <= other.time
    }

    pub(super) fn is_earlier(&self, other: &Self) -> bool {
        self.time.zip(other.time).is_some_and(|(own, others)| own < others)
    }

    /// Whether this change is known to have taken effect before `other`.
    pub(super) fn is_before(&self, other: &Self) -> bool {
        if self.transaction.is_some() && self.transaction == other.transaction {
            return self.is_written_before(other);
        }
        match compare(&self.committed, &other.committed) {
            Some(Ordering::Less) => self.time <= other.time,
            Some(Ordering::Greater) => false,
            _ => {
                let is_tie = self.time.is_some() && self.time == other.time;
                self.is_written_before(other) && (!is_tie || self.is_in_binlog())
            }
        }
    }
}

pub(super) fn integer(value: &Value) -> Option<i64> {
    value.as_integer()?.try_into().ok()
}

impl From<[Value; 2]> for Stamp {
    fn from(values: [Value; 2]) -> Self {
        Self::of(&values)
    }
}

impl From<Stamp> for [Value; 2] {
    fn from(stamp: Stamp) -> Self {
        stamp.values()
    }
}
