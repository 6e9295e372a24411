//! Compares the rules that the engine reports as failing with the reference's.
//!
//! The reference reports a failure only if every literal that can be decided without the failed
//! call holds. The engine may also leave out literals that merely mention its result, or another
//! fallible call's. So it must report all that the reference does, and no more where the two
//! readings cannot differ.

use std::collections::BTreeSet;

use tidelog_dataflow::Reader;
use tidelog_lang::{Comparison, Keep, Literal, Program, Rule, Term};

use crate::case::Prepared;

/// Gives the text of the rules that the engine reports.
pub(crate) fn check(
    reader: &Reader,
    Prepared { views, oracle, model }: &Prepared,
) -> BTreeSet<String> {
    let (program, failures) = (&oracle.program, reader.failures(views).unwrap());
    for span in &model.failing {
        let is_reported = failures.iter().any(|it| it.rule == *span);
        assert!(is_reported, "no failure is reported for {}", program.sources.text(*span));
    }
    for failure in &failures {
        assert!(failure.count > 0 && !failure.messages.is_empty(), "{failure:?}");
        let mut rules = program.rules.iter().filter(|rule| rule.span == failure.rule);
        assert!(
            model.failing.contains(&failure.rule) || !rules.all(|rule| is_clear_cut(program, rule)),
            "{} does not fail, but {failure:?}",
            program.sources.text(failure.rule)
        );
    }
    failures.iter().map(|it| program.sources.text(it.rule).into()).collect()
}

/// Whether at most one call can fail, and no positive atom or aggregate can depend on it.
fn is_clear_cut(program: &Program, rule: &Rule) -> bool {
    let atoms =
        rule.body.iter().filter_map(|it| if let Literal::Atom(it) = it { Some(it) } else { None });
    let in_atoms: Vec<_> = atoms.flat_map(|atom| &atom.terms).collect();
    let mut calls = fallible(&rule.head.terms);
    for literal in &rule.body {
        calls += match literal {
            Literal::Atom(atom) => 2 * fallible(&atom.terms),
            // It is evaluated as a count.
            Literal::Not(atom)
                if matches!(program.relations[atom.relation].keep, Keep::Equivalence) =>
            {
                2
            }
            Literal::Not(atom) => fallible(&atom.terms),
            Literal::Compare(comparison, left, right) => {
                let is_joined = *comparison == Comparison::Equal
                    && [left, right].iter().any(|side| {
                        matches!(side, Term::Record(..))
                            || in_atoms.iter().any(|it| holds(it, side))
                    });
                fallible([left, right]) + usize::from(is_joined)
            }
            Literal::Range(range) => 1 + fallible(&range.arguments),
            Literal::Aggregate(_) => 2,
        };
    }
    calls <= 1
}

fn holds(term: &Term, part: &Term) -> bool {
    term == part
        || matches!(term, Term::Record(_, fields) if fields.iter().any(|it| holds(it, part)))
}

/// How many calls in `terms` can fail.
fn fallible<'a>(terms: impl IntoIterator<Item = &'a Term>) -> usize {
    let constant =
        |term: &'a Term| if let Term::Constant(value) = term { Some(value) } else { None };
    let count = |term: &'a Term| match term {
        Term::Call(functor, parts) => {
            let constants: Vec<_> = parts.iter().map(constant).collect();
            usize::from(functor.can_fail(&constants)) + fallible(parts)
        }
        Term::Record(_, parts) => fallible(parts),
        _ => 0,
    };
    terms.into_iter().map(count).sum()
}
