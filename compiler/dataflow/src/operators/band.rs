//! Joins on inequalities: a key's matches are sorted once, and each update takes the slice that its
//! bounds allow. Arrangements have no order, so this pays only when many updates share the key.

use tidelog_lang::Comparison;
use tidelog_lang::plan::{Operation, Register, Step};

use super::FUEL;
use super::emit::Emitter;
use crate::rows::Word;
use crate::rows::word::integer;

/// The fewest updates, and matches, that are worth a sort. Small tests must sort too.
const FEWEST: usize = if cfg!(debug_assertions) { 2 } else { 16 };

/// A step's bounds on one column of its matches.
pub(super) struct Band<'a> {
    column: usize,
    /// The columns of an update, and of a match.
    widths: [usize; 2],
    /// Each holds with the match on the left.
    bounds: Vec<(Comparison, Register)>,
    constants: &'a [Word],
}

impl<'a> Band<'a> {
    /// The bounds that the step tests before it computes anything, if it has any.
    pub(super) fn of(step: &Step, match_width: usize, constants: &'a [Word]) -> Option<Self> {
        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let matched = step.width..step.width + match_width;
        let tests = step.operations.iter().map_while(|operation| match *operation {
            Operation::Compare(comparison, left, right) => Some((comparison, left, right)),
            _ => None,
        });
        let mut bounds = tests
            .flat_map(|(comparison, left, right)| match comparison {
                Less => [Some((Less, left, right)), Some((Greater, right, left))],
                Greater => [Some((Greater, left, right)), Some((Less, right, left))],
                LessOrEqual => {
                    [Some((LessOrEqual, left, right)), Some((GreaterOrEqual, right, left))]
                }
                GreaterOrEqual => {
                    [Some((GreaterOrEqual, left, right)), Some((LessOrEqual, right, left))]
                }
                _ => [None, None],
            })
            .flatten()
            .filter(|(_, left, right)| matched.contains(left) && !matched.contains(right))
            .peekable();
        let register = bounds.peek()?.1;
        let bounds = bounds.filter(|it| it.1 == register).map(|it| (it.0, it.2)).collect();
        Some(Self {
            column: register - step.width,
            widths: [step.width, match_width],
            bounds,
            constants,
        })
    }

    /// Whether there are enough `matches`, and their column is all small integers.
    pub(super) fn is_worth_it(&self, matches: &[Word]) -> bool {
        let mut rows = matches.chunks_exact(self.widths[1] + 2);
        rows.len() >= FEWEST && rows.all(|row| integer(row[self.column]).is_some())
    }

    /// Pairs some of `updates` with the `matches` within their bounds, and gives the words it took
    /// and the rows it made. `None` if they are too few.
    pub(super) fn product(
        &self,
        emitter: &mut Emitter,
        updates: &[Word],
        matches: &[Word],
    ) -> Option<(usize, usize)> {
        let [left, right] = self.widths.map(|width| width + 2);
        if updates.len() < FEWEST * left {
            return None;
        }
        let mut rows: Vec<_> = matches.chunks_exact(right).collect();
        rows.sort_unstable_by_key(|row| row[self.column]);
        let sorted = rows.concat();

        let (mut taken, mut made) = (0, 0);
        for update in updates.chunks_exact(left) {
            let (mut start, mut end) = (0, rows.len());
            for &(comparison, register) in &self.bounds {
                let bound = if register < self.widths[0] {
                    update[register]
                } else {
                    self.constants[register]
                };
                let holds = |row: &&[Word]| comparison.accepts(row[self.column].cmp(&bound));
                match comparison {
                    _ if integer(bound).is_none() => {}
                    Comparison::Less | Comparison::LessOrEqual => {
                        end = end.min(rows.partition_point(holds))
                    }
                    _ => start = start.max(rows.partition_point(|row| !holds(row))),
                }
            }
            if start < end {
                emitter.product(update, &sorted[start * right..end * right]);
            }
            (taken, made) = (taken + left, made + 1 + end.saturating_sub(start));
            // The next call sorts again, so this one must do enough to pay for that.
            if made >= FUEL.max(FEWEST * rows.len()) {
                break;
            }
        }
        Some((taken, made))
    }
}
