//! Reads and writes times and durations, which are integers of milliseconds.

use std::sync::LazyLock;

use jiff::civil::{DateTime, date};
use jiff::fmt::strtime;
use jiff::fmt::temporal::{DateTimeParser, Pieces};
use jiff::tz::{Offset, TimeZone, TimeZoneDatabase};
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};

use super::{Failure, arithmetic};
use crate::Value;

const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);
/// Bounds the text that a format can give.
const FORMAT_BYTES: usize = 1 << 10;

/// The zones that are built in, so that every process agrees on them.
static ZONES: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

/// RFC 3339, or a date alone, as milliseconds since 1970. With no offset it is in UTC.
pub fn parse_timestamp(text: &str) -> Result<i64, Failure> {
    let read = || {
        let pieces = Pieces::parse(text.trim()).ok()?;
        let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        let zone = match pieces.to_numeric_offset() {
            Some(offset) => TimeZone::fixed(offset),
            None => pieces.to_time_zone_with(&ZONES).ok()?.unwrap_or(TimeZone::UTC),
        };
        instant(local, &zone)
    };
    read().ok_or_else(|| Failure::not_a("a time, such as \"2026-03-04T09:00:00Z\"", &text.into()))
}

/// An RFC 3339 time, rounded down. `None` unless it has a time of day and an offset.
pub fn rfc3339_milliseconds(text: &str) -> Option<i64> {
    // A `Timestamp` ends short of 9999-12-31, which often stands for never.
    let pieces = Pieces::parse(text).ok()?;
    Some(
        since_epoch(pieces.date().to_datetime(pieces.time()?)) - shift(pieces.to_numeric_offset()?),
    )
}

/// `5m`, `1h30m`, `1.5h` or `PT5M`, as milliseconds. A day is 24 hours, and months are refused.
pub fn parse_duration(text: &str) -> Result<i64, Failure> {
    let read = |text: &str| {
        let span: Span = text.parse().ok()?;
        span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()
    };
    // The library takes a fraction of an hour at most.
    let in_hours = |(unit, hours): (char, i32)| {
        let count = text.trim().strip_suffix(unit).filter(|count| count.parse::<f64>().is_ok())?;
        read(&format!("{count}h"))?.checked_mul(hours)
    };
    let duration =
        read(text.trim()).or_else(|| [('d', 24), ('w', 168)].into_iter().find_map(in_hours));
    duration.and_then(|duration| duration.as_millis().try_into().ok()).ok_or_else(|| {
        Failure::not_a("a duration in ms, s, m, h, d or w, such as \"1h30m\"", &text.into())
    })
}

/// An IANA name or an offset, and otherwise UTC.
pub(super) fn zone(name: Option<&str>) -> Result<TimeZone, Failure> {
    let Some(name) = name else { return Ok(TimeZone::UTC) };
    let zone = DateTimeParser::new().parse_time_zone_with(&ZONES, name).ok();
    zone.filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        Failure::not_a("a time zone, such as \"Europe/Paris\" or \"+05:30\"", &name.into())
    })
}

/// `zone_name` is for a text that has no offset or zone of its own.
pub(super) fn parse_as(text: &str, format: &str, zone_name: Option<&str>) -> Result<i64, Failure> {
    let assumed = zone(zone_name)?;
    let misfit = |cause: &dyn std::fmt::Display| {
        let [text, format] = [text, format].map(|part| Value::string(part).abridged());
        let cause: String = cause.to_string().chars().take(200).collect();
        Failure(format!("{text} is not a time in the format {format}: {cause}"))
    };
    let parsed = strtime::parse(short(format)?, text).map_err(|cause| misfit(&cause))?;
    if let Some(instant) = parsed.timestamp() {
        return Ok(instant.as_millisecond());
    }
    let local = parsed.to_datetime().map_err(|cause| misfit(&cause))?;
    let zone = match (parsed.offset(), parsed.iana_time_zone()) {
        (Some(offset), _) => TimeZone::fixed(offset),
        (None, name @ Some(_)) => zone(name)?,
        (None, None) => assumed,
    };
    instant(local, &zone).ok_or_else(|| misfit(&"it is out of range"))
}

/// RFC 3339 in UTC, with no `format`.
pub(super) fn format(
    time: &Value,
    format: Option<&str>,
    zone_name: Option<&str>,
) -> Result<Value, Failure> {
    let milliseconds = milliseconds(time)?;
    let Some(format) = format else {
        let local = civil(milliseconds).ok_or_else(|| out_of_range(time))?;
        return Ok(Value::string(&format!("{local}Z")));
    };
    let instant = Timestamp::from_millisecond(milliseconds).map_err(|_| out_of_range(time))?;
    let text = strtime::format(short(format)?, &instant.to_zoned_datetime(zone(zone_name)?));
    text.map(|text| Value::string(&text)).map_err(|cause| {
        Failure(format!("{} is not a usable format: {cause}", Value::string(format).abridged()))
    })
}

fn short(format: &str) -> Result<&str, Failure> {
    match format.len() {
        ..=FORMAT_BYTES => Ok(format),
        _ => Err(Failure(format!("a format may hold at most {FORMAT_BYTES} bytes"))),
    }
}

pub(super) fn milliseconds(time: &Value) -> Result<i64, Failure> {
    arithmetic::integer(time)?.try_into().map_err(|_| out_of_range(time))
}

pub(super) fn out_of_range(time: &Value) -> Failure {
    Failure::not_a("a time within the years -9999 to 9999", time)
}

/// What a clock in UTC shows then.
pub(super) fn civil(milliseconds: i64) -> Option<DateTime> {
    EPOCH.checked_add(SignedDuration::from_millis(milliseconds)).ok()
}

/// The inverse of [`civil`], rounded down.
pub(super) fn since_epoch(local: DateTime) -> i64 {
    local.duration_since(EPOCH).as_nanos().div_euclid(1_000_000) as i64
}

pub(super) fn shift(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * 1_000
}

/// When a clock in `zone` first shows `local`. A fixed offset reaches the last day of 9999.
fn instant(local: DateTime, zone: &TimeZone) -> Option<i64> {
    match zone.to_fixed_offset() {
        Ok(offset) => Some(since_epoch(local) - shift(offset)),
        Err(_) => Some(since_epoch(Offset::UTC.to_datetime(zone.to_timestamp(local).ok()?))),
    }
}
