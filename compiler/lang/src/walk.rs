//! The variables and atoms that the parts of a rule hold.

use std::collections::BTreeSet;

use crate::{Atom, Functor, Literal, Rule, Term, Variable};

pub(crate) type Variables = BTreeSet<Variable>;

/// Calls `visit` with `term` and every term inside it.
pub(crate) fn subterms<'a>(term: &'a Term, visit: &mut dyn FnMut(&'a Term)) {
    visit(term);
    if let Term::Record(_, parts) | Term::Call(_, parts) = term {
        parts.iter().for_each(|part| subterms(part, visit));
    }
}

/// Whether `test` holds for `term` or a term inside it.
pub(crate) fn any_subterm(term: &Term, test: &dyn Fn(&Term) -> bool) -> bool {
    test(term)
        || matches!(term, Term::Record(_, parts) | Term::Call(_, parts)
            if parts.iter().any(|part| any_subterm(part, test)))
}

pub(crate) fn has_call(term: &Term) -> bool {
    any_subterm(term, &|it| matches!(it, Term::Call(..)))
}

pub(crate) fn has_external_call(term: &Term) -> bool {
    any_subterm(term, &|part| matches!(part, Term::Call(Functor::External(_), _)))
}

impl Rule {
    /// Calls `visit` with every term and every part of one, those in aggregates included.
    pub(crate) fn visit_terms(&self, visit: &mut dyn FnMut(&Term)) {
        self.head.terms.iter().for_each(|term| subterms(term, visit));
        visit_terms(&self.body, visit);
    }
}

pub(crate) fn visit_terms(body: &[Literal], visit: &mut dyn FnMut(&Term)) {
    for literal in body {
        let terms = match literal {
            Literal::Atom(atom) | Literal::Not(atom) => atom.terms.iter().collect(),
            Literal::Compare(_, left, right) => vec![left, right],
            Literal::Range(range) => range.arguments.iter().collect(),
            Literal::Aggregate(aggregate) => {
                visit_terms(&aggregate.body, visit);
                aggregate.value.iter().collect()
            }
        };
        terms.into_iter().for_each(|term| subterms(term, visit));
    }
}

/// Whether `term` has one value once the variables that `bound` accepts have theirs.
pub(crate) fn is_known(term: &Term, bound: &dyn Fn(Variable) -> bool) -> bool {
    !any_subterm(term, &|it| match it {
        Term::Variable(variable) => !bound(*variable),
        other => matches!(other, Term::Wildcard),
    })
}

pub(crate) fn variables<'a>(terms: impl IntoIterator<Item = &'a Term>) -> Variables {
    let mut found = Variables::new();
    for term in terms {
        subterms(term, &mut |it| {
            if let Term::Variable(variable) = it {
                found.insert(*variable);
            }
        });
    }
    found
}

/// The variables that `literal` shares with its body: an aggregate's local ones are left out.
pub(crate) fn literal_variables(literal: &Literal) -> Variables {
    match literal {
        Literal::Atom(atom) | Literal::Not(atom) => variables(&atom.terms),
        Literal::Compare(_, left, right) => variables([left, right]),
        Literal::Aggregate(it) => it.outer.iter().copied().chain([it.result]).collect(),
        Literal::Range(it) => variables(&it.arguments).into_iter().chain([it.result]).collect(),
    }
}

/// Calls `visit` with each atom of `body`, those in aggregates included.
pub(crate) fn atoms_mut(body: &mut [Literal], visit: &mut dyn FnMut(&mut Atom)) {
    for literal in body {
        match literal {
            Literal::Atom(atom) | Literal::Not(atom) => visit(atom),
            Literal::Aggregate(it) => atoms_mut(&mut it.body, visit),
            Literal::Compare(..) | Literal::Range(_) => {}
        }
    }
}

/// Calls `visit` with each whole term of `body`, those in aggregates included.
pub(crate) fn terms_mut(body: &mut [Literal], visit: &mut dyn FnMut(&mut Term)) {
    for literal in body {
        match literal {
            Literal::Atom(atom) | Literal::Not(atom) => atom.terms.iter_mut().for_each(&mut *visit),
            Literal::Compare(_, left, right) => [left, right].into_iter().for_each(&mut *visit),
            Literal::Range(range) => range.arguments.iter_mut().for_each(&mut *visit),
            Literal::Aggregate(aggregate) => {
                terms_mut(&mut aggregate.body, visit);
                aggregate.value.iter_mut().for_each(&mut *visit);
            }
        }
    }
}
