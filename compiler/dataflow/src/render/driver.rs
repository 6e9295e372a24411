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
use crate::arrangement::{NEVER, Round};
use crate::job::{Epoch, WorkerJob};
use crate::operators::{Block, Due, Operator, Port};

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
    let (context, has_peers) = (Rc::clone(context), scope.peers() > 1);
    let interest = if has_peers { FrontierInterest::IfCapability } else { FrontierInterest::Never };
    builder.set_notify_for(0, interest);

    builder.build(move |_| {
        let (mut held, mut blocks) = (None::<[Capability<T>; N]>, Vec::new());
        // A worker without peers needs no frontier: its input says when it is complete, and each round
        // comes back through the loop as one message. This is the first round that is still to come.
        let mut awaited = 0;
        move |frontiers| {
            let Some(part) = &*context.borrow() else { return };
            let job = &part.job;
            let mut give = |capabilities: &[Capability<T>; N], blocks: &mut Vec<Block>| {
                if let ([_, output], [_, capability]) = (&mut outputs[..], &capabilities[..]) {
                    let leaving = blocks.extract_if(.., |it| matches!(it.port, Port::Output(_)));
                    output.activate().give(capability, &mut Batch(leaving.collect()));
                }
                let loops = N > 1 && !blocks.is_empty();
                outputs[0].activate().give(&capabilities[0], &mut Batch(std::mem::take(blocks)));
                loops
            };
            input.for_each(|message, batch| {
                let time = message.stamp().expect_singleton();
                let is_last = time.round() > 0 || batch.0.iter().any(|it| it.port == Port::End);
                awaited = if is_last { NEVER } else { 0 };
                for mut block in batch.0.drain(..).filter(|_| !job.control.is_stopped()) {
                    block.arrive(&job.router);
                    operator.receive(part, time.round(), block, &mut blocks);
                }
                let capabilities = std::array::from_fn(|port| message.delayed(time, port));
                if has_peers {
                    give(&capabilities, &mut blocks);
                }
                // A peer that has decided a round may send the next before this worker decides it.
                if held.as_ref().is_none_or(|held| time < held[0].time()) {
                    held = Some(capabilities);
                }
            });

            let Some(capabilities) = &mut held else { return };
            let mut worked = false;
            loop {
                let mut time = capabilities[0].time().clone();
                let mut due = operator.due(part, time.round());
                if due != Due::Never && !job.control.may_go_on() {
                    operator.abandon();
                    due = Due::Never;
                }
                let ends_round = due > Due::After(time.round());
                if (has_peers || ends_round)
                    && !blocks.is_empty()
                    && give(capabilities, &mut blocks)
                {
                    awaited = time.round() + 1;
                }
                match due {
                    Due::Never => break,
                    // The operators after it take what it has made first.
                    Due::Now if worked && has_peers => return activator.activate(),
                    Due::Now => {}
                    Due::After(round) => {
                        time = time.in_round(round);
                        capabilities.iter_mut().for_each(|it| it.downgrade(&time));
                        if if has_peers { frontiers[0].less_equal(&time) } else { awaited <= round }
                        {
                            return;
                        }
                    }
                }
                operator.work(part, time.round(), &mut blocks);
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
