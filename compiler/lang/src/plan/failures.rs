//! Adds the rules that derive a message for each expression that fails.
//!
//! A join may evaluate an expression early or late, depending on which atom changed, so it cannot
//! say whether a failure counts. These rules can, and are maintained like any other. A failure counts if the
//! literals that do not depend on it hold. Expressions between which no atom comes to hold share one rule,
//! if they read the same atoms.

use std::collections::HashMap;

use super::rule::{Body, Condition, FlatAtom, FlatRule, Operand, Test, Variables};
use super::{Policy, TableSpec, Unit};
use crate::{Numeric, Variable};

impl Unit {
    /// The table of the failures of the rules from `first` on, if they can have any.
    pub(super) fn add_failures(&mut self, first: usize) -> Option<usize> {
        let mut table = None;
        for index in first..self.rules.len() {
            if !self.rules[index].body.conditions.iter().any(can_fail) {
                continue;
            }
            let rule = self.rules[index].clone();
            let head =
                *table.get_or_insert_with(|| self.add_table(TableSpec::new(1, Policy::All), true));
            for body in failing_bodies(&rule) {
                self.add_rule(head, vec![rule.unused_variable()], body, rule.origin);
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

fn failing_bodies(rule: &FlatRule) -> Vec<Body> {
    let all = &rule.body.conditions;
    let is_safe: Vec<_> = all.iter().map(|condition| !can_fail(condition)).collect();
    let fallible = in_evaluation_order(&rule.body, &is_safe);
    let ends = ends(&rule.body, &fallible);
    let (mut bodies, mut next) = (Vec::new(), 0);
    while next < fallible.len() {
        let (mut body, is_whole) = context(&rule.body, &fallible[next..]);
        let (given, mut series) = (body.bound(), Vec::new());
        let (mut bound, mut inputs) = (given.clone(), Inputs::new(&body));
        let mut waiting: Vec<_> =
            (0..all.len()).filter(|&at| is_safe[at] && !all[at].is_ready(&bound)).collect();
        loop {
            series.push(&all[fallible[next]]);
            inputs.add(&all[fallible[next]]);
            bound.extend(all[fallible[next]].variables());
            next += 1;
            if is_whole || ends[next - 1] || next == fallible.len() {
                break;
            }
            let between = take_ready(all, &mut waiting, &mut bound);
            let (following, shared) = (&all[fallible[next]], inputs.all.len());
            between.iter().for_each(|&at| _ = inputs.add(&all[at]));
            let own = inputs.add(following);
            let has_all = |atom: &FlatAtom| inputs.all.is_subset(&atom.variables().collect());
            // Together they must not need a join that none needs alone.
            let is_cheap =
                [shared, own].contains(&inputs.all.len()) || body.atoms.iter().any(has_all);
            if !following.is_ready(&bound) || !is_cheap {
                break;
            }
            series.extend(between.into_iter().map(|at| &all[at]));
        }
        body.conditions.push(fails(rule.unused_variable(), &series, &given));
        bodies.push(body);
    }
    bodies
}

/// The atoms' variables that some conditions depend on.
struct Inputs {
    by_variable: HashMap<Variable, Variables>,
    all: Variables,
}

impl Inputs {
    /// For conditions that follow `body`.
    fn new(body: &Body) -> Self {
        let own = body.stored().into_iter().map(|variable| (variable, [variable].into()));
        let mut inputs = Self { by_variable: own.collect(), all: Variables::new() };
        body.conditions.iter().for_each(|condition| _ = inputs.add(condition));
        inputs.all.clear();
        inputs
    }

    /// Gives the number that `condition` depends on. It must come after those that it needs.
    fn add(&mut self, condition: &Condition) -> usize {
        let known = condition.variables().filter_map(|variable| self.by_variable.get(&variable));
        let own: Variables = known.flatten().copied().collect();
        for variable in condition.variables() {
            self.by_variable.entry(variable).or_insert_with(|| own.clone());
        }
        self.all.extend(&own);
        own.len()
    }
}

/// Takes those of `waiting` that can be evaluated, in an order in which they can.
fn take_ready(all: &[Condition], waiting: &mut Vec<usize>, bound: &mut Variables) -> Vec<usize> {
    let mut taken = Vec::new();
    loop {
        let before = taken.len();
        taken.extend(waiting.extract_if(.., |&mut at| {
            let is_ready = all[at].is_ready(bound);
            bound.extend(all[at].variables().filter(|_| is_ready));
            is_ready
        }));
        if taken.len() == before {
            return taken;
        }
    }
}

/// The condition that gives `message` if one of `series` fails. The variables of `given` have values.
fn fails(message: Operand, series: &[&Condition], given: &Variables) -> Condition {
    let mut numbers = HashMap::new();
    let all = || series.iter().flat_map(|condition| condition.variables());
    let mut operands = vec![message];
    for variable in all().filter(|variable| given.contains(variable)).chain(all()) {
        let number = numbers.len();
        if *numbers.entry(variable).or_insert(number) == number && given.contains(&variable) {
            operands.push(Operand::Variable(variable));
        }
    }
    let renumber = |operand: &Operand| {
        operand.variable().map_or_else(|| operand.clone(), |own| Operand::Variable(numbers[&own]))
    };
    let inner = |condition: &&Condition| Condition {
        test: condition.test.clone(),
        operands: condition.operands.iter().map(renumber).collect(),
    };
    Condition { test: Test::Fails(series.iter().map(inner).collect()), operands }
}

/// The conditions that can fail, each after those that it needs.
fn in_evaluation_order(body: &Body, is_safe: &[bool]) -> Vec<usize> {
    let all = &body.conditions;
    let (mut safe, mut waiting): (Vec<_>, Vec<_>) = (0..all.len()).partition(|&at| is_safe[at]);
    let (mut bound, mut ordered) = (body.stored(), Vec::new());
    while !waiting.is_empty() {
        take_ready(all, &mut safe, &mut bound);
        let ready = waiting.iter().position(|&at| all[at].is_ready(&bound));
        let next = waiting.remove(ready.unwrap_or(0));
        bound.extend(all[next].variables());
        ordered.push(next);
    }
    ordered
}

/// For each variable that needs one of `fallible`, the position of the last. With `unpacks`, the fields of a
/// record need what it does.
fn last_needed(body: &Body, fallible: &[usize], unpacks: bool) -> HashMap<Variable, usize> {
    let result = |(position, &at): (usize, &usize)| {
        Some((body.conditions[at].operands[0].variable()?, position))
    };
    let mut last: HashMap<_, _> = fallible.iter().enumerate().filter_map(result).collect();
    loop {
        let mut has_changed = false;
        for condition in &body.conditions {
            let results = match condition.test {
                Test::Compare(_) | Test::Differ => continue,
                Test::Record(_) if unpacks => &condition.operands[..],
                _ => &condition.operands[..1],
            };
            let needed =
                condition.variables().filter_map(|variable| last.get(&variable).copied()).max();
            for (result, needed) in
                results.iter().filter_map(|result| result.variable().zip(needed))
            {
                has_changed |= last.insert(result, needed) != Some(needed);
            }
        }
        if !has_changed {
            return last;
        }
    }
}

/// For each of `fallible`, whether an atom or a range may come to hold after it.
fn ends(body: &Body, fallible: &[usize]) -> Vec<bool> {
    let mut ends = vec![false; fallible.len()];
    let ranges =
        body.conditions.iter().filter(|condition| matches!(condition.test, Test::Range(_)));
    for last in [false, true].map(|unpacks| last_needed(body, fallible, unpacks)) {
        let atoms = body.atoms.iter().flat_map(FlatAtom::variables);
        let variables = atoms.chain(ranges.clone().flat_map(Condition::variables));
        variables.filter_map(|variable| last.get(&variable)).for_each(|&at| ends[at] = true);
    }
    for (position, &at) in fallible.iter().enumerate() {
        ends[position] |= matches!(body.conditions[at].test, Test::Range(_));
    }
    ends
}

/// The literals of `body` that do not depend on the `unevaluated` conditions, and whether the first of those
/// needs all atoms even so.
fn context(body: &Body, unevaluated: &[usize]) -> (Body, bool) {
    let mut is_kept = vec![true; body.conditions.len()];
    unevaluated.iter().for_each(|&at| is_kept[at] = false);
    // An atom that is looked up by a missing value would only multiply the bindings.
    let missing = last_needed(body, unevaluated, false);
    let is_known =
        |atom: &FlatAtom| atom.variables().all(|variable| !missing.contains_key(&variable));
    let [known, _] = body.part(|_, atom| is_known(atom), |at, _| is_kept[at]);
    if body.conditions[unevaluated[0]].is_ready(&known.bound()) {
        return (known, false);
    }
    let [whole, _] = body.part(|_, _| true, |at, _| is_kept[at]);
    (whole, true)
}
