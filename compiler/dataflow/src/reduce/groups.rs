//! How the rows of a table that [reduces](tidelog_lang::plan::Policy::Reduced) are taken apart into a
//! group and values, and put together again.
//!
//! In a recursive component, all derivations of a group hold from one round, except while they move
//! to another. So that round is part of the group's name, and a half-moved result is taken back before
//! its round comes.

use tidelog_lang::plan::layout;

use super::Counter;
use crate::arrangement::{Arrangement, NEVER};
use crate::rows::Word;

pub(super) struct Grouping {
    /// Where each of the group's columns stands in a row, and then each of the others.
    positions: Vec<usize>,
    /// The words of a name: the group's columns and a round.
    pub name: usize,
}

impl Grouping {
    pub(super) fn new(group: &[usize], primary: &Arrangement) -> Self {
        Self {
            positions: primary.positions(layout(group, primary.shape.arity())),
            name: group.len() + 1,
        }
    }

    /// The columns outside the group.
    pub(super) fn values(&self) -> usize {
        self.positions.len() + 1 - self.name
    }

    /// Calls `visit` with the name and then the values of each derivation lost or gained, and -1 or 1.
    pub(super) fn split(
        &self,
        counter: &Counter,
        updates: &[Word],
        mut visit: impl FnMut(&[Word], i32),
    ) {
        let (arity, round) = (self.positions.len(), self.name - 1);
        let mut row = vec![0; arity + 1];
        for update in updates.chunks_exact(arity + 2) {
            for (index, &at) in self.positions.iter().enumerate() {
                row[index + usize::from(index >= round)] = update[at];
            }
            let [from, to] =
                [update[arity], update[arity + 1]].map(|round| counter.next_round(round));
            for (next, change) in
                [(from, -1), (to, 1)].into_iter().filter(|&(next, _)| from != to && next != NEVER)
            {
                row[round] = next - 1;
                visit(&row, change);
            }
        }
    }

    /// Appends an update that gains or loses the derivation of a group's result.
    pub(super) fn emit(
        &self,
        output: &mut Vec<Word>,
        name: &[Word],
        values: &[Word],
        is_gain: bool,
    ) {
        let (start, (group, round)) = (output.len(), (&name[..self.name - 1], name[self.name - 1]));
        output.resize(start + self.positions.len(), 0);
        for (&at, &word) in self.positions.iter().zip(group.iter().chain(values)) {
            output[start + at] = word;
        }
        output.extend(if is_gain { [NEVER, round] } else { [round, NEVER] });
    }
}
