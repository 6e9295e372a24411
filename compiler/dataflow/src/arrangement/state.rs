//! A shard as one lookup must see it: with or without the latest changes.

use super::journal::with_round;
use super::{Groups, NEVER, Round, Shape, Shard, Slot, round_in};
use crate::rows::Word;

/// Which state of a shard to read.
#[derive(Clone, Copy)]
pub(crate) enum Moment {
    /// A lower table now, or before the transaction. Its rows are present from round zero.
    Lower { before: bool },
    /// The rows that a lower table had before the transaction and has still.
    Both,
    /// Those that it had or has. Only whole rows can be looked up.
    Either,
    /// A member in its first evaluation, when rows are only added: those present before this round.
    Until(Round),
    /// A member now, or before this round.
    Member { before: Option<Round> },
}

#[derive(Clone, Copy)]
pub(crate) struct State<'a> {
    pub rows: &'a Groups,
    /// Rows to see with another round than they have, or with [`NEVER`] not at all.
    earlier: Option<&'a Groups>,
    /// The round to see all of `earlier` with, in place of their own.
    overridden: Option<Round>,
    /// Rows from this round on are absent.
    ceiling: Round,
    /// Zero for a lower table, else all ones.
    mask: Round,
}

impl Shard {
    pub(crate) fn state(&self, shape: Shape, moment: Moment) -> State<'_> {
        let (earlier, overridden) = (None, None);
        let now = State { rows: &self.rows, earlier, overridden, ceiling: NEVER, mask: Round::MAX };
        let (gained, lost) = self.journal.has_changes();
        let with_changes_at = |round, differs: bool| State {
            earlier: differs.then(|| self.journal.before(shape)).flatten(),
            overridden: Some(round),
            mask: 0,
            ..now
        };
        match moment {
            Moment::Lower { before } => State {
                earlier: before.then(|| self.journal.before(shape)).flatten(),
                mask: 0,
                ..now
            },
            Moment::Both => with_changes_at(NEVER, gained),
            Moment::Either => with_changes_at(0, lost),
            Moment::Until(ceiling) => State { ceiling, ..now },
            Moment::Member { before } => State {
                earlier: before.and_then(|round| self.journal.before_round(shape, round)),
                ..now
            },
        }
    }
}

impl State<'_> {
    /// The round from which `row` is present.
    #[inline(always)]
    pub(crate) fn round_of(&self, shape: Shape, row: &[Word]) -> Round {
        if let Some(meta) = self.earlier.and_then(|earlier| earlier.get(with_round(shape), row)) {
            return self.overridden.unwrap_or(meta[0]);
        }
        match self.rows.get(shape, row).map(round_in) {
            Some(round) if round < self.ceiling => round & self.mask,
            _ => NEVER,
        }
    }

    /// Calls `visit` with the other columns and the round of each row with the key that `row` starts with.
    #[inline(always)]
    pub(crate) fn matches(
        &self,
        shape: Shape,
        row: &[Word],
        mut visit: impl FnMut(&[Word], Round),
    ) {
        if let Some(changed) =
            self.earlier.and_then(|earlier| Some((earlier, earlier.find(with_round(shape), row)?)))
        {
            return self.earlier_matches(shape, row, changed, &mut visit);
        }
        if let Some(slot) = self.rows.find(shape, row) {
            self.rows.visit(
                shape,
                slot,
                #[inline(always)]
                |values, meta| {
                    if round_in(meta) < self.ceiling {
                        visit(values, round_in(meta) & self.mask);
                    }
                },
            );
        }
    }

    #[inline(never)]
    fn earlier_matches(
        &self,
        shape: Shape,
        row: &[Word],
        changed: (&Groups, Slot),
        visit: &mut dyn FnMut(&[Word], Round),
    ) {
        let (earlier, group) = changed;
        earlier.visit(with_round(shape), group, |values, meta| {
            if self.overridden.unwrap_or(meta[0]) != NEVER {
                visit(values, meta[0]);
            }
        });
        let Some(slot) = self.rows.find(shape, row) else { return };
        let mut whole = row[..shape.key].to_vec();
        self.rows.visit(shape, slot, |values, meta| {
            whole.truncate(shape.key);
            whole.extend_from_slice(values);
            if round_in(meta) != NEVER && earlier.get_in(with_round(shape), group, &whole).is_none()
            {
                visit(values, round_in(meta) & self.mask);
            }
        });
    }

    /// Whether a lower table has a row with the key that `row` starts with.
    pub(crate) fn any(&self, shape: Shape, row: &[Word]) -> bool {
        self.rows
            .find(shape, row)
            .is_some_and(|slot| self.rows.any(shape, slot, |meta| round_in(meta) != NEVER))
    }

    /// At least the number of [`Self::matches`], and about the work of finding them.
    #[inline(always)]
    pub(crate) fn bound(&self, shape: Shape, row: &[Word]) -> usize {
        let len = |rows: &Groups, shape| rows.find(shape, row).map_or(0, |slot| rows.len(slot));
        len(self.rows, shape) + self.earlier.map_or(0, |earlier| len(earlier, with_round(shape)))
    }
}
