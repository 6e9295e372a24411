//! Reads a process's shards: rows for queries, samples for the planner, and costs.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use tidelog_lang::plan::{Order, TableId};

use super::{Cost, Node, Part, Read, Usage};
use crate::arrangement::{Arrangement, Meter, NEVER, round_in};
use crate::rows::word::from_integer;
use crate::rows::{Flat, Word};

/// The rows from which a column's distinct values are estimated.
const SAMPLE: usize = 4096;

impl Node {
    /// The matching rows of this process, their columns in order.
    pub(crate) fn read(&self, read: &Read) -> Flat {
        let table = self.table(read.index.table);
        let arrangement = table.arrangement(&read.index);
        let (shape, dictionary) = (arrangement.shape, &self.router.dictionary);
        let positions = arrangement.positions(0..shape.arity());
        let mut found = Flat::new(match read.part {
            Part::Timed => shape.arity() + 1,
            Part::Count => 1,
            _ => shape.arity(),
        });
        let word =
            |(column, value): &(usize, _)| Some((positions[*column], dictionary.find(value)?));
        let Some(bound) = read.bound.iter().map(word).collect::<Option<Vec<_>>>() else {
            return found;
        };
        let given = |position| bound.iter().find(|&&(at, _)| at == position).map(|&(_, word)| word);
        let prefix: Vec<Word> = (0..shape.arity()).map_while(given).collect();

        let take = |found: &mut Flat, key: &[Word], values: &[Word], round| {
            let at = |position: usize| {
                if position < key.len() { key[position] } else { values[position - key.len()] }
            };
            let matches = bound.iter().all(|&(position, word)| at(position) == word)
                && read.equal.iter().all(|&(a, b)| at(positions[a]) == at(positions[b]));
            if matches && round != NEVER {
                let round = from_integer(i64::from(round)).filter(|_| read.part == Part::Timed);
                found.push(positions.iter().map(|&position| at(position)).chain(round));
            }
        };
        let keyed = prefix.len() >= shape.key;
        let owner = keyed.then(|| self.router.shard(&prefix[..shape.key]));
        for number in
            self.router.local.clone().filter(|&number| owner.is_none_or(|owner| owner == number))
        {
            let shard = arrangement.shards[number].read();
            let rows = &shard.rows;
            let sorted = shard.sorted.as_ref().map(|sorted| sorted.rows(&prefix[..shape.key]));
            if read.part == Part::Count {
                let count = match sorted {
                    Some(sorted) => sorted.remaining(),
                    None => rows.find(shape, &prefix).map_or(0, |slot| rows.len(slot)),
                };
                found.push(from_integer(count as i64));
            } else if let Some(sorted) = sorted {
                sorted.take(read.most).for_each(|row| take(&mut found, row, &[], 0));
            } else if matches!(read.part, Part::Gained | Part::Lost) {
                let (changes, gained) = (table.changes(number), read.part == Part::Gained);
                let rows = changes.iter().flat_map(|changes| changes.rows(shape.arity(), gained));
                rows.for_each(|row| take(&mut found, row, &[], 0));
            } else if prefix.len() == shape.arity() {
                let (key, values) = prefix.split_at(shape.key);
                take(&mut found, key, values, rows.get(shape, &prefix).map_or(NEVER, round_in));
            } else {
                if bound.is_empty() && read.equal.is_empty() {
                    found
                        .words
                        .reserve_exact((shard.present as usize).min(read.most) * found.width);
                }
                let every = rows.slots_from(shape, 0).take(if keyed { 0 } else { usize::MAX });
                for slot in every.chain(keyed.then(|| rows.find(shape, &prefix)).flatten()) {
                    if found.len >= read.most {
                        break;
                    }
                    rows.visit(shape, slot, |values, meta| {
                        take(&mut found, rows.key(shape, slot), values, round_in(meta))
                    });
                }
            }
        }
        found
    }

    /// About how many distinct values each column of a table of `rows` rows holds.
    pub(crate) fn distinct(&self, table: TableId, rows: u64) -> Vec<u64> {
        let primary = &self.table(table).primary;
        let (shape, shard) = (primary.shape, primary.shards[self.router.local.start].read());
        let mut counts = vec![HashMap::<Word, u32>::new(); shape.arity()];
        // A few rows of each of many groups say more than all the rows of a few.
        let each = SAMPLE / shard.rows.groups().clamp(1, SAMPLE / 4);
        let mut sampled = 0;
        for slot in shard.rows.slots_from(shape, 0) {
            let key = shard.rows.key(shape, slot);
            for values in shard.rows.values(shape, slot).take(each) {
                key.iter()
                    .chain(values)
                    .zip(&mut counts)
                    .for_each(|(&word, counts)| *counts.entry(word).or_default() += 1);
                sampled += 1;
            }
            if sampled >= SAMPLE {
                break;
            }
        }
        let estimate = |position: usize| {
            if position == 0 && shape.key == 1 {
                return (shard.rows.groups() * self.router.shards) as u64;
            }
            // Chao's estimator: values seen once, against values seen twice, tell how many are unseen.
            let seen =
                |times| counts[position].values().filter(|&&count| count == times).count() as u64;
            counts[position].len() as u64
                + seen(1) * seen(1).saturating_sub(1) / (2 * (seen(2) + 1))
        };
        primary
            .positions(0..shape.arity())
            .into_iter()
            .map(|position| estimate(position).min(rows))
            .collect()
    }

    pub(crate) fn usage(&self, tables: &[TableId]) -> Usage {
        let (rows, bytes) = self.router.dictionary.size();
        let mut usage = Usage { dictionary: Cost { nanos: 0, rows, bytes }, ..Usage::default() };
        for &id in tables {
            let table = self.table(id);
            let mut primary = cost(&table.primary);
            primary.bytes +=
                table.reducers.iter().map(|reducer| reducer.lock().bytes() as u64).sum::<u64>();
            usage.arrangements.push(((id, table.spec.key.clone()), primary));
            for index in table.indexes.read().iter() {
                let sorted = match index.order {
                    None => 0,
                    Some(Order::Rows) => index.shape.value,
                    Some(_) => 1,
                };
                let columns = index.columns[..index.shape.key + sorted].to_vec();
                usage.arrangements.push(((id, columns), cost(index)));
            }
            usage.rules.extend(
                table.meters.lock().iter().map(|(&origin, meter)| ((id, origin), work(meter))),
            );
        }
        usage
    }
}

fn work(meter: &Meter) -> Cost {
    Cost { nanos: meter.nanos.load(Relaxed), rows: meter.rows.load(Relaxed), bytes: 0 }
}

pub(super) fn cost(arrangement: &Arrangement) -> Cost {
    let mut cost = work(&arrangement.meter);
    for shard in arrangement.shards.iter().map(|shard| shard.read()) {
        let sorted = shard.sorted.as_ref().map_or(0, |sorted| sorted.bytes());
        let bytes = (shard.rows.bytes() + shard.support.bytes() + sorted) as u64;
        cost += Cost { nanos: 0, rows: shard.present, bytes };
    }
    cost
}
