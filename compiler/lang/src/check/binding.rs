//! Which variables a body binds, and the error for one that it does not.

use super::Checked;
use super::clause::{Clause, Literal, Variables, wildcard};
use crate::diagnostic::Fault;
use crate::limits::Budget;
use crate::syntax::ast::{Expression, Node};
use crate::{Comparison, Span, Variable};

pub(super) struct Binder<'a> {
    pub budget: &'a Budget,
    pub span: Span,
}

impl Binder<'_> {
    /// `given`, and all that `body` binds from it. An aggregate waits for its `outer` variables;
    /// the one at `without` gives nothing.
    pub(super) fn bound(
        &self,
        body: &[Literal],
        mut given: Variables,
        without: Option<usize>,
    ) -> Checked<Variables> {
        let mut waiting: Vec<_> = (0..body.len()).filter(|&index| Some(index) != without).collect();
        loop {
            let (before, mut steps) = (waiting.len(), given.len());
            waiting.retain(|&index| !bind(&body[index], &mut given, &mut steps));
            self.budget.step(steps, self.span)?;
            if waiting.is_empty() || waiting.len() == before {
                return Ok(given);
            }
        }
    }
}

/// Says whether the literal has bound all it ever will.
fn bind(literal: &Literal, bound: &mut Variables, steps: &mut usize) -> bool {
    let patterns = match literal {
        Literal::Atom(atom) => &atom.terms[..],
        Literal::Compare(Comparison::Equal, sides) if has_value(&sides[0], bound, steps) => {
            &sides[1..]
        }
        Literal::Compare(Comparison::Equal, sides) if has_value(&sides[1], bound, steps) => {
            &sides[..1]
        }
        Literal::Compare(Comparison::Equal, _) => return false,
        Literal::Aggregate(aggregate) if aggregate.outer.is_subset(bound) => literal.terms(),
        Literal::Range(_, terms) if terms[1..].iter().all(|it| has_value(it, bound, steps)) => {
            &terms[..1]
        }
        Literal::Aggregate(_) | Literal::Range(..) => {
            *steps += 1;
            return false;
        }
        Literal::Not(_) | Literal::Compare(..) => &[],
    };
    patterns.iter().for_each(|pattern| bind_pattern(pattern, bound, steps));
    true
}

fn has_value(term: &Expression, bound: &Variables, steps: &mut usize) -> bool {
    *steps += 1;
    match term.node {
        Node::Variable(variable) => bound.contains(&variable),
        Node::Wildcard => false,
        _ => term.operands.iter().all(|operand| has_value(operand, bound, steps)),
    }
}

fn bind_pattern(term: &Expression, bound: &mut Variables, steps: &mut usize) {
    *steps += 1;
    match term.node {
        Node::Variable(variable) => drop(bound.insert(variable)),
        Node::Call(_) => {}
        _ => term.operands.iter().for_each(|operand| bind_pattern(operand, bound, steps)),
    }
}

/// Refuses a clause that is not range-restricted.
pub(super) fn require(clause: &Clause, budget: &Budget) -> Checked {
    let binder = Binder { budget, span: clause.span };
    require_in(clause, &binder, &clause.body, Variables::new(), &clause.head.terms)
}

fn require_in(
    clause: &Clause,
    binder: &Binder<'_>,
    body: &[Literal],
    given: Variables,
    results: &[Expression],
) -> Checked {
    let bound = binder.bound(body, given, None)?;
    let mut unbound: Vec<(Variable, Span, Option<&Literal>)> = Vec::new();
    let in_body = body
        .iter()
        .flat_map(|literal| literal.terms().iter().map(move |term| (term, Some(literal))));
    for (term, place) in in_body.chain(results.iter().map(|term| (term, None))) {
        term.walk(&mut |part| {
            unbound.extend(
                part.variable().filter(|it| !bound.contains(it)).map(|it| (it, part.span, place)),
            );
        });
    }
    // A variable that an equation would bind is a consequence, so the cause is named first.
    let is_result = |variable: Variable| {
        body.iter().any(|literal| match literal {
            Literal::Compare(Comparison::Equal, sides) => {
                sides.iter().any(|it| it.variable() == Some(variable))
            }
            Literal::Aggregate(_) | Literal::Range(..) => {
                literal.terms()[0].variable() == Some(variable)
            }
            _ => false,
        })
    };
    let cause = unbound.iter().take(100).find(|it| !is_result(it.0));
    if let Some(&(variable, span, place)) =
        cause.or(unbound.iter().find(|it| it.0 < clause.written)).or(unbound.first())
    {
        return Err(unbound_variable(&clause.variables[variable].text, span, place));
    }
    for literal in body {
        match literal {
            Literal::Aggregate(it) => {
                require_in(clause, binder, &it.body, it.outer.clone(), it.value.as_slice())?
            }
            Literal::Compare(_, [left, right])
                if let (Some(span), Some(_)) = (wildcard([left]), wildcard([right])) =>
            {
                return Err(Fault::new(span, "only one side of `=` may hold `_`"));
            }
            _ => {}
        }
    }
    Ok(())
}

fn unbound_variable(name: &str, span: Span, place: Option<&Literal>) -> Fault {
    match place {
        Some(Literal::Not(_)) => {
            Fault::new(span, format!("`{name}` is not bound: a negated atom binds nothing"))
                .help("bind it in a positive atom, or write `_` to mean any value")
        }
        Some(_) => Fault::new(
            span,
            format!("`{name}` is not bound: no atom or `=` gives it a value"),
        )
        .help(format!(
            "add a positive atom that holds `{name}`; comparisons and arithmetic only use values"
        )),
        None => Fault::new(span, format!("`{name}` is not bound by the body")).help(format!(
            "add a positive atom that holds `{name}`, or quote it if it is a string"
        )),
    }
}
