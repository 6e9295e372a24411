//! Finds the rules that derive nothing, because they join with an empty table.

use crate::plan::rule::FlatRule;
use crate::plan::{Component, Statistics, TableRef, Unit};

impl Unit {
    /// For each rule, whether it may derive a row from the lower tables as they are.
    pub(super) fn live_rules(&self, statistics: &dyn Statistics) -> Vec<bool> {
        let mut has_rows: Vec<_> =
            self.tables.iter().map(|table| !table.facts.is_empty()).collect();
        let (mut live, mut waiting) =
            (vec![false; self.rules.len()], Vec::from_iter(0..self.rules.len()));
        loop {
            let before = waiting.len();
            waiting.retain(|&index| {
                let rule = &self.rules[index];
                live[index] = rule.body.atoms.iter().filter(|atom| atom.binds()).all(|atom| {
                    match atom.table {
                        TableRef::Local(table) => has_rows[table],
                        TableRef::Shared(table) => !statistics.is_empty(table),
                    }
                });
                has_rows[rule.head] |= live[index];
                !live[index]
            });
            if waiting.len() == before {
                return live;
            }
            waiting.reverse();
        }
    }

    /// For each rule, whether it is of use: it is in one of `loops`, whose stages must not change, or it is
    /// `live` and a relation's rows depend on it.
    pub(super) fn used_rules(&self, live: &[bool], loops: &[Component]) -> Vec<bool> {
        let is_in_loop =
            |rule: &FlatRule| loops.iter().any(|cycle| cycle.holds(TableRef::Local(rule.head)));
        let mut reads = vec![Vec::new(); self.tables.len()];
        for (rule, _) in self.rules.iter().zip(live).filter(|(_, is_live)| **is_live) {
            reads[rule.head].extend(rule.body.atoms.iter().filter_map(|atom| match atom.table {
                TableRef::Local(table) => Some(table),
                TableRef::Shared(_) => None,
            }));
        }
        let mut is_needed = vec![false; self.tables.len()];
        let mut pending: Vec<_> =
            (0..self.tables.len()).filter(|&table| self.tables[table].is_read).collect();
        pending.extend(loops.iter().flat_map(|cycle| &cycle.members).map(|&(table, _)| table));
        while let Some(table) = pending.pop() {
            is_needed[table] = true;
            pending.append(&mut reads[table]);
        }
        let is_used =
            |(rule, &is_live): (&FlatRule, _)| is_live && is_needed[rule.head] || is_in_loop(rule);
        self.rules.iter().zip(live).map(is_used).collect()
    }
}
