//! Flat rules: every argument is a variable or a constant, and all else is a condition.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::TableRef;
use crate::{Comparison, Functor, Numeric, Value, Variable};

pub(super) type Variables = BTreeSet<Variable>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operand {
    Variable(Variable),
    Constant(Value),
}

impl Operand {
    pub(super) fn variable(&self) -> Option<Variable> {
        match self {
            Self::Variable(variable) => Some(*variable),
            Self::Constant(_) => None,
        }
    }

    pub(super) fn is_known(&self, bound: &Variables) -> bool {
        self.variable().is_none_or(|it| bound.contains(&it))
    }
}

pub(super) fn operands(variables: impl IntoIterator<Item = Variable>) -> Vec<Operand> {
    variables.into_iter().map(Operand::Variable).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Mode {
    Present,
    /// Within the rule's own component: absent at the stage of the rule's one other atom.
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct FlatAtom {
    pub table: TableRef,
    pub mode: Mode,
    /// `None` ignores the column. Only a unit that is evaluated once negates such an atom.
    pub arguments: Vec<Option<Operand>>,
}

impl FlatAtom {
    pub(super) fn new(table: TableRef, mode: Mode, arguments: Vec<Operand>) -> Self {
        Self { table, mode, arguments: arguments.into_iter().map(Some).collect() }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = Variable> + '_ {
        self.arguments.iter().flatten().filter_map(Operand::variable)
    }

    pub(super) fn binds(&self) -> bool {
        self.mode != Mode::Absent
    }

    pub(super) fn known_columns(&self, bound: &Variables) -> Vec<usize> {
        let is_known = |&column: &usize| {
            self.arguments[column].as_ref().is_some_and(|argument| argument.is_known(bound))
        };
        (0..self.arguments.len()).filter(is_known).collect()
    }

    /// Whether joining it next is no cross product.
    pub(super) fn is_connected(&self, bound: &Variables) -> bool {
        self.variables().next().is_none()
            || self.variables().any(|variable| bound.contains(&variable))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Test {
    /// Two operands.
    Compare(Comparison),
    /// Two rows, one after the other, that are not the same.
    Differ,
    /// The result, then the arguments.
    Call(Functor),
    Range(Numeric),
    /// The whole, then the fields. Either side gives the other.
    Record(Option<Arc<str>>),
    /// The message of the first of these to fail, then the values of their variables from 0 on. Their other
    /// variables are their own.
    Fails(Vec<Condition>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Condition {
    pub test: Test,
    pub operands: Vec<Operand>,
}

impl Condition {
    /// That `value` is `nil`, or unless it `holds`, that it is not.
    pub(super) fn is_nil(value: &Operand, holds: bool) -> Self {
        let comparison = if holds { Comparison::Equal } else { Comparison::Unequal };
        let operands = vec![value.clone(), Operand::Constant(Value::Nil)];
        Self { test: Test::Compare(comparison), operands }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = Variable> + '_ {
        self.operands.iter().filter_map(Operand::variable)
    }

    /// If it compares by size, itself as it is read from either side.
    pub(super) fn inequalities(&self) -> impl Iterator<Item = (&Operand, Comparison, &Operand)> {
        let sides = match (&self.test, &self.operands[..]) {
            (Test::Compare(Comparison::Equal | Comparison::Unequal), _) => None,
            (&Test::Compare(it), [left, right]) => {
                Some([(left, it, right), (right, it.mirrored(), left)])
            }
            _ => None,
        };
        sides.into_iter().flatten()
    }

    /// Whether it can be evaluated. Afterwards all of its variables are bound.
    pub(super) fn is_ready(&self, bound: &Variables) -> bool {
        let known = |operands: &[Operand]| operands.iter().all(|it| it.is_known(bound));
        let (first, rest) = self.operands.split_at(self.operands.len().min(1));
        match self.test {
            Test::Compare(Comparison::Equal) | Test::Record(_) => known(first) || known(rest),
            Test::Compare(_) | Test::Differ => known(first) && known(rest),
            Test::Call(_) | Test::Range(_) | Test::Fails(_) => known(rest),
        }
    }

    /// Itself if it is ready. Or else, if its result is known and only one operand can give that, the condition
    /// that computes the operand. Declared integers wrap, so that has one solution.
    pub(super) fn solved(&self, bound: &Variables) -> Option<Cow<'_, Self>> {
        use Functor::{Add, BitNot, BitXor, Negate, Subtract};
        if self.is_ready(bound) {
            return Some(Cow::Borrowed(self));
        }
        let Test::Call(functor) = &self.test else { return None };
        let known =
            |at: usize| self.operands.get(at).is_some_and(|operand| operand.is_known(bound));
        if !known(0) {
            return None;
        }
        let numeric = functor
            .numeric()
            .filter(|numeric| matches!(numeric, Numeric::Signed | Numeric::Unsigned))?;
        let (functor, order): (_, &[usize]) = match (functor, known(1), known(2)) {
            (Add(_), false, true) => (Subtract(numeric), &[1, 0, 2]),
            (Add(_), true, false) => (Subtract(numeric), &[2, 0, 1]),
            (Subtract(_), false, true) => (Add(numeric), &[1, 0, 2]),
            (Subtract(_), true, false) => (Subtract(numeric), &[2, 1, 0]),
            (BitXor(_), false, true) => (BitXor(numeric), &[1, 0, 2]),
            (BitXor(_), true, false) => (BitXor(numeric), &[2, 0, 1]),
            (Negate(Numeric::Signed) | BitNot(_), ..) => (functor.clone(), &[1, 0]),
            _ => return None,
        };
        let operands = order.iter().map(|&at| self.operands[at].clone()).collect();
        Some(Cow::Owned(Self { test: Test::Call(functor), operands }))
    }

    pub(super) fn calls_library(&self) -> bool {
        match &self.test {
            Test::Fails(series) => series.iter().any(Self::calls_library),
            test => matches!(test, Test::Call(Functor::External(_))),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Body {
    pub atoms: Vec<FlatAtom>,
    pub conditions: Vec<Condition>,
}

impl Body {
    pub(super) fn of(atoms: Vec<FlatAtom>) -> Self {
        Self { atoms, conditions: Vec::new() }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = Variable> + '_ {
        let in_atoms = self.atoms.iter().flat_map(FlatAtom::variables);
        in_atoms.chain(self.conditions.iter().flat_map(Condition::variables))
    }

    /// See [`Condition::inequalities`].
    pub(super) fn inequalities(&self) -> impl Iterator<Item = (&Operand, Comparison, &Operand)> {
        self.conditions.iter().flat_map(Condition::inequalities)
    }

    /// The variables of its positive atoms.
    pub(super) fn stored(&self) -> Variables {
        self.atoms.iter().filter(|atom| atom.binds()).flat_map(FlatAtom::variables).collect()
    }

    /// The variables that the body binds by itself.
    pub(super) fn bound(&self) -> Variables {
        let mut bound = self.stored();
        self.evaluate(&mut bound, |_| true);
        bound
    }

    /// For each condition, whether it is allowed and can be evaluated from `bound`, which gains its variables.
    pub(super) fn evaluate(
        &self,
        bound: &mut Variables,
        is_allowed: impl Fn(usize) -> bool,
    ) -> Vec<bool> {
        let mut is_taken = vec![false; self.conditions.len()];
        self.in_order(bound, is_allowed).into_iter().for_each(|at| is_taken[at] = true);
        is_taken
    }

    /// As [`Self::evaluate`], but gives their positions, each after those that it needs and otherwise in order.
    fn in_order(&self, bound: &mut Variables, is_allowed: impl Fn(usize) -> bool) -> Vec<usize> {
        let (mut waiting, mut order) = (HashMap::<Variable, Vec<usize>>::new(), Vec::new());
        let mut is_taken = vec![false; self.conditions.len()];
        let mut pending: Vec<_> =
            (0..self.conditions.len()).rev().filter(|&at| is_allowed(at)).collect();
        let mut is_waiting = is_taken.clone();
        while let Some(at) = pending.pop() {
            let condition = &self.conditions[at];
            if is_taken[at] {
                continue;
            } else if condition.is_ready(bound) {
                is_taken[at] = true;
                order.push(at);
                let new = condition.variables().filter(|&variable| bound.insert(variable));
                pending.extend(new.filter_map(|variable| waiting.remove(&variable)).flatten());
            } else if !std::mem::replace(&mut is_waiting[at], true) {
                condition
                    .variables()
                    .for_each(|variable| waiting.entry(variable).or_default().push(at));
            }
        }
        order
    }

    /// For each condition, whether it filters, or feeds a filter or an atom.
    pub(super) fn useful_conditions(&self) -> Vec<bool> {
        let mut by_result: HashMap<Variable, Vec<usize>> = HashMap::new();
        let mut useful = vec![false; self.conditions.len()];
        let mut needed: Vec<_> = self.atoms.iter().flat_map(FlatAtom::variables).collect();
        for (at, condition) in self.conditions.iter().enumerate() {
            match (&condition.test, condition.operands.first().and_then(Operand::variable)) {
                (Test::Call(_) | Test::Range(_) | Test::Record(_), Some(result)) => {
                    by_result.entry(result).or_default().push(at)
                }
                _ => {
                    useful[at] = true;
                    needed.extend(condition.variables());
                }
            }
        }
        // Two conditions with one result must agree, which filters too.
        needed.extend(by_result.iter().filter(|(_, all)| all.len() > 1).map(|(result, _)| *result));
        while let Some(variable) = needed.pop() {
            for at in by_result.remove(&variable).into_iter().flatten() {
                useful[at] = true;
                needed.extend(self.conditions[at].variables());
            }
        }
        useful
    }

    /// The variables that a library's functor gives, or that are computed from those.
    pub(super) fn library_results(&self) -> Variables {
        let mut results = Variables::new();
        for condition in
            self.conditions.iter().filter(|condition| !matches!(condition.test, Test::Compare(_)))
        {
            if condition.calls_library() || condition.variables().any(|own| results.contains(&own))
            {
                results.extend(condition.operands.first().and_then(Operand::variable));
            }
        }
        results
    }
}

/// A `.plan`, in terms that outlast the rewriting of its rule.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct FlatHint {
    /// The variables of the recursive atom whose new rows it is for, if there is one.
    pub seed: Option<Variables>,
    /// The variables in the order in which it binds them.
    pub order: Vec<Variable>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct FlatRule {
    /// One of the unit's own tables.
    pub head: usize,
    /// Any after the table's last column only tell derivations apart, for a table that counts them.
    pub arguments: Vec<Operand>,
    pub body: Body,
    /// An index into [`Lowered::origins`](super::Lowered::origins).
    pub origin: usize,
    pub hints: Vec<FlatHint>,
}

impl FlatRule {
    pub(super) fn operands_mut(&mut self) -> impl Iterator<Item = &mut Operand> {
        let atoms = self.body.atoms.iter_mut().flat_map(|it| it.arguments.iter_mut().flatten());
        let conditions = self.body.conditions.iter_mut().flat_map(|it| &mut it.operands);
        self.arguments.iter_mut().chain(atoms).chain(conditions)
    }

    pub(super) fn head_variables(&self) -> impl Iterator<Item = Variable> + '_ {
        self.arguments.iter().filter_map(Operand::variable)
    }

    pub(super) fn unused_variable(&self) -> Operand {
        Operand::Variable(self.body.variables().max().map_or(0, |last| last + 1))
    }

    /// Substitutes equalities away, drops repeated atoms, and puts the conditions in an order in which they can
    /// be evaluated.
    pub(super) fn simplify(&mut self) {
        let mut replaced: HashMap<Variable, Operand> = HashMap::new();
        let resolve = |replaced: &HashMap<Variable, Operand>, operand: &mut Operand| {
            while let Some(other) = operand.variable().and_then(|variable| replaced.get(&variable))
            {
                *operand = other.clone();
            }
        };
        self.body.conditions.retain_mut(|condition| {
            if condition.test != Test::Compare(Comparison::Equal) {
                return true;
            }
            let sides = &mut condition.operands;
            sides.iter_mut().for_each(|side| resolve(&replaced, side));
            // Constants and the variables that the user named come first, and stay.
            sides.sort_by_key(Operand::variable);
            let Some(variable) = sides[1].variable() else { return true };
            replaced.extend((sides[0] != sides[1]).then(|| (variable, sides[0].clone())));
            false
        });
        self.operands_mut().for_each(|operand| resolve(&replaced, operand));
        let mut seen = HashSet::new();
        self.body.atoms.retain(|atom| seen.insert(atom.clone()));

        let order = self.body.in_order(&mut self.body.stored(), |_| true);
        if order.len() == self.body.conditions.len() && !order.is_sorted() {
            self.body.conditions =
                order.iter().map(|&at| self.body.conditions[at].clone()).collect();
        }
    }
}
