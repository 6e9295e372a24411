//! Refuses recursion through negation or an aggregate, and shows the cycle.

use std::collections::{HashMap, VecDeque};

use crate::diagnostic::Fault;
use crate::{Atom, Keep, Literal, Program, RelationId, Rule};

/// How many relations of a long cycle are shown.
const SHOWN: usize = 20;

/// The position of each relation's stratum, in evaluation order.
pub(super) fn positions(program: &Program) -> Vec<usize> {
    let mut stratum = vec![0; program.relations.len()];
    for (index, members) in program.strata().into_iter().enumerate() {
        members.relations.into_iter().for_each(|relation| stratum[relation] = index);
    }
    stratum
}

pub(super) fn check(program: &Program) -> Vec<Fault> {
    let stratum = positions(program);
    let subsumptions = program.relations.iter().flat_map(|relation| match &relation.keep {
        Keep::Undominated(rules) => &rules[..],
        _ => &[],
    });
    let mut reads = vec![Vec::new(); program.relations.len()];
    // One for each stratum, since the others may well go with it.
    let mut offences = HashMap::<usize, (&Rule, &Atom)>::new();
    for rule in program.rules.iter().chain(subsumptions) {
        let head = rule.head.relation;
        rule.visit_atoms(&mut |atom, negative| {
            if stratum[atom.relation] == stratum[head] {
                reads[head].push(atom.relation);
                if negative {
                    offences.entry(stratum[head]).or_insert((rule, atom));
                }
            }
        });
    }
    offences.into_values().map(|(rule, atom)| fault(program, rule, atom, &reads)).collect()
}

fn fault(program: &Program, rule: &Rule, atom: &Atom, reads: &[Vec<RelationId>]) -> Fault {
    let negated =
        rule.body.iter().any(|it| matches!(it, Literal::Not(other) if std::ptr::eq(other, atom)));
    let head = &program.relations[rule.head.relation].name;
    let path = path(atom.relation, rule.head.relation, reads);
    let mut names: Vec<_> = path
        .iter()
        .map(|&it| &program.relations[it])
        .filter(|it| it.is_named())
        .map(|it| &*it.name)
        .collect();
    if names.len() > SHOWN {
        names.splice(SHOWN / 2..names.len() - SHOWN / 2, ["…"]);
    }
    let cycle = names.join(" -> ");
    let (message, help) = match negated {
        true => (
            format!("`{head}` depends on itself through negation: {head} -> !{cycle}"),
            "a relation must be complete before it is negated; split one relation of the cycle in two",
        ),
        false => (
            format!("`{head}` depends on itself through an aggregate: {head} -> {cycle}"),
            "an aggregate reads only complete relations; for a least or greatest value through recursion, write `min(x)` or `max(x)` in the head",
        ),
    };
    Fault::new(atom.span, format!("the program cannot be stratified: {message}")).help(help)
}

/// A shortest one, with both ends.
fn path(from: RelationId, to: RelationId, reads: &[Vec<RelationId>]) -> Vec<RelationId> {
    let (mut reached, mut queue) = (HashMap::from([(from, None)]), VecDeque::from([from]));
    while let Some(relation) = queue.pop_front() {
        for &next in &reads[relation] {
            reached.entry(next).or_insert_with(|| {
                queue.push_back(next);
                Some(relation)
            });
        }
    }
    let mut path: Vec<_> =
        std::iter::successors(Some(to), |it| reached.get(it).copied().flatten()).collect();
    path.reverse();
    path
}
