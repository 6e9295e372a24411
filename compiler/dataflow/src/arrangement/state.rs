//! A shard as one lookup must see it: with or without the latest changes.

use super::journal::with_round;
use super::{Group, Groups, Journal, NEVER, Past, Round, Selection, Shape, Shard, round_in};
use crate::rows::{Flat, Word};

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

/// What joins ask of a hashed arrangement's shard. Each method takes a row that starts with the key.
pub(crate) trait Lookups {
    fn prefetch(&self, shape: Shape, row: &[Word]);
    /// The round from which `row` is present.
    fn round_of(&mut self, shape: Shape, row: &[Word]) -> Round;
    /// Calls `visit` with the other columns and the round of each row with the key.
    fn matches(&mut self, shape: Shape, row: &[Word], visit: impl FnMut(&[Word], Round));
    /// Whether a lower table has a row with the key, whose other columns pass. It stops at the first.
    fn any(&mut self, shape: Shape, row: &[Word], passes: impl FnMut(&[Word]) -> bool) -> bool;
    /// About the number of [`Self::matches`], and the work of finding them.
    fn bound(&self, shape: Shape, row: &[Word]) -> usize;
}

/// A shard that nobody else changes.
#[derive(Clone, Copy)]
pub(crate) struct State<'a> {
    rows: &'a Groups,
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
        let (earlier, overridden) = self.journal.differences(shape, moment);
        let (ceiling, mask) = match moment {
            Moment::Until(ceiling) => (ceiling, Round::MAX),
            Moment::Member { .. } => (NEVER, Round::MAX),
            Moment::Lower { .. } | Moment::Both | Moment::Either => (NEVER, 0),
        };
        State { rows: &self.rows, earlier, overridden, ceiling, mask }
    }
}

#[inline(always)]
fn changed_group<'a>(earlier: Option<&'a Groups>, shape: Shape, row: &[Word]) -> Option<Group<'a>> {
    earlier?.find(with_round(shape), row)
}

#[inline(always)]
fn len(group: Option<Group>, shape: Shape) -> usize {
    group.map_or(0, |group| group.len(shape))
}

/// Calls `visit` with the changed rows of a key that are to be seen.
fn visit_changed(
    shape: Shape,
    changed: Group,
    overridden: Option<Round>,
    visit: &mut dyn FnMut(&[Word], Round),
) {
    changed.visit(with_round(shape), |values, meta| {
        if overridden.unwrap_or(meta[0]) != NEVER {
            visit(values, meta[0]);
        }
    });
}

impl State<'_> {
    #[inline(never)]
    fn earlier_matches(
        &self,
        shape: Shape,
        row: &[Word],
        changed: Group,
        visit: &mut dyn FnMut(&[Word], Round),
    ) {
        visit_changed(shape, changed, self.overridden, visit);
        let Some(group) = self.rows.find(shape, row) else { return };
        let mut whole = row[..shape.key].to_vec();
        group.visit(shape, |values, meta| {
            whole.truncate(shape.key);
            whole.extend_from_slice(values);
            if round_in(meta) != NEVER && changed.get(with_round(shape), &whole).is_none() {
                visit(values, round_in(meta) & self.mask);
            }
        });
    }
}

impl Lookups for State<'_> {
    #[inline(always)]
    fn prefetch(&self, shape: Shape, row: &[Word]) {
        self.rows.prefetch(shape, row);
    }

    #[inline(always)]
    fn round_of(&mut self, shape: Shape, row: &[Word]) -> Round {
        if let Some(meta) = self.earlier.and_then(|earlier| earlier.get(with_round(shape), row)) {
            return self.overridden.unwrap_or(meta[0]);
        }
        match self.rows.get(shape, row).map(round_in) {
            Some(round) if round < self.ceiling => round & self.mask,
            _ => NEVER,
        }
    }

    #[inline(always)]
    fn matches(&mut self, shape: Shape, row: &[Word], mut visit: impl FnMut(&[Word], Round)) {
        if let Some(changed) = changed_group(self.earlier, shape, row) {
            return self.earlier_matches(shape, row, changed, &mut visit);
        }
        if let Some(group) = self.rows.find(shape, row) {
            group.visit(
                shape,
                #[inline(always)]
                |values, meta| {
                    if round_in(meta) < self.ceiling {
                        visit(values, round_in(meta) & self.mask);
                    }
                },
            );
        }
    }

    fn any(&mut self, shape: Shape, row: &[Word], mut passes: impl FnMut(&[Word]) -> bool) -> bool {
        self.rows.find(shape, row).is_some_and(|group| {
            group.entries(shape).any(|(values, meta)| round_in(meta) != NEVER && passes(values))
        })
    }

    #[inline(always)]
    fn bound(&self, shape: Shape, row: &[Word]) -> usize {
        len(self.rows.find(shape, row), shape)
            + len(changed_group(self.earlier, shape, row), with_round(shape))
    }
}

/// A lower table's shard at a stamp, while transactions go on changing it. It holds no lock between calls.
pub(crate) struct PastState<'a> {
    past: Past<'a>,
    /// As in [`State`].
    earlier: Option<&'a Groups>,
    overridden: Option<Round>,
    found: Flat,
}

impl<'a> PastState<'a> {
    /// `journal` has the changes that lead up to the stamp, and are being joined.
    pub(crate) fn new(shape: Shape, past: Past<'a>, journal: &'a Journal, moment: Moment) -> Self {
        let (earlier, overridden) = journal.differences(shape, moment);
        Self { past, earlier, overridden, found: Flat::new(shape.arity()) }
    }

    #[inline(never)]
    fn find(&mut self, shape: Shape, prefix: &[Word], most: usize) -> &Flat {
        let selection = Selection { prefix: Some(prefix), passes: |_: &_, _: &_| true, most };
        super::specialise!(shape, self.past.select(shape, selection, &mut self.found, &|| true));
        &self.found
    }
}

impl Lookups for PastState<'_> {
    fn prefetch(&self, shape: Shape, row: &[Word]) {
        self.past.prefetch(shape, row);
    }

    fn round_of(&mut self, shape: Shape, row: &[Word]) -> Round {
        match self.earlier.and_then(|earlier| earlier.get(with_round(shape), row)) {
            Some(meta) => self.overridden.unwrap_or(meta[0]),
            None if self.find(shape, &row[..shape.arity()], 1).len > 0 => 0,
            None => NEVER,
        }
    }

    #[inline(always)]
    fn matches(&mut self, shape: Shape, row: &[Word], mut visit: impl FnMut(&[Word], Round)) {
        let changed = changed_group(self.earlier, shape, row);
        changed.inspect(|&changed| visit_changed(shape, changed, self.overridden, &mut visit));
        for row in self.find(shape, &row[..shape.key], usize::MAX).iter() {
            if changed.is_none_or(|changed| changed.get(with_round(shape), row).is_none()) {
                visit(&row[shape.key..shape.arity()], 0);
            }
        }
    }

    fn any(&mut self, shape: Shape, row: &[Word], mut passes: impl FnMut(&[Word]) -> bool) -> bool {
        // Rows are copied out, so ever more are taken at a time.
        let mut most = 1;
        loop {
            let found = self.find(shape, &row[..shape.key], most);
            let has_passed = found.iter().any(|row| passes(&row[shape.key..shape.arity()]));
            if has_passed || found.len < most {
                return has_passed;
            }
            most *= 16;
        }
    }

    fn bound(&self, shape: Shape, row: &[Word]) -> usize {
        self.past.size(shape, row) + len(changed_group(self.earlier, shape, row), with_round(shape))
    }
}
