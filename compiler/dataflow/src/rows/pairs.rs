//! Pairs of an equivalence's members, in space for the members alone.

use std::ops::Range;

use super::Word;

/// Runs of pairs, each one member with a range of members. All are positions in a list of members.
#[derive(Default)]
pub(crate) struct Pairs {
    runs: Vec<Run>,
    /// Whether the pairs are in the order of their values.
    pub is_sorted: bool,
}

struct Run {
    first: usize,
    /// The end of its range.
    seconds_end: usize,
    /// The pairs in this run and those before it.
    total: usize,
}

impl Pairs {
    pub(crate) fn push(&mut self, first: usize, seconds: Range<usize>) {
        let total = self.len() + seconds.len();
        self.runs.push(Run { first, seconds_end: seconds.end, total });
    }

    pub(crate) fn len(&self) -> usize {
        self.runs.last().map_or(0, |run| run.total)
    }

    /// The indexes of the pairs that have `member` first, or in any other column second.
    pub(super) fn with(&self, column: usize, member: usize) -> impl Iterator<Item = usize> {
        let starts = [0].into_iter().chain(self.runs.iter().map(|run| run.total));
        self.runs.iter().zip(starts).flat_map(move |(run, start)| {
            match (column, run.seconds_end.checked_sub(member)) {
                (0, _) if run.first == member => start..run.total,
                (1.., Some(back @ 1..)) if back <= run.total - start => {
                    run.total - back..run.total - back + 1
                }
                _ => 0..0,
            }
        })
    }

    pub(super) fn get(&self, members: &[Word], index: usize) -> [Word; 2] {
        let run = &self.runs[self.runs.partition_point(|run| run.total <= index)];
        [members[run.first], members[run.seconds_end - (run.total - index)]]
    }
}
