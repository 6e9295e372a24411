//! Makes one operator of several, for a worker that has no peer to exchange blocks with.

use smallvec::SmallVec;

use super::{Block, Due, Operator, Port};
use crate::arrangement::Round;
use crate::job::WorkerJob;

/// Operators in the order in which blocks pass them.
pub(crate) struct Fused(pub Vec<Box<dyn Operator>>);

impl Fused {
    /// Hands the blocks of `output` from `start` on through the operators from `first` on.
    fn pass(
        &mut self,
        part: &WorkerJob,
        round: Round,
        (first, start): (usize, usize),
        output: &mut Vec<Block>,
    ) {
        if start == output.len() || first == self.0.len() {
            return;
        }
        let blocks: SmallVec<[Block; 4]> = output.drain(start..).collect();
        for block in blocks {
            // The joins come first, by depth, and most would only pass the block on.
            let position = first.max(match block.port {
                Port::Step(step) => part.job.plan.plan.steps[step].depth,
                Port::Seed(_) | Port::Changed(_) => 0,
                _ => part.job.plan.depths,
            });
            let start = output.len();
            self.0[position].receive(part, round, block, output);
            self.pass(part, round, (position + 1, start), output);
        }
    }

    /// The operator to run next: the last that can work now, or else the first that waits least.
    fn next(&self, part: &WorkerJob, round: Round) -> (Due, usize) {
        let mut next = (Due::Never, 0);
        for (position, operator) in self.0.iter().enumerate().rev() {
            match operator.due(part, round) {
                Due::Now => return (Due::Now, position),
                due if due <= next.0 => next = (due, position),
                _ => {}
            }
        }
        next
    }
}

impl Operator for Fused {
    fn receive(&mut self, part: &WorkerJob, round: Round, block: Block, output: &mut Vec<Block>) {
        let start = output.len();
        output.push(block);
        self.pass(part, round, (0, start), output);
    }

    fn due(&self, part: &WorkerJob, round: Round) -> Due {
        self.next(part, round).0
    }

    fn work(&mut self, part: &WorkerJob, round: Round, output: &mut Vec<Block>) {
        let (position, start) = (self.next(part, round).1, output.len());
        self.0[position].work(part, round, output);
        self.pass(part, round, (position + 1, start), output);
    }

    fn abandon(&mut self) {
        self.0.iter_mut().for_each(|operator| operator.abandon());
    }
}
