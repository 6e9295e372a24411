//! The operators of a component's dataflow, which know nothing of timely.
//!
//! ```text
//! ┌─► join 0 ─► join 1 ─► … ─► distinct ─► arrange ─┐
//! └─────────────────── if recursive ────────────────┘
//! ```
//!
//! An update is a row and two rounds, `from` and `to`: the row was present from the first, and is
//! now present from the second. In differential terms that is -1 at `from` and +1 at `to`. A join
//! raises both to the round of its match, and drops the update if they meet: a change that a later
//! premise hides costs nothing downstream.

mod arrange;
mod block;
mod distinct;
mod emit;
mod evaluate;
mod join;
mod lookup;
mod range;
mod seed;

pub(crate) use arrange::Arrange;
pub(crate) use block::{Block, Port};
pub(crate) use distinct::Distinct;
pub(crate) use join::Join;

use crate::arrangement::Round;
use crate::job::WorkerJob;

/// The rows that an operator makes before it yields, so that they are consumed while in the cache.
const FUEL: usize = 1 << 14;

/// When an operator can next work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Due {
    Never,
    Now,
    /// Once every worker has received all of its input up to this round.
    After(Round),
}

pub(crate) trait Operator: 'static {
    /// Takes a block that arrives in `round`, or passes it on to `output`.
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>);
    fn due(&self, part: &WorkerJob, round: Round) -> Due;
    fn work(&mut self, part: &WorkerJob, round: Round, output: &mut Vec<Block>);
    /// Drops the work in hand, because the job was stopped.
    fn abandon(&mut self) {}
}

/// Stores a few facts, for a worker that owns every shard. With no rule to run, there is no round to
/// wait for, and tracking progress would cost more than the work.
pub(crate) fn store_directly(part: &WorkerJob) {
    let mut join = Join::series(1).next().expect("a series of one");
    let operators: [&mut dyn Operator; 3] =
        [&mut join, &mut Distinct::default(), &mut Arrange::default()];
    let mut blocks = vec![Block::new(Port::Start, 0, 0, Vec::new())];
    for operator in operators {
        for block in std::mem::take(&mut blocks) {
            operator.receive(part, 0, block, &mut blocks);
        }
        while operator.due(part, 0) != Due::Never {
            operator.work(part, 0, &mut blocks);
        }
    }
}
