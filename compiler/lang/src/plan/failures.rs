//! Adds the rules that derive a message for each expression that fails.
//!
//! A join may evaluate an expression early or late, depending on which atom changed, so it cannot
//! say whether a failure counts. These rules can, and are maintained like any other.

use super::rule::{Body, Condition, FlatRule, Operand, Test, Variables};
use super::{Policy, TableSpec, Unit};
use crate::Numeric;

impl Unit {
    /// The table of the failures of the rules from `first` on, if they can have any.
    pub(super) fn add_failures(&mut self, first: usize) -> Option<usize> {
        let mut table = None;
        for index in first..self.rules.len() {
            let rule = self.rules[index].clone();
            let message = rule.unused_variable();
            let fallible = in_evaluation_order(&rule.body);
            for (position, &index) in fallible.iter().enumerate() {
                let Condition { test, operands } = &rule.body.conditions[index];
                let fails = Condition {
                    test: Test::Fails(Box::new(test.clone())),
                    operands: [std::slice::from_ref(&message), &operands[1..]].concat(),
                };
                let body = context(&rule, &fallible[position..], fails);
                let spec = TableSpec::new(1, Policy::All);
                let head = *table.get_or_insert_with(|| self.add_table(spec, true));
                self.add_rule(head, vec![message.clone()], body, rule.origin);
            }
        }
        table
    }
}

fn can_fail(condition: &Condition) -> bool {
    match &condition.test {
        Test::Range(numeric) => *numeric == Numeric::Any,
        Test::Call(functor) => {
            let constants = condition.operands[1..].iter().map(|operand| match operand {
                Operand::Constant(value) => Some(value),
                Operand::Variable(_) => None,
            });
            functor.can_fail(&constants.collect::<Vec<_>>())
        }
        _ => false,
    }
}

/// The conditions that can fail, each after those that it needs.
fn in_evaluation_order(body: &Body) -> Vec<usize> {
    let (mut waiting, safe): (Vec<_>, Vec<_>) =
        (0..body.conditions.len()).partition(|&index| can_fail(&body.conditions[index]));
    let conditions = safe.iter().map(|&index| body.conditions[index].clone()).collect();
    let mut known = Body { atoms: body.atoms.clone(), conditions };
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let bound = known.bound();
        let ready = waiting.iter().position(|&index| body.conditions[index].is_ready(&bound));
        let index = waiting.remove(ready.unwrap_or(0));
        known.conditions.push(body.conditions[index].clone());
        ordered.push(index);
    }
    ordered
}

/// `fails`, with the literals of `rule` that do not depend on the `unevaluated` conditions.
fn context(rule: &FlatRule, unevaluated: &[usize], fails: Condition) -> Body {
    let all = &rule.body.conditions;
    let kept = (0..all.len()).filter(|index| !unevaluated.contains(index));
    let mut conditions: Vec<_> = kept.map(|index| all[index].clone()).collect();

    // An atom that is looked up by a missing value would only multiply the bindings.
    let mut missing: Variables =
        unevaluated.iter().filter_map(|&it| all[it].operands[0].variable()).collect();
    let mut known = 0;
    while known < missing.len() {
        known = missing.len();
        for condition in
            conditions.iter().filter(|it| !matches!(it.test, Test::Compare(_) | Test::Differ))
        {
            if condition.variables().any(|it| missing.contains(&it)) {
                missing.extend(condition.operands[0].variable());
            }
        }
    }
    let mut atoms = rule.body.atoms.clone();
    atoms.retain(|atom| atom.variables().all(|it| !missing.contains(&it)));
    conditions.push(fails.clone());
    let mut body = Body { atoms, conditions };
    if !fails.is_ready(&body.bound()) {
        body.atoms.clone_from(&rule.body.atoms);
    }
    body.evaluable()
}
