//! Finds the rules that derive nothing, because they join with an empty table or test a setting that is off.

use crate::plan::rule::{FlatAtom, FlatRule, Operand};
use crate::plan::{Component, Statistics, TableRef, Unit};

/// Whether an atom of a lower table fails whatever its variables are.
pub(in crate::plan) fn never_holds(atom: &FlatAtom, statistics: &dyn Statistics) -> bool {
    let TableRef::Shared(table) = atom.table else { return false };
    let constant = |(column, argument): (usize, &Option<Operand>)| match argument {
        Some(Operand::Constant(value)) => Some((column, value.clone())),
        _ => None,
    };
    let constants: Vec<_> = atom.arguments.iter().enumerate().filter_map(constant).collect();
    if statistics.is_empty(table) || constants.is_empty() {
        return atom.binds() && statistics.is_empty(table);
    }
    let may_fail = atom.binds() || atom.variables().next().is_none();
    may_fail && statistics.has_row(table, constants) == Some(!atom.binds())
}

impl Unit {
    /// For each rule, whether it may derive a row from the lower tables as they are.
    pub(super) fn live_rules(&self, statistics: &dyn Statistics) -> Vec<bool> {
        let mut has_rows: Vec<_> =
            self.tables.iter().map(|table| !table.facts.is_empty()).collect();
        let mut live = vec![false; self.rules.len()];
        let is_possible = |&index: &usize| {
            !self.rules[index].body.atoms.iter().any(|atom| never_holds(atom, statistics))
        };
        let mut waiting: Vec<_> = (0..self.rules.len()).filter(is_possible).collect();
        loop {
            let before = waiting.len();
            waiting.retain(|&index| {
                let rule = &self.rules[index];
                let is_empty = |atom: &FlatAtom| {
                    atom.binds() && matches!(atom.table, TableRef::Local(table) if !has_rows[table])
                };
                live[index] = !rule.body.atoms.iter().any(is_empty);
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
