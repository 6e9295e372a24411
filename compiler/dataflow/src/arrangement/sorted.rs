//! One shard of a sorted arrangement: a trace, and the updates that have not joined it yet.
//!
//! Those are the current version's or, if the rows keep their rounds, the latest round's. The state
//! before them, the state after them, and what both have in common are thus each some whole batches.

use std::sync::{Arc, OnceLock};

use super::{Moment, NEVER, Round, Updates};
use crate::rows::Word;
use crate::trace::{Batch, Batcher, Cursor, Limit, Sorting, Trace};

pub(crate) struct Sorted {
    sorting: Arc<Sorting>,
    /// Whether each row in the trace ends in the round from which it is present.
    is_timed: bool,
    trace: Trace,
    pending: Vec<Updates>,
    round: Round,
    /// The retractions and the insertions of `pending`, net.
    batches: OnceLock<[Option<Batch>; 2]>,
}

/// The rows that `pending` leaves alone, adds, or takes away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layer {
    Kept,
    Gained,
    Lost,
}

impl Sorted {
    pub(super) fn new(sorting: &Arc<Sorting>, is_timed: bool) -> Self {
        let (trace, pending, round, batches) = Default::default();
        Self { sorting: Arc::clone(sorting), is_timed, trace, pending, round, batches }
    }

    /// One to read, with these batches as its trace.
    pub(super) fn fixed(
        sorting: &Arc<Sorting>,
        is_timed: bool,
        trace: Vec<Batch>,
        pending: Vec<Updates>,
    ) -> Self {
        Self { trace: Trace::fixed(trace), pending, ..Self::new(sorting, is_timed) }
    }

    /// Batches that hold its rows as they are now.
    pub(super) fn current(&self) -> impl Iterator<Item = &Batch> {
        self.trace.batches().iter().chain(self.batches().iter().flatten())
    }

    /// The columns of a row.
    fn arity(&self) -> usize {
        self.sorting.arity - usize::from(self.is_timed)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.trace.bytes()
    }

    /// Takes the updates that `round` made.
    pub(crate) fn update(&mut self, round: Round, updates: Updates) {
        if self.is_timed && std::mem::replace(&mut self.round, round) != round {
            self.seal();
        }
        self.batches.take();
        self.pending.push(updates);
    }

    fn batches(&self) -> &[Option<Batch>; 2] {
        self.batches.get_or_init(|| {
            if self.pending.is_empty() {
                return [None, None];
            }
            let (arity, words) =
                (self.arity(), self.pending.iter().map(|updates| updates.len()).sum::<usize>());
            let (mut batcher, mut row) =
                (Batcher::new(&self.sorting, words / (arity + 2)), Vec::new());
            for update in self.pending.iter().flat_map(|updates| updates.chunks_exact(arity + 2)) {
                for (round, change) in [(update[arity], -1), (update[arity + 1], 1)] {
                    if round != NEVER && self.is_timed {
                        row.clear();
                        row.extend(update[..arity].iter().chain([&round]));
                        batcher.push(&row, change);
                    } else if round != NEVER {
                        batcher.push(update, change);
                    }
                }
            }
            batcher.finish().map_or([None, None], Batch::by_sign)
        })
    }

    /// Moves the pending updates into the trace.
    pub(crate) fn seal(&mut self) {
        if !self.pending.is_empty() {
            self.batches();
            self.pending.clear();
            self.batches
                .take()
                .into_iter()
                .flatten()
                .flatten()
                .for_each(|batch| self.trace.insert(batch));
        }
    }

    /// The layers that make up a state.
    pub(crate) fn layers(&self, moment: Moment) -> &'static [Layer] {
        match moment {
            _ if self.pending.is_empty() => &[Layer::Kept],
            Moment::Both => &[Layer::Kept],
            Moment::Either => &[Layer::Kept, Layer::Gained, Layer::Lost],
            Moment::Lower { before: true } => &[Layer::Kept, Layer::Lost],
            Moment::Member { before } if before == Some(self.round) => &[Layer::Kept, Layer::Lost],
            _ => &[Layer::Kept, Layer::Gained],
        }
    }

    /// The rows of one layer that `moment` shows, with their rounds.
    pub(crate) fn scan<'a>(
        &'a self,
        (moment, layer): (Moment, Layer),
        (key, limits): (&[Word], &'a [Limit]),
    ) -> impl Iterator<Item = (&'a [Word], Round)> + use<'a> {
        let [lost, gained] = self.batches();
        let cursor = match layer {
            Layer::Kept => Cursor::new(self.trace.batches().iter().chain(lost), key, limits),
            Layer::Gained => Cursor::new(gained, key, limits),
            Layer::Lost => Cursor::new(lost, key, limits),
        };
        let ceiling = if let Moment::Until(ceiling) = moment { ceiling } else { NEVER };
        cursor.filter_map(move |entry| {
            let round = if self.is_timed { entry[self.arity()] } else { 0 };
            (round < ceiling).then(|| (&entry[..self.arity()], round))
        })
    }

    /// The rows that start with `key` now and are within `limits`, in order. Each is followed by further words.
    pub(crate) fn rows<'a>(&'a self, key: &[Word], limits: &'a [Limit]) -> Cursor<'a> {
        Cursor::new(self.current(), key, limits)
    }
}
