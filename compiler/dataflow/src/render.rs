//! Renders a plan as a dataflow: an iterate scope if it is recursive, a pipeline if not.
//!
//! Its input is a collection of the changes of the tables that it reads, and its output one of the
//! changes of its members. Time is (epoch, round). Timely moves blocks between workers, and tells each
//! operator when a round is complete.

mod batch;
mod driver;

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
use driver::{Context, Time, drive};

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
    blocks: Vec<Block>,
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
                input.for_each(|_, batch| output.blocks.append(&mut batch.0));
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
        // Every worker runs the dataflow as often, and so counts alike.
        let first = part.version.min(Epoch::MAX >> (RUN_BITS + 1)) << RUN_BITS;
        let epoch = first.max(*self.input.time());
        self.context.replace(Some(part.clone()));
        self.input.advance_to(epoch);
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
        while self.output.borrow().frontier <= epoch && step(true) {}
        self.context.take();
        std::mem::take(&mut self.output.borrow_mut().blocks)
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
