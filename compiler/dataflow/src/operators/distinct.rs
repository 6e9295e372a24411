//! Turns derivations into changes of a component's members, one round after another.

use std::sync::Arc;
use std::time::Instant;

use tidelog_lang::plan::Policy;

use super::block::Outbox;
use super::{Block, Due, Operator, Port};
use crate::arrangement::{BARE, NEVER, Round, specialise};
use crate::job::{Job, Limit, WorkerJob};
use crate::reduce::{Counter, first_round};
use crate::rows::Word;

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
        act: impl FnOnce(&mut Counter),
    ) -> usize {
        let (member, shard) = place;
        let (since, primary) = (Instant::now(), &job.plan.members[member].table.primary);
        let mut counter = Counter {
            shape: primary.shape,
            shard: &mut primary.shards[shard].write(),
            agenda: &mut job.agendas[shard].lock(),
            member,
            level: job.plan.plan.members[member].level,
            levels: job.plan.plan.levels,
            moves: Vec::new(),
        };
        act(&mut counter);
        let arity = primary.shape.arity();
        let count = counter.moves.len() / (arity + 2);
        if count > 0 {
            let moves = Arc::new(counter.moves);
            job.record(&mut counter.shard.journal, primary.shape, round, &moves);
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
        count
    }
}

impl Operator for Distinct {
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>) {
        let job = &*part.job;
        let member = match block.port {
            Port::Derive(member) => member,
            Port::Assign => 0,
            Port::End => return,
            _ => return output.push(block),
        };
        let policy = &job.plan.members[member].table.spec.policy;
        let announce = !job.first
            || !job.indexes[member].is_empty()
            || !job.plan.members[member].seeds.is_empty();
        self.with_counter(job, (member, block.shard), round, output, |counter| {
            let (shape, updates) = (counter.shape, &block.words[..]);
            match policy {
                Policy::Stored => specialise!(shape, counter.assign(shape, updates, announce)),
                Policy::All if job.first => {
                    specialise!(shape, counter.admit(shape, updates, announce))
                }
                Policy::All | Policy::Gated => {
                    specialise!(shape, counter.count(shape, updates, false, |_| 0))
                }
                Policy::Best { .. } | Policy::Choice(_) => {
                    counter.count(shape, updates, true, |_| 0)
                }
                &Policy::BestFirst { greatest, is_label } => {
                    let (dictionary, levels) = (&job.router.dictionary, counter.levels);
                    let value = |row: &[Word]| dictionary.decode(row[shape.key]);
                    counter.count(shape, updates, true, |row| {
                        first_round(&value(row), greatest, is_label, levels)
                    })
                }
            }
        });
    }

    fn due(&self, part: &WorkerJob, _: Round) -> Due {
        let next = part
            .shards
            .clone()
            .filter_map(|shard| Some(part.job.agendas[shard].lock().keys().next()?.0))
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
                job.agendas[shard]
                    .lock()
                    .first_entry()
                    .filter(|it| it.key().0 == round)
                    .map(|it| it.remove_entry())
            };
            while let Some(((_, member), due)) = take() {
                let (table, dictionary) = (&job.plan.members[member].table, &job.router.dictionary);
                decided += self.with_counter(job, (member, shard), round, output, |counter| {
                    match table.spec.policy {
                        Policy::All if job.first => counter.moves = due,
                        Policy::All => counter.decide(round, &due),
                        _ => table.rivals[shard].lock().decide(counter, round, &due, dictionary),
                    }
                });
            }
        }
        part.note_decided(round, decided);
    }
}
