//! Keeps a rule that reads an `eqrel` from passing through every pair.
//!
//! The atom `same(X, Y)` has become two, which meet at a label. Where nothing else connects them, each
//! side can be folded for each label before the two are joined:
//!
//! ```text
//! blocked(Y) :- banned(X), same(X, Y).          the labels of the banned
//! name(X, min(Y)) :- same(X, Y).                the least member of each label
//! size(X, N) :- a(X), N = count : same(X, _).   the number of members of each
//! ```

use super::rule::{Body, FlatAtom, FlatRule, Mode, Operand, operands};
use super::{Policy, Reduction, TableRef, Unit};
use crate::{Aggregator, Numeric, Value, Variable};

/// The literals of `body` that share variables other than `label` with `atom`, or with those that do, and
/// the rest. `None` if the other atom of the label is among the first.
fn side(body: &Body, atom: &FlatAtom, label: Variable) -> Option<[Body; 2]> {
    let sides = body.cut_at(label, body.atoms.iter().position(|other| other == atom)?);
    let are_apart = sides[1].variables().any(|variable| variable == label);
    are_apart.then_some(sides)
}

impl Unit {
    /// Folds both sides of `label` in the rule with this index, where that makes them smaller.
    pub(super) fn fold_sides(&mut self, index: usize, label: Variable) {
        let atoms = self.rules[index].body.atoms.iter();
        let labelled: Vec<_> =
            atoms.filter(|atom| atom.variables().any(|own| own == label)).cloned().collect();
        for atom in labelled.iter().filter(|_| labelled.len() == 2) {
            let mut rule = self.rules[index].clone();
            let Some([inside, outside]) = side(&rule.body, atom, label) else { return };
            if let Some(folded) = self.fold(&mut rule, inside, Operand::Variable(label)) {
                rule.body = outside;
                rule.body.atoms.push(folded);
                self.rules[index] = rule;
            }
        }
    }

    /// An atom to stand for `side` in `rule`, whose head may have to change with it.
    fn fold(&mut self, rule: &mut FlatRule, side: Body, label: Operand) -> Option<FlatAtom> {
        let mut own = operands(side.bound());
        own.retain(|variable| *variable != label);
        let spec = self.tables[rule.head].spec.clone();
        let needed: Vec<_> =
            (0..spec.arity).filter(|&column| own.contains(&rule.arguments[column])).collect();
        let is_lower = side.atoms.iter().all(|atom| matches!(atom.table, TableRef::Shared(_)));
        let atom = |table, row| Some(FlatAtom::new(TableRef::Local(table), Mode::Present, row));
        match spec.policy {
            Policy::Reduced { group, reduction: reduction @ Reduction::Nth { rank: 0, .. } }
                if let [column] = needed[..]
                    && is_lower
                    && !group.contains(&column) =>
            {
                let (best, row) =
                    (self.add_reduced(1, reduction), vec![label, rule.arguments[column].clone()]);
                self.add_rule(best, row.clone(), side, rule.origin);
                atom(best, row)
            }
            Policy::Reduced { group, reduction: count @ Reduction::Total(Aggregator::Count) }
                if is_lower && needed.is_empty() =>
            {
                let (sizes, size) = (self.add_reduced(1, count), rule.unused_variable());
                let one = Operand::Constant(Value::Int(1));
                self.add_rule(
                    sizes,
                    [vec![label.clone(), one], own.clone()].concat(),
                    side,
                    rule.origin,
                );
                rule.arguments.retain(|argument| !own.contains(argument));
                rule.arguments[group.len()] = size.clone();
                let reduction = Reduction::Total(Aggregator::Sum(Numeric::Signed));
                self.tables[rule.head].spec.policy = Policy::Reduced { group, reduction };
                atom(sizes, vec![label, size])
            }
            _ => {
                let before = own.len();
                own.retain(|variable| rule.arguments.contains(variable));
                let row = [vec![label], own].concat();
                let table =
                    (row.len() <= before).then(|| self.add_helper(row.clone(), side, rule.origin));
                Some(FlatAtom::new(table?, Mode::Present, row))
            }
        }
    }
}
