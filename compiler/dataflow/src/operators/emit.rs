//! The second half of a step: pairs updates with their matches, and sends on what survives.

use std::ops::Range;

use smallvec::SmallVec;
use tidelog_lang::plan::{Exit, Operation, Target};

use super::block::{Outbox, Sink};
use super::evaluate::Machine;
use crate::arrangement::extend;
use crate::job::Job;
use crate::rows::Word;

/// The one match of a step that looks nothing up: no columns, present from round zero.
pub(super) const UNIT: &[Word] = &[0, 0];

/// The widest rows that have a loop of their own.
const UNROLLED: usize = 6;

/// Which of an outgoing row's columns come from one side of a product, and from where in it.
#[derive(Clone, Copy, Default)]
struct Picks {
    offsets: [usize; UNROLLED],
    masks: [Word; UNROLLED],
    /// Whether one of them decides the shard.
    routes: bool,
}

impl Picks {
    fn new(exit: &Exit, side: Range<usize>, key: usize) -> Self {
        let mut picks = Self::default();
        for (column, register) in exit
            .row
            .iter()
            .enumerate()
            .take(UNROLLED)
            .filter(|(_, register)| side.contains(register))
        {
            (picks.offsets[column], picks.masks[column]) = (register - side.start, Word::MAX);
            picks.routes |= column < key;
        }
        picks
    }

    /// `update` with this side's columns filled in from `row`, and its rounds raised to `row`'s.
    #[inline(always)]
    fn merge<const N: usize>(&self, mut update: [Word; N], row: &[Word]) -> [Word; N] {
        for column in 0..N - 2 {
            update[column] |= row[self.offsets[column]] & self.masks[column];
        }
        update[N - 2] = update[N - 2].max(row[row.len() - 2]);
        update[N - 1] = update[N - 1].max(row[row.len() - 1]);
        update
    }
}

pub(super) struct Emitter<'a> {
    operations: &'a [Operation],
    exit: &'a Exit,
    job: &'a Job,
    registers: &'a [Word],
    /// Made when it is first needed. Many steps find no match, or only copy.
    machine: Option<Machine<'a>>,
    sink: Sink<'a>,
    /// The columns of an update, and of a match. The registers start with both.
    widths: [usize; 2],
    picks: [Picks; 2],
    /// The outgoing columns that come from neither.
    constants: [Word; UNROLLED],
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
        let arrangement = match exit.target {
            Target::Step(next) => linked.steps[next].arrangement(),
            Target::Member(member) => &*linked.members[member].table.primary,
        };
        let registers = &linked.steps[step].registers;
        let sides = [0..widths[0], widths[0]..widths[0] + widths[1]];
        Self {
            picks: sides.map(|side| Picks::new(exit, side, arrangement.shape.key)),
            // A register that is no constant starts as zero.
            constants: std::array::from_fn(|column| {
                exit.row.get(column).map_or(0, |&at| registers[at])
            }),
            operations: &planned.operations,
            exit,
            job,
            registers,
            machine: None,
            sink: outbox.open(
                exit.target.into(),
                exit.row.len(),
                arrangement.shape.key,
                &job.router,
            ),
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
            (true, 5) => self.copy::<7>([updates, matches]),
            (true, 6) => self.copy::<8>([updates, matches]),
            _ => _ = self.evaluate(updates, matches),
        }
    }

    /// Pairs one update with the other columns of one row of a lower table, and says whether that survived.
    pub(super) fn pair(
        &mut self,
        update: &[Word],
        values: &[Word],
        scratch: &mut Vec<Word>,
    ) -> bool {
        scratch.clear();
        extend(scratch, values, [0; 2]);
        self.evaluate(update, scratch)
    }

    /// The product where columns are only rearranged, into updates of `N` words.
    #[inline(always)]
    fn copy<const N: usize>(&mut self, sides: [&[Word]; 2]) {
        // The inner loop leaves the first column alone if it can, so that runs of one key come out.
        let inner = match [0, 1].map(|side| sides[side].len() == self.widths[side] + 2) {
            [true, _] => 1,
            [_, true] => 0,
            _ => usize::from(self.picks[0].masks[0] != 0),
        };
        let (outer, picks) = (1 - inner, self.picks[inner]);
        let mut fixed = sides[outer];
        while let Some(row) = fixed.split_off(..self.widths[outer] + 2) {
            let mut template = [0; N];
            template[..N - 2].copy_from_slice(&self.constants[..N - 2]);
            let template = self.picks[outer].merge(template, row);
            let mut varying = sides[inner];
            let mut next = || loop {
                let update = picks.merge(template, varying.split_off(..self.widths[inner] + 2)?);
                if update[N - 2] != update[N - 1] {
                    return Some(update);
                }
            };
            if picks.routes {
                while let Some(update) = next() {
                    self.sink.buffer(&update).extend_from_slice(&update);
                }
            } else {
                let buffer = self.sink.buffer(&template);
                while let Some(update) = next() {
                    buffer.extend_from_slice(&update);
                }
            }
        }
    }

    /// Says whether any pair survived.
    #[inline(never)]
    fn evaluate(&mut self, updates: &[Word], matches: &[Word]) -> bool {
        let ([left, right], mut has_passed) = (self.widths, false);
        let mut row = SmallVec::<[Word; 8]>::from_elem(0, self.exit.row.len());
        let new = || Machine::new(&self.job.router.dictionary, &self.job.control, self.registers);
        let machine = self.machine.get_or_insert_with(new);
        for update in updates.chunks_exact(left + 2) {
            machine.load(0, &update[..left]);
            for found in matches.chunks_exact(right + 2) {
                let (from, to) =
                    (update[left].max(found[right]), update[left + 1].max(found[right + 1]));
                if from == to {
                    continue;
                }
                machine.load(left, &found[..right]);
                machine.run(self.operations, &mut |machine| {
                    row.iter_mut()
                        .zip(&self.exit.row)
                        .for_each(|(word, &at)| *word = machine.word(at));
                    self.sink.push(&row, from, to);
                    has_passed = true;
                });
            }
        }
        has_passed
    }
}
