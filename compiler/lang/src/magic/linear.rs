//! Recognises the closures that can be asked about one node in linear time.
//!
//! For the right-linear `path(x, z) :- edge(x, y), path(y, z)` with `x` bound, plain magic sets ask
//! for the paths from every node reached, which is quadratic. It is enough to remember which first
//! demand led to each node, and to give that demand the node's answers directly.

use super::Source;
use super::pass::Prefix;
use crate::walk::{has_call, literal_variables, variables};
use crate::{Atom, Literal, Program, Rule, Term};

/// A rule's place in a right-linear recursion.
pub(super) enum Shape {
    /// It does not read its own relation.
    Exit,
    /// The atom at this position gives the head all its free columns.
    Tail(usize),
}

/// The shape of a rule whose relation is alone in its stratum, when `bound` columns are demanded.
pub(super) fn shape(rule: &Rule, bound: &[usize]) -> Option<Shape> {
    let head = &rule.head;
    // A call cannot be matched against a demand before the body has run.
    if bound.iter().any(|&column| has_call(&head.terms[column])) {
        return None;
    }
    let mut own = rule.body.iter().enumerate().filter_map(|(position, literal)| match literal {
        Literal::Atom(atom) if atom.relation == head.relation => Some((position, atom)),
        _ => None,
    });
    let Some((position, tail)) = own.next() else { return Some(Shape::Exit) };
    if own.next().is_some() {
        return None;
    }

    let mut open: Vec<_> = (0..rule.body.len()).filter(|&other| other != position).collect();
    let mut used = variables(bound.iter().flat_map(|&it| [&head.terms[it], &tail.terms[it]]));
    used.extend(open.iter().flat_map(|&other| literal_variables(&rule.body[other])));
    let handed_up = (0..head.terms.len()).filter(|it| !bound.contains(it)).all(|column| {
        head.terms[column] == tail.terms[column]
            && matches!(head.terms[column], Term::Variable(variable) if used.insert(variable))
    });

    // The rest of the body must stand without the tail, and say what to ask of it.
    let mut prefix = Prefix::default();
    let terms = bound.iter().map(|&column| head.terms[column].clone()).collect();
    prefix.take(&Literal::Atom(Atom { terms, ..head.clone() }), false);
    while let Some(next) = prefix.choose(&rule.body, &open, &|_| true) {
        prefix.take(&rule.body[next], false);
        open.retain(|&other| other != next);
    }
    let rest = rule.body.iter().enumerate().filter(|(other, _)| *other != position);
    let is_safe = open.is_empty()
        && rest.flat_map(|(_, it)| literal_variables(it)).all(|it| prefix.binds(it));
    let passed = prefix.columns(tail, true);
    (handed_up && is_safe && bound.iter().all(|column| passed.contains(column)))
        .then_some(Shape::Tail(position))
}

/// The program with each closure by `p(x, z) :- p(x, y), p(y, z)` that is not `fixed` made
/// left-linear, if it has any. The other rules of `p` then each serve as a step too.
pub(super) fn linearise(source: &Source, fixed: &[bool]) -> Option<Program> {
    let (mut doubling, mut steps) = (Vec::new(), Vec::new());
    for (position, stratum) in source.strata.iter().enumerate() {
        let [id] = stratum.relations[..] else { continue };
        let is_recursive = |(_, rule): &(usize, &Rule)| {
            rule.body.iter().any(|it| matches!(it, Literal::Atom(it) if it.relation == id))
        };
        let (recursive, exits): (Vec<_>, Vec<_>) = source.rules(id).partition(is_recursive);
        if let [(at, rule)] = recursive[..]
            && is_transitivity(rule)
            && !fixed[id]
            && source.is_divisible(position)
            && !source.is_monotone[position]
            && source.program.relations[id].facts.is_empty()
        {
            doubling.push(at);
            steps.extend(exits.into_iter().map(|(_, exit)| {
                let (mut step, start) = (exit.clone(), Term::Variable(exit.variables.len()));
                step.variables.push("start#".into());
                let from = std::mem::replace(&mut step.head.terms[0], start.clone());
                step.body
                    .push(Literal::Atom(Atom { terms: vec![start, from], ..exit.head.clone() }));
                step
            }));
        }
    }
    (!doubling.is_empty()).then(|| {
        let rules = source.program.rules.iter().enumerate().filter(|it| !doubling.contains(&it.0));
        let rules = rules.map(|(_, rule)| rule.clone()).chain(steps).collect();
        Program { rules, ..source.program.clone() }
    })
}

fn is_transitivity(Rule { head, body, .. }: &Rule) -> bool {
    let [Literal::Atom(a), Literal::Atom(b)] = &body[..] else { return false };
    let pair = |atom: &Atom| match atom.terms[..] {
        [Term::Variable(x), Term::Variable(y)] if x != y && atom.relation == head.relation => {
            Some((x, y))
        }
        _ => None,
    };
    let (Some((x, z)), Some(a), Some(b)) = (pair(head), pair(a), pair(b)) else { return false };
    [(a, b), (b, a)].iter().any(|(first, second)| (first.0, first.1, second.1) == (x, second.0, z))
}
