//! The second half of a step: pairs updates with their matches, and sends on what survives.

use smallvec::SmallVec;
use tidelog_lang::plan::{Exit, Operation, Target};

use super::block::{Outbox, Port, Spout};
use super::evaluate::Machine;
use crate::node::Job;
use crate::rows::Word;

/// The one match of a step that looks nothing up: no columns, present from round zero.
pub(super) const UNIT: &[Word] = &[0, 0];

pub(super) struct Emitter<'a> {
    operations: &'a [Operation],
    exit: &'a Exit,
    machine: Machine<'a>,
    spout: Spout<'a>,
    /// The columns of an update, and of a match. The registers start with both.
    widths: [usize; 2],
}

impl<'a> Emitter<'a> {
    pub(super) fn new(
        job: &'a Job,
        step: usize,
        exit: usize,
        widths: [usize; 2],
        outbox: &'a mut Outbox,
    ) -> Self {
        let (linked, planned) = (&job.plan, &job.plan.plan.steps[step]);
        let exit = &planned.exits[exit];
        let (port, arrangement) = match exit.target {
            Target::Step(next) => (Port::Step(next), linked.steps[next].arrangement()),
            Target::Member(member) => {
                (Port::Derive(member), &*linked.members[member].table.primary)
            }
        };
        let registers = SmallVec::from_slice(&linked.steps[step].registers);
        Self {
            operations: &planned.operations,
            exit,
            machine: Machine {
                dictionary: &job.router.dictionary,
                control: &job.control,
                registers,
            },
            spout: outbox.open(port, exit.row.len(), arrangement.shape.key, &job.router),
            widths,
        }
    }

    /// Pairs each of `updates` with each of `matches`. In both, a row is followed by two rounds.
    pub(super) fn product(&mut self, updates: &[Word], matches: &[Word]) {
        match (self.operations.is_empty(), self.exit.row.len()) {
            (true, 1) => self.copy::<3>([updates, matches]),
            (true, 2) => self.copy::<4>([updates, matches]),
            (true, 3) => self.copy::<5>([updates, matches]),
            (true, 4) => self.copy::<6>([updates, matches]),
            _ => self.evaluate(updates, matches),
        }
    }

    /// The product where columns are only rearranged, into updates of `N` words.
    #[inline(always)]
    fn copy<const N: usize>(&mut self, sides: [&[Word]; 2]) {
        let registers = [0..self.widths[0], self.widths[0]..self.widths[0] + self.widths[1]];
        let picks = &self.exit.row[..N - 2];
        // The inner loop leaves the first column alone if it can, so that runs of one key come out.
        let inner = match [0, 1].map(|side| sides[side].len() == self.widths[side] + 2) {
            [true, _] => 1,
            [_, true] => 0,
            _ => usize::from(registers[0].contains(&picks[0])),
        };
        let (outer, width) = (1 - inner, self.widths[inner]);
        let (mut offsets, mut masks) = ([0; N], [0; N]);
        for (column, pick) in picks.iter().enumerate().filter(|it| registers[inner].contains(it.1))
        {
            (offsets[column], masks[column]) = (pick - registers[inner].start, Word::MAX);
        }
        let one_shard = masks[..self.spout.key].iter().all(|&mask| mask == 0);

        let mut fixed = sides[outer];
        while let Some(row) = fixed.split_off(..self.widths[outer] + 2) {
            let mut template = [0; N];
            for (column, &pick) in picks.iter().enumerate().filter(|it| masks[it.0] == 0) {
                let in_row = registers[outer].contains(&pick);
                template[column] = if in_row {
                    row[pick - registers[outer].start]
                } else {
                    self.machine.registers[pick]
                };
            }
            let (from, to) = (row[row.len() - 2], row[row.len() - 1]);
            let pair = |varying: &[Word]| {
                let mut update: [Word; N] =
                    std::array::from_fn(|at| varying[offsets[at]] & masks[at] | template[at]);
                (update[N - 2], update[N - 1]) =
                    (from.max(varying[width]), to.max(varying[width + 1]));
                (update[N - 2] != update[N - 1]).then_some(update)
            };
            let mut varying = sides[inner];
            let rows = std::iter::from_fn(|| varying.split_off(..width + 2)).filter_map(pair);
            if one_shard {
                let buffer = self.spout.buffer(&template);
                rows.for_each(|update| buffer.extend_from_slice(&update));
            } else {
                rows.for_each(|update| self.spout.buffer(&update).extend_from_slice(&update));
            }
        }
    }

    #[inline(never)]
    fn evaluate(&mut self, updates: &[Word], matches: &[Word]) {
        let [left, right] = self.widths;
        let mut row = SmallVec::<[Word; 8]>::from_elem(0, self.exit.row.len());
        for update in updates.chunks_exact(left + 2) {
            self.machine.registers[..left].copy_from_slice(&update[..left]);
            for found in matches.chunks_exact(right + 2) {
                let (from, to) =
                    (update[left].max(found[right]), update[left + 1].max(found[right + 1]));
                if from == to {
                    continue;
                }
                self.machine.registers[left..left + right].copy_from_slice(&found[..right]);
                self.machine.run(self.operations, &mut |registers| {
                    row.iter_mut()
                        .zip(&self.exit.row)
                        .for_each(|(word, &at)| *word = registers[at]);
                    self.spout.push(&row, from, to);
                });
            }
        }
    }
}
