//! Passes several versions through a lone worker's dataflow in one step.
//!
//! Tracking progress costs a small version about as much as its joins do, and most of that is for taking a
//! few rows round the loop. So the versions enter together, each as one message at its own epoch, and the
//! fused operator takes each through all its rounds before the next. A version whose rounds grow large is
//! handed over to the workers as any job is, and those after it enter again.

use std::collections::VecDeque;

use crate::job::WorkerJob;
use crate::operators::{Block, Due, Operator, Port};

/// The jobs whose input is on its way, in order.
#[derive(Default)]
pub(super) struct Series {
    pub waiting: VecDeque<WorkerJob>,
    /// How many were begun, and whether the last of those is unfinished.
    pub begun: usize,
    pub is_interrupted: bool,
}

impl Series {
    /// Takes the next job's whole input, and gives its output.
    pub(super) fn run_next(
        &mut self,
        operator: &mut dyn Operator,
        input: Vec<Block>,
    ) -> Vec<Block> {
        let Some(part) = self.waiting.pop_front().filter(|_| !self.is_interrupted) else {
            return Vec::new();
        };
        let output = run_rounds(&part, operator, input);
        self.begun += 1;
        self.is_interrupted = part.job.is_interrupted();
        if !self.is_interrupted {
            part.job.conclude();
        }
        output
    }
}

fn run_rounds(part: &WorkerJob, operator: &mut dyn Operator, mut input: Vec<Block>) -> Vec<Block> {
    let (mut round, mut made, mut output) = (0, Vec::new(), Vec::new());
    loop {
        input.drain(..).for_each(|block| operator.receive(part, round, block, &mut made));
        let due = operator.due(part, round);
        if part.job.control.is_stopped() {
            operator.abandon();
            return output;
        }
        if due > Due::After(round) {
            output.extend(made.extract_if(.., |block| matches!(block.port, Port::Output(_))));
            match due {
                _ if !made.is_empty() => {
                    (input, made, round) = (made, input, round + 1);
                    continue;
                }
                Due::After(next) => round = next,
                _ => return output,
            }
        }
        if part.job.control.may_go_on() {
            operator.work(part, round, &mut made);
        }
    }
}
