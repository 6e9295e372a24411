//! The values of the operators on numbers, and of `range`.

use super::{Failure, Functor, Numeric};
use crate::Value;

pub(super) fn float(value: &Value) -> Result<f64, Failure> {
    match value {
        Value::Int(number) => Ok(*number as f64),
        Value::Big(number) => Ok(*number as f64),
        Value::Float(number) => Ok(number.get()),
        _ => Err(Failure::not_a("a number", value)),
    }
}

pub(super) fn integer(value: &Value) -> Result<i128, Failure> {
    value.as_integer().ok_or_else(|| match value {
        Value::Float(_) => Failure::not_a("an integer", value),
        _ => Failure::not_a("a number", value),
    })
}

/// An integer's 64 bits.
pub(super) fn bits(value: &Value) -> Result<u64, Failure> {
    Ok(integer(value)? as u64)
}

pub(super) fn convert(to: Numeric, value: &Value) -> Result<Value, Failure> {
    Ok(match (to, value) {
        (Numeric::Float, _) => Value::float(float(value)?),
        (Numeric::Unsigned, Value::Float(number)) if number.get() >= 0.0 => {
            Value::unsigned(number.get() as u64)
        }
        (_, Value::Float(number)) => to.wrap(number.get() as i64 as u64),
        _ => to.wrap(bits(value)?),
    })
}

/// A unary operator takes its operand as `left`.
pub(super) fn apply(functor: &Functor, left: &Value, right: &Value) -> Result<Value, Failure> {
    use Functor::*;
    let declared = functor.numeric().unwrap_or(Numeric::Any);
    let numeric = declared.settle([left, right]);
    let by_zero = || Failure("division by zero".into());
    if numeric == Numeric::Float {
        let (a, b) = (float(left)?, float(right)?);
        match functor {
            Divide(Numeric::Any) | Remainder(Numeric::Any) if b == 0.0 => return Err(by_zero()),
            Add(_) => return Ok(Value::float(a + b)),
            Subtract(_) => return Ok(Value::float(a - b)),
            Multiply(_) => return Ok(Value::float(a * b)),
            Divide(_) => return Ok(Value::float(a / b)),
            Remainder(_) => return Ok(Value::float(a % b)),
            Power(_) => return Ok(Value::float(a.powf(b))),
            Negate(_) => return Ok(Value::float(-a)),
            _ => {}
        }
    }
    let (a, b) = (bits(left)?, bits(right)?);
    let signed = numeric == Numeric::Signed;
    Ok(numeric.wrap(match functor {
        Add(_) => a.wrapping_add(b),
        Subtract(_) => a.wrapping_sub(b),
        Multiply(_) => a.wrapping_mul(b),
        Divide(_) | Remainder(_) if b == 0 => return Err(by_zero()),
        Divide(_) if signed => (a as i64).wrapping_div(b as i64) as u64,
        Divide(_) => a / b,
        Remainder(_) if signed => (a as i64).wrapping_rem(b as i64) as u64,
        Remainder(_) => a % b,
        Power(_) if signed && (b as i64) < 0 => match a as i64 {
            0 => return Err(by_zero()),
            1 | -1 => power(a, b & 1),
            _ => 0,
        },
        Power(_) => power(a, b),
        Negate(_) => return Ok(Value::Int(a.wrapping_neg() as i64)),
        BitAnd(_) => a & b,
        BitOr(_) => a | b,
        BitXor(_) => a ^ b,
        BitNot(_) => !a,
        ShiftLeft(_) => a << (b & 63),
        ShiftRight(_) if signed => ((a as i64) >> (b & 63)) as u64,
        ShiftRight(_) | ShiftRightUnsigned(_) => a >> (b & 63),
        And(_) => (a != 0 && b != 0).into(),
        Or(_) => (a != 0 || b != 0).into(),
        Xor(_) => ((a != 0) != (b != 0)).into(),
        Not(_) => (a == 0).into(),
        _ => return Err(Failure(format!("`{}` has the wrong arguments", functor.name()))),
    }))
}

pub(super) fn saturating(left: &Value, right: &Value, subtracts: bool) -> Result<Value, Failure> {
    if let (Some(a), Some(b)) = (left.as_integer(), right.as_integer()) {
        let exact = if subtracts { a - b } else { a + b };
        return Ok(Value::Int(exact.clamp(i64::MIN.into(), i64::MAX.into()) as i64));
    }
    let (a, b) = (float(left)?, float(right)?);
    Ok(Value::float(if subtracts { a - b } else { a + b }))
}

fn power(mut base: u64, mut exponent: u64) -> u64 {
    let mut result = 1u64;
    while exponent > 0 {
        if exponent & 1 == 1 {
            result = result.wrapping_mul(base);
        }
        base = base.wrapping_mul(base);
        exponent >>= 1;
    }
    result
}

impl Numeric {
    /// The integer with these bits.
    pub(super) fn wrap(self, bits: u64) -> Value {
        if self == Self::Unsigned { Value::unsigned(bits) } else { Value::Int(bits as i64) }
    }

    /// The arithmetic that `Any` comes to on these operands.
    fn settle<'a>(self, operands: impl IntoIterator<Item = &'a Value>) -> Self {
        if self != Self::Any {
            return self;
        }
        let (mut big, mut negative) = (false, false);
        for operand in operands {
            match operand {
                Value::Float(_) => return Self::Float,
                Value::Big(_) => big = true,
                Value::Int(number) => negative |= *number < 0,
                _ => {}
            }
        }
        if big && !negative { Self::Unsigned } else { Self::Signed }
    }

    /// The values of `range` with two or three arguments. Only `Any` can fail.
    pub fn range(self, arguments: &[Value]) -> Result<Box<dyn Iterator<Item = Value>>, Failure> {
        let ([start, end] | [start, end, _]) = arguments else {
            return Err(Failure("`range` has the wrong arguments".into()));
        };
        if self.settle(arguments) == Self::Float {
            let step = arguments.get(2).map(float).transpose()?;
            let values = steps(float(start)?, float(end)?, step);
            return Ok(Box::new(values.map(Value::float)));
        }
        let step = arguments.get(2).map(integer).transpose()?;
        let value = |it: i128| i64::try_from(it).map_or(Value::Big(it as u64), Value::Int);
        Ok(Box::new(steps(integer(start)?, integer(end)?, step).map(value)))
    }
}

/// From `start` up to but without `end`. A step that moves nowhere gives its value once.
fn steps<N>(start: N, end: N, step: Option<N>) -> impl Iterator<Item = N>
where
    N: Copy + PartialOrd + From<i8> + std::ops::Add<Output = N>,
{
    let zero = N::from(0);
    let step = step.unwrap_or(N::from(if start <= end { 1 } else { -1 }));
    let next = move |&last: &N| Some(last + step).filter(|&next| next < last || last < next);
    std::iter::successors(Some(start), next).take_while(move |&value| match step {
        _ if step > zero => value < end,
        _ if step < zero => value > end,
        _ => value != end,
    })
}
