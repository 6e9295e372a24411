//! Applies members' changes to their secondary arrangements.
//!
//! If the component looks its own members up, a round's changes go back into the joins only once
//! every worker has applied them all.

use std::time::Instant;

use super::{Block, Due, Operator, Port};
use crate::arrangement::{BARE, NEVER, Round, Shape, Shard, Sorting, specialise};
use crate::job::{Job, WorkerJob};
use crate::rows::Word;

#[derive(Default)]
pub(crate) struct Arrange {
    held: Vec<Block>,
}

#[inline(always)]
fn apply(shape: Shape, shard: &mut Shard, updates: &[Word]) {
    shard.rows.sweep(
        shape,
        updates,
        shape.arity() + 2,
        #[inline(always)]
        |rows, update| {
            let to = update[shape.arity() + 1];
            if to == NEVER {
                shard.present -= u64::from(rows.remove(shape, update));
                return;
            }
            let (meta, new) = rows.insert(shape, update);
            shard.present += u64::from(new);
            if shape.meta != BARE {
                meta[0] = to;
            }
        },
    );
}

fn apply_sorted(job: &Job, sorting: Sorting, shard: &mut Shard, round: Round, updates: &[Word]) {
    for update in updates.chunks_exact(sorting.arity + 2) {
        let (row, &[from, to]) = update.split_at(sorting.arity) else { continue };
        if job.first {
            shard.sorted.fill(sorting, row, to);
            continue;
        }
        shard.sorted.update(sorting, row, [from, to]);
        if job.plan.rewinds_members {
            shard.sorted.record_move(sorting, round, row, from);
        }
    }
    shard.present = shard.sorted.len() as u64;
}

impl Operator for Arrange {
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>) {
        let job = &part.job;
        let (member, position) = match block.port {
            Port::Arrange(member, position) => (member, position),
            Port::Changed(_) if job.plan.reads_members => return self.held.push(block),
            _ => return output.push(block),
        };
        let (since, index) = (Instant::now(), &job.indexes[member][position]);
        let (shape, mut shard) = (index.shape, index.shards[block.shard].write());
        if let Some(sorting) = index.sorting(&job.router.dictionary) {
            apply_sorted(job, sorting, &mut shard, round + 1, &block.words);
        } else {
            specialise!(shape, apply(shape, &mut shard, &block.words));
            job.record(&mut shard.journal, shape, round + 1, &block.words);
        }
        index.meter.add(since, 0);
    }

    fn due(&self, _: &WorkerJob, round: Round) -> Due {
        if self.held.is_empty() { Due::Never } else { Due::After(round) }
    }

    fn work(&mut self, _: &WorkerJob, _: Round, output: &mut Vec<Block>) {
        output.append(&mut self.held);
    }

    fn abandon(&mut self) {
        self.held.clear();
    }
}
