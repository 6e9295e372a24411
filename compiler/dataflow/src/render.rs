//! Renders a plan as a dataflow: an iterate scope if it is recursive, a pipeline if not.
//!
//! Its input is a collection of the changes of the tables that it reads, and its output one of the
//! changes of its members. Time is (epoch, round). Timely moves blocks between workers, and tells each
//! operator when a round is complete.

mod batch;
mod driver;
mod series;

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::operators::iterate::Variable;
use differential_dataflow::{AsCollection, Collection};
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::core::{Input, input};
use timely::dataflow::operators::generic::Operator as _;
use timely::order::Product;
use timely::worker::Worker;

use crate::arrangement::Round;
use crate::job::{Epoch, Linked, RUN_BITS, WorkerJob};
use crate::operators::{Arrange, Backlog, Block, Distinct, Fused, Join, Operator, read_input};
use batch::Batch;
use driver::{Context, InHand, Time, drive};
use series::Series;

/// A plan's dataflow on one worker.
pub(crate) struct Dataflow {
    pub id: usize,
    input: input::Handle<Epoch, CapacityContainerBuilder<Batch>>,
    output: Rc<RefCell<Output>>,
    context: Context,
    backlog: Backlog,
}

/// What has left a dataflow.
#[derive(Default)]
struct Output {
    /// Each with its epoch.
    blocks: Vec<(Epoch, Block)>,
    /// All earlier epochs are complete.
    frontier: Epoch,
}

impl Dataflow {
    pub(crate) fn new(worker: &mut Worker, plan: &Linked) -> Self {
        let (id, context) = (worker.next_dataflow_index(), Context::default());
        let (output, backlog) = (Rc::<RefCell<Output>>::default(), Backlog::new(plan.depths));
        let captured = Rc::clone(&output);
        let input = worker.dataflow::<Epoch, _, _>(|outer| {
            let (input, updates) = outer.new_input::<Batch>();
            let updates = updates.as_collection();
            let changes = if plan.plan.recursive {
                outer.iterative::<Round, _, _>(|inner| {
                    let (variable, earlier) = Variable::new(inner, Product::new(0, 1));
                    let [next, changes] =
                        pipeline(updates.enter(inner).concat(earlier), &backlog, &context);
                    variable.set(next);
                    changes.leave(outer)
                })
            } else {
                let [changes] = pipeline(updates, &backlog, &context);
                changes
            };
            changes.inner.sink(Pipeline, "Output", move |(input, frontier)| {
                let output = &mut *captured.borrow_mut();
                input.for_each(|message, batch| {
                    let epoch = *message.stamp().expect_singleton();
                    output.blocks.extend(batch.0.drain(..).map(|block| (epoch, block)));
                });
                output.frontier = frontier.frontier().first().copied().unwrap_or(Epoch::MAX);
            });
            input
        });
        Self { id, input, output, context, backlog }
    }

    /// Passes a job's input through, and gives the members' changes in the worker's shards. `step`
    /// steps the worker, waits for its peers if it is told that it may, and says whether to go on.
    pub(crate) fn run(
        &mut self,
        part: WorkerJob,
        mut step: impl FnMut(bool) -> bool,
    ) -> Vec<Block> {
        self.context.replace(InHand::Job(part.clone()));
        let epoch = self.begin(&part);
        // A large input is read no faster than it is joined.
        let last = read_input(&part, |blocks| {
            self.input.send_batch(&mut Batch(std::mem::take(blocks)));
            while step(false) {
                if !self.backlog.is_busy_from(0) {
                    return part.job.control.may_go_on();
                }
            }
            false
        });
        self.input.send_batch(&mut Batch(last));
        self.input.advance_to(epoch + 1);
        self.finish(step).0.into_iter().map(|(_, block)| block).collect()
    }

    /// As [`Self::run`] for a worker with no peers, and for jobs with little input. Gives the output of the
    /// first few, and at least one. All but the last of those are concluded, and that is unless it
    /// [is interrupted](crate::job::Job::is_interrupted).
    pub(crate) fn run_series(
        &mut self,
        parts: &[WorkerJob],
        step: impl FnMut(bool) -> bool,
    ) -> Vec<Vec<Block>> {
        self.context.replace(InHand::Series(Series {
            waiting: parts.iter().cloned().collect(),
            ..Series::default()
        }));
        let mut epochs = Vec::with_capacity(parts.len());
        for part in parts {
            let epoch = self.begin(part);
            let input = read_input(part, |_| unreachable!("the input is short"));
            self.input.send_batch(&mut Batch(input));
            self.input.advance_to(epoch + 1);
            epochs.push(epoch);
        }
        let (blocks, series) = self.finish(step);
        let begun = if let InHand::Series(series) = series { series.begun } else { 0 };
        let mut outputs = vec![Vec::new(); begun.max(1)];
        for (epoch, block) in blocks {
            outputs[epochs.partition_point(|&earlier| earlier < epoch)].push(block);
        }
        outputs
    }

    /// Moves the input on to a job's epoch. Every worker runs the dataflow as often, and so counts alike.
    fn begin(&mut self, part: &WorkerJob) -> Epoch {
        let first = part.version.min(Epoch::MAX >> (RUN_BITS + 1)) << RUN_BITS;
        let epoch = first.max(*self.input.time());
        self.input.advance_to(epoch);
        epoch
    }

    /// Steps until all input so far has passed through.
    fn finish(&mut self, mut step: impl FnMut(bool) -> bool) -> (Vec<(Epoch, Block)>, InHand) {
        while self.output.borrow().frontier < *self.input.time() && step(true) {}
        (std::mem::take(&mut self.output.borrow_mut().blocks), self.context.take())
    }
}

fn pipeline<'scope, T: Time, const N: usize>(
    mut updates: Collection<'scope, T, Batch>,
    backlog: &Backlog,
    context: &Context,
) -> [Collection<'scope, T, Batch>; N] {
    let joins = Join::series(backlog).map(|join| ("Join", Box::new(join) as Box<dyn Operator>));
    let before = joins.chain([("Distinct", Box::new(Distinct::default()) as _)]);
    let arrange = Box::new(Arrange::default());
    if updates.scope().peers() == 1 {
        let operators = before.map(|(_, operator)| operator).chain([arrange as _]).collect();
        return drive(updates, "Fused", Box::new(Fused(operators)), context);
    }
    for (name, operator) in before {
        [updates] = drive(updates, name, operator, context);
    }
    drive(updates, "Arrange", arrange, context)
}
