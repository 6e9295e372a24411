//! Reads a process's shards: rows for queries, samples for the planner, and costs.

use std::sync::atomic::Ordering::Relaxed;

use tidelog_lang::plan::{Counts, Order, TableId};

use super::{Cost, Node, Part, Read, Usage};
use crate::arrangement::{Arrangement, Meter, Selection};
use crate::job::Interval;
use crate::rows::word::from_integer;
use crate::rows::{Dictionary, Flat, Ordinal, Word};
use crate::trace::Limit;

/// A [`Read`]'s conditions, by the positions of an arrangement's rows.
struct Conditions {
    /// Where each column stands.
    positions: Vec<usize>,
    bound: Vec<(usize, Word)>,
    equal: Vec<(usize, usize)>,
    /// The whole row if that is bound, or else the key if that is.
    prefix: Option<Vec<Word>>,
}

impl Conditions {
    /// `None` if no row can meet them.
    fn new(read: &Read, arrangement: &Arrangement, dictionary: &Dictionary) -> Option<Self> {
        let (shape, arity) = (arrangement.shape, arrangement.shape.arity());
        let positions = arrangement.positions(0..arity);
        let word =
            |(column, value): &(usize, _)| Some((positions[*column], dictionary.find(value)?));
        let bound: Vec<_> = read.bound.iter().map(word).collect::<Option<_>>()?;
        let given = |position| bound.iter().find(|&&(at, _)| at == position).map(|&(_, word)| word);
        let mut prefix: Vec<Word> = (0..arity).map_while(given).collect();
        prefix.truncate(if prefix.len() == arity { arity } else { shape.key });
        let equal = read.equal.iter().map(|&(a, b)| (positions[a], positions[b])).collect();
        let prefix = Some(prefix).filter(|prefix| prefix.len() >= shape.key);
        Some(Self { positions, bound, equal, prefix })
    }

    #[inline(always)]
    fn pass(&self, key: &[Word], values: &[Word]) -> bool {
        let at = |at: usize| if at < key.len() { key[at] } else { values[at - key.len()] };
        self.bound.iter().all(|&(position, word)| at(position) == word)
            && self.equal.iter().all(|&(a, b)| at(a) == at(b))
    }

    /// Puts the columns of `rows` in order. A word after them is a round, and becomes a small integer.
    fn arrange(&self, rows: &mut Flat) {
        let (arity, mut laid_out) = (self.positions.len(), Vec::new());
        if rows.width == arity && self.positions.is_sorted() {
            return;
        }
        for row in rows.words.chunks_exact_mut(rows.width) {
            laid_out.clear();
            laid_out.extend(self.positions.iter().map(|&position| row[position]));
            laid_out.extend(row.get(arity).and_then(|&round| from_integer(round.into())));
            row.copy_from_slice(&laid_out);
        }
    }
}

impl Node {
    /// The shards of this process that may hold rows with `prefix`.
    fn shards_of(
        &self,
        arrangement: &Arrangement,
        prefix: Option<&[Word]>,
    ) -> impl Iterator<Item = usize> {
        let owner = prefix.map(|prefix| self.router.shard(&prefix[..arrangement.shape.key]));
        self.router.local.clone().filter(move |&shard| owner.is_none_or(|owner| owner == shard))
    }

    /// The matching rows of this process, their columns in order. `None` if it was told not to go on.
    pub(crate) fn read(&self, read: &Read, may_go_on: &dyn Fn() -> bool) -> Option<Flat> {
        let table = self.table(read.index.table);
        let arrangement = table.arrangement(&read.index);
        let (shape, arity) = (arrangement.shape, arrangement.shape.arity());
        let mut found = Flat::new(match read.part {
            Part::Timed => arity + 1,
            Part::Count => 1,
            _ => arity,
        });
        let Some(conditions) = Conditions::new(read, &arrangement, &self.router.dictionary) else {
            return Some(found);
        };
        let prefix = conditions.prefix.as_deref();
        let key = prefix.map_or(&[][..], |prefix| &prefix[..shape.key]);
        let dictionary = &self.router.dictionary;
        let _pin = read.limit.as_ref().map(|_| dictionary.pin());
        let limit = read.limit.as_ref().map(|(comparison, value)| Limit {
            on_second: false,
            comparison: *comparison,
            value: Ordinal::new(dictionary.encode(value), dictionary),
        });
        for shard in self.shards_of(&arrangement, prefix) {
            let view =
                arrangement.order.map(|_| arrangement.interval(shard, read.stamp, read.stamp));
            let sorted = view
                .as_ref()
                .and_then(|view| Some(view.sorted.as_ref()?.rows(key, limit.as_slice())));
            let mut take = |row: &[Word]| {
                if conditions.pass(row, &[]) {
                    found.push(row[..arity].iter().copied());
                }
            };
            match (read.part, sorted) {
                (Part::Count, sorted) => {
                    let now = || arrangement.at(shard, read.stamp).size(shape, key);
                    found.push(from_integer(
                        sorted.map_or_else(now, |rows| rows.remaining()) as i64
                    ));
                }
                (Part::Sample(stride), _) => arrangement.sample(shard, stride, &mut found),
                (_, Some(sorted)) => sorted.take(read.most).for_each(take),
                (Part::Gained(since) | Part::Lost(since), _) => {
                    let changes = table.changes(shard, Interval { from: since, to: read.stamp });
                    let gained = matches!(read.part, Part::Gained(_));
                    changes
                        .iter()
                        .flat_map(|changes| changes.rows(arity, gained))
                        .for_each(&mut take);
                }
                (Part::Rows | Part::Timed, _) => {
                    let passes = |key: &[Word], values: &[Word]| conditions.pass(key, values);
                    let most = read.most.saturating_sub(found.len);
                    let (selection, mut rows) =
                        (Selection { prefix, passes, most }, Flat::new(found.width));
                    arrangement
                        .at(shard, read.stamp)
                        .select(shape, selection, &mut rows, may_go_on)?;
                    if found.len == 0 { found = rows } else { found.append(&rows) }
                }
            }
        }
        if read.part != Part::Count {
            conditions.arrange(&mut found);
        }
        Some(found)
    }

    /// About how many rows a read of a hashed arrangement passes over in this process.
    pub(crate) fn effort(&self, read: &Read) -> u64 {
        let arrangement = self.table(read.index.table).arrangement(&read.index);
        let Some(Conditions { prefix, .. }) =
            Conditions::new(read, &arrangement, &self.router.dictionary)
        else {
            return 0;
        };
        let (shape, prefix) = (arrangement.shape, prefix.as_deref());
        let effort = |shard| {
            let past = arrangement.at(shard, read.stamp);
            match prefix {
                Some(row) if row.len() == shape.arity() => past.overhead(false),
                Some(key) => past.size(shape, key) as u64 + past.overhead(false),
                None => arrangement.shards[shard].read().present + past.overhead(true),
            }
        };
        self.shards_of(&arrangement, prefix).map(effort).sum()
    }

    /// What the steps of a plan have handled since they were last asked, by step.
    pub(crate) fn counts(&self, plan: TableId) -> Vec<(usize, Counts)> {
        let plan = self.plans.read().get(&plan).cloned();
        let steps = plan.iter().flat_map(|plan| &plan.steps).enumerate();
        steps.filter_map(|(index, step)| Some((index, step.take_counts()?))).collect()
    }

    pub(crate) fn usage(&self, tables: &[TableId]) -> Usage {
        let (rows, bytes) = self.router.dictionary.size();
        let mut usage =
            Usage { dictionary: Cost { rows, bytes, ..Cost::default() }, ..Usage::default() };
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
    let [nanos, rows, estimated] =
        [&meter.nanos, &meter.rows, &meter.estimated].map(|count| count.load(Relaxed));
    Cost { nanos, rows, estimated, bytes: 0 }
}

pub(super) fn cost(arrangement: &Arrangement) -> Cost {
    let mut cost = work(&arrangement.meter);
    for shard in arrangement.shards.iter().map(|shard| shard.read()) {
        cost += Cost { rows: shard.present, bytes: shard.bytes() as u64, ..Cost::default() };
    }
    cost
}
