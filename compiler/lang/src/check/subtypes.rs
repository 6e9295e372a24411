//! Checks subtypes and unions, once inference has settled the kinds of value.
//!
//! Positive atoms, fields and casts narrow what a variable can be, and compared variables narrow
//! each other. A head's column must then take all that is left. Constants and the results of
//! functors fit any subtype.

use std::sync::Arc;

use super::clause::{Clause, Literal, Use, walk, walk_terms};
use super::types::{Nominal, Types};
use super::{Checked, Checker};
use crate::diagnostic::Fault;
use crate::syntax::ast::{Expression, Node};
use crate::{Aggregator, Functor, Variable};

struct Narrowing<'a> {
    clause: &'a Clause,
    types: &'a Types,
    /// A union-find forest of the variables that are compared with each other.
    parents: Vec<Variable>,
    /// For each root. Empty while nothing is known.
    members: Vec<Arc<[usize]>>,
}

impl Checker<'_> {
    pub(super) fn check_subtypes(&self, clause: &Clause) -> Checked {
        if !self.types.has_subtypes() {
            return Ok(());
        }
        let count = clause.variables.len();
        let (parents, members) = ((0..count).collect(), vec![Arc::default(); count]);
        let mut narrowing = Narrowing { clause, types: &self.types, parents, members };
        let (mut pairs, mut demands) = (Vec::new(), Vec::new());
        walk(&clause.body, &mut |literal| match literal {
            Literal::Atom(atom) => demands.extend(self.typed_terms(atom)),
            Literal::Compare(
                _,
                [
                    Expression {
                        node: Node::Call(Functor::Match | Functor::Contains),
                        operands,
                        ..
                    },
                    _,
                ],
            ) => {
                pairs.push((&operands[0], &operands[1]));
            }
            Literal::Compare(_, [left, right]) => pairs.extend([(left, right), (right, left)]),
            Literal::Aggregate(it) if matches!(it.function, Aggregator::Min | Aggregator::Max) => {
                pairs.extend(it.value.iter().map(|value| (&it.result, value)));
            }
            _ => {}
        });
        for (term, other) in pairs {
            match (term.variable(), &other.node) {
                (Some(left), Node::Variable(right)) => narrowing.join(left, *right),
                (Some(_), Node::Cast(name)) => demands.push((term, self.types.find(name)?)),
                _ => {}
            }
        }
        let mut structures = Vec::new();
        walk_terms(&clause.body, &mut |part| structures.push(part));
        clause.head.terms.iter().for_each(|term| term.walk(&mut |part| structures.push(part)));
        for term in structures {
            let fields = match &term.node {
                Node::Record(Some(id)) => self.types.fields(*id).unwrap_or_default(),
                Node::Branch(name) => self.types.branch(name)?.1,
                _ => continue,
            };
            demands.extend(term.operands.iter().zip(fields));
        }
        for (term, nominal) in demands {
            self.budget.step(nominal.members.len(), term.span)?;
            narrowing.narrow(term, nominal)?;
        }
        if self.options.legacy || self.program.pragmas.contains_key("legacy") {
            return Ok(());
        }
        self.typed_terms(&clause.head)
            .try_for_each(|(term, column)| narrowing.require(term, column))
    }

    fn typed_terms<'a>(
        &'a self,
        atom: &'a Use,
    ) -> impl Iterator<Item = (&'a Expression, &'a Nominal)> {
        atom.terms.iter().zip(self.declared.get(&atom.relation).into_iter().flatten())
    }
}

impl Narrowing<'_> {
    fn root(&mut self, mut variable: Variable) -> Variable {
        while self.parents[variable] != variable {
            self.parents[variable] = self.parents[self.parents[variable]];
            variable = self.parents[variable];
        }
        variable
    }

    fn join(&mut self, left: Variable, right: Variable) {
        let (left, right) = (self.root(left), self.root(right));
        self.parents[left] = right;
    }

    fn subject(&self, term: &Expression) -> String {
        term.variable().map_or("this".into(), |it| format!("`{}`", self.clause.variables[it]))
    }

    fn narrow(&mut self, term: &Expression, to: &Nominal) -> Checked {
        let Some(root) = term.variable().map(|it| self.root(it)) else { return Ok(()) };
        let known = &self.members[root];
        if known.is_empty() || to.members.is_empty() {
            self.members[root] = if known.is_empty() { to.members.clone() } else { known.clone() };
            return Ok(());
        }
        let kept = known.iter().filter(|&&it| self.types.is_within(it, &to.members));
        let mut common: Vec<_> = kept
            .chain(to.members.iter().filter(|&&it| self.types.is_within(it, known)))
            .copied()
            .collect();
        if common.is_empty() {
            let (subject, known) = (self.subject(term), self.types.describe(known));
            let fault = Fault::new(
                term.span,
                format!("{subject} cannot be both a `{known}` and a `{}`", to.name),
            );
            return Err(
                fault.help("if the two types do share values, cast one with `as(value, type)`")
            );
        }
        common.sort_unstable();
        common.dedup();
        self.members[root] = common.into();
        Ok(())
    }

    fn require(&mut self, term: &Expression, column: &Nominal) -> Checked {
        let members = match &term.node {
            Node::Variable(variable) => {
                let root = self.root(*variable);
                &self.members[root]
            }
            Node::Cast(name) => &self.types.find(name)?.members,
            _ => return Ok(()),
        };
        if members.iter().all(|&it| self.types.is_within(it, &column.members)) {
            return Ok(());
        }
        let (subject, found, wanted) =
            (self.subject(term), self.types.describe(members), &column.name);
        let fault = Fault::new(
            term.span,
            format!("{subject} is a `{found}`, which is not a subtype of this column's `{wanted}`"),
        );
        Err(fault.help(format!("if it always is one, write `as(value, {wanted})`")))
    }
}
