//! The syntax tree: a program as written, with its names not yet looked up.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use crate::{Aggregator, Comparison, Functor, Span, TypeId, Value, Variable};

/// A name where it is written. A qualified name is one text, with its dots.
#[derive(Clone, Debug)]
pub(crate) struct Name {
    pub text: Arc<str>,
    pub span: Span,
}

impl std::fmt::Display for Name {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.text)
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Item {
    Rule(Rule),
    Relation(Declaration),
    Type(Name, TypeBody),
    Io(Io),
    Functor(Signature),
    Pragma(String, String),
    Component(Component),
    Instance(Name, Reference),
    Override(Name),
}

#[derive(Clone, Debug)]
pub(crate) struct Attribute {
    pub name: Name,
    pub kind: Name,
}

#[derive(Clone, Debug)]
pub(crate) struct Declaration {
    pub name: Name,
    pub attributes: Vec<Attribute>,
    pub qualifiers: Vec<Name>,
    pub choice: Vec<Vec<Name>>,
}

impl Declaration {
    pub(crate) fn has(&self, qualifier: &str) -> bool {
        self.qualifiers.iter().any(|it| &*it.text == qualifier)
    }
}

/// A `.functor` declaration, with the names of its types.
#[derive(Clone, Debug)]
pub(crate) struct Signature {
    pub name: Name,
    pub parameters: Vec<Name>,
    pub result: Name,
    pub is_stateful: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum TypeBody {
    Subset(Name),
    /// With one member, an alias.
    Union(Vec<Name>),
    Record(Vec<Attribute>),
    Algebraic(Vec<(Name, Vec<Attribute>)>),
}

#[derive(Clone, Debug)]
pub(crate) struct Io {
    /// `input`, `output`, `printsize` or `limitsize`.
    pub verb: &'static str,
    pub relation: Name,
    pub parameters: BTreeMap<String, String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Component {
    pub signature: Reference,
    pub bases: Vec<Reference>,
    pub items: Vec<Item>,
}

/// `Name<A, B>`.
#[derive(Clone, Debug)]
pub(crate) struct Reference {
    pub name: Name,
    pub arguments: Vec<Name>,
}

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub form: Form,
    pub heads: Vec<Atom>,
    pub body: Formula,
    /// Each variable, where it is first used.
    pub variables: Vec<Name>,
    pub plans: Vec<Plan>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Fact,
    Rule,
    /// Its two heads are the dominated and the dominating atom.
    Subsumption,
    Constraint,
    Goal,
}

/// One entry of a `.plan`.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub version: usize,
    pub order: Vec<usize>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct Atom {
    pub relation: Name,
    pub terms: Vec<Expression>,
    pub span: Span,
}

/// An empty `And` is true, and an empty `Or` false.
#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Atom(Atom),
    Compare(Comparison, Box<[Expression; 2]>),
    Not(Box<Formula>),
    And(Vec<Formula>),
    Or(Vec<Formula>),
}

#[derive(Clone, Debug)]
pub(crate) struct Expression {
    pub node: Node,
    pub operands: Vec<Expression>,
    pub span: Span,
    /// Scratch for one pass at a time: the parser's height of the tree, then inference's class.
    pub mark: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Node {
    Variable(Variable),
    Wildcard,
    /// Becomes a number, an unsigned or a float, as its place demands.
    Integer(i128),
    /// `10.0.0.1`. It becomes an `Integer` before its rule is flattened.
    Address(Ipv4Addr),
    Unsigned(u64),
    Constant(Value),
    /// `$1`, counted from 0. It is typed as its value would be if that were spelt out.
    Parameter(usize, Box<Node>),
    /// Inference finds its type.
    Record(Option<TypeId>),
    Branch(Name),
    Cast(Name),
    /// Its arithmetic is `Any` until inference.
    Call(Functor),
    /// `@name`. Inference makes it a `Call`. An untyped one takes `nil`, and may give it.
    External {
        name: Name,
        is_untyped: bool,
    },
    Range,
    /// Its operand, if any, is the value.
    Aggregate(Aggregator, Box<Formula>),
    /// `min(x)` or `max(x)` in a head.
    Best {
        greatest: bool,
    },
    /// `lub(@name, x)` in a head.
    Lub(Name),
    /// `count()`, `sum(x)` and the like in a head. A `join` is a `List` with a second operand.
    Fold(Aggregator),
    Counter,
}

impl Expression {
    pub(crate) fn new(node: Node, operands: Vec<Self>, span: Span) -> Self {
        let mark = operands.iter().map(|it| it.mark + 1).max().unwrap_or(0);
        Self { node, operands, span, mark }
    }

    pub(crate) fn leaf(node: Node, span: Span) -> Self {
        Self::new(node, Vec::new(), span)
    }

    pub(crate) fn variable(&self) -> Option<Variable> {
        if let Node::Variable(variable) = self.node { Some(variable) } else { None }
    }

    /// Visits it and its operands, but no aggregate's body.
    pub(crate) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.operands.iter().for_each(|operand| operand.walk(visit));
    }

    /// As [`Self::walk`], operands first.
    pub(crate) fn walk_mut(&mut self, visit: &mut impl FnMut(&mut Self)) {
        self.operands.iter_mut().for_each(|operand| operand.walk_mut(visit));
        visit(self);
    }
}

/// What a walk over a rule meets, inside aggregates too.
pub(crate) enum Part<A, E> {
    Atom(A),
    Expression(E),
}

type Visit<'v, 'a> = &'v mut dyn FnMut(Part<&'a Atom, &'a Expression>);
type VisitMut<'v> = &'v mut dyn FnMut(Part<&mut Name, &mut Expression>);

impl Rule {
    pub(crate) fn walk<'a>(&'a self, visit: Visit<'_, 'a>) {
        self.heads.iter().for_each(|head| head.walk(visit));
        self.body.walk(visit);
    }

    /// An atom is met as its relation's name.
    pub(crate) fn walk_mut(&mut self, visit: VisitMut<'_>) {
        self.heads.iter_mut().for_each(|head| head.walk_mut(visit));
        self.body.walk_mut(visit);
    }

    pub(crate) fn mentions(&self, wanted: impl Fn(&Node) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |part| {
            found |= matches!(part, Part::Expression(term) if wanted(&term.node))
        });
        found
    }

    pub(crate) fn size(&self) -> usize {
        let mut size = 1;
        self.walk(&mut |_| size += 1);
        size
    }
}

impl Atom {
    pub(crate) fn walk<'a>(&'a self, visit: Visit<'_, 'a>) {
        visit(Part::Atom(self));
        walk_terms(&self.terms, visit);
    }

    fn walk_mut(&mut self, visit: VisitMut<'_>) {
        visit(Part::Atom(&mut self.relation));
        walk_terms_mut(&mut self.terms, visit);
    }
}

impl Formula {
    pub(crate) fn walk<'a>(&'a self, visit: Visit<'_, 'a>) {
        match self {
            Self::Atom(atom) => atom.walk(visit),
            Self::Compare(_, sides) => walk_terms(&**sides, visit),
            Self::Not(inner) => inner.walk(visit),
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|it| it.walk(visit)),
        }
    }

    fn walk_mut(&mut self, visit: VisitMut<'_>) {
        match self {
            Self::Atom(atom) => atom.walk_mut(visit),
            Self::Compare(_, sides) => walk_terms_mut(&mut **sides, visit),
            Self::Not(inner) => inner.walk_mut(visit),
            Self::And(parts) | Self::Or(parts) => {
                parts.iter_mut().for_each(|it| it.walk_mut(visit))
            }
        }
    }
}

fn walk_terms<'a>(terms: &'a [Expression], visit: Visit<'_, 'a>) {
    for term in terms {
        visit(Part::Expression(term));
        walk_terms(&term.operands, visit);
        if let Node::Aggregate(_, body) = &term.node {
            body.walk(visit);
        }
    }
}

fn walk_terms_mut(terms: &mut [Expression], visit: VisitMut<'_>) {
    for term in terms {
        visit(Part::Expression(term));
        walk_terms_mut(&mut term.operands, visit);
        if let Node::Aggregate(_, body) = &mut term.node {
            body.walk_mut(visit);
        }
    }
}
