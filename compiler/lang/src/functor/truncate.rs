//! The start of the period that a time lies in.
//!
//! A unit and a zone fix a set of instants, and the result is the last of them that is not after
//! the time. So it never decreases as the time grows, whatever the zone's clocks do.

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::Failure;
use super::time::{self, civil, shift, since_epoch};
use crate::Value;

const DAY: i64 = 86_400_000;

#[derive(Clone, Copy)]
enum Unit {
    /// Of this many milliseconds, counted from 1970.
    Fixed(i64),
    /// From Monday.
    Week,
    Months(i8),
}

impl Unit {
    fn of(unit: &Value) -> Option<Self> {
        let length = match unit {
            Value::Int(length) => *length,
            Value::Str(name) => match &**name {
                "year" => return Some(Self::Months(12)),
                "quarter" => return Some(Self::Months(3)),
                "month" => return Some(Self::Months(1)),
                "week" => return Some(Self::Week),
                "day" => DAY,
                "hour" => 3_600_000,
                "minute" => 60_000,
                "second" => 1_000,
                other => time::parse_duration(other).ok()?,
            },
            _ => return None,
        };
        (length > 0).then_some(Self::Fixed(length))
    }

    /// Of a clock's reading.
    fn floor(self, local: i64) -> Option<i64> {
        match self {
            Self::Fixed(length) => local.checked_sub(local.rem_euclid(length)),
            // 1970 began on a Thursday.
            Self::Week => local.checked_sub((local.rem_euclid(7 * DAY) + 3 * DAY) % (7 * DAY)),
            Self::Months(months) => {
                let date = civil(local)?.date();
                let month = (date.month() - 1) / months * months + 1;
                Some(since_epoch(Date::new(date.year(), month, 1).ok()?.into()))
            }
        }
    }

    fn start(self, mut time: i64, zone: &TimeZone) -> Option<i64> {
        if let Ok(offset) = zone.to_fixed_offset() {
            return self.floor(time.checked_add(shift(offset))?)?.checked_sub(shift(offset));
        }
        let second = |time: i64| Timestamp::from_second(time.div_euclid(1_000)).ok();
        // When clocks go back, an hour comes twice, but a day does not.
        let may_repeat = matches!(self, Self::Fixed(..DAY));
        loop {
            let offset = shift(zone.to_offset(second(time)?));
            let reading = self.floor(time + offset)?;
            let start = reading.checked_sub(offset)?;
            let Some(change) = zone.preceding(second(time + 1_000)?).next() else {
                return Some(start);
            };
            let change = change.timestamp().as_millisecond();
            let last_reading = change - 1 + shift(zone.to_offset(second(change - 1)?));
            if reading > last_reading || (may_repeat && start >= change) {
                return Some(start.max(change));
            }
            time = change - 1;
        }
    }
}

pub(super) fn truncate(time: &Value, unit: &Value, zone: Option<&str>) -> Result<Value, Failure> {
    let wanted = "a unit of time, such as \"day\" or \"month\", or a duration above zero";
    let unit = Unit::of(unit).ok_or_else(|| Failure::not_a(wanted, unit))?;
    let start = unit.start(time::milliseconds(time)?, &time::zone(zone)?);
    start.map(Value::Int).ok_or_else(|| time::out_of_range(time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_decreases_as_clocks_change() {
        let changes = [
            ("Europe/Paris", "2026-03-29"),
            ("Europe/Paris", "2026-10-25"),
            ("America/Sao_Paulo", "2017-10-15"),
            ("America/Havana", "2026-11-01"),
            ("America/St_Johns", "2006-10-29"),
            ("Australia/Lord_Howe", "2026-04-05"),
            ("Pacific/Apia", "2011-12-30"),
        ];
        for (zone, day) in changes {
            let middle = time::parse_timestamp(day).unwrap();
            for unit in ["5m", "hour", "4h", "7h", "day", "2d", "week", "month", "year"] {
                let mut last = i64::MIN;
                for time in (middle - DAY..middle + 2 * DAY).step_by(450_000) {
                    let start = |time: i64| truncate(&time.into(), &unit.into(), Some(zone));
                    let Ok(Value::Int(found)) = start(time) else { panic!("{zone} {unit} {time}") };
                    assert!((last..=time).contains(&found), "{zone} {unit} {time}");
                    assert_eq!(start(found), Ok(found.into()), "{zone} {unit} {time}");
                    last = found;
                }
            }
        }
    }
}
