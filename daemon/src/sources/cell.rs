//! From a value of a database's column to a value of a relation's.

use tidelog_lang::{Type, Value};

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

/// How one of a relation's columns is made from a mirrored row.
#[derive(Debug)]
pub(super) struct Cell {
    pub(super) index: usize,
    pub(super) name: String,
    /// The row holds a decimal as text, so as to lose no digit.
    pub(super) decimal: Option<Decimal>,
    pub(super) kind: Type,
}

impl Cell {
    /// The value for `relation`, or why the row has none that fits.
    pub(super) fn read(&self, row: &[Value], relation: &str) -> Result<Value, String> {
        self.convert(&row[self.index]).ok_or_else(|| {
            let (name, found) = (&self.name, row[self.index].abridged());
            format!("column `{name}` holds {found}, but `{relation}` takes {}", self.wanted())
        })
    }

    fn wanted(&self) -> &'static str {
        match (self.kind, self.decimal) {
            (Type::Number, _) => "a 64-bit integer there",
            (Type::Unsigned, _) => "an unsigned 64-bit integer there",
            (Type::Float, _) => "a number there",
            (Type::Defined(_), _) => "a record there",
            (Type::Any, Some(Decimal::Integer)) => {
                "a 64-bit integer there; declare it `symbol` to keep every digit, or `float` to round"
            }
            (Type::Any, Some(Decimal::Float)) => {
                "a float there, which would change it; declare it `number` or `symbol` to keep \
                 every digit, or `float` to round"
            }
            (Type::Any | Type::Symbol, _) => "at most 16 MiB there",
        }
    }

    fn convert(&self, value: &Value) -> Option<Value> {
        let value = match (value, self.kind, self.decimal) {
            (Value::Str(text), Type::Any, Some(decimal)) => decimal.value(text)?,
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
        let kind = match (self.kind, self.decimal) {
            (Type::Any, None) => "any",
            (Type::Any, Some(Decimal::Integer)) => "whole decimal",
            (Type::Any, Some(Decimal::Float)) => "decimal",
            (Type::Number, _) => "number",
            (Type::Unsigned, _) => "unsigned",
            (Type::Float, _) => "float",
            (Type::Symbol, _) => "symbol",
            (Type::Defined(_), _) => "record",
        };
        format!("{}:{kind}", self.name)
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
            let decimal = Some(Decimal::of_scale(scale));
            Cell { index: 0, name: "c".into(), decimal, kind }.read(&[text.into()], "r").ok()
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
