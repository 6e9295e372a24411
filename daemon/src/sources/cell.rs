//! From a value of a database's column to a value of a relation's.

use std::fmt;

use tidelog_formats::{compact_json, json_at};
use tidelog_lang::{Type, Value, rfc3339_milliseconds};

use super::time::{self, Unit};

/// Above this, floats no longer tell whole numbers apart.
pub(super) const EXACT_FLOATS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// What a decimal column gives where no type is declared: one type, whatever the value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Decimal {
    Integer,
    Float,
}

impl Decimal {
    /// `scale` is the number of digits after the point, if the column fixes it.
    pub(super) fn of_scale(scale: Option<i32>) -> Self {
        if scale.is_some_and(|digits| digits <= 0) { Self::Integer } else { Self::Float }
    }

    /// `None` if a digit before the point would be lost.
    fn value(self, text: &str) -> Option<Value> {
        if self == Self::Integer {
            return integer(text);
        }
        let float: f64 = text.parse().ok()?;
        let is_close = float.abs() < EXACT_FLOATS
            || float.to_string() == without_zero_fraction(text)
            || matches!(text, "NaN" | "Infinity" | "-Infinity");
        is_close.then(|| Value::float(float))
    }
}

/// What the values of a table's column are, where they do not show it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Content {
    Plain,
    /// The row holds it as text, so as to lose no digit.
    Decimal(Decimal),
    /// The row holds it as text, or as a count of this unit.
    Time(Option<Unit>),
    Json,
}

/// A table's column, or a part of the JSON in it.
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub(super) column: String,
    pub(super) path: Option<String>,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.column)?;
        self.path.iter().try_for_each(|path| write!(out, ".{path}"))
    }
}

/// How one of a relation's columns is made from a mirrored row.
#[derive(Debug)]
pub(super) struct Cell {
    pub(super) index: usize,
    pub(super) place: Place,
    pub(super) content: Content,
    pub(super) kind: Type,
    /// Whether NULL gives `nil`, rather than no fact.
    pub(super) takes_nil: bool,
}

impl Cell {
    /// The value for `relation`, which is `nil` for NULL, or why the row has none that fits.
    pub(super) fn read(&self, row: &[Value], relation: &str) -> Result<Value, String> {
        let (place, part) = (&self.place, self.part(&row[self.index])?);
        let (value, content) = match &part {
            Some((value, content)) => (value, *content),
            None => (&row[self.index], self.content),
        };
        self.convert(value, content).ok_or_else(|| {
            let (found, wanted) = (value.abridged(), self.wanted(content));
            format!("column `{place}` holds {found}, but `{relation}` takes {wanted}")
        })
    }

    /// What is at the path, if the cell has one. Nothing there is a NULL.
    fn part(&self, whole: &Value) -> Result<Option<(Value, Content)>, String> {
        let Place { column, path: Some(path) } = &self.place else { return Ok(None) };
        let not_json = |_| {
            format!(
                "column `{column}` holds {}, which is no JSON to find `{path}` in",
                whole.abridged()
            )
        };
        let json = match whole {
            Value::Str(json) => json_at(json, path).map_err(not_json)?.unwrap_or("null"),
            _ => "null",
        };
        Ok(Some(match json.as_bytes().first() {
            Some(b'n') => (Value::Nil, Content::Plain),
            Some(b't' | b'f') => (json.into(), Content::Plain),
            Some(b'[' | b'{') => (json.into(), Content::Json),
            Some(b'"') => {
                let text: String = serde_json::from_str(json).map_err(|error| {
                    format!("column `{}` holds a string that is not read: {error}", self.place)
                })?;
                let time = (self.kind == Type::Number).then(|| rfc3339_milliseconds(&text));
                (time.flatten().map_or_else(|| Value::string(&text), Value::Int), Content::Plain)
            }
            _ if json.contains(['.', 'e', 'E']) => (json.into(), Content::Decimal(Decimal::Float)),
            _ => (json.into(), Content::Decimal(Decimal::Integer)),
        }))
    }

    fn wanted(&self, content: Content) -> &'static str {
        match (self.kind, content) {
            (Type::Number, _) => "a 64-bit integer there",
            (Type::Unsigned, _) => "an unsigned 64-bit integer there",
            (Type::Float, _) => "a number there",
            (Type::Defined(_), _) => "a record there",
            (Type::Any, Content::Decimal(Decimal::Integer)) => {
                "a 64-bit integer there; declare it `symbol` to keep every digit, or `float` to round"
            }
            (Type::Any, Content::Decimal(Decimal::Float)) => {
                "a float there, which would change it; declare it `number` or `symbol` to keep \
                 every digit, or `float` to round"
            }
            (Type::Any | Type::Symbol, _) => "at most 16 MiB there",
        }
    }

    fn convert(&self, value: &Value, content: Content) -> Option<Value> {
        let value = match (value, self.kind, content) {
            (Value::Nil, ..) => return Some(Value::Nil),
            (Value::Str(text), Type::Any, Content::Decimal(decimal)) => decimal.value(text)?,
            // A document that nests too deeply keeps the database's text.
            (Value::Str(json), Type::Any | Type::Symbol, Content::Json) => {
                compact_json(json).map_or_else(|_| value.clone(), |text| Value::string(&text))
            }
            (Value::Int(count), Type::Number, Content::Time(Some(unit))) => {
                Value::Int(unit.convert(*count, Unit::Millisecond))
            }
            (Value::Str(text), Type::Number, Content::Time(_))
                if let Some(time) = time::milliseconds(text) =>
            {
                Value::Int(time)
            }
            (Value::Str(text), Type::Number | Type::Unsigned | Type::Float, _) => match &**text {
                "true" => Value::Int(1),
                "false" => Value::Int(0),
                text => number(text)?,
            },
            _ => value.clone(),
        };
        match (self.kind, value) {
            (Type::Any | Type::Symbol, value @ Value::Str(_)) => {
                (value.bytes() <= Value::MAX_BYTES).then_some(value)
            }
            (Type::Symbol, number) => Some(Value::string(&number.to_string())),
            (Type::Any, value)
            | (Type::Number, value @ Value::Int(_))
            | (Type::Unsigned, value @ (Value::Int(0..) | Value::Big(_)))
            | (Type::Float, value @ Value::Float(_)) => Some(value),
            (Type::Float, integer) => Some(Value::float(integer.as_integer()? as f64)),
            _ => None,
        }
    }

    /// Changes when the same value would read otherwise. It is stored, so it must not follow the
    /// wording of messages.
    pub(super) fn signature(&self) -> String {
        let kind = match (self.kind, self.content) {
            (Type::Any, Content::Decimal(Decimal::Integer)) => "whole decimal",
            (Type::Any, Content::Decimal(Decimal::Float)) => "decimal",
            (Type::Any, Content::Json) => "any json",
            (Type::Any, _) => "any",
            (Type::Number, Content::Time(unit)) => {
                &format!("time {}", unit.map_or(0, Unit::nanoseconds))
            }
            (Type::Number, _) => "number",
            (Type::Unsigned, _) => "unsigned",
            (Type::Float, _) => "float",
            (Type::Symbol, Content::Json) => "json",
            (Type::Symbol, _) => "symbol",
            (Type::Defined(_), _) => "record",
        };
        let part = if self.place.path.is_some() { " part" } else { "" };
        format!("{}:{kind}{part}{}", self.place, if self.takes_nil { "?" } else { "" })
    }
}

fn without_zero_fraction(text: &str) -> &str {
    match text.split_once('.') {
        Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
        _ => text,
    }
}

fn integer(text: &str) -> Option<Value> {
    let whole = without_zero_fraction(text);
    whole.parse().map(Value::Int).or_else(|_| whole.parse().map(Value::unsigned)).ok()
}

/// A decimal as an integer if it is whole and fits, else as the nearest float.
pub(super) fn number(text: &str) -> Option<Value> {
    integer(text).or_else(|| text.parse().ok().map(Value::float))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_column_gives_one_type_and_keeps_every_digit_before_the_point() {
        let read = |scale, kind, text: &str| {
            let content = Content::Decimal(Decimal::of_scale(scale));
            let place = Place { column: "c".into(), path: None };
            Cell { index: 0, place, content, kind, takes_nil: false }.read(&[text.into()], "r").ok()
        };
        let (odd, long) = ("9007199254740993", "100000000000000000001");
        let cases = [
            (Some(2), Type::Any, "10.00", Some(Value::float(10.0))),
            (None, Type::Any, "10", Some(Value::float(10.0))),
            (None, Type::Any, "0.33333333333333333333", Some(Value::float(1.0 / 3.0))),
            (None, Type::Any, "100000000000000000000.0", Some(Value::float(1e20))),
            (None, Type::Any, "NaN", Some(Value::float(f64::NAN))),
            (None, Type::Any, odd, None),
            (None, Type::Number, odd, Some(Value::Int(9_007_199_254_740_993))),
            (Some(0), Type::Any, odd, Some(Value::Int(9_007_199_254_740_993))),
            (Some(-2), Type::Any, "1200", Some(Value::Int(1200))),
            (Some(0), Type::Any, long, None),
            (Some(0), Type::Any, "NaN", None),
            (Some(0), Type::Symbol, long, Some(long.into())),
            (Some(0), Type::Float, long, Some(Value::float(1e20))),
        ];
        for (scale, kind, text, expected) in cases {
            assert_eq!(read(scale, kind, text), expected, "{text} of scale {scale:?} as {kind:?}");
        }
    }
}
