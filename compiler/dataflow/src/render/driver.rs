//! Runs an [`Operator`] as a timely operator: it holds the capabilities, and waits for the frontiers.

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::lattice::Lattice;
use differential_dataflow::{AsCollection, Collection};
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::channels::pushers::Output;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::operators::{Capability, InputCapability};
use timely::order::Product;
use timely::progress::Timestamp;
use timely::progress::frontier::MutableAntichain;
use timely::progress::operate::FrontierInterest;
use timely::scheduling::Activator;

use super::batch::{Batch, ByShard};
use super::series::Series;
use crate::arrangement::{NEVER, Round};
use crate::job::{Epoch, WorkerJob};
use crate::operators::{Block, Due, Operator, Port};

/// The work in hand: the plan, the limits and the shards that operators work with.
pub(super) type Context = Rc<RefCell<InHand>>;

#[derive(Default)]
pub(super) enum InHand {
    #[default]
    Nothing,
    Job(WorkerJob),
    Series(Series),
}

/// Runs `operator` on each block at the worker that owns its shard. A second output, if there is one,
/// gets the blocks that leave the dataflow.
pub(super) fn drive<'scope, T: Time, const N: usize>(
    updates: Collection<'scope, T, Batch>,
    name: &str,
    operator: Box<dyn Operator>,
    context: &Context,
) -> [Collection<'scope, T, Batch>; N] {
    let scope = updates.scope();
    let mut builder = OperatorBuilder::new(name.to_owned(), scope);
    let activator = scope.activator_for(builder.operator_info().address);
    let (outputs, streams): (Vec<_>, Vec<_>) =
        (0..N).map(|_| builder.new_output::<Batch>()).unzip();
    let mut input = builder.new_input(updates.inner, DistributorPact(|_| ByShard));
    let (context, has_peers) = (Rc::clone(context), scope.peers() > 1);
    let interest = if has_peers { FrontierInterest::IfCapability } else { FrontierInterest::Never };
    builder.set_notify_for(0, interest);

    let mut driver = Driver::<T, N> {
        operator,
        outputs,
        activator,
        has_peers,
        held: None,
        made: Vec::new(),
        awaited: 0,
    };
    builder.build(move |_| {
        move |frontiers| match &mut *context.borrow_mut() {
            InHand::Nothing => {}
            InHand::Job(part) => {
                input.for_each(|message, batch| driver.receive(part, &message, batch));
                driver.work(part, &frontiers[0]);
            }
            InHand::Series(series) => input.for_each(|message, batch| {
                let output = series.run_next(&mut *driver.operator, std::mem::take(&mut batch.0));
                let capability = message.delayed(message.stamp().expect_singleton(), N - 1);
                driver.outputs[N - 1].activate().give(&capability, &mut Batch(output));
            }),
        }
    });
    let mut collections = streams.into_iter().map(AsCollection::as_collection);
    std::array::from_fn(|_| collections.next().expect("one for each output"))
}

struct Driver<T: Time, const N: usize> {
    operator: Box<dyn Operator>,
    outputs: Vec<Output<T, Batch>>,
    activator: Activator,
    has_peers: bool,
    /// For each output, while the operator may have work.
    held: Option<[Capability<T>; N]>,
    /// A worker without peers sends these at the end of the round, as one message.
    made: Vec<Block>,
    /// Such a worker thus needs no frontier: this is the first round whose input is still to come.
    awaited: Round,
}

impl<T: Time, const N: usize> Driver<T, N> {
    fn receive(&mut self, part: &WorkerJob, message: &InputCapability<T>, batch: &mut Batch) {
        let time = message.stamp().expect_singleton();
        let is_last = time.round() > 0 || batch.0.iter().any(|block| block.port == Port::End);
        self.awaited = if is_last { NEVER } else { 0 };
        for mut block in batch.0.drain(..).filter(|_| !part.job.control.is_stopped()) {
            block.arrive(&part.job.router);
            self.operator.receive(part, time.round(), block, &mut self.made);
        }
        let capabilities = std::array::from_fn(|port| message.delayed(time, port));
        if self.has_peers {
            self.send(&capabilities);
        }
        // A peer that has decided a round may send the next before this worker decides it.
        if self.held.as_ref().is_none_or(|held| time < held[0].time()) {
            self.held = Some(capabilities);
        }
    }

    /// Has the operator work until it is done, or must wait.
    fn work(&mut self, part: &WorkerJob, frontier: &MutableAntichain<T>) {
        let Some(mut capabilities) = self.held.take() else { return };
        for turn in 0.. {
            let mut time = capabilities[0].time().clone();
            let mut due = self.operator.due(part, time.round());
            if due != Due::Never && !part.job.control.may_go_on() {
                self.operator.abandon();
                due = Due::Never;
            }
            if self.has_peers || due > Due::After(time.round()) {
                self.send(&capabilities);
            }
            match due {
                Due::Never => return,
                // The operators after it take what it has made first.
                Due::Now if turn > 0 && self.has_peers => {
                    self.activator.activate();
                    break;
                }
                Due::Now => {}
                Due::After(round) => {
                    time = time.in_round(round);
                    capabilities.iter_mut().for_each(|capability| capability.downgrade(&time));
                    if self.awaits(&time, frontier) {
                        break;
                    }
                }
            }
            self.operator.work(part, time.round(), &mut self.made);
        }
        self.held = Some(capabilities);
    }

    /// Whether more input may come for `time`.
    fn awaits(&self, time: &T, frontier: &MutableAntichain<T>) -> bool {
        if self.has_peers { frontier.less_equal(time) } else { self.awaited <= time.round() }
    }

    fn send(&mut self, capabilities: &[Capability<T>; N]) {
        if self.made.is_empty() {
            return;
        }
        if let ([_, output], [_, capability]) = (&mut self.outputs[..], &capabilities[..]) {
            let leaving = self.made.extract_if(.., |block| matches!(block.port, Port::Output(_)));
            output.activate().give(capability, &mut Batch(leaving.collect()));
            if !self.made.is_empty() {
                self.awaited = capability.time().round() + 1;
            }
        }
        self.outputs[0]
            .activate()
            .give(&capabilities[0], &mut Batch(std::mem::take(&mut self.made)));
    }
}

/// An epoch, or in an iterate scope an epoch and a round.
pub(super) trait Time: Timestamp + Lattice {
    fn round(&self) -> Round;
    fn in_round(&self, round: Round) -> Self;
}

impl Time for Epoch {
    fn round(&self) -> Round {
        0
    }

    fn in_round(&self, _: Round) -> Self {
        *self
    }
}

impl Time for Product<Epoch, Round> {
    fn round(&self) -> Round {
        self.inner
    }

    fn in_round(&self, round: Round) -> Self {
        Self::new(self.outer, round)
    }
}
