//! Keeps each key's rows of a table in order, and turns the table's updates into those of what is
//! picked from them: the least, the n-th, or each value with the next.
//!
//! As in `aggregate`, the rows of a key are grouped by the round from which they are present.

use std::ops::Range;
use std::sync::Arc;

use differential_dataflow::trace::implementations::spine_fueled::SpineBatch;
use smallvec::{SmallVec, smallvec};
use tidelog_lang::Value;
use tidelog_lang::plan::Pick;

use crate::arrangement::{Arrangement, NEVER, extend};
use crate::rows::word::same;
use crate::rows::{Dictionary, Marks, Word};
use crate::trace::{Batch, Batcher, Cursor, Sorting, Trace};

/// Rows laid out as their key, their round, the column to pick from, and their other columns.
#[derive(Default)]
pub(crate) struct Picker(Trace);

/// The rows of one key and round, some of which have changed.
struct Group<'a> {
    /// The rows before the changes, and after.
    states: [Cursor<'a>; 2],
    batch: &'a Batch,
    changes: Range<usize>,
    /// Where the column to pick from stands.
    column: usize,
}

impl Picker {
    /// The updates that follow from `updates` to `table`: each a key, and what `pick` gives. With
    /// `is_new`, the keys that they mention had no rows.
    pub(crate) fn update(
        &mut self,
        table: &Arrangement,
        (pick, column): (Pick, usize),
        (updates, is_new): (&[Word], bool),
        dictionary: &Arc<Dictionary>,
    ) -> Vec<Word> {
        let (key, arity) = (table.shape.key, table.shape.arity());
        let sorted = if pick == Pick::FirstRow { arity - key } else { 1 };
        let sorting = Arc::new(Sorting {
            key: key + 1,
            sorted,
            arity: arity + 1,
            has_second: false,
            dictionary: Arc::clone(dictionary),
        });
        let (mut batcher, mut row) =
            (Batcher::new(&sorting, updates.len() / (arity + 2)), Vec::new());
        let first = table.positions([column])[0];
        for update in updates.chunks_exact(arity + 2) {
            for (round, is_gain) in [(update[arity], false), (update[arity + 1], true)] {
                if round != NEVER {
                    row.clear();
                    row.extend(update[..key].iter().chain([&round, &update[first]]));
                    row.extend(update[key..first].iter().chain(&update[first + 1..arity]));
                    batcher.push(&row, is_gain);
                }
            }
        }
        let Some(batch) = batcher.finish() else { return Vec::new() };

        let (mut output, mut start) = (Vec::new(), 0);
        while start < batch.len() {
            let name = &batch.entry(start)[..=key];
            let changes = start..batch.gallop(start..batch.len(), |entry| same(name, entry));
            start = changes.end;
            let old = Cursor::new(self.0.batches().iter().filter(|_| !is_new), name, &[]);
            let mut new = old.clone();
            new.add(&batch, changes.clone());
            let group = Group { states: [old, new], batch: &batch, changes, column: key + 1 };
            let emit = |picked: &[Word], state: usize| {
                let rounds = if state == 1 { [NEVER, name[key]] } else { [name[key], NEVER] };
                output.extend_from_slice(&name[..key]);
                extend(&mut output, picked, rounds);
            };
            match pick {
                Pick::Neighbours { descending } => group.neighbours(descending, emit),
                Pick::Nth { rank, descending } => group.nth(rank, descending, &sorting, emit),
                Pick::FirstRow => group.nth(0, false, &sorting, emit),
            }
        }
        self.0.insert(batch);
        output
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.bytes()
    }

    pub(crate) fn mark(&self, marks: &mut Marks) {
        self.0.mark(marks);
    }
}

/// Its methods call `emit` with what was picked and no longer is, in state 0, and with what is new, in 1.
impl Group<'_> {
    fn nth(
        self,
        rank: usize,
        descending: bool,
        sorting: &Sorting,
        mut emit: impl FnMut(&[Word], usize),
    ) {
        let [old, new] = self.states.map(|rows| {
            let picked = |entry: &[Word]| entry[self.column..][..sorting.sorted].into();
            let nil = || smallvec![sorting.dictionary.encode(&Value::Nil)];
            let has_rows = rows.remaining() > 0;
            let found: Option<SmallVec<[Word; 4]>> =
                rows.descending(descending).nth(rank).map(picked);
            found.or_else(|| has_rows.then(nil))
        });
        if old != new {
            old.inspect(|picked| emit(picked, 0));
            new.inspect(|picked| emit(picked, 1));
        }
    }

    /// A pair holds in only one state if it has a changed value, or lies around one.
    fn neighbours(self, descending: bool, mut emit: impl FnMut(&[Word], usize)) {
        let value = |entry: &[Word]| entry[self.column];
        let [old, new] = &self.states;
        if old.remaining() == 0 || new.remaining() == 0 {
            for (state, rows) in self.states.iter().enumerate() {
                let mut values = rows.clone().descending(descending).map(value).peekable();
                while let Some(own) = values.next() {
                    emit(&[own, values.peek().copied().unwrap_or(own)], state);
                }
            }
            return;
        }
        for (state, rows) in self.states.iter().enumerate() {
            let mut pairs = Vec::new();
            for at in self.changes.clone() {
                let (entry, is_gain) = (self.batch.entry(at), self.batch.sum(at..at + 1) > 0);
                let [previous, next] = [!descending, descending].map(|descending| {
                    rows.clone().descending(descending).after(entry).next().map(value)
                });
                let own = (is_gain == (state == 1)).then(|| value(entry));
                pairs.extend(own.map(|own| [own, next.unwrap_or(own)]));
                pairs.extend(previous.map(|previous| [previous, own.or(next).unwrap_or(previous)]));
            }
            pairs.sort_unstable();
            pairs.dedup();
            pairs.iter().for_each(|pair| emit(pair, state));
        }
    }
}
