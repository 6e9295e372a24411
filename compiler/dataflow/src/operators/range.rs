//! Joins on inequalities, in a sorted arrangement.
//!
//! When a bound moves, as a clock does, one update takes the old value away and another brings the
//! new. If nothing after the step reads the bound, the matches that both have would cancel. So such
//! updates are paired, and each reads only the slices of its range that the other's lacks.

use smallvec::SmallVec;
use tidelog_lang::plan::{Lookup, Probe, Range};
use tidelog_lang::{Comparison, Value};

use super::FUEL;
use super::emit::Emitter;
use super::lookup::Pass;
use crate::arrangement::{Layer, Moment, Round, Sorted, extend, is_gain};
use crate::rows::{Ordinal, Word};
use crate::trace::Limit;

type Limits = SmallVec<[Limit; 8]>;

/// `updates` in an order in which those that can be paired stand side by side. The first `carried` of
/// their `width` columns are those that outlast the step.
pub(super) fn pair_up(updates: &[Word], width: usize, carried: usize) -> Vec<Word> {
    let rounds = |update: &[Word]| {
        let (from, to) = (update[width], update[width + 1]);
        (from.min(to), from.max(to))
    };
    let mut rows: Vec<_> = updates.chunks_exact(width + 2).collect();
    rows.sort_unstable_by_key(|&update| {
        (&update[..carried], rounds(update), !is_gain(update), update)
    });
    let mut paired = Vec::with_capacity(updates.len());
    for run in rows.chunk_by(|a, b| a[..carried] == b[..carried] && rounds(a) == rounds(b)) {
        let (gains, losses) = run.split_at(run.partition_point(|update| is_gain(update)));
        for at in 0..gains.len().max(losses.len()) {
            paired.extend(gains.get(at).into_iter().chain(losses.get(at)).copied().flatten());
        }
    }
    paired
}

/// Whether `visit` accepts a row of `key` that is within `limits`, which `nil` never is. `nil` is
/// `None` if no row can hold it.
fn any_within(
    (index, at): (&Sorted, (Moment, Layer)),
    (key, limits): (&[Word], &[Limit]),
    nil: Option<Ordinal>,
    visit: &mut impl FnMut(&[Word], Round) -> bool,
) -> bool {
    let has_second = limits.iter().any(|limit| limit.on_second);
    for (row, round) in index.scan(at, (key, limits)) {
        match nil {
            // The rows with `nil` lie together, so one search passes them all.
            Some(value) if row[key.len()] == value.word => {
                let beyond = Limit { on_second: false, comparison: Comparison::Greater, value };
                let limits: Limits = limits.iter().copied().chain([beyond]).collect();
                return any_within((index, at), (key, &limits), nil, visit);
            }
            Some(nil) if has_second && row[key.len() + 1] == nil.word => {}
            _ if visit(row, round) => return true,
            _ => {}
        }
    }
    false
}

impl Pass<'_> {
    /// Joins some of `updates`. Gives the words it took and the rows it made.
    pub(super) fn join_range(
        &mut self,
        probe: &Probe,
        range: &Range,
        updates: &[Word],
    ) -> (usize, usize) {
        let (job, width) = (self.job, self.job.plan.plan.steps[self.step].width);
        let (linked, dictionary) = (&job.plan.steps[self.step], &*job.router.dictionary);
        let (stride, carried) = (width + 2, width - range.bounds.len());
        let shape = linked.arrangement().shape;
        let shards = [Some(linked.arrangement()), linked.swapped.as_deref()]
            .map(|index| index.map(|index| job.view(index, self.shard)));
        let [index, swapped] = shards.each_ref().map(|shard| shard.as_ref()?.sorted.as_deref());
        let index = index.expect("a range is looked up in a sorted index");
        let limits = |update: &[Word]| -> Limits {
            let bounds = range.bounds.iter().zip(&update[carried..]);
            let limit = |(&(on_second, comparison), &word)| Limit {
                on_second,
                comparison,
                value: Ordinal::new(word, dictionary),
            };
            bounds.map(limit).collect()
        };
        let nil = dictionary.find(&Value::Nil).map(|word| Ordinal::new(word, dictionary));
        let has_values =
            |update: &[Word]| nil.is_none_or(|nil| !update[carried..width].contains(&nil.word));
        let moments = [false, true].map(|is_gain| self.moment(is_gain));
        let moment = |update: &[Word]| moments[usize::from(is_gain(update))];
        if probe.lookup == Lookup::First {
            return self.first_matches(shape.value, updates, |update, passes| {
                let (moment, limits) = (moment(update), limits(update));
                let range = (&update[..shape.key], &limits[..]);
                let mut visit = |row: &[Word], _| passes(&row[shape.key..]);
                let mut layers = index.layers(moment).iter().filter(|_| has_values(update));
                layers.any(|&layer| any_within((index, (moment, layer)), range, nil, &mut visit));
            });
        }

        let moves = job.moves_bounds(probe);
        let search = |update: &[Word], partner: Option<&[Word]>, matches: &mut Vec<Word>| {
            let mut scan = |layer, mut limits: Limits, by_second: bool| {
                let other = swapped.filter(|_| by_second);
                limits.iter_mut().for_each(|limit| limit.on_second ^= other.is_some());
                let range = (&update[..shape.key], &limits[..]);
                let source = (other.unwrap_or(index), (moment(update), layer));
                any_within(source, range, nil, &mut |row, round| {
                    let start = matches.len();
                    extend(matches, &row[shape.key..], [round; 2]);
                    if other.is_some() {
                        matches.swap(start, start + 1);
                    }
                    false
                });
            };
            if !has_values(update) {
                return;
            }
            let (own, partner) = (limits(update), partner.filter(|partner| has_values(partner)));
            for &layer in index.layers(moment(update)) {
                let Some(partner) = partner
                    .filter(|partner| moves && index.layers(moment(partner)).contains(&layer))
                else {
                    scan(layer, own.clone(), false);
                    continue;
                };
                // A slice for each of the partner's limits: the rows for which it is the first to fail.
                let mut passed = own.clone();
                for (limit, own) in limits(partner).into_iter().zip(&own) {
                    if limit.value.word != own.value.word {
                        let failed = Limit { comparison: limit.comparison.negated(), ..limit };
                        let slice = passed.iter().copied().chain([failed]);
                        scan(layer, slice.collect(), limit.on_second);
                        passed.push(limit);
                    }
                }
            }
        };

        let mut emitter = Emitter::new(job, self.step, 0, [width, shape.value], self.outbox);
        let (mut taken, mut made) = (0, 0);
        while taken < updates.len() && made < FUEL {
            let update = &updates[taken..][..stride];
            let partner = updates.get(taken + stride..taken + 2 * stride).filter(|next| {
                next[..carried] == update[..carried]
                    && next[width..] == [update[width + 1], update[width]]
            });
            let sides = [Some((update, partner)), partner.map(|partner| (partner, Some(update)))];
            for (update, partner) in sides.into_iter().flatten() {
                self.scratch.clear();
                search(update, partner, self.scratch);
                if !self.scratch.is_empty() {
                    emitter.product(update, self.scratch);
                }
                taken += stride;
                made += (self.scratch.len() / (shape.value + 2)).max(1);
            }
        }
        (taken, made)
    }
}
