//! Chooses the column by which a table of one evaluation groups its rows, and shares them among the workers.
//!
//! That is the first, unless it can have only a few values: an analysis without contexts has the same one in every
//! row. One worker would then hold them all, in an arrangement that serves no lookup.

use crate::plan::rule::{FlatRule, Operand};
use crate::plan::unit::Table;
use crate::plan::{Policy, Statistics, TableRef, Unit};

/// A column with fewer values than this is a poor key.
const FEW_VALUES: usize = if cfg!(debug_assertions) { 2 } else { 8 };

impl Unit {
    /// Where the first column is poor, takes the one that most rules join on.
    pub(super) fn choose_keys(&mut self, statistics: &dyn Statistics) {
        let (varied, joins) = (self.varied_columns(statistics), self.joins());
        for ((table, varied), joins) in self.tables.iter_mut().zip(varied).zip(joins) {
            let spec = &mut table.spec;
            if spec.policy == Policy::All && spec.key == [0] && !varied[0] {
                let columns = (0..spec.arity).filter(|&column| varied[column]);
                spec.key = vec![columns.max_by_key(|&column| joins[column]).unwrap_or(0)];
            }
        }
    }

    /// For each table and column, how many atoms join on it.
    fn joins(&self) -> Vec<Vec<usize>> {
        let mut joins: Vec<_> = self.specs().map(|spec| vec![0; spec.arity]).collect();
        for rule in &self.rules {
            for atom in &rule.body.atoms {
                let TableRef::Local(table) = atom.table else { continue };
                for (count, argument) in joins[table].iter_mut().zip(&atom.arguments) {
                    let is_joined = |argument| places(rule, argument).nth(1).is_some();
                    *count += usize::from(argument.as_ref().is_some_and(is_joined));
                }
            }
        }
        joins
    }

    /// For each table and column, whether it may have more than a few values.
    pub(super) fn varied_columns(&self, statistics: &dyn Statistics) -> Vec<Vec<bool>> {
        let at_first = |Table { spec, facts, .. }: &Table| {
            vec![facts.len() >= FEW_VALUES || spec.policy != Policy::All; spec.arity]
        };
        let mut varied: Vec<_> = self.tables.iter().map(at_first).collect();
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for rule in &self.rules {
                for column in 0..varied[rule.head].len() {
                    let is_varied = |(table, column): (TableRef, usize)| match table {
                        TableRef::Local(table) => varied[table][column],
                        TableRef::Shared(table) => {
                            let values =
                                statistics.rows(table) as f64 / statistics.crowding(table, column);
                            values >= FEW_VALUES as f64
                        }
                    };
                    // A value that is computed has no place in an atom, and may be anything.
                    if !varied[rule.head][column]
                        && let argument @ Operand::Variable(_) = &rule.arguments[column]
                        && places(rule, argument).all(is_varied)
                    {
                        (varied[rule.head][column], has_changed) = (true, true);
                    }
                }
            }
        }
        varied
    }
}

/// The tables and columns in which a rule's positive atoms have `argument`, if that is a variable.
fn places<'a>(
    rule: &'a FlatRule,
    argument: &'a Operand,
) -> impl Iterator<Item = (TableRef, usize)> + 'a {
    let atoms = rule.body.atoms.iter().filter(|atom| atom.binds() && argument.variable().is_some());
    atoms.flat_map(move |atom| {
        let columns = atom.arguments.iter().enumerate();
        let own = columns.filter(move |(_, other)| other.as_ref() == Some(argument));
        own.map(|(column, _)| (atom.table, column))
    })
}
