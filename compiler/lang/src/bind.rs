//! Gives `now()` and a goal's parameters their values, once the rules are checked.

use std::borrow::Cow;

use crate::walk::{any_subterm, terms_mut};
use crate::{Functor, Program, RelationId, Rule, Term, Value};

/// The values that come with a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Given<'a> {
    pub parameters: &'a [Value],
    /// `None` leaves `now()` as it is.
    pub now: Option<i64>,
}

/// Whether the value of `term` waits for a [`Given`].
pub(crate) fn is_unbound(term: &Term) -> bool {
    any_subterm(term, &|part| matches!(part, Term::Call(Functor::Now | Functor::Parameter(_), _)))
}

impl Given<'_> {
    /// Computes what is then constant, as the checker does if the values are spelt out.
    pub(crate) fn bind(&self, term: &mut Term) {
        let (Term::Call(_, parts) | Term::Record(_, parts)) = term else { return };
        parts.iter_mut().for_each(|part| self.bind(part));
        let constant = |part: &Term| match part {
            Term::Constant(value) => Some(value.clone()),
            _ => None,
        };
        let values: Option<Vec<_>> = parts.iter().map(constant).collect();
        let value = values.and_then(|values| match &*term {
            Term::Call(Functor::Now, _) => self.now.map(Value::Int),
            Term::Call(Functor::Parameter(index), _) => self.parameters.get(*index).cloned(),
            Term::Call(Functor::External(_), _) => None,
            Term::Call(functor, _) => functor.apply(&values).ok(),
            Term::Record(branch, _) => Value::record(branch.clone(), values),
            _ => None,
        });
        if let Some(value) = value {
            *term = Term::Constant(value);
        }
    }

    fn bind_rule(&self, rule: &mut Rule) {
        let mut bind = |term: &mut Term| {
            if is_unbound(term) {
                self.bind(term);
            }
        };
        rule.head.terms.iter_mut().for_each(&mut bind);
        terms_mut(&mut rule.body, &mut bind);
    }
}

impl Rule {
    pub(crate) fn calls(&self, wanted: impl Fn(&Functor) -> bool) -> bool {
        let mut found = false;
        self.visit_terms(&mut |term| found |= matches!(term, Term::Call(own, _) if wanted(own)));
        found
    }

    /// Whether it has a `now()` of its own.
    pub fn reads_clock(&self) -> bool {
        self.calls(|functor| *functor == Functor::Now)
    }

    pub(crate) fn bound(&self, given: Given<'_>) -> Cow<'_, Self> {
        let mut rule = Cow::Borrowed(self);
        if self.calls(|functor| matches!(functor, Functor::Now | Functor::Parameter(_))) {
            given.bind_rule(rule.to_mut());
        }
        rule
    }
}

impl Program {
    /// Puts the values in the rules of the relations that are `wanted`.
    pub fn bind(&mut self, given: Given<'_>, wanted: impl Fn(RelationId) -> bool) {
        let rules = self.rules_and_subsumptions_mut().filter(|rule| wanted(rule.head.relation));
        rules.for_each(|rule| given.bind_rule(rule));
    }

    pub(crate) fn rules_and_subsumptions_mut(&mut self) -> impl Iterator<Item = &mut Rule> {
        let subsumptions =
            self.relations.iter_mut().flat_map(|relation| match &mut relation.keep {
                crate::Keep::Undominated(rules) => &mut rules[..],
                _ => &mut [],
            });
        self.rules.iter_mut().chain(subsumptions)
    }

    /// For each relation, whether it is among `roots` or reads one of them, however indirectly.
    pub fn affected_by(&self, roots: impl Iterator<Item = RelationId>) -> Vec<bool> {
        let mut readers = vec![Vec::new(); self.relations.len()];
        for rule in self.rules_and_subsumptions() {
            rule.visit_atoms(&mut |atom, _| readers[atom.relation].push(rule.head.relation));
        }
        let (mut affected, mut pending) = (vec![false; readers.len()], Vec::from_iter(roots));
        while let Some(id) = pending.pop() {
            affected[id] = true;
            pending.append(&mut readers[id]);
        }
        affected
    }

    /// Has the rules of the relations that are `wanted` read `to` in place of `from`.
    pub fn redirect(
        &mut self,
        (from, to): (RelationId, RelationId),
        wanted: impl Fn(RelationId) -> bool,
    ) {
        for rule in self.rules_and_subsumptions_mut().filter(|rule| wanted(rule.head.relation)) {
            crate::walk::atoms_mut(&mut rule.body, &mut |atom| {
                if atom.relation == from {
                    atom.relation = to;
                }
            });
        }
    }
}
