//! The first half of a step: finds the matches of incoming updates in an arrangement.

use std::sync::atomic::Ordering::Relaxed;

use tidelog_lang::plan::{Counts, Lookup, Probe, Register, View};

use super::FUEL;
use super::block::Outbox;
use super::emit::{Emitter, UNIT};
use super::semijoin::semijoin;
use crate::arrangement::{
    Lookups, Moment, NEVER, PastState, Round, Shape, Updates, extend, is_gain, specialise,
};
use crate::job::Job;
use crate::rows::Word;
use crate::rows::word::{from_integer, same};

/// How many rows ahead to prefetch.
const AHEAD: usize = 8;

/// A step at work on one shard.
pub(super) struct Pass<'a> {
    pub job: &'a Job,
    pub step: usize,
    pub shard: usize,
    pub round: Round,
    pub outbox: &'a mut Outbox,
    pub scratch: &'a mut Vec<Word>,
}

/// Parts the updates of a step into gains and losses, if those see different states of its table.
/// Each part is sorted, so that the changed rows of a key are passed over once.
pub(super) fn by_sign(
    job: &Job,
    step: usize,
    shard: usize,
    updates: Updates,
) -> [Option<Updates>; 2] {
    let planned = &job.plan.plan.steps[step];
    let has_changed = || job.view(job.plan.steps[step].arrangement(), shard).journal.has_changes();
    if !planned.probe.as_ref().is_some_and(|probe| job.puts_losses_first(probe) && has_changed()) {
        return [Some(updates), None];
    }
    let (width, key) = (planned.width, job.plan.steps[step].arrangement().shape.key);
    let mut rows: Vec<_> = updates.chunks_exact(width + 2).collect();
    rows.sort_by_key(|&update| (is_gain(update), &update[..key]));
    let (losses, gains) = rows.split_at(rows.partition_point(|update| !is_gain(update)));
    [losses, gains].map(|part| (!part.is_empty()).then(|| part.concat().into()))
}

/// A row holds from its own round, unless what must be absent is there by the same stage.
#[inline(always)]
fn antijoin(row: Round, absent: Round, levels: u32) -> Round {
    if absent == NEVER || row / levels < absent / levels { row } else { NEVER }
}

impl Pass<'_> {
    /// Takes some of `updates` through the step. Gives the words it took and the rows it made. They
    /// have been through [`by_sign`].
    pub(super) fn run(&mut self, updates: &[Word]) -> (usize, usize) {
        let job = self.job;
        let (planned, linked) = (&job.plan.plan.steps[self.step], &job.plan.steps[self.step]);
        let width = planned.width;
        let slice = &updates[..updates.len().min(FUEL * (width + 2))];
        let Some(probe) = &planned.probe else {
            self.start(slice);
            return (slice.len(), slice.len() / (width + 2));
        };
        if let Some(range) = &probe.range {
            return self.join_range(probe, range, updates);
        }
        let moment = self.moment(is_gain(&updates[..width + 2]));
        let arrangement = linked.arrangement();
        let (shape, shard) = (arrangement.shape, job.view(arrangement, self.shard));
        let whole = probe.whole && !matches!(probe.lookup, Lookup::Size(_));
        specialise!(shape, shard.rows.prefetch_first(shape, slice, width + 2, whole));
        if !job.is_ahead(arrangement) {
            return self.look_up(shape, shard.state(shape, moment), probe, (updates, slice));
        }
        let state =
            PastState::new(shape, job.past(arrangement, self.shard), &shard.journal, moment);
        self.look_up(shape, state, probe, (updates, slice))
    }

    /// Takes updates through the first step of a chain, which looks nothing up.
    fn start<'s>(&'s mut self, mut updates: &'s [Word]) {
        let (job, width) = (self.job, self.job.plan.plan.steps[self.step].width);
        if let Some(next) = semijoin(job, self.step, updates, self.scratch) {
            // The planner is told what the two steps would have counted.
            let dropped = ((updates.len() - self.scratch.len()) / (width + 2)) as u64;
            job.plan.steps[self.step].count(Counts { passed: dropped, ..Counts::default() });
            job.plan.steps[next].count(Counts { taken: dropped, found: dropped, passed: 0 });
            job.plan.steps[next].meter.rows.fetch_add(dropped, Relaxed);
            updates = self.scratch;
        }
        if !updates.is_empty() {
            Emitter::new(job, self.step, 0, [width, 0], self.outbox).product(updates, UNIT);
        }
    }

    /// As [`Self::run`]. A join takes some of `updates`, and any other lookup all of `slice`.
    #[inline(never)]
    fn look_up(
        &mut self,
        shape: Shape,
        mut state: impl Lookups,
        probe: &Probe,
        (updates, slice): (&[Word], &[Word]),
    ) -> (usize, usize) {
        let (job, width, state) = (self.job, self.job.plan.plan.steps[self.step].width, &mut state);
        match probe.lookup {
            Lookup::Join if !probe.whole => {
                return specialise!(shape, self.join(shape, state, updates, width));
            }
            Lookup::First => {
                return self.first_matches(shape.value, updates, |update, passes| {
                    state.any(shape, update, passes);
                });
            }
            Lookup::Size(limit) => self.size(shape, state, slice, width, limit),
            _ => {
                self.scratch.clear();
                let (whole, levels) = (probe.whole, job.plan.plan.levels);
                specialise!(
                    shape,
                    match probe.lookup {
                        Lookup::Absent =>
                            self.test(shape, state, (slice, width, whole), |row, found| {
                                antijoin(row, found, levels)
                            }),
                        Lookup::Bars =>
                            self.test(shape, state, (slice, width, whole), |row, found| {
                                antijoin(found, row, levels)
                            }),
                        _ => self.test(shape, state, (slice, width, whole), Round::max),
                    }
                );
                if !self.scratch.is_empty() {
                    Emitter::new(job, self.step, 0, [width, 0], self.outbox)
                        .product(self.scratch, UNIT);
                }
            }
        }
        (slice.len(), slice.len() / (width + 2))
    }

    /// The state of its table that the step shows to an update that gains a derivation, or loses one.
    pub(super) fn moment(&self, is_gain: bool) -> Moment {
        let plan = &self.job.plan;
        let probe = plan.plan.steps[self.step].probe.as_ref().expect("only a lookup reads a table");
        let before = probe.view == View::Before;
        match (plan.steps[self.step].reads_member, self.job.first) {
            (true, true) => Moment::Until(self.round + Round::from(!before)),
            (true, false) => Moment::Member { before: before.then_some(self.round) },
            _ if !self.job.puts_losses_first(probe) || is_gain != before => {
                Moment::Lower { before }
            }
            _ if probe.lookup == Lookup::Absent => Moment::Either,
            _ => Moment::Both,
        }
    }

    /// Pairs each run of updates that share a key with that key's rows.
    #[inline(always)]
    fn join(
        &mut self,
        shape: Shape,
        state: &mut impl Lookups,
        updates: &[Word],
        width: usize,
    ) -> (usize, usize) {
        let mut emitter = Emitter::new(self.job, self.step, 0, [width, shape.value], self.outbox);
        let (stride, matches) = (width + 2, &mut *self.scratch);
        let (mut start, mut made) = (0, 0);
        while start < updates.len() && made < FUEL {
            if let Some(ahead) =
                updates.get(start + AHEAD * stride..).filter(|rest| !rest.is_empty())
            {
                state.prefetch(shape, ahead);
            }
            let key = &updates[start..start + shape.key];
            matches.clear();
            state.matches(shape, key, |values, round| extend(matches, values, [round; 2]));
            let count = (matches.len() / (shape.value + 2)).max(1);
            let mut end = start;
            while end < updates.len() && made < FUEL && same(key, &updates[end..]) {
                (end, made) = (end + stride, made + count);
            }
            if !matches.is_empty() {
                emitter.product(&updates[start..end], matches);
            }
            start = end;
        }
        (start, made)
    }

    /// Pairs each update with the first match that passes the step. `search` offers it matches of `columns`
    /// columns until one does. Gives the words it took and the rows it read.
    pub(super) fn first_matches(
        &mut self,
        columns: usize,
        updates: &[Word],
        mut search: impl FnMut(&[Word], &mut dyn FnMut(&[Word]) -> bool),
    ) -> (usize, usize) {
        let width = self.job.plan.plan.steps[self.step].width;
        let mut emitter = Emitter::new(self.job, self.step, 0, [width, columns], self.outbox);
        let (mut taken, mut made) = (0, 0);
        while taken < updates.len() && made < FUEL {
            let (update, mut read) = (&updates[taken..][..width + 2], 0);
            search(update, &mut |values| {
                read += 1;
                emitter.pair(update, values, self.scratch)
            });
            (taken, made) = (taken + update.len(), made + read.max(1));
        }
        (taken, made)
    }

    /// Puts in `scratch` the updates that survive a lookup which binds nothing. `holds_from` takes an
    /// update's round and that of its match.
    #[inline(always)]
    fn test(
        &mut self,
        shape: Shape,
        state: &mut impl Lookups,
        (updates, width, whole): (&[Word], usize, bool),
        holds_from: impl Fn(Round, Round) -> Round,
    ) {
        for (index, update) in updates.chunks_exact(width + 2).enumerate() {
            if let Some(ahead) =
                updates.get((index + AHEAD) * (width + 2)..).filter(|rest| !rest.is_empty())
            {
                state.prefetch(shape, ahead);
            }
            let mut found = NEVER;
            if whole {
                found = state.round_of(shape, update);
            } else if state.any(shape, update, |_| true) {
                found = 0;
            }
            let rounds = [update[width], update[width + 1]].map(|round| holds_from(round, found));
            if rounds[0] != rounds[1] {
                extend(self.scratch, &update[..width], rounds);
            }
        }
    }

    fn size(
        &mut self,
        shape: Shape,
        state: &mut impl Lookups,
        updates: &[Word],
        width: usize,
        limit: Register,
    ) {
        let constants = &self.job.plan.steps[self.step].registers;
        let mut exits = [Vec::new(), Vec::new()];
        for update in updates.chunks_exact(width + 2) {
            let size = from_integer(state.bound(shape, update) as i64)
                .expect("a group's size is a small integer");
            let limit = if limit < width { update[limit] } else { constants[limit] };
            exits[usize::from(size >= limit)]
                .extend(update[..width].iter().chain([&size]).chain(&update[width..]));
        }
        for (exit, updates) in exits.iter().enumerate() {
            Emitter::new(self.job, self.step, exit, [width + 1, 0], self.outbox)
                .product(updates, UNIT);
        }
    }
}
