//! What one version did to a shard of a table, net: the batch that its dataflow gives, and that the
//! dataflows above take.

use std::sync::Arc;

use super::{BARE, Groups, NEVER, Round, Shape, Updates, extend};
use crate::rows::Word;

/// The rounds of an update that inserts a row into a lower table, or else retracts it.
pub(crate) fn presence(present: bool) -> [Round; 2] {
    if present { [NEVER, 0] } else { [0, NEVER] }
}

#[derive(Clone)]
pub(crate) struct Changes {
    /// Laid out as in the primary arrangement. No row occurs twice.
    pub updates: Updates,
    pub gained: u64,
    pub lost: u64,
}

impl Changes {
    /// Sums the batches of a version's rounds. In a recursion, a row that is lost in one round may
    /// come back in a later one. It is never lost after it is gained.
    pub(crate) fn consolidate<'a>(
        shape: Shape,
        batches: impl Iterator<Item = &'a Updates> + Clone,
        is_recursive: bool,
    ) -> Self {
        let (shape, arity) = (Shape { meta: BARE, ..shape }, shape.arity());
        let with = |side: usize| {
            let updates = batches.clone().flat_map(|batch| batch.chunks_exact(arity + 2));
            updates
                .filter(move |update| update[arity + side] == NEVER)
                .map(|update| &update[..arity])
        };
        let mut gone = Groups::default();
        let may_return = is_recursive && with(0).next().is_some();
        with(1).take_while(|_| may_return).for_each(|row| _ = gone.insert(shape, row));

        let mut updates = Vec::new();
        for row in with(0).filter(|row| !may_return || !gone.remove(shape, row)) {
            extend(&mut updates, row, presence(true));
        }
        let gained = updates.len() / (arity + 2);
        for row in with(1).filter(|row| !may_return || gone.get(shape, row).is_some()) {
            extend(&mut updates, row, presence(false));
        }
        let lost = updates.len() / (arity + 2) - gained;
        Self { updates: Arc::new(updates), gained: gained as u64, lost: lost as u64 }
    }

    /// The rows of `arity` columns that were gained, or else lost.
    pub(crate) fn rows(&self, arity: usize, gained: bool) -> impl Iterator<Item = &[Word]> {
        let (gains, losses) = self.updates.split_at(self.gained as usize * (arity + 2));
        (if gained { gains } else { losses })
            .chunks_exact(arity + 2)
            .map(move |update| &update[..arity])
    }
}
