//! Applies members' changes to their secondary arrangements.
//!
//! If the component looks its own members up, a round's changes go back into the joins only once
//! every worker has applied them all.

use std::sync::Arc;
use std::time::Instant;

use super::{Block, Due, Operator, Port};
use crate::arrangement::{Arrangement, BARE, NEVER, Round, Shape, Shard, specialise};
use crate::job::WorkerJob;
use crate::rows::Word;

#[derive(Default)]
pub(crate) struct Arrange {
    held: Vec<Block>,
    /// At a first evaluation, the shards of sorted arrangements that this round has added to.
    unsealed: Vec<(Arc<Arrangement>, usize)>,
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
        if let Shard { sorted: Some(sorted), present, .. } = &mut *shard {
            for update in block.words.chunks_exact(shape.arity() + 2) {
                let [from, to] = [0, 1].map(|side| update[shape.arity() + side] == NEVER);
                *present = *present + u64::from(from) - u64::from(to);
            }
            sorted.update(round + 1, block.words);
            self.unsealed.extend(job.first.then(|| (Arc::clone(index), block.shard)));
        } else {
            specialise!(shape, apply(shape, &mut shard, &block.words));
            job.record(&mut shard.journal, shape, round + 1, &block.words);
        }
        index.meter.add(since, 0);
    }

    fn due(&self, _: &WorkerJob, round: Round) -> Due {
        if self.held.is_empty() && self.unsealed.is_empty() {
            Due::Never
        } else {
            Due::After(round)
        }
    }

    fn work(&mut self, _: &WorkerJob, _: Round, output: &mut Vec<Block>) {
        for (index, shard) in self.unsealed.drain(..) {
            let since = Instant::now();
            index.shards[shard].write().sorted.iter_mut().for_each(|sorted| sorted.seal());
            index.meter.add(since, 0);
        }
        output.append(&mut self.held);
    }

    fn abandon(&mut self) {
        self.held.clear();
        self.unsealed.clear();
    }
}
