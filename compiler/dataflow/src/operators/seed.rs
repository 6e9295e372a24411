//! The updates that a job starts from: lower tables' rows or changes, and facts.

use parking_lot::Mutex;
use tidelog_lang::plan::Seed;

use super::FUEL;
use super::block::{Outbox, Port};
use crate::arrangement::{Arrangement, NEVER, Round, Slot, extend, round_in, specialise};
use crate::job::{Job, Table};
use crate::rows::{Dictionary, Word};

/// Insertions of a shard's rows, whole groups from `slot` on, and the slot to go on from. With
/// `timed` the rows keep their rounds.
pub(super) fn scan(
    arrangement: &Arrangement,
    shard: usize,
    slot: Slot,
    timed: bool,
) -> (Vec<Word>, Option<Slot>) {
    let (rows, shape) = (&arrangement.shards[shard].read().rows, arrangement.shape);
    let mut updates = Vec::new();
    specialise!(
        shape,
        for slot in rows.slots_from(shape, slot) {
            if updates.len() >= FUEL * (shape.arity() + 2) {
                return (updates, Some(slot));
            }
            rows.visit(shape, slot, |values, meta| {
                if round_in(meta) != NEVER {
                    updates.extend_from_slice(rows.key(shape, slot));
                    extend(&mut updates, values, [NEVER, if timed { round_in(meta) } else { 0 }]);
                }
            });
        }
    );
    (updates, None)
}

/// What the transaction did to a shard of a lower table.
pub(super) fn changes(arrangement: &Arrangement, shard: usize) -> Vec<Word> {
    let journal = &arrangement.shards[shard].read().journal;
    let mut updates = Vec::new();
    for gained in [true, false] {
        let rounds = presence(gained);
        journal.visit(arrangement.shape, gained, |key, values| {
            updates.extend(key.iter().chain(values).chain(&rounds))
        });
    }
    updates
}

/// The updates that start the chains of `seed`, given those of its table. At a first evaluation,
/// `updates` hold all the rows of each key that they mention.
pub(super) fn reduce(
    seed: &Seed,
    table: &Table,
    shard: usize,
    updates: Vec<Word>,
    dictionary: &Dictionary,
) -> Vec<Word> {
    fn with<S: Default, T>(state: &Mutex<S>, is_kept: bool, work: impl FnOnce(&mut S) -> T) -> T {
        if is_kept { work(&mut state.lock()) } else { work(&mut S::default()) }
    }
    let (rows, is_kept) = (&*table.primary, table.maintained);
    match (seed.reduce, seed.pick) {
        (Some(reduce), _) => {
            with(&table.totals[shard], is_kept, |it| it.update(rows, reduce, &updates, dictionary))
        }
        (_, Some(pick)) => {
            with(&table.pickers[shard], is_kept, |it| it.update(rows, pick, &updates, dictionary))
        }
        _ => updates,
    }
}

/// The rounds of an update that inserts a row into a lower table, or else retracts it.
fn presence(present: bool) -> [Round; 2] {
    if present { [NEVER, 0] } else { [0, NEVER] }
}

/// Derives the rows that members hold without a rule.
pub(super) fn facts(job: &Job, outbox: &mut Outbox) {
    for (index, member) in job.plan.members.iter().enumerate().filter(|it| it.1.facts.len > 0) {
        let key = member.table.primary.shape.key;
        let mut sink = outbox.open(Port::Derive(index), member.facts.width, key, &job.router);
        member.facts.iter().for_each(|row| sink.push(row, NEVER, 0));
    }
}

/// Routes some of the job's changes to stored facts, and says how many: none once all are done.
pub(super) fn assignments(job: &Job, outbox: &mut Outbox) -> usize {
    let Some((assignment, range)) = job.take_assignments(FUEL) else { return 0 };
    let (rows, [from, to]) = (&assignment.rows, presence(assignment.present));
    let mut sink = outbox.open(Port::Assign, rows.width, rows.width.min(1), &job.router);
    range.clone().for_each(|index| sink.push(rows.get(index), from, to));
    range.len()
}
