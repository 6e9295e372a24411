//! What the current transaction, and its current round, did to a shard.

use std::sync::OnceLock;

use super::{Groups, NEVER, Round, Shape};
use crate::rows::{Flat, Word};

#[derive(Default)]
pub(crate) struct Journal {
    gained: Flat,
    /// A table, because a row that is lost in one round may come back in a later one.
    lost: Groups,
    lost_rows: usize,
    before: OnceLock<Groups>,
    /// The rows that moved in round `round`, each followed by the round it moved from.
    moves: Vec<Word>,
    round: Round,
    before_round: OnceLock<Groups>,
}

/// The shape of the tables that give changed rows' earlier rounds.
#[inline(always)]
pub(super) fn with_round(shape: Shape) -> Shape {
    Shape { meta: 1, ..shape }
}

fn bare(shape: Shape) -> Shape {
    Shape { meta: 0, ..shape }
}

impl Journal {
    /// Notes that `row` appeared or disappeared. It is never lost after it is gained.
    #[inline]
    pub(crate) fn record(&mut self, shape: Shape, row: &[Word], present: bool) {
        if !present {
            self.lost.insert(bare(shape), row);
            self.lost_rows += 1;
        } else if self.lost_rows > 0 && self.lost.remove(bare(shape), row) {
            self.lost_rows -= 1;
        } else {
            self.gained.width = row.len();
            self.gained.push(row.iter().copied());
        }
    }

    /// Notes that in `round`, `row` stopped being present from the round `from`.
    pub(crate) fn record_move(&mut self, round: Round, row: &[Word], from: Round) {
        if self.round != round {
            (self.round, self.before_round) = (round, OnceLock::new());
            self.moves.clear();
        }
        self.moves.extend_from_slice(row);
        self.moves.push(from);
    }

    /// The rows gained and lost, net.
    pub(crate) fn tally(&self) -> (u64, u64) {
        (self.gained.len as u64, self.lost_rows as u64)
    }

    /// Calls `visit` with the key and the other columns of each row gained, or else lost.
    pub(crate) fn visit(
        &self,
        shape: Shape,
        gained: bool,
        mut visit: impl FnMut(&[Word], &[Word]),
    ) {
        if gained {
            self.gained.iter().for_each(|row| visit(&row[..shape.key], &row[shape.key..]));
        } else {
            self.lost.visit_all(bare(shape), |key, values, _| visit(key, values));
        }
    }

    /// The rows that the transaction changed: from round zero if they were present before it.
    pub(super) fn before(&self, shape: Shape) -> Option<&Groups> {
        let build = || {
            let (mut before, mut row) = (Groups::default(), Vec::new());
            for (gained, round) in [(true, NEVER), (false, 0)] {
                self.visit(shape, gained, |key, values| {
                    row.clear();
                    row.extend(key.iter().chain(values));
                    before.insert(with_round(shape), &row).0[0] = round;
                });
            }
            before
        };
        (self.tally() != (0, 0)).then(|| self.before.get_or_init(build))
    }

    /// The rows that `round` moved, with the rounds they moved from.
    pub(super) fn before_round(&self, shape: Shape, round: Round) -> Option<&Groups> {
        let build = || {
            let mut before = Groups::default();
            for row in self.moves.chunks_exact(shape.arity() + 1) {
                before.insert(with_round(shape), row).0[0] = row[shape.arity()];
            }
            before
        };
        (self.round == round && !self.moves.is_empty())
            .then(|| self.before_round.get_or_init(build))
    }
}
