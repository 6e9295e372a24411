//! Times as milliseconds since 1970, UTC.

use jiff::civil::{DateTime, date};
use jiff::fmt::temporal::Pieces;

const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);

/// An RFC 3339 time, rounded down. `None` unless it has a time of day and an offset.
pub fn rfc3339_milliseconds(text: &str) -> Option<i64> {
    // A `jiff::Timestamp` ends short of 9999-12-31, which often stands for never.
    let pieces = Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time()?).duration_since(EPOCH);
    let offset = i64::from(pieces.to_numeric_offset()?.seconds());
    Some(i64::try_from(local.as_nanos().div_euclid(1_000_000)).ok()? - offset * 1000)
}

/// Whether the text is a date, or a time in no stated zone.
pub(crate) fn lacks_offset(text: &str) -> bool {
    text.contains('-') && Pieces::parse(text).is_ok_and(|pieces| pieces.offset().is_none())
}
