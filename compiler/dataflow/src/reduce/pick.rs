//! Keeps each key's rows of a table in order, and turns the table's updates into those of what is
//! picked from them: the least, the n-th, or each value with the next.
//!
//! As in `aggregate`, the rows of a key are grouped by the round from which they are present.

use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};
use tidelog_lang::Value;
use tidelog_lang::plan::Pick;

use crate::arrangement::{Arrangement, NEVER, Round, Sorting, Tree, extend};
use crate::rows::{Dictionary, Flat, Word};

type Row = SmallVec<[Word; 8]>;

/// Rows laid out as their key, their round, the column to pick from, and their other columns.
#[derive(Default)]
pub(crate) struct Picker(Tree);

impl Picker {
    /// The updates that follow from `updates` to `table`: each a key, and what `pick` gives.
    pub(crate) fn update(
        &mut self,
        table: &Arrangement,
        (pick, column): (Pick, usize),
        updates: &[Word],
        dictionary: &Dictionary,
    ) -> Vec<Word> {
        let (key, arity) = (table.shape.key, table.shape.arity());
        let first = table.positions([column])[0];
        let others: Vec<_> = (key..arity).filter(|&at| at != first).collect();
        // Each is a row as the tree has it, and 1 if it is gained.
        let mut changes = Flat::new(arity + 2);
        for update in updates.chunks_exact(arity + 2) {
            for (round, is_gain) in [(update[arity], 0), (update[arity + 1], 1)] {
                if round != NEVER {
                    let start = update[..key].iter().copied().chain([round, update[first]]);
                    changes.push(start.chain(others.iter().map(|&at| update[at])).chain([is_gain]));
                }
            }
        }
        let group_of = |at: u32| &changes.get(at as usize)[..=key];
        let mut order: Vec<_> = (0..changes.len as u32).collect();
        order.sort_by_key(|&at| group_of(at));

        let sorted = if pick == Pick::FirstRow { arity - key } else { 1 };
        let sorting =
            Sorting { key: key + 1, sorted, arity: arity + 1, has_second: false, dictionary };
        let mut output = Vec::new();
        for run in order.chunk_by(|&a, &b| group_of(a) == group_of(b)) {
            let group = group_of(run[0]);
            let run = run
                .iter()
                .map(|&at| changes.get(at as usize))
                .map(|it| (&it[..=arity], it[arity + 1] == 1));
            let mut emit = |picked: &[Word], is_gain: bool| {
                let rounds: [Round; 2] =
                    if is_gain { [NEVER, group[key]] } else { [group[key], NEVER] };
                output.extend_from_slice(&group[..key]);
                extend(&mut output, picked, rounds);
            };
            if let Pick::Neighbours { descending } = pick {
                self.relink(sorting, run, descending, emit);
                continue;
            }
            let old = self.pick(sorting, group, pick);
            run.for_each(|(row, is_gain)| self.apply(sorting, row, is_gain));
            let new = self.pick(sorting, group, pick);
            if old != new {
                old.inspect(|picked| emit(picked, false));
                new.inspect(|picked| emit(picked, true));
            }
        }
        output
    }

    fn apply(&mut self, sorting: Sorting, row: &[Word], is_gain: bool) {
        match is_gain {
            true => self.0.insert(sorting, row, 0),
            false => self.0.remove(sorting, row),
        };
    }

    fn pick(&self, sorting: Sorting, group: &[Word], pick: Pick) -> Option<Row> {
        let (rank, descending) = match pick {
            Pick::Nth { rank, descending } => (rank, descending),
            _ => (0, false),
        };
        let (mut passed, mut found) = (0, None);
        self.0.scan(sorting, (group, &[]), descending, |row, _| {
            if passed == rank {
                found = Some(Row::from_slice(&row[sorting.key..][..sorting.sorted]));
            }
            passed += 1;
            found.is_none()
        });
        found.or_else(|| (passed > 0).then(|| smallvec![sorting.dictionary.encode(&Value::Nil)]))
    }

    /// Applies one group's changes, and emits what they do to its pairs of neighbours.
    fn relink<'a>(
        &mut self,
        sorting: Sorting,
        changes: impl Iterator<Item = (&'a [Word], bool)>,
        descending: bool,
        mut emit: impl FnMut(&[Word], bool),
    ) {
        let mut net: HashMap<[Word; 2], i32> = HashMap::new();
        for (row, is_gain) in changes {
            let (value, sign) = (row[sorting.key], if is_gain { 1 } else { -1 });
            let [previous, next] =
                [descending, !descending].map(|after| self.0.neighbour(sorting, row, after));
            self.apply(sorting, row, is_gain);
            let mut add = |pair, change| {
                let count = net.entry(pair).or_default();
                *count += change;
                if *count == 0 {
                    net.remove(&pair);
                }
            };
            add([value, next.unwrap_or(value)], sign);
            if let Some(previous) = previous {
                add([previous, value], sign);
                add([previous, next.unwrap_or(previous)], -sign);
            }
        }
        net.into_iter().for_each(|(pair, count)| emit(&pair, count > 0));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
