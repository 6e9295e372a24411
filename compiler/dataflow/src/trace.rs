//! Traces: rows in the order of their values, as immutable batches of insertions and retractions.
//!
//! Differential's spine merges the batches as they come, a little at a time, so that there are
//! logarithmically many. A row is present as often as its updates in all of them sum to.
//!
//! The trap is a queue. Take the least row again and again, and each search for the next would pass
//! over all that were taken, until a merge cancels them. So a batch keeps the running sum of its
//! updates, and a [`Cursor`] leaps over any stretch that sums to nothing:
//!
//! ```text
//! older batch   +1 +2 +3 +4 +5 +6     sums before 5:  4
//! newer batch   -1 -2 -3 -4                          -4
//! ```

mod batch;
mod cursor;
mod sorting;

use std::rc::Rc;

use differential_dataflow::trace::implementations::spine_fueled::{Spine, SpineBatch};
use differential_dataflow::trace::{Description, Span, Trace as _, TraceReader};
use parking_lot::Mutex;
use timely::dataflow::operators::generic::OperatorInfo;
use timely::progress::Antichain;

pub(crate) use batch::{Batch, Batcher};
pub(crate) use cursor::Cursor;
pub(crate) use sorting::{Limit, Sorting};

#[derive(Default)]
pub(crate) struct Trace {
    /// The spine's, oldest first.
    batches: Vec<Batch>,
    /// Made with the first batch. Only a writer reaches it, so the lock is never taken.
    spine: Option<Box<Mutex<OwnedSpine>>>,
}

/// A spine whose time counts the batches that it was given.
struct OwnedSpine(Spine<Batch>, u64);

// SAFETY: all that keeps a spine on one thread is its operator's address, its logger and its activator.
// This one has neither of the last two, and holds the only reference to the address.
#[allow(unsafe_code)]
unsafe impl Send for OwnedSpine {}

impl OwnedSpine {
    fn new() -> Self {
        Self(Spine::new(OperatorInfo::new(0, 0, Rc::new([])), None, None), 0)
    }
}

impl Trace {
    /// A trace to read, and not to insert into.
    pub(crate) fn fixed(batches: Vec<Batch>) -> Self {
        Self { batches, spine: None }
    }

    pub(crate) fn batches(&self) -> &[Batch] {
        &self.batches
    }

    /// Afterwards no row's updates may sum to less than zero.
    pub(crate) fn insert(&mut self, batch: Batch) {
        let new = || Box::new(Mutex::new(OwnedSpine::new()));
        let OwnedSpine(spine, time) = self.spine.get_or_insert_with(new).get_mut();
        let all = || self.batches.iter().chain([&batch]);
        let (updates, rows): (usize, isize) =
            (all().map(Batch::len).sum(), all().map(|batch| batch.sum(0..batch.len())).sum());
        let level = batch.len().next_power_of_two().ilog2() as usize;

        let [lower, upper] = [*time, *time + 1].map(Antichain::from_elem);
        *time += 1;
        spine.set_logical_compaction(upper.borrow());
        spine.set_physical_compaction(upper.borrow());
        spine.insert(Span::new(
            Description::new(lower, upper, Antichain::from_elem(0)),
            Some(batch),
        ));
        // Where most updates cancel, merge as if four times as many had come.
        if updates as isize > 3 * rows {
            spine.introduce_batch(None, level + 2);
        }
        self.batches.clear();
        spine.map_spans(|span| self.batches.extend(span.inner.clone()));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.batches.iter().map(Batch::bytes).sum()
    }
}

#[cfg(test)]
mod tests;
