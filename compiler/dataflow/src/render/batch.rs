//! The container on every edge of a dataflow, and how it is exchanged.

use differential_dataflow::collection::containers::{Enter, Leave, ResultsIn};
use timely::communication::Push;
use timely::container::Accountable;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{ContainerBytes, Message};
use timely::progress::Stamp;

use crate::operators::Block;

/// Updates carry their own rounds, so scopes leave them as they are.
#[derive(Clone, Default)]
pub(super) struct Batch(pub Vec<Block>);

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
pub(super) struct ByShard;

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
