//! Admits the rows of a `min` or `max` relation: those better than every row of an earlier stage.
//!
//! Rows that are overtaken stay, so each row still has one round and is maintained like any other.
//! A component above picks the best of each key.

use std::cmp::Ordering;

use super::desk::Desk;
use crate::arrangement::{BARE, Groups, NEVER, Round, Shape};
use crate::rows::word::integer;
use crate::rows::{Dictionary, Word};

/// Decides the keys of `due`. The table's one other column is the value.
pub(super) fn decide(
    desk: &mut Desk,
    round: Round,
    due: &[Word],
    greatest: bool,
    dictionary: &Dictionary,
) {
    let shape = desk.shape;
    let order = |&left: &Word, &right: &Word| -> Ordering {
        let order = match (integer(left), integer(right)) {
            (Some(left), Some(right)) => left.cmp(&right),
            _ => dictionary.decode(left).cmp(&dictionary.decode(right)),
        };
        if greatest { order.reverse() } else { order }
    };
    let (mut seen, keys) = (Groups::default(), Shape { value: 0, meta: BARE, ..shape });
    let (mut rivals, mut row) = (Vec::new(), vec![0; shape.arity()]);
    for update in due.chunks_exact(shape.arity() + 2).filter(|it| seen.insert(keys, it).1) {
        let Some(slot) = desk.shard.rows.find(shape, update) else { continue };
        rivals.clear();
        desk.shard
            .rows
            .visit(shape, slot, |values, meta| rivals.push((values[0], desk.rounds_in(meta))));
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
                desk.shift(&row, present);
            }
            if present == NEVER && first == NEVER {
                desk.forget(&row);
            }
            next = [present, first].into_iter().filter(|&it| it > round).fold(next, Round::min);
        }
        if next != NEVER {
            desk.schedule(next, update);
        }
    }
}
