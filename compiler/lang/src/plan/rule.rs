//! Flat rules: every argument is a variable or a constant, and all else is a condition.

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
    /// The message with which a call or a range fails, then its arguments.
    Fails(Box<Test>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Condition {
    pub test: Test,
    pub operands: Vec<Operand>,
}

impl Condition {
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

    /// The variables that the body binds by itself.
    pub(super) fn bound(&self) -> Variables {
        let atoms = self.atoms.iter().filter(|it| it.binds());
        let mut bound: Variables = atoms.flat_map(FlatAtom::variables).collect();
        let mut waiting: Vec<_> = self.conditions.iter().collect();
        loop {
            let before = waiting.len();
            waiting.retain(|condition| {
                let ready = condition.is_ready(&bound);
                if ready {
                    bound.extend(condition.variables());
                }
                !ready
            });
            if waiting.len() == before {
                return bound;
            }
        }
    }

    /// The conditions that filter, or that feed a filter or an atom.
    pub(super) fn useful_conditions(&self) -> HashSet<&Condition> {
        let mut by_result: HashMap<Variable, Vec<&Condition>> = HashMap::new();
        let mut found = Vec::new();
        for condition in &self.conditions {
            match (&condition.test, condition.operands.first().and_then(Operand::variable)) {
                (Test::Call(_) | Test::Range(_) | Test::Record(_), Some(result)) => {
                    by_result.entry(result).or_default().push(condition)
                }
                _ => found.push(condition),
            }
        }
        // Two conditions with one result must agree, which filters too.
        let mut needed: Vec<_> =
            by_result.iter().filter(|it| it.1.len() > 1).map(|it| *it.0).collect();
        needed.extend(self.atoms.iter().flat_map(FlatAtom::variables));
        needed.extend(found.iter().flat_map(|it| it.variables()));
        while let Some(variable) = needed.pop() {
            for condition in by_result.remove(&variable).into_iter().flatten() {
                needed.extend(condition.variables());
                found.push(condition);
            }
        }
        found.into_iter().collect()
    }

    /// The body without the literals whose variables it does not bind.
    pub(super) fn evaluable(mut self) -> Self {
        let bound = self.bound();
        self.atoms.retain(|atom| atom.variables().all(|it| bound.contains(&it)));
        self.conditions.retain(|condition| condition.is_ready(&bound));
        self
    }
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

    /// Substitutes equalities away and drops repeated atoms.
    pub(super) fn simplify(&mut self) {
        let equates = |it: &Condition| {
            it.test == Test::Compare(Comparison::Equal) && it.variables().next().is_some()
        };
        while let Some(index) = self.body.conditions.iter().position(equates) {
            let mut sides = self.body.conditions.remove(index).operands;
            // Constants and the variables that the user named come first, and stay.
            sides.sort_by_key(Operand::variable);
            for operand in self.operands_mut().filter(|it| **it == sides[1]) {
                *operand = sides[0].clone();
            }
        }
        let mut seen = HashSet::new();
        self.body.atoms.retain(|atom| seen.insert(atom.clone()));
    }
}
