//! The times and durations of databases, as milliseconds: since 1970 in UTC, and rounded down.
//!
//! Infinity is the greatest or the least integer, so that it compares as it should.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use tidelog_lang::rfc3339_milliseconds;

/// In nanoseconds.
const MILLISECOND: i128 = 1_000_000;
const MINUTE: i128 = 60_000 * MILLISECOND;
const DAY: i128 = 24 * 60 * MINUTE;
/// As PostgreSQL's `extract(epoch FROM interval)` has them.
const MONTH: i128 = 30 * DAY;
const YEAR: i128 = 365 * DAY + DAY / 4;
/// The calendar repeats after 400 years.
const CYCLE: i128 = 146_097 * DAY;

/// No time has a longer text.
const LONGEST: usize = 100;

/// What Debezium counts a time in, from the coarsest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Unit {
    Day,
    Millisecond,
    Microsecond,
    Nanosecond,
}

impl Unit {
    pub(super) fn nanoseconds(self) -> i128 {
        match self {
            Self::Day => DAY,
            Self::Millisecond => MILLISECOND,
            Self::Microsecond => 1000,
            Self::Nanosecond => 1,
        }
    }

    /// A count of this unit as one of `other`.
    pub(super) fn convert(self, count: i64, other: Self) -> i64 {
        match count {
            i64::MAX | i64::MIN => count,
            _ => counted(i128::from(count) * self.nanoseconds(), other),
        }
    }
}

/// Debezium sends infinity as one of a few far times, some of which have overflowed. A snapshot's
/// dates may be a day off, by the connector's time zone.
fn counted(nanoseconds: i128, unit: Unit) -> i64 {
    match (nanoseconds / MILLISECOND, nanoseconds / DAY) {
        (9_223_372_036_825_200, _) | (_, -2_147_472_692 | -622_191_235..=-622_191_233) => i64::MAX,
        (-9_223_372_036_832_400, _) | (_, -2_147_472_691 | -625_821_273..=-625_821_271) => i64::MIN,
        _ => {
            let count = nanoseconds.div_euclid(unit.nanoseconds());
            count.clamp(i64::MIN.into(), i64::MAX.into()) as i64
        }
    }
}

/// A date, a time, a time of day or an interval, as PostgreSQL or Debezium spells it.
pub(super) fn milliseconds(text: &str) -> Option<i64> {
    let nanoseconds = match text {
        _ if text.len() > LONGEST => return None,
        "infinity" => return Some(i64::MAX),
        "-infinity" => return Some(i64::MIN),
        // The infinite dates of Debezium's snapshots.
        _ if text.starts_with("+292278994-") => return Some(i64::MAX),
        _ if text.starts_with("+292269055-") => return Some(i64::MIN),
        _ if let Some(period) = text.strip_prefix('P') => iso_interval(period)?,
        _ => instant(text).or_else(|| interval(text)).or_else(|| zoned_time_of_day(text))?,
    };
    Some(counted(nanoseconds, Unit::Millisecond))
}

/// A time with no offset is in UTC. The year may have a sign, any number of digits, or `BC`.
fn instant(text: &str) -> Option<i128> {
    let (text, is_bc) = text.strip_suffix(" BC").map_or((text, false), |text| (text, true));
    let (year, rest) = text.split_at(text.get(1..)?.find('-')? + 1);
    let year = i128::from(year.parse::<i32>().ok()?);
    let year = if is_bc { 1 - year } else { year };
    let (day, time) = rest.split_at_checked("-01-01".len())?;
    let time = if matches!(time, "" | "Z") { "T00:00" } else { time };
    let zone = if time.contains(['Z', '+', '-']) { "" } else { "Z" };
    let like = rfc3339_milliseconds(&format!("{}{day}{time}{zone}", 2000 + year.rem_euclid(400)))?;
    Some(i128::from(like) * MILLISECOND + (year - 2000).div_euclid(400) * CYCLE)
}

/// Since midnight in UTC.
fn zoned_time_of_day(text: &str) -> Option<i128> {
    let (hour, rest) = text.split_once(':')?;
    let hour = if hour == "24" { "00" } else { hour };
    let time = rfc3339_milliseconds(&format!("1970-01-01T{hour}:{rest}"))?;
    Some((i128::from(time) * MILLISECOND).rem_euclid(DAY))
}

/// `1 year -2 mons 3 days +04:05:06.7`, or any of its parts. Each has a sign of its own, which
/// the library's spans cannot have.
fn interval(text: &str) -> Option<i128> {
    let (mut words, mut total) = (text.split(' '), 0);
    while let Some(word) = words.next() {
        total += match word.parse::<i32>().map(i128::from) {
            Ok(count) => match words.next()?.trim_end_matches('s') {
                "year" => count * YEAR,
                "mon" => count * MONTH,
                "day" => count * DAY,
                _ => return None,
            },
            Err(_) if word.contains(':') => word.parse::<SignedDuration>().ok()?.as_nanos(),
            Err(_) => return None,
        };
    }
    Some(total)
}

/// `1Y-2M3DT4H5M-6.7S`.
fn iso_interval(text: &str) -> Option<i128> {
    let (date, time) = text.split_once('T')?;
    let days = date.split_inclusive(['Y', 'M', 'D']).map(|part| {
        let (count, unit) = part.split_at_checked(part.len() - 1)?;
        let (_, unit) =
            [("Y", YEAR), ("M", MONTH), ("D", DAY)].into_iter().find(|(name, _)| *name == unit)?;
        Some(i128::from(count.parse::<i32>().ok()?) * unit)
    });
    let hours = time.split_inclusive(['H', 'M', 'S']).map(|part| {
        let (sign, part) = part.strip_prefix('-').map_or(("", part), |part| ("-", part));
        Some(format!("{sign}PT{part}").parse::<SignedDuration>().ok()?.as_nanos())
    });
    days.chain(hours).sum::<Option<i128>>().filter(|_| !time.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_milliseconds() {
        let cases: [(i64, &[&str]); 13] = [
            (1_772_582_400_000, &["2026-03-04", "2026-03-04Z", "2026-03-04 05:30:00+05:30"]),
            (1_772_614_800_123, &["2026-03-04 09:00:00.123999", "2026-03-04T09:00:00.123Z"]),
            (-1, &["1969-12-31 23:59:59.9995+00", "-00:00:00.0005"]),
            (-63_517_780_800_000, &["0044-03-15 12:00:00+00 BC", "-0043-03-15T12:00:00Z"]),
            (327_403_468_800_000, &["12345-01-02", "+12345-01-02T00:00:00.000000Z"]),
            (253_402_300_799_000, &["9999-12-31 23:59:59"]),
            (86_400_000, &["24:00:00", "1 day"]),
            (79_323_456, &["01:02:03.456789+03", "22:02:03.456789Z", "22:02:03.456"]),
            (37_015_506_789, &["1 year 2 mons 3 days 04:05:06.789", "P1Y2M3DT4H5M6.789S"]),
            (-79_200_500, &["-1 days +01:59:59.5", "P0Y0M-1DT2H0M-0.5S"]),
            (360_000_000, &["100:00:00", "P0Y0M0DT100H0M0S"]),
            (i64::MAX, &["infinity", "+294247-01-10T04:00:25.2Z", "-5877611-06-21Z"]),
            (i64::MIN, &["-infinity", "-290308-12-21T19:59:27.6Z", "+292269055-12-02Z"]),
        ];
        for (expected, texts) in cases {
            for text in texts {
                assert_eq!(milliseconds(text), Some(expected), "{text}");
            }
        }
        for text in ["", "7", "-7", "é-", "2026-02-30", "1 week", "PT", "PéT1S", "1-2-3", "a:b"] {
            assert_eq!(milliseconds(text), None, "{text}");
        }
    }
}
