//! Renders a plan as a timely dataflow: an iterate scope if it is recursive, a pipeline if not.
//!
//! Time is (version, round). Timely moves blocks between workers, and tells each operator when a
//! round is complete. The operators read the job in hand from a cell that their worker fills.

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::collection::containers::{Enter, Leave, ResultsIn};
use differential_dataflow::lattice::Lattice;
use differential_dataflow::operators::iterate::Variable;
use differential_dataflow::{AsCollection, Collection};
use timely::communication::Push;
use timely::container::{Accountable, CapacityContainerBuilder};
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{ContainerBytes, Message};
use timely::dataflow::operators::core::{Input, input};
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::operators::{Capability, probe};
use timely::order::Product;
use timely::progress::operate::FrontierInterest;
use timely::progress::{Stamp, Timestamp};
use timely::worker::Worker;

use crate::arrangement::Round;
use crate::job::{Linked, WorkerJob};
use crate::operators::{Arrange, Block, Distinct, Due, Join, Operator, Port};

/// A plan's dataflow on one worker.
pub(crate) struct Dataflow {
    pub id: usize,
    input: input::Handle<u64, CapacityContainerBuilder<Batch>>,
    probe: probe::Handle<u64>,
    part: Rc<RefCell<Option<WorkerJob>>>,
}

impl Dataflow {
    pub(crate) fn new(worker: &mut Worker, plan: &Linked) -> Self {
        let (id, part) = (worker.next_dataflow_index(), Rc::default());
        let (input, probe) = worker.dataflow::<u64, _, _>(|outer| {
            let (input, starts) = outer.new_input::<Batch>();
            let progress = if plan.plan.recursive {
                outer.iterative::<Round, _, _>(|inner| {
                    let (variable, changed) = Variable::new(inner, Product::new(0, 1));
                    let [changes, progress] =
                        pipeline(starts.as_collection().enter(inner).concat(changed), plan, &part);
                    variable.set(changes);
                    progress.leave(outer)
                })
            } else {
                let [changes] = pipeline(starts.as_collection(), plan, &part);
                changes
            };
            (input, progress.probe().0)
        });
        Self { id, input, probe, part }
    }

    /// Starts a new version. Step the worker until [`Self::is_done`].
    pub(crate) fn start(&mut self, part: WorkerJob) {
        let start = Block::new(Port::Start, part.shards.start, 0, Vec::new());
        self.part.replace(Some(part));
        self.input.send_batch(&mut Batch(vec![start]));
        self.input.advance_to(self.input.time() + 1);
    }

    pub(crate) fn is_done(&self) -> bool {
        let done = !self.probe.less_than(self.input.time());
        if done {
            self.part.take();
        }
        done
    }
}

fn pipeline<'scope, T: Time, const N: usize>(
    mut updates: Collection<'scope, T, Batch>,
    plan: &Linked,
    part: &Rc<RefCell<Option<WorkerJob>>>,
) -> [Collection<'scope, T, Batch>; N] {
    for join in Join::series(plan.depths) {
        [updates] = apply(updates, "Join", Box::new(join), part);
    }
    [updates] = apply(updates, "Distinct", Box::new(Distinct::default()), part);
    apply(updates, "Arrange", Box::new(Arrange::default()), part)
}

/// Runs `operator` on each block at the worker that owns its shard. Outputs after the first carry
/// progress alone, which is all that leaves a scope: the result is in the arrangements.
fn apply<'scope, T: Time, const N: usize>(
    updates: Collection<'scope, T, Batch>,
    name: &str,
    mut operator: Box<dyn Operator>,
    part: &Rc<RefCell<Option<WorkerJob>>>,
) -> [Collection<'scope, T, Batch>; N] {
    let scope = updates.scope();
    let mut builder = OperatorBuilder::new(name.to_owned(), scope);
    let activator = scope.activator_for(builder.operator_info().address);
    let mut outputs = Vec::new();
    let collections = std::array::from_fn(|_| {
        let (output, stream) = builder.new_output::<Batch>();
        outputs.push(output);
        stream.as_collection()
    });
    let mut output = outputs.swap_remove(0);
    let mut input = builder.new_input(updates.inner, DistributorPact(|_| ByShard));
    builder.set_notify_for(0, FrontierInterest::IfCapability);
    let part = Rc::clone(part);

    builder.build(move |_| {
        let (mut held, mut batch) = (None::<Capability<T>>, Batch::default());
        move |frontiers| {
            let Some(part) = &*part.borrow() else { return };
            let (job, mut output) = (&part.job, output.activate());
            input.for_each(|message, blocks| {
                let time = message.stamp().expect_singleton();
                // A peer that has decided a round may send the next before this worker decides it.
                if held.as_ref().is_none_or(|capability| time < capability.time()) {
                    held = Some(message.delayed(time, 0));
                }
                for mut block in blocks.0.drain(..).filter(|_| !job.control.is_stopped()) {
                    block.arrive(&job.router);
                    operator.receive(part, time.round(), block, &mut batch.0);
                }
                output.give(&message, &mut batch);
                batch.0.clear();
            });

            let mut worked = false;
            while let Some(capability) = &mut held {
                let round = match operator.due(part, capability.time().round()) {
                    Due::Never => break,
                    _ if !job.control.may_go_on() => {
                        operator.abandon();
                        break;
                    }
                    Due::Now if worked => return activator.activate(),
                    Due::Now => capability.time().round(),
                    Due::After(round) => {
                        capability.downgrade(&capability.time().in_round(round));
                        if frontiers[0].less_equal(capability.time()) {
                            return;
                        }
                        round
                    }
                };
                operator.work(part, round, &mut batch.0);
                output.give(capability, &mut batch);
                batch.0.clear();
                worked = true;
            }
            held = None;
        }
    });
    collections
}

/// A version, or in an iterate scope a version and a round.
trait Time: Timestamp + Lattice {
    fn round(&self) -> Round;
    fn in_round(&self, round: Round) -> Self;
}

impl Time for u64 {
    fn round(&self) -> Round {
        0
    }

    fn in_round(&self, _: Round) -> Self {
        *self
    }
}

impl Time for Product<u64, Round> {
    fn round(&self) -> Round {
        self.inner
    }

    fn in_round(&self, round: Round) -> Self {
        Self::new(self.outer, round)
    }
}

/// The container on every edge. Updates carry their own rounds, so scopes leave them as they are.
#[derive(Clone, Default)]
struct Batch(Vec<Block>);

impl Accountable for Batch {
    fn record_count(&self) -> i64 {
        self.0.len() as i64
    }
}

impl<Outer, Inner> Enter<Outer, Inner> for Batch {
    type InnerContainer = Self;

    fn enter(self) -> Self {
        self
    }
}

impl<Inner, Outer> Leave<Inner, Outer> for Batch {
    type OuterContainer = Self;

    fn leave(self) -> Self {
        self
    }
}

impl<Summary> ResultsIn<Summary> for Batch {
    fn results_in(self, _: &Summary) -> Self {
        self
    }
}

impl ContainerBytes for Batch {
    fn from_bytes(bytes: timely::bytes::arc::Bytes) -> Self {
        Self(ContainerBytes::from_bytes(bytes))
    }

    fn length_in_bytes(&self) -> usize {
        self.0.length_in_bytes()
    }

    fn into_bytes<W: std::io::Write>(&self, writer: &mut W) {
        self.0.into_bytes(writer);
    }
}

/// Sends each block to the worker with its shard's number.
struct ByShard;

impl Distributor<Batch> for ByShard {
    fn partition<T: Clone, P: Push<Message<T, Batch>>>(
        &mut self,
        batch: &mut Batch,
        stamp: &Stamp<T>,
        workers: &mut [P],
    ) {
        while let Some(shard) = batch.0.first().map(|block| block.shard) {
            let mut part = Batch(batch.0.extract_if(.., |block| block.shard == shard).collect());
            Message::push_at(&mut part, stamp.clone(), &mut workers[shard]);
        }
    }

    fn flush<T: Clone, P: Push<Message<T, Batch>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}
