//! One shard of a sorted arrangement, with what the current transaction did to it.
//!
//! The rows that a transaction adds wait in a tree of their own until it is over. So the state before
//! it, the state after it, and what both have in common are each a few whole trees, and a search in
//! one state never passes over the rows of another.

use super::{Limit, Moment, NEVER, Round, Sorting, Tree};
use crate::rows::Word;

#[derive(Default)]
pub(crate) struct Sorted {
    kept: Tree,
    gained: Tree,
    lost: Tree,
    /// The rows that moved in round `round`, each with the round that it moved from.
    moved: Tree,
    round: Round,
}

/// One of a shard's trees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layer {
    Kept,
    Gained,
    Lost,
    Moved,
}

impl Moment {
    /// The trees that make up this state.
    pub(crate) fn layers(self) -> &'static [Layer] {
        match self {
            Self::Both | Self::Until(_) => &[Layer::Kept],
            Self::Lower { before: true } => &[Layer::Kept, Layer::Lost],
            Self::Lower { before: false } | Self::Member { before: None } => {
                &[Layer::Kept, Layer::Gained]
            }
            Self::Either => &[Layer::Kept, Layer::Gained, Layer::Lost],
            Self::Member { before: Some(_) } => &[Layer::Kept, Layer::Gained, Layer::Moved],
        }
    }
}

impl Sorted {
    pub(crate) fn len(&self) -> usize {
        self.kept.len() + self.gained.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        [&self.kept, &self.gained, &self.lost, &self.moved].map(Tree::bytes).iter().sum()
    }

    /// Adds a row outside any transaction.
    pub(crate) fn fill(&mut self, sorting: Sorting, row: &[Word], round: Round) {
        match round {
            NEVER => self.kept.remove(sorting, row),
            _ => self.kept.insert(sorting, row, round),
        };
    }

    /// Makes `row`, which was present from the round `from`, present from `to`.
    pub(crate) fn update(&mut self, sorting: Sorting, row: &[Word], [from, to]: [Round; 2]) {
        if to == NEVER {
            if !self.gained.remove(sorting, row) && self.kept.remove(sorting, row) {
                self.lost.insert(sorting, row, 0);
            }
            return;
        }
        let is_old = match from {
            NEVER => self.lost.remove(sorting, row),
            _ => !self.gained.contains(sorting, row),
        };
        if is_old { &mut self.kept } else { &mut self.gained }.insert(sorting, row, to);
    }

    /// Notes that in `round`, `row` stopped being present from the round `from`.
    pub(crate) fn record_move(
        &mut self,
        sorting: Sorting,
        round: Round,
        row: &[Word],
        from: Round,
    ) {
        if std::mem::replace(&mut self.round, round) != round {
            self.moved = Tree::default();
        }
        self.moved.insert(sorting, row, from);
    }

    /// Forgets the transaction.
    pub(crate) fn settle(&mut self, sorting: Sorting) {
        let Self { kept, gained, .. } = std::mem::take(self);
        let (larger, smaller) =
            if kept.len() < gained.len() { (gained, kept) } else { (kept, gained) };
        self.kept = larger;
        smaller.scan(sorting, (&[], &[]), false, |row, round| {
            self.kept.insert(sorting, row, round);
            true
        });
    }

    /// Calls `visit` with the rows of one layer that `moment` shows, in order, and with their rounds,
    /// for as long as it says to go on.
    pub(crate) fn scan(
        &self,
        sorting: Sorting,
        (moment, layer): (Moment, Layer),
        range: (&[Word], &[Limit]),
        mut visit: impl FnMut(&[Word], Round) -> bool,
    ) {
        let rewinds = matches!(moment, Moment::Member { before } if before == Some(self.round));
        let tree = match layer {
            Layer::Kept => &self.kept,
            Layer::Gained => &self.gained,
            Layer::Lost => &self.lost,
            Layer::Moved if rewinds => &self.moved,
            Layer::Moved => return,
        };
        let (ceiling, mask) = match moment {
            Moment::Until(ceiling) => (ceiling, Round::MAX),
            Moment::Member { .. } => (NEVER, Round::MAX),
            _ => (NEVER, 0),
        };
        tree.scan(sorting, range, false, |row, round| {
            let has_moved = rewinds && layer != Layer::Moved && self.moved.contains(sorting, row);
            round >= ceiling || has_moved || visit(row, round & mask)
        });
    }

    /// Calls `visit` with the first `most` rows of `key` of each layer that is present.
    pub(crate) fn first_rows(
        &self,
        sorting: Sorting,
        key: &[Word],
        most: usize,
        mut visit: impl FnMut(&[Word]),
    ) {
        for tree in [&self.kept, &self.gained].into_iter().filter(|_| most > 0) {
            let mut left = most;
            tree.scan(sorting, (key, &[]), false, |row, _| {
                visit(row);
                left -= 1;
                left > 0
            });
        }
    }

    pub(crate) fn count(&self, sorting: Sorting, key: &[Word]) -> usize {
        self.kept.count(sorting, key) + self.gained.count(sorting, key)
    }
}
