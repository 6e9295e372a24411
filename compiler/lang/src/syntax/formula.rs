//! Parses rule bodies.

use super::ast::{Atom, Formula};
use super::cursor::{Parsed, Parser};
use super::lexer::Kind;
use crate::Comparison;
use crate::diagnostic::Fault;
use crate::limits::LITERALS;

fn comparison(spelling: &str) -> Option<Comparison> {
    Some(match spelling {
        "=" => Comparison::Equal,
        "!=" => Comparison::Unequal,
        "<" => Comparison::Less,
        "<=" => Comparison::LessOrEqual,
        ">" => Comparison::Greater,
        ">=" => Comparison::GreaterOrEqual,
        _ => return None,
    })
}

impl Parser {
    pub(super) fn formula(&mut self) -> Parsed<Formula> {
        let conjunction = |this: &mut Self| this.separated(",", Self::literal).map(Formula::And);
        let mut alternatives = self.separated(";", conjunction)?;
        Ok(if alternatives.len() == 1 { alternatives.remove(0) } else { Formula::Or(alternatives) })
    }

    fn literal(&mut self) -> Parsed<Formula> {
        self.literals += 1;
        if self.literals > LITERALS {
            return Err(Fault::new(
                self.peek(0).span,
                format!("a rule may hold at most {LITERALS} literals"),
            ));
        }
        self.nested("parentheses and negations", |this| {
            if this.peek(0).is("!") || this.at_not() {
                this.advance();
                return Ok(Formula::Not(Box::new(this.literal()?)));
            }
            if this.peek(0).is("(") && !this.continues_term(this.past(0)) {
                this.advance();
                let inner = this.formula()?;
                return this.expect(")").map(|()| inner);
            }
            if !this.peek(1).is("(") && !this.continues_term(1) {
                if this.eat("true") {
                    return Ok(Formula::And(Vec::new()));
                } else if this.eat("false") {
                    return Ok(Formula::Or(Vec::new()));
                }
            }
            if this.at_atom() { this.atom().map(Formula::Atom) } else { this.comparison() }
        })
    }

    /// In Soufflé, `not(x)` is an atom.
    fn at_not(&self) -> bool {
        let next = self.peek(1);
        let negates = next.name().is_some() || next.is("!") || (next.is("(") && !self.is_souffle());
        self.peek(0).is("not") && negates && !self.continues_term(1)
    }

    /// Whether the token this far ahead makes what is before it a term.
    fn continues_term(&self, ahead: usize) -> bool {
        let token = self.peek(ahead);
        self.operator(ahead).is_some()
            || comparison(token.spelling()).is_some()
            || token.is(":")
            || token.is("==")
    }

    fn at_atom(&self) -> bool {
        let length = self.name_length(!self.is_souffle());
        let next = self.peek(length);
        match next.kind {
            _ if length == 0 => false,
            Kind::Sign("(") => !self.continues_term(self.past(length)),
            Kind::Name(_) | Kind::Number(_) | Kind::Text(_) if !next.starts_line => false,
            _ => !self.is_souffle() && !self.continues_term(length),
        }
    }

    pub(super) fn atom(&mut self) -> Parsed<Atom> {
        let relation = match self.name_length(!self.is_souffle()) {
            0 => return Err(self.unexpected("a relation's name")),
            // In `p :- q.r :- s.` the first dot ends a rule.
            length if !self.peek(length).is("(") && self.peek(1).is(".") && !self.is_souffle() => {
                self.take_name(1)
            }
            length => self.take_name(length),
        };
        let terms =
            if self.peek(0).is("(") || self.is_souffle() { self.arguments()? } else { Vec::new() };
        Ok(Atom { span: self.since(relation.span), relation, terms })
    }

    fn comparison(&mut self) -> Parsed<Formula> {
        if matches!(self.peek(0).kind, Kind::End | Kind::Sign("." | "," | ";" | ")" | "}")) {
            return Err(self.unexpected("an atom or a comparison"));
        }
        let left = self.expression()?;
        let Some(comparison) = comparison(self.peek(0).spelling()) else {
            let fault = self.unexpected("a comparison");
            return Err(match self.peek(0).spelling() {
                "==" | "is" => fault.help("equality is written `=`"),
                _ => fault
                    .help("a literal is an atom such as `p(x)`, or a comparison such as `x < 1`"),
            });
        };
        self.advance();
        Ok(Formula::Compare(comparison, Box::new([left, self.expression()?])))
    }
}
