//! The batches that the current version has applied to a shard. An earlier state of the shard is its
//! present state less some of them.

use std::sync::{Arc, OnceLock};

use super::{Groups, Moment, NEVER, Round, Shape, Updates};

#[derive(Default)]
pub(crate) struct Journal {
    /// Those in which rows came or went.
    batches: Vec<Updates>,
    has_gains: bool,
    has_losses: bool,
    before: OnceLock<Groups>,
    /// Those of round `round`.
    moves: Vec<Updates>,
    round: Round,
    before_round: OnceLock<Groups>,
}

/// The shape of the tables that give changed rows' earlier rounds.
#[inline(always)]
pub(super) fn with_round(shape: Shape) -> Shape {
    Shape { meta: 1, ..shape }
}

impl Journal {
    /// Notes a batch for the lookups of the components above.
    pub(crate) fn record(&mut self, shape: Shape, updates: &Updates) {
        let has = |side: usize| {
            updates
                .chunks_exact(shape.arity() + 2)
                .any(|update| update[shape.arity() + side] == NEVER)
        };
        let (gains, losses) = (has(0), has(1));
        if gains || losses {
            self.batches.push(Arc::clone(updates));
            self.has_gains |= gains;
            self.has_losses |= losses;
        }
    }

    /// Notes a batch of `round` for the lookups of the shard's own component.
    pub(crate) fn record_moves(&mut self, round: Round, updates: &Updates) {
        if self.round != round {
            (self.round, self.before_round) = (round, OnceLock::new());
            self.moves.clear();
        }
        self.moves.push(Arc::clone(updates));
    }

    /// Whether rows may have come or gone.
    pub(crate) fn has_changes(&self) -> bool {
        !self.batches.is_empty()
    }

    /// The rows that `moment` shows otherwise than they now are, with their rounds, and a round to show
    /// them all with in place of those.
    pub(super) fn differences(
        &self,
        shape: Shape,
        moment: Moment,
    ) -> (Option<&Groups>, Option<Round>) {
        let before = |differs: bool| differs.then(|| self.before(shape)).flatten();
        match moment {
            Moment::Lower { before: differs } => (before(differs), None),
            Moment::Both => (before(self.has_gains), Some(NEVER)),
            Moment::Either => (before(self.has_losses), Some(0)),
            Moment::Until(_) => (None, None),
            Moment::Member { before } => {
                (before.and_then(|round| self.before_round(shape, round)), None)
            }
        }
    }

    /// The rows that the version changed: from round zero if they were present before it.
    fn before(&self, shape: Shape) -> Option<&Groups> {
        let build = || {
            let (mut before, arity) = (Groups::default(), shape.arity());
            let updates = self.batches.iter().flat_map(|batch| batch.chunks_exact(arity + 2));
            for update in updates.filter(|update| update[arity..].contains(&NEVER)) {
                match before.insert(with_round(shape), update) {
                    (meta, true) => meta[0] = if update[arity] == NEVER { NEVER } else { 0 },
                    // It went in one round, and came back in a later one.
                    (_, false) => _ = before.remove(with_round(shape), update),
                }
            }
            before
        };
        (!self.batches.is_empty()).then(|| self.before.get_or_init(build))
    }

    /// The rows that `round` moved, with the rounds they moved from.
    fn before_round(&self, shape: Shape, round: Round) -> Option<&Groups> {
        let build = || {
            let (mut before, arity) = (Groups::default(), shape.arity());
            for update in self.moves.iter().flat_map(|batch| batch.chunks_exact(arity + 2)) {
                before.insert(with_round(shape), update).0[0] = update[arity];
            }
            before
        };
        (self.round == round && !self.moves.is_empty())
            .then(|| self.before_round.get_or_init(build))
    }
}
