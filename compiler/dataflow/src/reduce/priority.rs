//! Lets better values go first in a monotone recursion, as Dijkstra's algorithm does.
//!
//! A row waits for a stage that grows with its value. The stage depends on the value alone, so a row's
//! round is still a function of the facts.

use std::ops::Range;

use tidelog_lang::Value;

use crate::arrangement::Round;

/// The powers of two between which sizes are told apart.
const SIZES: Range<i64> = -20..64;
/// Values within a factor of two fall into this many bands, as a power of two.
const BAND_BITS: u32 = 7;
/// The rounds from one band to the next.
const BAND_ROUNDS: Round = 1 << 15;
/// Labels have fewer bands, and longer ones.
const LABEL_BAND_BITS: u32 = 5;
const LABEL_BAND_ROUNDS: Round = 1 << 18;
/// One label in 2^n goes this many stages times 2^n before the end of its band.
const HEAD_START: u32 = 8;

/// The first round in which a row with this value may be present, in a component of `levels`.
///
/// Labels, which are copied and not computed, may all fall into one band. A few of them, by their hash,
/// then go first, by more stages than lie between two of them on a path. So no order of the data makes
/// each label pass through every row.
pub(crate) fn first_round(value: &Value, greatest: bool, is_label: bool, levels: u32) -> Round {
    let leading = match value {
        Value::Record(record) => record.fields().first().unwrap_or(value),
        _ => value,
    };
    let number = match leading {
        Value::Int(integer) => *integer as f64,
        Value::Big(integer) => *integer as f64,
        Value::Float(float) => float.get(),
        Value::Nil if greatest => f64::NEG_INFINITY,
        _ => f64::INFINITY,
    };
    let (bits, rounds) =
        if is_label { (LABEL_BAND_BITS, LABEL_BAND_ROUNDS) } else { (BAND_BITS, BAND_ROUNDS) };
    let most = (SIZES.end - SIZES.start) << bits;
    let exponent = (number.abs().to_bits() >> (52 - bits)) as i64;
    let size = (exponent - ((1023 + SIZES.start) << bits)).clamp(0, most);
    let band = if (number < 0.0) == greatest { most + size } else { most - size };
    let stages = rounds / levels;
    let wait = match is_label {
        true => stages.saturating_sub(HEAD_START << value.digest().leading_zeros().min(20)),
        false => 0,
    };
    (band as Round * stages + wait) * levels
}
