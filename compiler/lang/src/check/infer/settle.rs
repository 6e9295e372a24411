//! Writes what was inferred into a clause: each number's kind, and each operator's arithmetic.

use super::Inference;
use super::nil::Nils;
use crate::check::Checked;
use crate::check::classes::{FLOAT, SCALAR};
use crate::check::clause::Literal;
use crate::diagnostic::Fault;
use crate::syntax::ast::{Expression, Node};
use crate::syntax::literal;
use crate::{Aggregator, Builtin, Functor, Numeric, Type, Value};

impl Inference<'_> {
    fn arithmetic(&mut self, class: usize) -> Numeric {
        self.classes.numeric(class).filter(|_| !self.is_open(class)).unwrap_or(Numeric::Any)
    }

    pub(super) fn settle_body(&mut self, body: &mut [Literal], nils: &Nils) -> Checked {
        for literal in body {
            match literal {
                Literal::Range(numeric, terms) => {
                    *numeric = self.arithmetic(terms[0].mark);
                    self.settle_operands(terms, *numeric != Numeric::Any, nils)?;
                }
                Literal::Aggregate(aggregate) => {
                    let nils = self.nils(&aggregate.body, nils)?;
                    self.settle_body(&mut aggregate.body, &nils)?;
                    let Some(value) = &mut aggregate.value else { continue };
                    self.settle(value, &nils)?;
                    if let Aggregator::Sum(numeric) = &mut aggregate.function {
                        *numeric = self.arithmetic(value.mark);
                    }
                    self.require_number(aggregate.function, value);
                }
                _ => self.settle_operands(literal.terms_mut(), false, nils)?,
            }
        }
        Ok(())
    }

    /// Has a value that is added up fail if it is no number.
    fn require_number(&mut self, function: Aggregator, value: &mut Expression) {
        if matches!(function, Aggregator::Sum(_) | Aggregator::Mean) && self.is_open(value.mark) {
            *value = call(Functor::Number, value.clone());
        }
    }

    /// Whether it would compute with an operand of `nil`, or fail on it unreported.
    fn needs_values(&mut self, term: &Expression) -> bool {
        match &term.node {
            Node::Call(Functor::Min | Functor::Max | Functor::Ord(_)) => false,
            Node::Call(Functor::Builtin(builtin)) => {
                matches!(builtin, Builtin::Trim | Builtin::StartsWith | Builtin::EndsWith)
            }
            Node::Call(Functor::Parse(_)) => !self.is_open(term.operands[0].mark),
            Node::Call(functor) => functor.numeric().is_none() || !self.is_open(term.mark),
            Node::Cast(_) => {
                let from = self.classes.exact(term.operands[0].mark);
                from != Type::Any && from != self.classes.exact(term.mark)
            }
            Node::External { is_untyped, .. } => !is_untyped,
            _ => false,
        }
    }

    /// With `needs_values`, a scalar that may be `nil` is made to fail then.
    fn settle_operands(
        &mut self,
        terms: &mut [Expression],
        needs_values: bool,
        nils: &Nils,
    ) -> Checked {
        for term in terms {
            let is_guarded =
                needs_values && nils.allows(term) && self.classes.kinds(term.mark) & SCALAR != 0;
            self.settle(term, nils)?;
            if is_guarded {
                *term = call(Functor::Builtin(Builtin::Present), term.clone());
            }
        }
        Ok(())
    }

    /// Writes what was inferred into `term`.
    pub(super) fn settle(&mut self, term: &mut Expression, nils: &Nils) -> Checked {
        let needs_values = self.needs_values(term);
        self.settle_operands(&mut term.operands, needs_values, nils)?;
        let operand = term.operands.first().map_or(term.mark, |it| it.mark);
        let from = self.classes.exact(operand);
        let is_open = self.is_open(operand);
        match &mut term.node {
            Node::Integer(number) if self.classes.kinds(term.mark) == FLOAT => {
                term.node = Node::Constant(Value::float(*number as f64));
            }
            Node::Integer(number) => {
                term.node = Node::Constant(literal::integer(*number, term.span)?)
            }
            Node::Parameter(index, literal) => {
                let is_integer = matches!(**literal, Node::Integer(_));
                term.node = Node::Call(Functor::Parameter(*index));
                if is_integer && self.classes.kinds(term.mark) == FLOAT {
                    *term = call(Functor::Convert(Numeric::Float), term.clone());
                }
            }
            Node::Call(Functor::Now) if let Some(now) = self.checker.options.now => {
                term.node = Node::Constant(Value::Int(now))
            }
            Node::Unsigned(number) => term.node = Node::Constant(Value::unsigned(*number)),
            Node::Record(known) => {
                if let Type::Defined(id) = self.classes.exact(term.mark) {
                    *known = Some(id);
                }
            }
            Node::Call(functor @ Functor::Add(_)) if from == Type::Symbol && !self.dynamic => {
                *functor = Functor::Concatenate
            }
            Node::Call(Functor::Parse(to)) if from != Type::Symbol && !is_open => {
                term.node = Node::Call(Functor::Convert(*to))
            }
            Node::Call(Functor::Substring(numeric)) if !self.dynamic => *numeric = Numeric::Signed,
            Node::Call(Functor::Ord(numbered)) => *numbered = self.checker.program.numbered.clone(),
            &mut Node::Call(Functor::Builtin(builtin)) => self.settle_builtin(builtin, term)?,
            Node::Call(functor) => {
                if let Some(numeric) = functor.numeric_mut() {
                    *numeric = self.arithmetic(term.mark);
                }
            }
            Node::Fold(function) => {
                term.operands.iter_mut().for_each(|value| self.require_number(*function, value))
            }
            Node::Cast(_) => self.cast(term, from)?,
            Node::External { name, .. } => {
                let functor = self.checker.called(name, term.operands.len(), term.span)?;
                term.node = Node::Call(Functor::External(functor));
            }
            _ => {}
        }
        Ok(())
    }

    /// A cast between kinds of value reads one's bits as the other, where that has a meaning.
    fn cast(&mut self, term: &mut Expression, from: Type) -> Checked {
        let fits = self.classes.kinds(term.operands[0].mark) & self.classes.kinds(term.mark) != 0;
        let from = if from == Type::Any && !fits && !self.dynamic { Type::Number } else { from };
        let (to, program) = (self.classes.exact(term.mark), &self.checker.program);
        let is_record =
            |kind| matches!(kind, Type::Defined(id) if self.checker.types.fields(id).is_some());
        let ordinal = || Functor::Ord(program.numbered.clone());
        let steps = match to {
            _ if from == to || from == Type::Any || (is_record(from) && is_record(to)) => {
                return Ok(());
            }
            Type::Number => vec![ordinal()],
            Type::Unsigned => vec![ordinal(), Functor::Convert(Numeric::Unsigned)],
            Type::Float if matches!(from, Type::Number | Type::Unsigned) => {
                vec![Functor::FloatFromBits]
            }
            _ => {
                let (from, to) = (program.type_name(from), program.type_name(to));
                let fault =
                    Fault::new(term.span, format!("`as` from `{from}` to `{to}` is not supported"));
                return Err(fault.help("`to_float` and `to_string` convert values"));
            }
        };
        term.operands = term
            .operands
            .drain(..)
            .map(|operand| steps.iter().cloned().fold(operand, |it, step| call(step, it)))
            .collect();
        Ok(())
    }
}

/// It keeps the operand's class.
pub(super) fn call(functor: Functor, operand: Expression) -> Expression {
    let (span, mark) = (operand.span, operand.mark);
    Expression { node: Node::Call(functor), operands: vec![operand], span, mark }
}
