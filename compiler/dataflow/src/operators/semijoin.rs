//! Drops the rows that start a chain and have no match in its first lookup, before they are copied for that.
//!
//! An analysis has one large relation in a hundred rules, and most of those join it with a few rows. Each would
//! otherwise send all of its changes to the workers that own their keys. The trap is that this reads other workers'
//! shards. That is sound because no row that a round's joins can see comes or goes while they run.

use smallvec::SmallVec;
use tidelog_lang::plan::{Lookup, Target};

use crate::arrangement::{Groups, Shape, Shard, hash_word, specialise};
use crate::job::Job;
use crate::rows::Word;
use crate::rows::word::EMPTY;

/// What it costs to send a row on and look it up, as the unit of the other costs.
const SPARED: isize = 8;
/// So many rows are tested whatever that costs.
const PATIENCE: isize = if cfg!(debug_assertions) { 2 } else { 32 };
/// A table's keys go into a [`Filter`] if there are this many rows to test for each.
const ROWS_PER_KEY: usize = if cfg!(debug_assertions) { 1 } else { 4 };

/// Puts in `kept` those of a step's `updates` that may have a match in the next step, and gives that step.
/// `None` if it drops nothing.
pub(super) fn semijoin(
    job: &Job,
    step: usize,
    updates: &[Word],
    kept: &mut Vec<Word>,
) -> Option<usize> {
    let (planned, constants) = (&job.plan.plan.steps[step], &job.plan.steps[step].registers);
    let Target::Step(next) = planned.exits[0].target else { return None };
    let lookup = job.plan.plan.steps[next].probe.as_ref()?.lookup;
    let arrangement = job.plan.steps[next].arrangement();
    let (shape, width) = (arrangement.shape, planned.width);
    let columns = &planned.exits[0].row[..shape.key];
    let is_computed = |&register: &usize| register >= width && constants[register] == 0;
    if !matches!(lookup, Lookup::Join | Lookup::Exists | Lookup::First | Lookup::Size(_))
        || arrangement.order.is_some()
        || job.is_ahead(arrangement)
        || job.router.is_cluster()
        || columns.is_empty()
        || columns.iter().any(is_computed)
    {
        return None;
    }
    // Every worker locks them in this order.
    let shards: SmallVec<[_; 4]> = arrangement.shards.iter().map(|shard| shard.read()).collect();
    let is_small = |shard: &Shard| !shard.rows.is_large() && !shard.journal.has_changes();
    let keys = shards.iter().map(|shard| is_small(shard).then(|| shard.rows.keys()));
    let word = |update: &[Word], at: usize| if at < width { update[at] } else { constants[at] };
    kept.clear();
    match keys.sum::<Option<usize>>() {
        Some(keys) if (keys + 1) * ROWS_PER_KEY <= updates.len() / (width + 2) => {
            let filter = Filter::of(shards.iter().map(|shard| &shard.rows), shape, keys);
            drop(shards);
            let may_match = |update: &[Word]| match *columns {
                [only] => filter.may_have([word(update, only)].into_iter()),
                _ => filter.may_have(columns.iter().map(|&at| word(update, at))),
            };
            keep(updates, width, kept, |update| (may_match(update), 0));
        }
        _ => {
            let (mut key, mut has_match) =
                (SmallVec::<[Word; 4]>::from_elem(EMPTY, shape.key), false);
            let key = &mut key[..];
            specialise!(
                shape,
                keep(updates, width, kept, |update| {
                    let mut is_new = false;
                    for (held, &at) in key[..shape.key].iter_mut().zip(columns) {
                        is_new |= std::mem::replace(held, word(update, at)) != *held;
                    }
                    if !is_new {
                        return (has_match, 0);
                    }
                    let Shard { rows, journal, .. } = &*shards[job.router.shard(key)];
                    has_match = journal.has_changes() || rows.find(shape, key).is_some();
                    (has_match, if rows.is_large() { SPARED } else { SPARED / 2 })
                })
            );
        }
    }
    (kept.len() < updates.len()).then_some(next)
}

/// `test` says whether an update may have a match, and what it cost to tell. Once the tests have cost more than
/// they have spared, the rest are kept.
#[inline(always)]
fn keep(
    updates: &[Word],
    width: usize,
    kept: &mut Vec<Word>,
    mut test: impl FnMut(&[Word]) -> (bool, isize),
) {
    let mut credit = PATIENCE * SPARED;
    for (index, update) in updates.chunks_exact(width + 2).enumerate() {
        if credit < 0 {
            return kept.extend_from_slice(&updates[index * (width + 2)..]);
        }
        let (may_match, cost) = test(update);
        if may_match {
            kept.extend_from_slice(update);
        }
        credit += if may_match { -SPARED / 2 } else { SPARED - 1 } - cost;
    }
}

/// A bit for the hash of each key. Unlike a search of the table, a test of it has no branch to mispredict.
struct Filter(Vec<u64>);

impl Filter {
    fn of<'a>(tables: impl Iterator<Item = &'a Groups>, shape: Shape, keys: usize) -> Self {
        let mut filter = Self(vec![0; keys + 1]);
        for group in tables.flat_map(|table| table.groups(shape)) {
            let (at, bit) = filter.place(group.key(shape).iter().copied());
            filter.0[at] |= bit;
        }
        filter
    }

    #[inline(always)]
    fn place(&self, key: impl Iterator<Item = Word>) -> (usize, u64) {
        let hash = key.fold(0, |hash, word| hash_word(hash, word, 0));
        ((((hash >> 32) * self.0.len() as u64) >> 32) as usize, 1 << (hash >> 26 & 63))
    }

    #[inline(always)]
    fn may_have(&self, key: impl Iterator<Item = Word>) -> bool {
        let (at, bit) = self.place(key);
        self.0[at] & bit != 0
    }
}
