//! A rule on its way to the core: one head, a conjunction, and no aggregate or range inside a term.

use std::collections::BTreeSet;

use crate::syntax::ast::{Expression, Form, Name, Node};
use crate::{Aggregator, Comparison, Numeric, RelationId, Span, Variable};

pub(super) type Variables = BTreeSet<Variable>;

#[derive(Clone, Debug)]
pub(super) struct Clause {
    pub form: Form,
    pub head: Use,
    pub body: Vec<Literal>,
    /// The text's own variables come first. Names may repeat.
    pub variables: Vec<Name>,
    /// How many of `variables` are the text's own.
    pub written: usize,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(super) struct Use {
    pub relation: RelationId,
    pub terms: Vec<Expression>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(super) enum Literal {
    Atom(Use),
    Not(Use),
    Compare(Comparison, [Expression; 2]),
    Aggregate(Aggregate),
    /// The result, a variable, and then the arguments.
    Range(Numeric, Vec<Expression>),
}

#[derive(Clone, Debug)]
pub(super) struct Aggregate {
    /// A variable, placed at the aggregate's text.
    pub result: Expression,
    pub function: Aggregator,
    pub value: Option<Expression>,
    pub body: Vec<Literal>,
    /// Known once scopes are resolved.
    pub outer: Variables,
}

impl Clause {
    /// Another variable, under the name of an existing one.
    pub(super) fn copy_variable(&mut self, original: Variable) -> Variable {
        self.variables.push(self.variables[original].clone());
        self.variables.len() - 1
    }

    pub(super) fn new_variable(&mut self, name: &str, span: Span) -> Expression {
        self.variables.push(Name { text: name.into(), span });
        Expression::leaf(Node::Variable(self.variables.len() - 1), span)
    }

    /// Puts a new variable in place of each `_`.
    pub(super) fn name_wildcards(&mut self, terms: &mut [Expression]) {
        for term in terms {
            match term.node {
                Node::Wildcard => *term = self.new_variable("_any", term.span),
                _ => self.name_wildcards(&mut term.operands),
            }
        }
    }

    /// The text's variables outside aggregates, in order of first use.
    pub(super) fn named_variables(&self) -> Vec<Variable> {
        let all = variables(self.body.iter().flat_map(Literal::terms));
        all.into_iter().filter(|&it| it < self.written).collect()
    }

    /// Those that its head and body mention.
    pub(super) fn relations(&self) -> Vec<RelationId> {
        let mut relations = vec![self.head.relation];
        walk(&self.body, &mut |literal| relations.extend(literal.atom().map(|atom| atom.relation)));
        relations
    }
}

impl Literal {
    pub(super) fn atom(&self) -> Option<&Use> {
        if let Self::Atom(atom) | Self::Not(atom) = self { Some(atom) } else { None }
    }

    /// Those in the scope where it stands: of an aggregate, only the result.
    pub(super) fn terms(&self) -> &[Expression] {
        match self {
            Self::Atom(atom) | Self::Not(atom) => &atom.terms,
            Self::Compare(_, sides) => sides,
            Self::Aggregate(aggregate) => std::slice::from_ref(&aggregate.result),
            Self::Range(_, terms) => terms,
        }
    }

    pub(super) fn terms_mut(&mut self) -> &mut [Expression] {
        match self {
            Self::Atom(atom) | Self::Not(atom) => &mut atom.terms,
            Self::Compare(_, sides) => sides,
            Self::Aggregate(aggregate) => std::slice::from_mut(&mut aggregate.result),
            Self::Range(_, terms) => terms,
        }
    }

    pub(super) fn rename(&mut self, to: &impl Fn(Variable) -> Variable) {
        self.terms_mut().iter_mut().for_each(|term| rename(term, to));
        if let Self::Aggregate(aggregate) = self {
            aggregate.rename_inside(to);
        }
    }
}

impl Aggregate {
    /// All in its value and body.
    pub(super) fn variables(&self) -> Variables {
        let mut all = all_variables(&self.body);
        all.extend(variables(&self.value));
        all
    }

    pub(super) fn rename_inside(&mut self, to: &impl Fn(Variable) -> Variable) {
        self.value.iter_mut().for_each(|value| rename(value, to));
        self.body.iter_mut().for_each(|literal| literal.rename(to));
        self.outer = self.outer.iter().map(|&it| to(it)).collect();
    }
}

pub(super) fn rename(term: &mut Expression, to: &impl Fn(Variable) -> Variable) {
    term.walk_mut(&mut |part| {
        if let Node::Variable(variable) = &mut part.node {
            *variable = to(*variable);
        }
    });
}

/// Visits each literal, those in aggregates too.
pub(super) fn walk<'a>(body: &'a [Literal], visit: &mut impl FnMut(&'a Literal)) {
    for literal in body {
        visit(literal);
        if let Literal::Aggregate(aggregate) = literal {
            walk(&aggregate.body, visit);
        }
    }
}

/// Visits each part of each term, those in aggregates too.
pub(super) fn walk_terms<'a>(body: &'a [Literal], visit: &mut impl FnMut(&'a Expression)) {
    walk(body, &mut |literal| {
        let value = if let Literal::Aggregate(it) = literal { it.value.as_ref() } else { None };
        literal.terms().iter().chain(value).for_each(|term| term.walk(visit));
    });
}

pub(super) fn variables<'a>(terms: impl IntoIterator<Item = &'a Expression>) -> Variables {
    let mut found = Variables::new();
    terms.into_iter().for_each(|term| term.walk(&mut |part| found.extend(part.variable())));
    found
}

pub(super) fn all_variables(body: &[Literal]) -> Variables {
    let mut found = Variables::new();
    walk_terms(body, &mut |part| found.extend(part.variable()));
    found
}

pub(super) fn size(body: &[Literal]) -> usize {
    let mut size = body.len();
    walk_terms(body, &mut |_| size += 1);
    size
}

/// The first `_` in `terms`.
pub(super) fn wildcard<'a>(terms: impl IntoIterator<Item = &'a Expression>) -> Option<Span> {
    terms.into_iter().find_map(|term| match term.node {
        Node::Wildcard => Some(term.span),
        _ => wildcard(&term.operands),
    })
}

/// Adds `left = right` to `body`, field by field where both are records, so that values can flow
/// both ways. False if they can never be equal.
pub(super) fn equate(left: Expression, right: Expression, body: &mut Vec<Literal>) -> bool {
    let same_shape = match (&left.node, &right.node) {
        (Node::Wildcard, _) | (_, Node::Wildcard) => return true,
        (Node::Record(_), Node::Record(_)) => left.operands.len() == right.operands.len(),
        (Node::Branch(a), Node::Branch(b)) if a.text != b.text => return false,
        (Node::Branch(_), Node::Branch(_)) => left.operands.len() == right.operands.len(),
        _ => false,
    };
    if same_shape {
        return left.operands.into_iter().zip(right.operands).all(|(a, b)| equate(a, b, body));
    }
    body.push(Literal::Compare(Comparison::Equal, [left, right]));
    true
}
