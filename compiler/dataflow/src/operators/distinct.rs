//! Turns derivations into changes of a component's members, one round after another.

use std::sync::Arc;
use std::time::Instant;

use super::block::Outbox;
use super::{Block, Due, Operator, Port};
use crate::arrangement::{BARE, NEVER, Round, Shard};
use crate::job::{Job, Limit, WorkerJob};
use crate::reduce::{Counter, Occasion, Reducer};
use crate::rows::Word;

/// Adding a row to a table, or moving it, costs about as much as this many rows of a join.
const MOVE_COST: usize = 2;

#[derive(Default)]
pub(crate) struct Distinct {
    outbox: Outbox,
}

impl Distinct {
    /// Lets `act` work on a member's shard, then sends on the updates that it decided in `round`.
    fn with_counter(
        &mut self,
        job: &Job,
        place: (usize, usize),
        round: Round,
        output: &mut Vec<Block>,
        act: impl FnOnce(&mut Reducer, &mut Counter, Occasion),
    ) -> usize {
        let (member, shard) = place;
        let (since, primary) = (Instant::now(), &job.plan.members[member].table.primary);
        let mut decided = Vec::new();
        let mut record = |locked: &mut Shard, moves: Vec<Word>| {
            let moves = Arc::new(moves);
            job.record(primary, (locked, shard), round, &moves);
            decided.push(moves);
        };
        let mut reducer = job.plan.members[member].table.reducers[shard].lock();
        let mut agenda = job.pending.agendas[shard].lock();
        let mut counter = Counter {
            shape: primary.shape,
            shard: primary.shards[shard].write(),
            agenda: &mut agenda,
            member,
            level: job.plan.plan.members[member].level,
            levels: job.plan.plan.levels,
            moves: Vec::new(),
            record: &mut record,
            steps: 0,
        };
        let announces = !job.first
            || job.plan.plan.recursive
            || !job.indexes[member].is_empty()
            || !job.plan.members[member].seeds.is_empty();
        let before = counter.shard.present;
        act(&mut reducer, &mut counter, Occasion { round, is_first: job.first, announces });
        counter.record_moves();
        if let Some(failure) = reducer.take_failure() {
            job.control.stop(Limit::Join(failure.0));
        }
        let gained = counter.shard.present as i64 - before as i64;
        drop(counter);

        let (arity, mut count) = (primary.shape.arity(), 0);
        for moves in decided {
            count += moves.len() / (arity + 2);
            for (position, index) in job.indexes[member].iter().enumerate() {
                let positions = primary.positions(index.columns.iter().copied());
                let mut sink = self.outbox.open(
                    Port::Arrange(member, position),
                    arity,
                    index.shape.key,
                    &job.router,
                );
                sink.project(&moves, arity, &positions, |from, to| {
                    index.shape.meta != BARE || from.max(to) == NEVER
                });
            }
            self.outbox.flush(&job.router, output);
            let changed =
                (!job.plan.members[member].seeds.is_empty()).then_some(Port::Changed(member));
            let ports = changed.into_iter().chain((!job.first).then_some(Port::Output(member)));
            output.extend(ports.map(|port| Block::new(port, shard, arity, Arc::clone(&moves))));
        }
        primary.meter.add(since, 0);
        // In a recursion, a row that goes may come back.
        job.effort.add_results(if job.first || job.plan.plan.recursive {
            gained
        } else {
            count as i64
        });
        job.spend(MOVE_COST * if job.first { gained.max(0) as usize } else { count });
        count
    }
}

impl Operator for Distinct {
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>) {
        let job = &*part.job;
        let member = match block.port {
            Port::Derive(member) => member,
            Port::Assign => 0,
            Port::Replace(member) => {
                let replace = |_: &mut _, counter: &mut Counter, _| {
                    job.plan.members[member].table.primary.apply(
                        &mut counter.shard,
                        0,
                        &block.words,
                    );
                    counter.moves.extend_from_slice(&block.words);
                };
                self.with_counter(job, (member, block.shard), round, output, replace);
                return;
            }
            Port::End => return,
            _ => return output.push(block),
        };
        self.with_counter(
            job,
            (member, block.shard),
            round,
            output,
            |reducer, counter, occasion| reducer.receive(counter, &block.words, occasion),
        );
    }

    fn due(&self, part: &WorkerJob, _: Round) -> Due {
        let next = part
            .shards
            .clone()
            .filter_map(|shard| Some(part.job.pending.agendas[shard].lock().keys().next()?.0))
            .min();
        next.filter(|&round| part.may_decide(round))
            .map_or(Due::Never, |round| Due::After(round - 1))
    }

    fn work(&mut self, part: &WorkerJob, complete: Round, output: &mut Vec<Block>) {
        let (job, round) = (&*part.job, complete + 1);
        if job.is_past_limit(round) || round > NEVER / 2 {
            return job.control.stop(Limit::Rounds);
        }
        let mut decided = 0;
        for shard in part.shards.clone() {
            let take = || {
                job.pending.agendas[shard]
                    .lock()
                    .first_entry()
                    .filter(|entry| entry.key().0 == round)
                    .map(|entry| entry.remove_entry())
            };
            while let Some(((_, member), due)) = take() {
                decided += self.with_counter(
                    job,
                    (member, shard),
                    round,
                    output,
                    |reducer, counter, occasion| reducer.decide(counter, due, occasion),
                );
            }
        }
        part.note_decided(round, decided);
    }
}
