//! Cuts a long rule in two, where the first part's bindings fold into far fewer rows.

use std::sync::Arc;

use super::{Part, Splitter, positive};
use crate::Value;
use crate::plan::chain::{Context, Keys, Planner, Purpose, Start};
use crate::plan::observed::Observed;
use crate::plan::rule::FlatRule;
use crate::plan::{Sample, Statistics, TableId, TableRef, TableSpec, Upkeep};

/// A rule's plans grow with the square of its atoms, so longer rules are always cut.
pub(super) const LONGEST_RULE: usize = 24;
/// The fewest atoms worth a table of their own in the middle of a rule.
const SHORTEST_CUT: usize = 3;
/// A cut pays if the rows grow by this factor both before it and after it.
const EXPANSION: f64 = 2.0;

impl Splitter<'_> {
    /// Stores a prefix of a long join if that folds many bindings into few rows.
    pub(super) fn cut_prefixes(&mut self, rule: &mut FlatRule) {
        while positive(rule).len() >= SHORTEST_CUT + 2 {
            let mut members = positive(rule);
            members.retain(|&atom| self.is_member(&rule.body.atoms[atom]));
            let order = self.order(rule, members.first().copied());
            let longest = (order.len() - 2).min(LONGEST_RULE / 2);
            let atoms: Vec<_> = order.iter().map(|&(atom, _)| atom).collect();
            let folds = |length: usize| {
                // Any member may turn out to be the one that leaves the rule with no bindings.
                let has_members = members.iter().all(|atom| atoms[..length].contains(atom));
                let rows = order[length - 1].1;
                let expands = rows > EXPANSION * order[0].1
                    && order[length..].iter().any(|&(_, later)| later > EXPANSION * rows);
                let part = (has_members && expands).then(|| Part::of(rule, &atoms[..length]))?;
                let is_narrow = part.columns.len() <= rule.arguments.len().max(2);
                (part.drops_variable && is_narrow).then_some(part)
            };
            let part = match (SHORTEST_CUT..=longest).find_map(folds) {
                Some(part) => part,
                None if order.len() > LONGEST_RULE => Part::of(rule, &atoms[..longest]),
                None => return,
            };
            self.extract_join(rule, part);
        }
    }

    /// See [`Planner::order`].
    fn order(&self, rule: &FlatRule, member: Option<usize>) -> Vec<(usize, f64)> {
        // Searching takes time in proportion to the cube of the atoms, so it sees only the nearest.
        let mut near = rule.body.factor(member.unwrap_or(positive(rule)[0]));
        near.extend(
            positive(rule).into_iter().filter(|atom| !near.contains(atom)).collect::<Vec<_>>(),
        );
        near.truncate(LONGEST_RULE + 1);
        near.sort_unstable();
        let [body, _] = rule.body.part(|at, _| near.contains(&at), |_, _| true);
        let rule = FlatRule { body, arguments: rule.arguments.clone(), hints: Vec::new(), ..*rule };

        let purpose = if self.upkeep == Upkeep::Once { Purpose::Once } else { Purpose::Changes };
        let (observed, mut keys) = (&Observed::default(), Keys::default());
        let context =
            Context { statistics: self, observed, first: self.first, members: &[], purpose };
        let mut planner = Planner::new(&context, &mut keys, (0, &rule));
        let member = member.and_then(|member| near.binary_search(&member).ok());
        let start =
            member.map_or_else(|| planner.cheapest_start(), |atom| Start::First(Some(atom)));
        planner.order(start).into_iter().map(|(atom, rows)| (near[atom], rows)).collect()
    }

    fn local(&self, table: TableId) -> Option<usize> {
        table.checked_sub(self.first).map(|index| index as usize)
    }

    /// A lower table whose rows tell of those of `table`, and if that is a helper, its columns in the lower one.
    fn source(&self, table: TableId) -> Option<(TableId, Option<Vec<usize>>)> {
        let Some(helper) = self.local(table) else { return Some((table, None)) };
        let rule = self.unit.rules.iter().rev().find(|rule| rule.head == helper)?;
        let [atom] = &rule.body.atoms[..] else { return None };
        let TableRef::Shared(lower) = atom.table else { return None };
        let column = |own| atom.arguments.iter().position(|other| other.as_ref() == Some(own));
        Some((lower, Some(rule.arguments.iter().map(column).collect::<Option<_>>()?)))
    }
}

/// What is known before any of the unit's own tables is evaluated.
impl Statistics for Splitter<'_> {
    fn spec(&self, table: TableId) -> TableSpec {
        let own = |index: usize| self.unit.tables[index].spec.clone();
        self.local(table).map_or_else(|| self.statistics.spec(table), own)
    }

    fn rows(&self, table: TableId) -> u64 {
        self.source(table).map_or(0, |(lower, _)| self.statistics.rows(lower))
    }

    fn distinct(&self, table: TableId, column: usize) -> u64 {
        let Some((lower, columns)) = self.source(table) else { return 0 };
        self.statistics.distinct(lower, columns.map_or(column, |columns| columns[column]))
    }

    fn crowding(&self, table: TableId, column: usize) -> f64 {
        let Some((lower, columns)) = self.source(table) else { return f64::INFINITY };
        self.statistics.crowding(lower, columns.map_or(column, |columns| columns[column]))
    }

    fn keys(&self, table: TableId) -> Vec<Vec<usize>> {
        self.local(table)
            .map_or_else(|| self.statistics.keys(table), |_| vec![self.spec(table).key])
    }

    fn keeps_indexes(&self, table: TableId) -> bool {
        self.local(table).is_none() && self.statistics.keeps_indexes(table)
    }

    fn is_empty(&self, table: TableId) -> bool {
        self.source(table).is_some_and(|(lower, _)| self.statistics.is_empty(lower))
    }

    fn sample(&self, table: TableId) -> Option<Arc<Sample>> {
        let (lower, columns) = self.source(table)?;
        let sample = self.statistics.sample(lower)?;
        Some(columns.map_or(Arc::clone(&sample), |columns| Arc::new(sample.project(&columns))))
    }

    fn code(&self, value: &Value) -> Option<u32> {
        self.statistics.code(value)
    }
}
