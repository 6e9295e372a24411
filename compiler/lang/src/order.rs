//! What all that order a body's literals have in common: the planner, magic sets, the search for bindings, and the
//! chase. Each takes, of the literals that can come next, the one that is likely to leave the fewest bindings.

use crate::walk::{any_subterm, has_external_call, is_known};
use crate::{Atom, Comparison, Literal, Term, Variable};

/// What a literal that can come next does with a binding.
pub(crate) enum Effect<'a> {
    /// Tests it, or extends it in one way.
    Comparison,
    Negation,
    Lookup(&'a Atom, Tightness),
    /// An aggregate or a range.
    Enumeration,
    /// Calls a library's functor, which may rely on the atoms to keep some values away.
    LibraryCall,
}

/// How much of an atom has values, most first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tightness {
    /// It binds no variable.
    Test,
    Keyed,
    /// A cross product.
    Scan,
}

impl Tightness {
    pub(crate) fn of(terms: &[Term], is_bound: &dyn Fn(Variable) -> bool) -> Self {
        if terms.iter().all(|term| is_covered(term, is_bound)) {
            Self::Test
        } else if terms.iter().any(|term| is_known(term, is_bound)) {
            Self::Keyed
        } else {
            Self::Scan
        }
    }
}

/// Whether every variable of `term` has a value. It may still hold wildcards.
fn is_covered(term: &Term, is_bound: &dyn Fn(Variable) -> bool) -> bool {
    !any_subterm(term, &|part| matches!(part, Term::Variable(variable) if !is_bound(*variable)))
}

impl Literal {
    /// `None` if it must wait for a variable.
    pub(crate) fn effect(&self, is_bound: &dyn Fn(Variable) -> bool) -> Option<Effect<'_>> {
        let knows = |term| is_known(term, is_bound);
        match self {
            Self::Atom(atom) => Some(Effect::Lookup(atom, Tightness::of(&atom.terms, is_bound))),
            Self::Not(atom) => {
                let is_ready = Tightness::of(&atom.terms, is_bound) == Tightness::Test;
                let calls = atom.terms.iter().any(has_external_call);
                is_ready.then_some(if calls { Effect::LibraryCall } else { Effect::Negation })
            }
            Self::Compare(comparison, left, right) => {
                let is_ready = match comparison {
                    Comparison::Equal => knows(left) || knows(right),
                    _ => knows(left) && knows(right),
                };
                let calls = has_external_call(left) || has_external_call(right);
                is_ready.then_some(if calls { Effect::LibraryCall } else { Effect::Comparison })
            }
            Self::Aggregate(aggregate) => {
                aggregate.outer.iter().all(|&outer| is_bound(outer)).then_some(Effect::Enumeration)
            }
            Self::Range(range) => range.arguments.iter().all(knows).then_some(Effect::Enumeration),
        }
    }
}

/// The position of the first of the least costs.
pub(crate) fn cheapest<T: PartialOrd>(costs: impl Iterator<Item = T>) -> Option<usize> {
    costs
        .enumerate()
        .reduce(|best, next| if next.1 < best.1 { next } else { best })
        .map(|(at, _)| at)
}
