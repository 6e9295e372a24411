//! Has a text fail where it is compared with the clock. It would otherwise be later than any time.

use super::Inference;
use super::settle::call;
use crate::check::clause::{Literal, Variables};
use crate::syntax::ast::{Expression, Node};
use crate::{Builtin, Comparison, Functor, Type};

fn is_arithmetic(term: &Expression) -> bool {
    matches!(&term.node, Node::Call(functor)
        if functor.numeric().is_some() || *functor == Functor::Builtin(Builtin::TruncateTime))
}

/// Whether it is a number that is computed from `now()`. The variables of `times` are.
fn is_time(term: &Expression, times: &Variables) -> bool {
    match &term.node {
        Node::Call(Functor::Now) => true,
        Node::Variable(variable) => times.contains(variable),
        _ => is_arithmetic(term) && term.operands.iter().any(|operand| is_time(operand, times)),
    }
}

/// A variable that `literal` equates with a time, if it is not yet among `times`.
fn defined(literal: &Literal, times: &Variables) -> Option<usize> {
    let Literal::Compare(Comparison::Equal, [left, right]) = literal else { return None };
    [(left, right), (right, left)].into_iter().find_map(|(side, value)| {
        side.variable().filter(|variable| !times.contains(variable) && is_time(value, times))
    })
}

impl Inference<'_> {
    /// `times` are the variables around `body` that hold one.
    pub(super) fn require_times(&mut self, body: &mut [Literal], mut times: Variables) {
        while let Some(variable) = body.iter().find_map(|literal| defined(literal, &times)) {
            times.insert(variable);
        }
        for literal in body {
            match literal {
                Literal::Aggregate(aggregate) => {
                    self.require_times(&mut aggregate.body, times.clone())
                }
                Literal::Compare(Comparison::Equal | Comparison::Unequal, _) => {}
                Literal::Compare(_, [left, right]) => {
                    let other = match (is_time(left, &times), is_time(right, &times)) {
                        (true, false) => right,
                        (false, true) => left,
                        _ => continue,
                    };
                    let is_number = is_arithmetic(other)
                        || matches!(other.node, Node::Integer(_))
                        || matches!(
                            self.classes.exact(other.mark),
                            Type::Number | Type::Unsigned | Type::Float
                        );
                    if self.dynamic && !is_number {
                        *other = call(Functor::Builtin(Builtin::Typed(Type::Any)), other.clone());
                    }
                }
                _ => {}
            }
        }
    }
}
