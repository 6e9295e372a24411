//! What each rule and index of a program has cost, summed over the processes.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashMap;
use tidelog_lang::Span;

use super::reader::Reader;
use super::views::Views;
use crate::Error;
use crate::node::Cost;

/// Rules by falling time, and indexes by falling memory.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    pub rules: Vec<RuleProfile>,
    pub indexes: Vec<IndexProfile>,
    pub dictionary_entries: u64,
    pub dictionary_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct RuleProfile {
    pub rule: Span,
    pub head: String,
    pub time: Duration,
    /// Rows that its joins have produced, intermediate ones included.
    pub rows: u64,
    /// What its plans expected `rows` to be.
    pub estimated: u64,
    /// Memory of the helper tables kept for it.
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct IndexProfile {
    /// A helper table's name holds a `#`.
    pub relation: String,
    pub key: Vec<usize>,
    pub time: Duration,
    pub rows: u64,
    pub bytes: u64,
}

impl Reader<'_> {
    pub fn profile(&self, views: &Views) -> Result<Profile, Error> {
        let (placed, program) = (&views.0, views.program());
        let named: HashMap<_, _> = placed
            .relations
            .iter()
            .zip(&program.relations)
            .map(|(placed, relation)| (placed.visible.id, &relation.name))
            .collect();
        let owners: BTreeMap<_, _> = placed
            .units
            .iter()
            .flat_map(|unit| unit.tables.infos.iter().map(move |table| (table.id, unit)))
            .collect();
        let mut profile = Profile::default();
        let (mut indexes, mut rules) = (BTreeMap::<_, Cost>::new(), HashMap::<_, Cost>::new());
        let rule = |table, origin: usize| {
            let origin = &owners[&table].origins[origin];
            (origin.span, origin.relation)
        };
        let label =
            |table| &owners[&table].tables.labels[(table - owners[&table].tables.first) as usize];
        for usage in
            self.snapshot.common.nodes.usage(&owners.keys().copied().collect::<Vec<_>>())?
        {
            profile.dictionary_entries += usage.dictionary.rows;
            profile.dictionary_bytes += usage.dictionary.bytes;
            for ((plan, origin), cost) in usage.rules {
                *rules.entry(rule(plan, origin)).or_default() += cost;
            }
            for ((table, key), cost) in usage.arrangements {
                if let Some(origin) = label(table).1.filter(|_| !named.contains_key(&table)) {
                    *rules.entry(rule(table, origin)).or_default() += Cost { rows: 0, ..cost };
                }
                *indexes.entry((table, key)).or_default() += cost;
            }
        }
        for ((rule, head), Cost { nanos, rows, estimated, bytes }) in rules {
            let head = program.relations[head].name.clone();
            profile.rules.push(RuleProfile {
                rule,
                head,
                estimated,
                time: Duration::from_nanos(nanos),
                rows,
                bytes,
            });
        }
        for ((table, key), Cost { nanos, rows, bytes, .. }) in indexes {
            let relation = named.get(&table).copied().unwrap_or(&label(table).0).clone();
            profile.indexes.push(IndexProfile {
                relation,
                key,
                time: Duration::from_nanos(nanos),
                rows,
                bytes,
            });
        }
        profile
            .rules
            .sort_by_key(|cost| (std::cmp::Reverse(cost.time), cost.rule.file, cost.rule.start));
        profile.indexes.sort_by_key(|index| std::cmp::Reverse(index.bytes));
        Ok(profile)
    }
}
