//! Admits the rows of a `min` or `max` relation: those better than every row of an earlier stage.
//!
//! Rows that are overtaken stay, so each row still has one round and is maintained like any other.
//! A component above picks the best of each key.
//!
//! In a monotone recursion a row waits for a stage that grows with its value, as in Dijkstra's
//! algorithm. The stage depends on the value alone, so a row's round is still a function of the facts.

use std::cmp::Ordering;
use std::ops::Range;

use tidelog_lang::Value;

use super::counting::Counter;
use crate::arrangement::{BARE, Groups, NEVER, Round, Shape};
use crate::rows::{Dictionary, Word};

/// Values within a factor of two fall into this many bands, as a power of two.
const BAND_BITS: u32 = 7;
/// The powers of two between which sizes are told apart.
const SIZES: Range<i64> = -20..64;
/// The rounds from one band to the next.
const BAND_ROUNDS: Round = 1 << 15;

const WAVES: u32 = 6;

/// The first round in which a row with this value may be present, in a component of `levels`.
///
/// Labels, which are copied and not computed, may all fall into one band. A few of them, by their
/// hash, then go first, so that no order of the data makes each label pass through every row.
pub(crate) fn first_round(value: &Value, greatest: bool, is_label: bool, levels: u32) -> Round {
    let leading = match value {
        Value::Record(record) => record.fields().first().unwrap_or(value),
        _ => value,
    };
    let number = match leading {
        Value::Int(integer) => *integer as f64,
        Value::Big(integer) => *integer as f64,
        Value::Float(float) => float.get(),
        _ => f64::INFINITY,
    };
    let most = (SIZES.end - SIZES.start) << BAND_BITS;
    let exponent = (number.abs().to_bits() >> (52 - BAND_BITS)) as i64;
    let size = (exponent - ((1023 + SIZES.start) << BAND_BITS)).clamp(0, most);
    let band = if (number < 0.0) == greatest { most + size } else { most - size };
    // Each wave has eight times the labels of the one before.
    let wave =
        if is_label { (WAVES - 1).saturating_sub(value.digest().leading_zeros() / 3) } else { 0 };
    let stages = BAND_ROUNDS / levels;
    (band as Round * stages + wave * (stages / WAVES)) * levels
}

/// Decides the keys of `due`. The table's one other column is the value.
pub(crate) fn decide(
    counter: &mut Counter,
    round: Round,
    due: &[Word],
    greatest: bool,
    dictionary: &Dictionary,
) {
    let shape = counter.shape;
    let order = |&left: &Word, &right: &Word| -> Ordering {
        let order = dictionary.cmp(left, right);
        if greatest { order.reverse() } else { order }
    };
    let (mut seen, keys) = (Groups::default(), Shape { value: 0, meta: BARE, ..shape });
    let (mut rivals, mut row) = (Vec::new(), vec![0; shape.arity()]);
    for update in due.chunks_exact(shape.arity() + 2).filter(|it| seen.insert(keys, it).1) {
        let Some(slot) = counter.shard.rows.find(shape, update) else { continue };
        rivals.clear();
        counter
            .shard
            .rows
            .visit(shape, slot, |values, meta| rivals.push((values[0], counter.rounds_in(meta))));
        let contenders =
            rivals.iter().filter(|(_, (present, first))| *present < round || *first == round);
        let best = contenders.map(|it| it.0).min_by(order);

        row.copy_from_slice(&update[..shape.arity()]);
        let mut next = NEVER;
        for &(value, (mut present, first)) in &rivals {
            row[shape.key] = value;
            let wins = Some(value) == best && first == round;
            if wins != (present == round) {
                present = if wins { round } else { NEVER };
                counter.shift(&row, present);
            }
            if present == NEVER && first == NEVER {
                counter.forget(&row);
            }
            next = [present, first].into_iter().filter(|&it| it > round).fold(next, Round::min);
        }
        if next != NEVER {
            counter.schedule(next, update);
        }
    }
}
