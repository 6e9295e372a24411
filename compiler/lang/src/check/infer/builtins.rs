//! The types of the calls of the library's functions.

use super::Inference;
use super::settle::call;
use crate::check::classes::{ANYTHING, FLOAT, Kinds, LIST, NUMBER, NUMERIC, SCALAR, SYMBOL};
use crate::check::{Checked, emit};
use crate::diagnostic::Fault;
use crate::functor::Sort;
use crate::syntax::ast::{Expression, Node};
use crate::{Builtin, Functor, Term, Type};

fn kinds(sort: Sort) -> Kinds {
    match sort {
        Sort::Text => SYMBOL,
        Sort::Integer | Sort::Truth => NUMBER,
        Sort::Float => FLOAT,
        Sort::Numeric | Sort::SomeNumber => NUMERIC,
        Sort::Scalar | Sort::SomeScalar => SCALAR,
        Sort::Json => SYMBOL | LIST,
        Sort::List => LIST,
        Sort::Anything | Sort::Alike => ANYTHING,
    }
}

fn is_pliant(builtin: Builtin) -> bool {
    matches!(builtin.signature().gives, Sort::SomeNumber | Sort::SomeScalar)
}

impl Inference<'_> {
    /// Gives the class of the result.
    pub(super) fn builtin(&mut self, builtin: Builtin, operands: &[Expression]) -> Checked<usize> {
        let signature = builtin.signature();
        if builtin == Builtin::Coalesce {
            return self.alike(operands, ANYTHING, signature.name);
        }
        for (operand, &sort) in operands.iter().zip(signature.takes) {
            // A parameter's array is a record, which reads as a list does.
            if !(self.dynamic || sort == Sort::Json && matches!(operand.node, Node::Record(_))) {
                self.restrict(operand, kinds(sort), signature.name)?;
            }
        }
        let class = match signature.gives {
            _ if builtin.element(operands.len()).is_some() => self.classes.of(LIST),
            Sort::Alike if !self.dynamic => operands[0].mark,
            sort => self.classes.of(kinds(sort)),
        };
        self.pliant.extend(is_pliant(builtin).then_some(class));
        Ok(class)
    }

    /// Whether only the data tells which kind of value the class has.
    pub(super) fn is_open(&mut self, class: usize) -> bool {
        self.dynamic
            || (self.pliant.iter().any(|&pliant| self.classes.are_one(pliant, class))
                && self.classes.exact(class) == Type::Any)
    }

    /// Refuses a call that can only fail, and brings its result to the type of its place.
    pub(super) fn settle_builtin(&mut self, builtin: Builtin, term: &mut Expression) -> Checked {
        let constant = |operand| match emit::term(operand, &|variable| variable) {
            Term::Constant(value) => Some(value),
            _ => None,
        };
        let constants: Vec<_> = term.operands.iter().map(constant).collect();
        builtin.check(&constants).map_err(|failure| Fault::new(term.span, failure.0))?;
        let kind = self.classes.exact(term.mark);
        let is_narrowed = self.classes.kinds(term.mark) != kinds(builtin.signature().gives);
        if builtin == Builtin::List && kind == Type::Symbol {
            term.node = Node::Call(Functor::Builtin(Builtin::ListText));
        } else if is_pliant(builtin) && is_narrowed {
            *term = call(Functor::Builtin(Builtin::Typed(kind)), term.clone());
        }
        Ok(())
    }
}
