//! The operators of a component's dataflow, which know nothing of timely.
//!
//! ```text
//! input ─┬─► join 0 ─► join 1 ─► … ─► distinct ─► arrange ─┬─► output
//!        └────────────────── if recursive ─────────────────┘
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
mod fuse;
mod input;
mod join;
mod lookup;
mod range;
mod semijoin;

pub(crate) use arrange::Arrange;
pub(crate) use block::{Block, Port};
pub(crate) use distinct::Distinct;
pub(crate) use fuse::Fused;
pub(crate) use input::read_input;
pub(crate) use join::{Backlog, Join};

use crate::arrangement::Round;
use crate::job::WorkerJob;

/// The rows that an operator makes before it yields, so that they are consumed while in the cache.
pub(crate) const FUEL: usize = 1 << 14;

/// When an operator can next work, soonest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    Now,
    /// Once every worker has received all of its input up to this round.
    After(Round),
    Never,
}

pub(crate) trait Operator: 'static {
    /// Takes a block that arrives in `round`, or passes it on to `output`.
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>);
    fn due(&self, part: &WorkerJob, round: Round) -> Due;
    fn work(&mut self, part: &WorkerJob, round: Round, output: &mut Vec<Block>);
    /// Drops the work in hand, because the job was stopped.
    fn abandon(&mut self) {}
}
