//! Exact sums and means that do not depend on the order of additions and retractions.

use num_bigint::{BigInt, BigUint, Sign};
use num_traits::{ToPrimitive, Zero};

use super::Numeric;
use crate::Value;

/// Every finite float is a whole multiple of two to the minus this.
const SCALE: u64 = 1074;

/// A multiset of numbers, reduced to what `sum` and `mean` need.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Total {
    count: i64,
    integers: i128,
    /// Absent while it would be all zeros.
    floats: Option<Box<Floats>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Floats {
    count: i64,
    /// The finite ones, times two to the [`SCALE`].
    scaled: BigInt,
    positive_infinities: i64,
    negative_infinities: i64,
    nans: i64,
}

impl Total {
    /// Adds `value` this many `times`; a negative count retracts. Ignores what is not a number.
    pub fn add(&mut self, value: &Value, times: i64) {
        if let Some(integer) = value.as_integer() {
            self.integers = self.integers.wrapping_add(integer.wrapping_mul(times.into()));
        } else if let Value::Float(number) = value {
            let floats = self.floats.get_or_insert_default();
            floats.add(number.get(), times);
            self.floats.take_if(|floats| **floats == Floats::default());
        } else {
            return;
        }
        self.count = self.count.wrapping_add(times);
    }

    /// Zero over nothing. Integers wrap; floats are rounded once.
    pub fn sum(&self, numeric: Numeric) -> Value {
        if numeric == Numeric::Float || (numeric == Numeric::Any && self.floats.is_some()) {
            Value::float(self.divided_by(1))
        } else {
            numeric.wrap(self.integers as u64)
        }
    }

    /// A float, or `None` over nothing.
    pub fn mean(&self) -> Option<Value> {
        (self.count > 0).then(|| Value::float(self.divided_by(self.count as u64)))
    }

    fn divided_by(&self, divisor: u64) -> f64 {
        const EXACT: u64 = 1 << f64::MANTISSA_DIGITS;
        if self.floats.is_none() && self.integers.unsigned_abs() <= EXACT.into() && divisor <= EXACT
        {
            return self.integers as f64 / divisor as f64;
        }
        let mut scaled = BigInt::from(self.integers) << SCALE;
        if let Some(floats) = &self.floats {
            match (floats.nans > 0, floats.positive_infinities > 0, floats.negative_infinities > 0)
            {
                (true, ..) | (_, true, true) => return f64::NAN,
                (_, true, _) => return f64::INFINITY,
                (_, _, true) => return f64::NEG_INFINITY,
                _ => scaled += &floats.scaled,
            }
        }
        let magnitude = round(scaled.magnitude(), divisor);
        if scaled.sign() == Sign::Minus { -magnitude } else { magnitude }
    }
}

impl Floats {
    fn add(&mut self, number: f64, times: i64) {
        self.count = self.count.wrapping_add(times);
        let counter = match number {
            f64::INFINITY => &mut self.positive_infinities,
            f64::NEG_INFINITY => &mut self.negative_infinities,
            _ if number.is_nan() => &mut self.nans,
            _ => {
                let bits = number.abs().to_bits();
                let shift = (bits >> 52).saturating_sub(1);
                let product = i128::from(bits - (shift << 52)) * i128::from(times);
                self.scaled += BigInt::from(if number < 0.0 { -product } else { product }) << shift;
                return;
            }
        };
        *counter = counter.wrapping_add(times);
    }
}

/// The float nearest to `scaled / divisor` units, ties to even.
fn round(scaled: &BigUint, divisor: u64) -> f64 {
    let shift = (scaled / divisor).bits().saturating_sub(f64::MANTISSA_DIGITS.into());
    let unit = BigUint::from(divisor) << shift;
    let mantissa = (scaled / &unit).to_u64().unwrap_or(0);
    let twice_rest = (scaled % &unit) << 1u8;
    let up =
        !twice_rest.is_zero() && (twice_rest > unit || (twice_rest == unit && mantissa & 1 == 1));
    // A mantissa's leading bit carries into the exponent, which also covers subnormals.
    let bits = (shift.min(2046) << 52) + mantissa + u64::from(up);
    f64::from_bits(bits.min(f64::INFINITY.to_bits()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(numbers: &[f64]) -> Total {
        let mut total = Total::default();
        numbers.iter().for_each(|&number| total.add(&Value::float(number), 1));
        total
    }

    #[test]
    fn two_floats_round_as_the_hardware_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let a = f64::from_bits(random.u64(..) >> (random.u8(..2) * 11));
            let b = if random.bool() {
                a * (random.f64() - 0.5)
            } else {
                f64::from_bits(random.u64(..))
            };
            assert_eq!(total(&[a, b]).sum(Numeric::Float), Value::float(a + b), "{a:e} + {b:e}");
            assert_eq!(total(&[a, 0.0, 0.0]).mean(), Some(Value::float(a / 3.0)), "{a:e} / 3");
        }
        assert_eq!(total(&[f64::MAX, f64::MAX]).sum(Numeric::Float), Value::float(f64::INFINITY));
        assert_eq!(total(&[f64::MAX, f64::MAX]).mean(), Some(Value::float(f64::MAX)));
    }

    #[test]
    fn retraction_leaves_no_trace() {
        let passing = [1e300, f64::INFINITY, f64::NAN, 0.1];
        let mut sum = total(&passing);
        sum.add(&Value::Int(2), 3);
        passing.iter().for_each(|&number| sum.add(&Value::float(number), -1));
        assert_eq!(sum.sum(Numeric::Any), Value::Int(6));
        sum.add(&Value::Int(2), -3);
        assert_eq!((sum.mean(), sum), (None, Total::default()));
    }
}
