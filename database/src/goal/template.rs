//! Takes the constants out of a goal, so that goals which differ in nothing else can share a dataflow.
//!
//! ```text
//! answer(D) :- member("ann", T), grant(T, D).
//! answer(N, D) :- parameters(N, P), member(P, T), grant(T, D).      with parameters(7, "ann")
//! ```
//!
//! Each *instance* of the template is one stored fact, and its answers are those that start with its number.

use std::fmt::Write;

use tidelog_lang::{Atom, Column, Literal, Program, Relation, RelationId, Role, Row, Rule, Term};

pub(crate) struct Template {
    /// Equal for two goals over one program if their templates are, provided that their own rules are.
    pub text: String,
    /// The base relation of the instances.
    pub parameters: RelationId,
    /// The goal's own constants.
    pub values: Row,
}

/// The terms that a variable can stand in for.
fn terms(rule: &mut Rule) -> impl Iterator<Item = &mut Term> {
    rule.body.iter_mut().flat_map(|literal| match literal {
        Literal::Atom(atom) | Literal::Not(atom) => atom.terms.iter_mut().collect(),
        Literal::Compare(_, left, right) => vec![left, right],
        Literal::Aggregate(_) | Literal::Range(_) => Vec::new(),
    })
}

/// Rewrites the rules of `answer`, unless they have no constant. The relations from `first` on are the goal's.
pub(super) fn lift(
    program: &mut Program,
    answer: RelationId,
    first: RelationId,
) -> Option<Template> {
    let mut values = Row::new();
    let rules = program.rules.iter_mut().filter(|rule| rule.head.relation == answer);
    for term in rules.flat_map(terms) {
        if let Term::Constant(value) = term
            && !values.contains(value)
        {
            values.push(value.clone());
        }
    }
    if values.is_empty() || !program.relations[answer].facts.is_empty() {
        return None;
    }
    let (parameters, span) = (program.relations.len(), program.relations[answer].span);
    let (name, columns) = ("parameters#".into(), vec![Column::default(); 1 + values.len()]);
    program.relations.push(Relation {
        name,
        columns,
        role: Role::Base,
        span,
        ..Relation::default()
    });
    program.relations[answer].columns.insert(0, Column::default());
    for rule in program.rules.iter_mut().filter(|rule| rule.head.relation == answer) {
        let instance = rule.variables.len();
        rule.variables.extend((0..=values.len()).map(|position| format!("parameter#{position}")));
        let replace = |term: &mut Term| {
            let position =
                values.iter().position(|value| matches!(term, Term::Constant(own) if own == value));
            position.inspect(|position| *term = Term::Variable(instance + 1 + position));
        };
        terms(rule).for_each(replace);
        rule.head.terms.iter_mut().for_each(replace);
        rule.head.terms.insert(0, Term::Variable(instance));
        let terms = (instance..=instance + values.len()).map(Term::Variable).collect();
        rule.body.insert(0, Literal::Atom(Atom { relation: parameters, terms, span }));
    }
    let mut text = String::new();
    for rule in program.rules.iter().filter(|rule| rule.head.relation >= first) {
        let _ = writeln!(text, "{}", program.show_rule(rule));
    }
    Some(Template { text, parameters, values })
}
