//! The order of words, which only small integers show by themselves.

use std::cmp::Ordering;

use tidelog_lang::Value;

use super::{Dictionary, Word};

/// A word, with 64 bits that decide most comparisons without the dictionary.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ordinal {
    /// Never greater for a lesser value, and equal for numbers of one size.
    pub prefix: u64,
    pub word: Word,
}

/// Two bits for the kind of value, then a number as a float, or the start of a string.
fn prefix(value: &Value) -> u64 {
    let number = |number: f64| {
        let bits = number.to_bits();
        (if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }) >> 2
    };
    match value {
        Value::Int(integer) => number(*integer as f64),
        Value::Big(integer) => number(*integer as f64),
        Value::Float(float) => number(float.get()),
        Value::Str(text) => {
            let start = std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0));
            1 << 62 | u64::from_be_bytes(start) >> 2
        }
        Value::Nil => 2 << 62,
        Value::Record(_) => 3 << 62,
    }
}

impl Ordinal {
    #[inline]
    pub(crate) fn new(word: Word, dictionary: &Dictionary) -> Self {
        Self { prefix: prefix(&dictionary.decode(word)), word }
    }

    /// In the total order of values.
    #[inline]
    pub(crate) fn cmp(self, other: Self, dictionary: &Dictionary) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| dictionary.cmp(self.word, other.word))
    }

    /// As `<` compares, so `1` ties with `1.0`.
    #[inline]
    pub(crate) fn magnitude_cmp(self, other: Self, dictionary: &Dictionary) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| match self.word == other.word {
            true => Ordering::Equal,
            false => dictionary.decode(self.word).magnitude_cmp(&dictionary.decode(other.word)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinals_compare_as_their_values_do() {
        let integers = [i64::MIN, -(1 << 60) - 1, -(1 << 60), -1, 0, 1, 1 << 53, (1 << 53) + 1];
        let floats = [f64::NEG_INFINITY, -1.0, -0.0, 1.0, 1.0 + f64::EPSILON, 9e18, f64::NAN];
        let strings = ["", "\0", "a", "2026-03-04", "2026-03-05", "é"];
        let records = [0, 1].map(|field| Value::record(None, vec![field.into()]).unwrap());
        let values: Vec<_> = (integers.map(Value::Int).into_iter())
            .chain(floats.map(Value::float))
            .chain(strings.map(Value::string))
            .chain([Value::unsigned(u64::MAX), Value::Nil])
            .chain(records)
            .collect();
        let dictionary = Dictionary::new();
        for (a, b) in values.iter().flat_map(|a| values.iter().map(move |b| (a, b))) {
            let [x, y] = [a, b].map(|value| Ordinal::new(dictionary.encode(value), &dictionary));
            assert_eq!(x.cmp(y, &dictionary), a.cmp(b), "{a} {b}");
            assert_eq!(x.magnitude_cmp(y, &dictionary), a.magnitude_cmp(b), "{a} {b}");
        }
    }
}
