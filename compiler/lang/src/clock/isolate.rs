//! Brings a comparison with the clock to the form `level < limit`.
//!
//! A *level* is a term of `now()` and constants that never falls as the clock rises. A *limit* has no `now()`.

use crate::walk::{any_subterm, literal_variables, subterms, terms_mut, variables};
use crate::{Builtin, Comparison, Functor, Literal, Numeric, Term, Value, Variable};

/// The most parts of a term that is copied to the places where its variable stands.
const COPIED_PARTS: usize = 64;

pub(super) struct Isolated {
    pub level: Term,
    pub comparison: Comparison,
    pub limit: Term,
}

pub(super) fn reads_clock(term: &Term) -> bool {
    any_subterm(term, &|part| matches!(part, Term::Call(Functor::Now, _)))
}

pub(super) fn is_level(term: &Term) -> bool {
    let Term::Call(functor, arguments) = term else { return false };
    let is_constant = |term: &Term| matches!(term, Term::Constant(_));
    let is_scale = |term: &Term| {
        let scales = Value::Int(0)..Value::float(f64::INFINITY);
        matches!(term, Term::Constant(value) if scales.contains(value))
    };
    match (functor, &arguments[..]) {
        (Functor::Now, _) => true,
        (Functor::Add(_) | Functor::Min | Functor::Max, [a, b]) => {
            is_level(a) && is_constant(b) || is_constant(a) && is_level(b)
        }
        (Functor::Multiply(_), [a, b]) => is_level(a) && is_scale(b) || is_scale(a) && is_level(b),
        (Functor::Subtract(Numeric::Signed | Numeric::Float | Numeric::Any), [a, b]) => {
            is_level(a) && is_constant(b)
        }
        (Functor::Divide(_), [a, b]) => is_level(a) && is_scale(b),
        (Functor::Convert(_) | Functor::Parse(_), [a]) => is_level(a),
        (Functor::Builtin(Builtin::TruncateTime), [first, rest @ ..]) => {
            is_level(first) && rest.iter().all(is_constant)
        }
        _ => false,
    }
}

/// `None` if the comparison has no such form.
pub(super) fn isolate(comparison: Comparison, left: &Term, right: &Term) -> Option<Isolated> {
    let (mut side, mut comparison, mut limit) = match (reads_clock(left), reads_clock(right)) {
        _ if matches!(comparison, Comparison::Equal | Comparison::Unequal) => return None,
        (true, false) => (left, comparison, right.clone()),
        (false, true) => (right, comparison.mirrored(), left.clone()),
        _ => return None,
    };
    // A limit that is moved must not wrap: the greatest integer often stands for never.
    let (add, subtract) = (Functor::SaturatingAdd, Functor::SaturatingSubtract);
    let call = |functor: &Functor, a: &Term, b: &Term| {
        Term::Call(functor.clone(), vec![a.clone(), b.clone()])
    };
    while !is_level(side) {
        let Term::Call(functor, arguments) = side else { return None };
        let ([a, b], Some(Numeric::Signed | Numeric::Any)) = (&arguments[..], functor.numeric())
        else {
            return None;
        };
        (side, limit) = match (functor, reads_clock(a), reads_clock(b)) {
            (Functor::Add(_), true, false) => (a, call(&subtract, &limit, b)),
            (Functor::Add(_), false, true) => (b, call(&subtract, &limit, a)),
            (Functor::Subtract(_), true, false) => (a, call(&add, &limit, b)),
            (Functor::Subtract(_), false, true) => {
                comparison = comparison.mirrored();
                (b, call(&subtract, a, &limit))
            }
            _ => return None,
        };
    }
    Some(Isolated { level: side.clone(), comparison, limit })
}

pub(super) fn replace(term: &mut Term, old: &Term, new: &Term) {
    if term == old {
        *term = new.clone();
    } else if let Term::Call(_, parts) | Term::Record(_, parts) = term {
        parts.iter_mut().for_each(|part| replace(part, old, new));
    }
}

/// Turns `Start = now() - 60, T > Start` into `T > now() - 60`, wherever only comparisons use the variable.
pub(super) fn inline_definitions(body: &mut Vec<Literal>, results: &[Term]) {
    while let Some((at, variable, value)) =
        (0..body.len()).find_map(|at| definition(body, at, results))
    {
        body.remove(at);
        terms_mut(body, &mut |term| replace(term, &Term::Variable(variable), &value));
        replace_outer(body, variable, &value);
    }
    for literal in body {
        if let Literal::Aggregate(aggregate) = literal {
            let outer = aggregate.outer.iter().copied().map(Term::Variable);
            let fixed: Vec<_> = outer.chain(aggregate.value.clone()).collect();
            inline_definitions(&mut aggregate.body, &fixed);
        }
    }
}

fn definition(body: &[Literal], at: usize, results: &[Term]) -> Option<(usize, Variable, Term)> {
    let (Literal::Compare(Comparison::Equal, Term::Variable(variable), value @ Term::Call(..))
    | Literal::Compare(Comparison::Equal, value @ Term::Call(..), Term::Variable(variable))) =
        &body[at]
    else {
        return None;
    };
    let mut parts = 0;
    subterms(value, &mut |_| parts += 1);
    if !reads_clock(value) || parts > COPIED_PARTS {
        return None;
    }
    let others =
        body.iter().enumerate().filter(|(other, _)| *other != at).map(|(_, literal)| literal);
    let mut users =
        others.filter(|literal| literal_variables(literal).contains(variable)).peekable();
    let is_free = !variables(results.iter().chain([value])).contains(variable);
    (is_free && users.peek().is_some() && users.all(|user| only_compares(user, *variable)))
        .then(|| (at, *variable, value.clone()))
}

/// Whether `literal` does nothing with `variable` but compare it, or compute with it on a side of `=`.
fn only_compares(literal: &Literal, variable: Variable) -> bool {
    let is_in = |term: &Term| variables([term]).contains(&variable);
    match literal {
        Literal::Compare(Comparison::Equal, left, right) => {
            [left, right].into_iter().all(|side| matches!(side, Term::Call(..)) || !is_in(side))
        }
        Literal::Compare(..) => true,
        Literal::Aggregate(aggregate) => {
            aggregate.result != variable
                && !aggregate.value.iter().any(is_in)
                && aggregate.body.iter().all(|inner| only_compares(inner, variable))
        }
        _ => !literal_variables(literal).contains(&variable),
    }
}

fn replace_outer(body: &mut [Literal], variable: Variable, value: &Term) {
    for literal in body {
        if let Literal::Aggregate(aggregate) = literal
            && aggregate.outer.contains(&variable)
        {
            let mut outer = variables([value]);
            outer.extend(aggregate.outer.iter().filter(|&&other| other != variable));
            aggregate.outer = outer.into_iter().collect();
            replace_outer(&mut aggregate.body, variable, value);
        }
    }
}
