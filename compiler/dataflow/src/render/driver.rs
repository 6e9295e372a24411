//! Runs an [`Operator`] as a timely operator: it holds the capabilities, and waits for the frontiers.

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::lattice::Lattice;
use differential_dataflow::{AsCollection, Collection};
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::operators::Capability;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::order::Product;
use timely::progress::Timestamp;
use timely::progress::operate::FrontierInterest;

use super::batch::{Batch, ByShard};
use crate::arrangement::Round;
use crate::job::{Epoch, WorkerJob};
use crate::operators::{Due, Operator, Port};

/// The job in hand: the plan, the limits and the shards that operators work with.
pub(super) type Context = Rc<RefCell<Option<WorkerJob>>>;

/// Runs `operator` on each block at the worker that owns its shard. A second output, if there is one,
/// gets the blocks that leave the dataflow.
pub(super) fn drive<'scope, T: Time, const N: usize>(
    updates: Collection<'scope, T, Batch>,
    name: &str,
    mut operator: Box<dyn Operator>,
    context: &Context,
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
    let mut input = builder.new_input(updates.inner, DistributorPact(|_| ByShard));
    builder.set_notify_for(0, FrontierInterest::IfCapability);
    let (context, has_peers) = (Rc::clone(context), scope.peers() > 1);

    builder.build(move |_| {
        let (mut held, mut batch) = (None::<[Capability<T>; N]>, Batch::default());
        move |frontiers| {
            let Some(part) = &*context.borrow() else { return };
            let job = &part.job;
            let mut give = |capabilities: &[Capability<T>; N], batch: &mut Batch| {
                if let ([_, output], [_, capability]) = (&mut outputs[..], &capabilities[..]) {
                    let leaving = batch.0.extract_if(.., |it| matches!(it.port, Port::Output(_)));
                    output.activate().give(capability, &mut Batch(leaving.collect()));
                }
                outputs[0].activate().give(&capabilities[0], batch);
                batch.0.clear();
            };
            input.for_each(|message, blocks| {
                let time = message.stamp().expect_singleton();
                for mut block in blocks.0.drain(..).filter(|_| !job.control.is_stopped()) {
                    block.arrive(&job.router);
                    operator.receive(part, time.round(), block, &mut batch.0);
                }
                let capabilities = std::array::from_fn(|port| message.delayed(time, port));
                give(&capabilities, &mut batch);
                // A peer that has decided a round may send the next before this worker decides it.
                if held.as_ref().is_none_or(|held| time < held[0].time()) {
                    held = Some(capabilities);
                }
            });

            let mut worked = false;
            while let Some(capabilities) = &mut held {
                let mut time = capabilities[0].time().clone();
                match operator.due(part, time.round()) {
                    Due::Never => break,
                    _ if !job.control.may_go_on() => {
                        operator.abandon();
                        break;
                    }
                    // The operators after it take what it has made first.
                    Due::Now if worked && has_peers => return activator.activate(),
                    Due::Now => {}
                    Due::After(round) => {
                        time = time.in_round(round);
                        capabilities.iter_mut().for_each(|it| it.downgrade(&time));
                        if frontiers[0].less_equal(&time) {
                            return;
                        }
                    }
                }
                operator.work(part, time.round(), &mut batch.0);
                give(capabilities, &mut batch);
                worked = true;
            }
            held = None;
        }
    });
    collections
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
