//! Values for a rule's variables: evaluating a term under them, and extending them by matching.

use crate::walk::{has_external_call, is_known};
use crate::{Failure, Functor, Row, Term, Value, Variable};

#[derive(Clone, Debug)]
pub(crate) struct Binding(Vec<Option<Value>>);

/// A call that stood in a pattern, and the value that it has yet to be checked against.
pub(crate) type Check<'a> = (&'a Term, Value);

impl Binding {
    pub(crate) fn new(variables: usize) -> Self {
        Self(vec![None; variables])
    }

    pub(crate) fn get(&self, variable: Variable) -> Option<&Value> {
        self.0[variable].as_ref()
    }

    /// The values of `variables` alone.
    pub(crate) fn only(&self, variables: &[Variable]) -> Self {
        let mut part = Self::new(self.0.len());
        variables.iter().for_each(|&it| part.0[it].clone_from(&self.0[it]));
        part
    }

    /// Whether `term` can be evaluated.
    pub(crate) fn knows(&self, term: &Term) -> bool {
        is_known(term, &|variable| self.get(variable).is_some())
    }

    pub(crate) fn evaluate(&self, term: &Term) -> Result<Value, Failure> {
        let unbound = || Failure("a term has no value".into());
        match term {
            Term::Variable(variable) => self.get(*variable).cloned().ok_or_else(unbound),
            Term::Wildcard => Err(unbound()),
            Term::Constant(value) => Ok(value.clone()),
            Term::Record(branch, fields) => Value::record(branch.clone(), self.row(fields)?)
                .ok_or_else(|| Failure("a record is too large or too deep".into())),
            Term::Call(functor, arguments) => functor.apply(&self.row(arguments)?),
        }
    }

    pub(crate) fn row(&self, terms: &[Term]) -> Result<Row, Failure> {
        terms.iter().map(|term| self.evaluate(term)).collect()
    }

    /// The columns of an atom that have a value, with it.
    pub(crate) fn key(&self, terms: &[Term]) -> Vec<(usize, Value)> {
        let known = terms
            .iter()
            .enumerate()
            .filter(|(_, term)| self.knows(term) && !has_external_call(term));
        known.filter_map(|(column, term)| Some((column, self.evaluate(term).ok()?))).collect()
    }

    /// Binds `variable`, or tests it if it has a value.
    pub(crate) fn bind(&mut self, variable: Variable, value: &Value) -> bool {
        self.0[variable].get_or_insert_with(|| value.clone()) == value
    }

    /// Matches `terms` against `values`. A call may need variables that are bound later, so it
    /// goes to `checks`. After a mismatch the binding is of no use.
    pub(crate) fn matches<'a>(
        &mut self,
        terms: &'a [Term],
        values: &[Value],
        checks: &mut Vec<Check<'a>>,
    ) -> bool {
        terms.len() == values.len()
            && terms.iter().zip(values).all(|(term, value)| match (term, value) {
                (Term::Variable(variable), _) => self.bind(*variable, value),
                (Term::Wildcard, _) => true,
                (Term::Constant(constant), _) => constant == value,
                (Term::Record(branch, fields), Value::Record(record)) => {
                    branch.as_deref() == record.branch()
                        && self.matches(fields, record.fields(), checks)
                }
                (Term::Record(..), _) => false,
                (Term::Call(..), _) => {
                    checks.push((term, value.clone()));
                    true
                }
            })
    }

    /// If `term` is an unbound variable plus or minus integers, that variable and the only values
    /// of it for which `term` can be the integer `target`. Integers wrap, so only bits count.
    pub(crate) fn invert(&self, term: &Term, target: &Value) -> Option<(Variable, Vec<Value>)> {
        let bits = |value: &Value| value.as_integer().map(|it| it as u64);
        let known = |term: &Term| bits(&self.evaluate(term).ok()?);
        let (mut term, mut target) = (term, bits(target)?);
        while let Term::Call(functor, arguments) = term {
            let [left, right] = &arguments[..] else { return None };
            (term, target) = match (functor, self.knows(left)) {
                (Functor::Add(_), true) => (right, target.wrapping_sub(known(left)?)),
                (Functor::Add(_), false) => (left, target.wrapping_sub(known(right)?)),
                (Functor::Subtract(_), true) => (right, known(left)?.wrapping_sub(target)),
                (Functor::Subtract(_), false) => (left, target.wrapping_add(known(right)?)),
                _ => return None,
            };
        }
        let Term::Variable(variable) = term else { return None };
        let mut values = vec![Value::Int(target as i64), Value::unsigned(target)];
        values.dedup();
        self.get(*variable).is_none().then_some((*variable, values))
    }

    /// `term` with all that can be evaluated replaced by its value. Fails if such a part does.
    pub(crate) fn substitute(&self, term: &Term) -> Result<Term, Failure> {
        let each = |parts: &[Term]| -> Result<Vec<Term>, Failure> {
            parts.iter().map(|part| self.substitute(part)).collect()
        };
        Ok(match term {
            _ if self.knows(term) => Term::Constant(self.evaluate(term)?),
            Term::Record(branch, fields) => Term::Record(branch.clone(), each(fields)?),
            Term::Call(functor, arguments) => Term::Call(functor.clone(), each(arguments)?),
            other => other.clone(),
        })
    }
}
