//! Applies members' changes to their secondary arrangements.
//!
//! If the component looks its own members up, a round's changes go back into the joins only once
//! every worker has applied them all.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLockWriteGuard;

use super::{Block, Due, Operator, Port};
use crate::arrangement::{Arrangement, Round};
use crate::job::WorkerJob;

#[derive(Default)]
pub(crate) struct Arrange {
    held: Vec<Block>,
    /// At a first evaluation, the shards of sorted arrangements that this round has added to.
    unsealed: Vec<(Arc<Arrangement>, usize)>,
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
        let mut shard = index.shards[block.shard].write();
        index.apply(&mut shard, round + 1, &block.words);
        job.record(index, (&mut shard, block.shard), round + 1, &block.words);
        RwLockWriteGuard::unlock_fair(shard);
        if job.first && index.order.is_some() {
            self.unsealed.push((Arc::clone(index), block.shard));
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
