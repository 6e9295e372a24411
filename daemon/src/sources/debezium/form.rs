//! From a column's JSON to the value that is kept, with no digit lost and one type to a column.
//!
//! An event may lack its schema, so a column's form is learned from its values. It only widens, and
//! the rows that are kept are then cast to it.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use num_bigint::BigInt;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use tidelog_lang::Value;

use crate::sources::cell::{Content, Decimal, EXACT_FLOATS};
use crate::sources::time::{self, Unit};

/// No database has a longer decimal.
const MAX_DIGITS: usize = 150_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Form {
    Integer,
    Float,
    /// It is held as text, with this many digits after the point, or else as few as it takes.
    Decimal(Option<i32>),
    /// An array of a type for which PostgreSQL's connector has no placeholder.
    BareArray,
    /// A time or a duration, as text or as a count of the finest unit that the column has had.
    Time(Option<Unit>),
    Json,
}

impl Form {
    /// What an envelope's schema says of the row's columns.
    pub(super) fn of_columns(schema: &Json) -> BTreeMap<String, Self> {
        fn fields(schema: &Json) -> impl Iterator<Item = &Json> {
            schema["fields"].as_array().into_iter().flatten()
        }
        let row = fields(schema).find(|part| part["field"] == "after" || part["field"] == "before");
        let form = |column: &Json| Some((column["field"].as_str()?.into(), Self::of_type(column)?));
        row.into_iter().flat_map(fields).filter_map(form).collect()
    }

    fn of_type(schema: &Json) -> Option<Self> {
        if schema["name"] == "org.apache.kafka.connect.data.Decimal" {
            let scale = schema["parameters"]["scale"].as_str().and_then(|text| text.parse().ok());
            return Some(Self::Decimal(scale));
        }
        if let Some(form) = schema["name"].as_str().and_then(Self::of_name) {
            return Some(form);
        }
        let (items, name) =
            (&schema["items"], schema["items"]["name"].as_str().unwrap_or_default());
        let has_placeholder = match items["type"].as_str() {
            Some("string" | "bytes" | "int32" | "int64") => {
                name.is_empty() || [".Date", ".Uuid", ".Json"].iter().any(|end| name.ends_with(end))
            }
            _ => false,
        };
        match schema["type"].as_str()? {
            "float" | "double" => Some(Self::Float),
            "int32" | "int64" => Some(Self::Integer),
            "array" if !has_placeholder => Some(Self::BareArray),
            _ => None,
        }
    }

    fn of_name(name: &str) -> Option<Self> {
        if name == "io.debezium.data.Json" {
            return Some(Self::Json);
        }
        let packages = ["io.debezium.time.", "org.apache.kafka.connect.data."];
        Some(Self::Time(match packages.iter().find_map(|package| name.strip_prefix(package))? {
            "Date" => Some(Unit::Day),
            "Time" | "Timestamp" => Some(Unit::Millisecond),
            "MicroTime" | "MicroTimestamp" | "MicroDuration" => Some(Unit::Microsecond),
            "NanoTime" | "NanoTimestamp" | "NanoDuration" => Some(Unit::Nanosecond),
            "IsoDate" | "IsoTime" | "IsoTimestamp" | "ZonedTime" | "ZonedTimestamp"
            | "Interval" => None,
            _ => return None,
        }))
    }

    /// The form of a column that had `old`, once it has held `json`. `declared` is that of the schema.
    pub(super) fn learn(old: Option<Self>, json: &str, declared: Option<Self>) -> Option<Self> {
        let new = match (old, declared, json.strip_prefix('"')) {
            (Some(Self::Time(_)), Some(Self::Integer), _) => return declared,
            (_, Some(declared), _) => Some(declared),
            (None | Some(Self::Integer), None, Some(text)) => {
                time::milliseconds(text.trim_end_matches('"')).map(|_| Self::Time(None))
            }
            (_, None, Some(_)) => None,
            (_, None, None) => read(json, None).ok().and_then(|(_, shown)| shown),
        };
        old.into_iter().chain(new).reduce(Self::widen)
    }

    /// The form of a column that had this one, once it has held a value of another.
    fn widen(self, new: Self) -> Self {
        match (self, new) {
            (Self::Time(old), Self::Time(new)) => Self::Time(old.max(new)),
            (Self::Float, Self::Decimal(Some(0))) | (Self::Decimal(Some(0)), Self::Float) => {
                Self::Decimal(None)
            }
            (Self::Decimal(None), Self::Decimal(_))
            | (Self::Decimal(_), Self::Float)
            | (_, Self::Integer) => self,
            _ => new,
        }
    }

    pub(super) fn content(self) -> Content {
        match self {
            Self::Decimal(scale) => Content::Decimal(Decimal::of_scale(scale)),
            Self::Time(unit) => Content::Time(unit),
            Self::Json => Content::Json,
            Self::Integer | Self::Float | Self::BareArray => Content::Plain,
        }
    }

    pub(super) fn cast(self, value: &Value) -> Value {
        let cast = match (self, value) {
            (Self::Float, Value::Str(text))
                if ["NaN", "Infinity", "-Infinity"].contains(&&**text) =>
            {
                text.parse().ok().map(Value::float)
            }
            (Self::Float, _) => (value.as_integer())
                .filter(|&integer| integer as f64 as i128 == integer)
                .map(|integer| Value::float(integer as f64)),
            (Self::Decimal(scale), Value::Str(text)) => {
                plain(text, scale).map(|text| (*text).into())
            }
            (Self::Decimal(scale), _) => {
                plain(&value.to_string(), scale).map(|text| (*text).into())
            }
            _ => None,
        };
        cast.unwrap_or_else(|| value.clone())
    }
}

/// A value, and the form that it shows its column to have. `declared` is that of the schema.
pub(super) fn read(json: &str, declared: Option<Form>) -> Result<(Value, Option<Form>), String> {
    let too_long = || "is too long a number".to_owned();
    if json.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
        let (value, form) = number(json, declared).ok_or_else(too_long)?;
        return Ok((value, Some(form)));
    }
    let binary = |bytes: &Json, scale: Option<i64>| {
        let text = bytes.as_str().zip(scale).and_then(|(bytes, scale)| decimal(bytes, scale));
        text.map(|text| Value::string(&text)).ok_or("is not a decimal in base64")
    };
    let json: Json = serde_json::from_str(json).map_err(|error| format!("is not read: {error}"))?;
    Ok(match (&json, declared) {
        (Json::Null, _) => (Value::Nil, None),
        (Json::String(_), Some(Form::Decimal(scale))) => {
            (binary(&json, scale.map(i64::from))?, declared)
        }
        (Json::String(text), _) => (Value::string(text), declared),
        (Json::Object(parts), _)
            if parts.len() == 2 && json["scale"].is_i64() && json["value"].is_string() =>
        {
            (binary(&json["value"], json["scale"].as_i64())?, Some(Form::Decimal(None)))
        }
        _ => {
            let is_bare = json[0].is_f64() || json[0].is_boolean() || json[0].is_object();
            (Value::string(&json.to_string()), declared.or(is_bare.then_some(Form::BareArray)))
        }
    })
}

fn number(json: &str, declared: Option<Form>) -> Option<(Value, Form)> {
    let integer = json.parse().map(Value::Int).or_else(|_| json.parse().map(Value::unsigned));
    let form = match (declared, integer) {
        (Some(Form::Float), _) => return Some((Value::float(json.parse().ok()?), Form::Float)),
        (Some(form @ Form::Decimal(_)), _) => form,
        (_, Ok(integer)) => return Some((integer, Form::Integer)),
        _ if !json.contains(['.', 'e', 'E']) => Form::Decimal(Some(0)),
        _ => {
            let float: f64 = json.parse().ok()?;
            // Java prints some doubles with more digits than it takes.
            let is_double = json.split_once('E').is_some_and(|(digits, _)| {
                float.is_normal() && digits.bytes().filter(u8::is_ascii_digit).count() <= 17
            });
            if is_double || Some(plain(json, None)?) == plain(&float.to_string(), None) {
                return Some((Value::float(float), Form::Float));
            }
            Form::Decimal(None)
        }
    };
    Some((Value::string(&plain(json, None)?), form))
}

/// Kafka Connect's decimal: a big-endian two's complement integer in base64, and a scale.
fn decimal(base64: &str, scale: i64) -> Option<String> {
    let bytes = BASE64.decode(base64).ok();
    let bytes = bytes.filter(|bytes| (1..MAX_DIGITS / 2).contains(&bytes.len()))?;
    plain(&format!("{}e{}", BigInt::from_signed_bytes_be(&bytes), scale.checked_neg()?), None)
}

/// A number with no exponent, and as few digits after the point as it takes, but at least `scale`.
fn plain(number: &str, scale: Option<i32>) -> Option<String> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (sign, mantissa) = mantissa.strip_prefix('-').map_or(("", mantissa), |rest| ("-", rest));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let (digits, exponent) = (format!("{whole}{fraction}"), exponent.parse::<isize>().ok()?);
    let scale = usize::try_from(scale.unwrap_or(0)).unwrap_or(0);
    let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    if !is_number || exponent.unsigned_abs().max(scale) > MAX_DIGITS {
        return None;
    }
    let zeros = "0".repeat(exponent.unsigned_abs());
    let (digits, point) = match exponent {
        ..0 => (format!("{zeros}{digits}"), whole.len()),
        _ => (format!("{digits}{zeros}"), whole.len() + zeros.len()),
    };
    let (whole, fraction) = digits.split_at(point);
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let sign = if whole.is_empty() && fraction.is_empty() { "" } else { sign };
    let padding = "0".repeat(scale.saturating_sub(fraction.len()));
    let point = if fraction.is_empty() && scale == 0 { "" } else { "." };
    Some(format!("{sign}{whole:0>1}{point}{fraction}{padding}"))
}

/// Whether other decimals would have been rounded to this value.
pub(super) fn may_be_rounded(value: &Value) -> bool {
    let Value::Float(float) = value else { return false };
    if float.get().fract() == 0.0 {
        return float.get().abs() >= EXACT_FLOATS;
    }
    let digits = plain(&value.to_string(), None).unwrap_or_default().replace(['-', '.'], "");
    digits.trim_start_matches('0').len() > f64::DIGITS as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_keeps_every_digit() {
        let scaled = |scale| Some(Form::Decimal(Some(scale)));
        let cases = [
            ("7", None, Value::Int(7)),
            ("-0.0", None, Value::float(0.0)),
            ("1.0E20", None, Value::float(1e20)),
            ("1.9999999999999998E23", None, Value::float(2e23)),
            ("2.50", None, Value::float(2.5)),
            ("2.5", scaled(2), "2.50".into()),
            ("7", Some(Form::Float), Value::float(7.0)),
            ("100000000000000000001", None, "100000000000000000001".into()),
            ("-1.00000000000000000001e-3", None, "-0.00100000000000000000001".into()),
            ("\"+x4=\"", scaled(2), "-12.50".into()),
            ("\"AA==\"", scaled(3), "0.000".into()),
            ("\"DA==\"", scaled(-2), "1200".into()),
            (r#"{"scale":2,"value":"AJY="}"#, None, "1.5".into()),
            (
                "\"AQAAAAAAAAAAAAAAAAAAAAA=\"",
                scaled(0),
                "340282366920938463463374607431768211456".into(),
            ),
        ];
        for (json, declared, expected) in cases {
            let (value, form) = read(json, declared).unwrap();
            assert_eq!(form.unwrap().cast(&value), expected, "{json}");
        }
        for (json, declared) in
            [("1e999999999", None), ("\"\"", scaled(1)), ("\"AQ==\"", scaled(i32::MAX))]
        {
            assert!(read(json, declared).is_err(), "{json}");
        }
    }
}
