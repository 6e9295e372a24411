//! Gives the pairs of an `eqrel` stages, which proofs descend by, from the links that connect its classes.
//!
//! Outside a recursion, a pair's stage is the fewest links between its members. In one, it is the first
//! stage whose links connect them, and of two pairs of one stage the one with fewer links is simpler.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use hashbrown::HashMap;
use tidelog_lang::{Row, Value};

use super::filter::Filter;
use super::snapshot::Snapshot;
use super::table::TableInfo;
use crate::node::Part;
use crate::{Error, Rows};

pub(super) struct Links<'a> {
    snapshot: &'a Snapshot,
    table: &'a TableInfo,
}

impl<'a> Links<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, table: &'a TableInfo) -> Self {
        Self { snapshot, table }
    }

    /// The members that `member` is linked to, itself included, in order and each with the link's stage.
    fn from(&self, member: &Value) -> Result<Vec<(Value, u32)>, Error> {
        let rows =
            self.snapshot.select(self.table, &Filter::first_column(member.clone()), Part::Timed)?;
        let link = |mut row: Row| {
            let round = row[2].as_integer().unwrap_or(0) as u32;
            (row.swap_remove(1), self.table.levels.map_or(0, |levels| round / levels) + 1)
        };
        let mut links: Vec<_> = rows.iter().map(link).collect();
        links.sort_unstable();
        Ok(links)
    }

    /// The stage of `start`'s pair with each member of its class, or with those up to `end`.
    fn stages(&self, start: &Value, end: Option<&Value>) -> Result<HashMap<Value, u32>, Error> {
        let (mut stages, mut waiting) = (HashMap::new(), BinaryHeap::new());
        // The number of links breaks ties, so that a near end is found soon.
        waiting.extend(
            self.from(start)?.into_iter().map(|(member, stage)| Reverse((stage, 1, member))),
        );
        while let Some(Reverse((stage, links, member))) = waiting.pop() {
            if stages.try_insert(member.clone(), stage).is_err() {
                continue;
            }
            if end == Some(&member) {
                break;
            }
            for (next, own) in
                self.from(&member)?.into_iter().filter(|(next, _)| !stages.contains_key(next))
            {
                let stage = if self.table.levels.is_some() { stage.max(own) } else { stage + 1 };
                waiting.push(Reverse((stage, links + 1, next)));
            }
        }
        Ok(stages)
    }

    /// `pairs`, which match `filter`, each with its stage.
    pub(super) fn staged(&self, pairs: &Rows, filter: &Filter) -> Result<Vec<(Row, u32)>, Error> {
        let side = filter.bound.first().map_or(0, |(column, _)| *column);
        let (mut staged, mut start, mut stages) = (Vec::new(), None, HashMap::new());
        for pair in pairs.iter() {
            if start.as_ref() != Some(&pair[side]) {
                stages =
                    self.stages(&pair[side], Some(&pair[1 - side]).filter(|_| pairs.len() == 1))?;
                start = Some(pair[side].clone());
            }
            staged.extend(stages.get(&pair[1 - side]).map(|&stage| (pair.clone(), stage)));
        }
        Ok(staged)
    }

    /// In a recursion, the member half-way along the fewest links of the pair's stage, unless that is one.
    pub(super) fn between(&self, pair: &Row) -> Result<Option<Value>, Error> {
        let (start, end) = (&pair[0], &pair[1]);
        let Some(&stage) = self.stages(start, Some(end))?.get(end) else { return Ok(None) };
        let mut previous: HashMap<_, _> = HashMap::from([(start.clone(), start.clone())]);
        let mut waiting = VecDeque::from([start.clone()]);
        while let Some(member) = waiting.pop_front().filter(|_| !previous.contains_key(end)) {
            for (next, _) in self.from(&member)?.into_iter().filter(|&(_, own)| own <= stage) {
                if previous.try_insert(next.clone(), member.clone()).is_ok() {
                    waiting.push_back(next);
                }
            }
        }
        let path = std::iter::successors(previous.get(end), |&member| previous.get(member));
        let inner: Vec<_> = path.take_while(|&member| member != start).collect();
        Ok(inner.get(inner.len() / 2).map(|&member| member.clone()))
    }
}
