//! Warns of an address, which is a number, where it may meet text.
//!
//! Declared columns make that a type error. An undeclared one takes both, so there `10.0.0.1`
//! would silently miss the `"10.0.0.1"` that a file or a source put in.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::Checker;
use super::clause::{Clause, Literal, Use, Variables, walk, walk_terms};
use crate::diagnostic::Fault;
use crate::functor::Sort;
use crate::syntax::ast::{Expression, Form, Node, Part, Rule};
use crate::syntax::{literal, misread};
use crate::{Comparison, Functor, Span, Type, Value};

/// The addresses in one rule, by their places.
pub(super) struct Addresses(HashMap<Span, Ipv4Addr>);

impl Addresses {
    /// Leaves an integer in the place of each.
    pub(super) fn take(rule: &mut Rule) -> Self {
        let mut found = HashMap::new();
        rule.walk_mut(&mut |part| {
            if let Part::Expression(term) = part
                && let Node::Address(address) = term.node
            {
                found.insert(term.span, address);
                term.node = Node::Integer(literal::address_value(address));
            }
        });
        Self(found)
    }

    fn warning(&self, span: Span) -> Option<Fault> {
        self.0.get(&span).map(|&address| misread::address(address, span))
    }

    /// Gives a type error about an address the help that suits it.
    pub(super) fn explain(&self, error: Fault) -> Fault {
        match self.warning(error.span) {
            Some(warning) => Fault { help: warning.help, ..error },
            None => error,
        }
    }
}

impl Checker<'_> {
    /// Call it before inference, which makes constants of the integers.
    pub(super) fn lint_addresses(&mut self, addresses: &Addresses, clause: &Clause) {
        if addresses.0.is_empty() || self.is_quiet() {
            return;
        }
        let terms = self.terms_that_may_meet_text(clause);
        let integers = terms.into_iter().filter(|term| matches!(term.node, Node::Integer(_)));
        self.warnings.extend(integers.filter_map(|term| addresses.warning(term.span)));
    }

    fn terms_that_may_meet_text<'a>(&self, clause: &'a Clause) -> Vec<&'a Expression> {
        let (mut found, mut pairs, mut equal) = (Vec::new(), Vec::new(), Vec::new());
        let in_text_columns = |atom: &'a Use| {
            let columns = atom.terms.iter().zip(&self.program.relations[atom.relation].columns);
            columns.filter(|(_, column)| matches!(column.kind, Type::Any | Type::Symbol))
        };
        let mut atoms = Vec::new();
        if !matches!(clause.form, Form::Goal | Form::Constraint) {
            atoms.push(&clause.head);
        }
        walk(&clause.body, &mut |literal| {
            atoms.extend(literal.atom());
            if let Literal::Compare(comparison, [left, right]) = literal {
                let list = if *comparison == Comparison::Equal { &mut equal } else { &mut pairs };
                list.extend([(left, right), (right, left)]);
            }
        });
        found.extend(atoms.into_iter().flat_map(in_text_columns).map(|(term, _)| term));
        let mut note_operands = |term: &'a Expression| {
            use Functor::{Concatenate, Contains, Length, Match, Substring};
            match term.node {
                Node::Call(Concatenate | Contains | Length | Match) => found.extend(&term.operands),
                Node::Call(Substring(_)) => found.extend(term.operands.first()),
                _ => {}
            }
        };
        walk_terms(&clause.body, &mut note_operands);
        clause.head.terms.iter().for_each(|term| term.walk(&mut note_operands));

        let mut texts: Variables = found.iter().filter_map(|term| term.variable()).collect();
        loop {
            let known = texts.len();
            for (term, other) in &equal {
                if may_be_text(other, &texts) {
                    texts.extend(term.variable());
                }
            }
            if texts.len() == known {
                break;
            }
        }
        let compared = pairs.into_iter().chain(equal);
        found.extend(compared.filter(|(_, other)| may_be_text(other, &texts)).map(|pair| pair.0));
        found
    }
}

fn may_be_text(term: &Expression, texts: &Variables) -> bool {
    match &term.node {
        Node::Variable(variable) => texts.contains(variable),
        Node::Constant(Value::Str(_))
        | Node::Call(Functor::Concatenate | Functor::Substring(_) | Functor::ToString) => true,
        Node::Call(Functor::Builtin(builtin)) => {
            matches!(builtin.signature().gives, Sort::Text | Sort::SomeScalar)
        }
        _ => false,
    }
}
