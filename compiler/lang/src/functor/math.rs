//! Magnitudes, rounding, roots and logarithms.

use super::Failure;
use super::arithmetic::{float, integer};
use crate::Value;

pub(super) fn abs(value: &Value) -> Result<Value, Failure> {
    match value {
        Value::Int(number) => number.checked_abs().map(Value::Int).ok_or_else(|| overflow("abs")),
        Value::Big(_) => Ok(value.clone()),
        _ => Ok(Value::float(float(value)?.abs())),
    }
}

fn overflow(function: &str) -> Failure {
    Failure(format!("the result of `{function}` does not fit in 64 bits"))
}

/// An integer, unless the float is beyond those.
pub(super) fn whole(value: &Value, rounding: fn(f64) -> f64) -> Result<Value, Failure> {
    if value.as_integer().is_some() {
        return Ok(value.clone());
    }
    let rounded = rounding(float(value)?);
    let fits = (i64::MIN as f64..i64::MAX as f64).contains(&rounded);
    Ok(if fits { Value::Int(rounded as i64) } else { Value::float(rounded) })
}

/// Halves go away from zero. Negative `digits` round to tens, hundreds and so on.
pub(super) fn round_to(value: &Value, digits: &Value) -> Result<Value, Failure> {
    let digits = integer(digits)?.clamp(-308, 308) as i32;
    if let Some(number) = value.as_integer() {
        let unit = 10i128.pow((-digits).clamp(0, 30) as u32);
        let rounded = (number.abs() + unit / 2) / unit * unit * number.signum();
        let result = match value {
            Value::Big(_) => u64::try_from(rounded).map(Value::unsigned),
            _ => i64::try_from(rounded).map(Value::Int),
        };
        return result.map_err(|_| overflow("round"));
    }
    let (number, unit) = (float(value)?, 10f64.powf(digits.abs().into()));
    let scaled = if digits < 0 { number / unit } else { number * unit };
    // From here on a float has no fraction to lose.
    if scaled.abs() >= (1u64 << f64::MANTISSA_DIGITS) as f64 {
        return Ok(value.clone());
    }
    Ok(Value::float(if digits < 0 { scaled.round() * unit } else { scaled.round() / unit }))
}

pub(super) fn sqrt(value: &Value) -> Result<Value, Failure> {
    match float(value)? {
        ..0.0 => Err(Failure(format!("{value} has no square root"))),
        number => Ok(Value::float(number.sqrt())),
    }
}

/// Natural, with no `base`.
pub(super) fn log(value: &Value, base: Option<&Value>) -> Result<Value, Failure> {
    let number = float(value)?;
    if number <= 0.0 {
        return Err(Failure(format!("{value} has no logarithm")));
    }
    let Some(written) = base else { return Ok(Value::float(number.ln())) };
    let base = float(written)?;
    if base <= 0.0 || base == 1.0 {
        return Err(Failure::not_a("a base for a logarithm", written));
    }
    // A quotient of logarithms can fall just short of an exact power.
    let quotient = number.ln() / base.ln();
    let is_power = base.powf(quotient.round()) == number;
    Ok(Value::float(if is_power { quotient.round() } else { quotient }))
}
