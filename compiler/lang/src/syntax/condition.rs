//! The value of the expression after `#if`: C's integer arithmetic.

use super::ast::Node;
use super::lexer::{Kind, Token};
use super::literal;
use crate::Span;
use crate::diagnostic::Fault;
use crate::limits::{NESTING, too_deep};

/// From the loosest binding to the tightest.
const LEVELS: &[&[&str]] = &[
    &["?"],
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", "<=", ">", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

/// `None` after a division by zero, which is a fault only if the result depends on it.
type Outcome = Result<Option<i64>, Fault>;

/// Takes the tokens with macros expanded. A name that is left counts as 0.
pub(super) fn holds(tokens: &[Token], span: Span) -> Result<bool, Fault> {
    let mut reader = Reader { tokens, span };
    let value = reader.binary(0, 0)?;
    if !reader.tokens.is_empty() {
        return Err(reader.malformed());
    }
    value.map(|it| it != 0).ok_or_else(|| Fault::new(span, "this condition divides by zero"))
}

struct Reader<'a> {
    tokens: &'a [Token],
    span: Span,
}

impl Reader<'_> {
    fn malformed(&self) -> Fault {
        Fault::new(self.span, "this condition is not an integer expression")
    }

    fn expect(&mut self, sign: &str) -> Result<(), Fault> {
        self.tokens
            .split_off_first()
            .filter(|it| it.is(sign))
            .map(drop)
            .ok_or_else(|| self.malformed())
    }

    fn binary(&mut self, loosest: usize, depth: usize) -> Outcome {
        let mut left = self.operand(depth + 1)?;
        while let Some(sign) = self.tokens.first().map(Token::spelling)
            && let Some(level) = LEVELS.iter().position(|signs| signs.contains(&sign))
            && level >= loosest
        {
            self.tokens = &self.tokens[1..];
            left = if sign == "?" {
                let then = self.binary(0, depth + 1)?;
                self.expect(":")?;
                let otherwise = self.binary(0, depth + 1)?;
                left.and_then(|test| if test != 0 { then } else { otherwise })
            } else {
                let right = self.binary(level + 1, depth + 1)?;
                left.and_then(|left| apply(sign, left, right))
            };
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Outcome {
        if depth > NESTING {
            return Err(too_deep(self.span, "the parts of this condition", NESTING));
        }
        let token = self.tokens.split_off_first().ok_or_else(|| self.malformed())?;
        Ok(match &token.kind {
            Kind::Name(_) => Some(0),
            Kind::Number(digits) => {
                match literal::number(digits.trim_end_matches(['u', 'U', 'l', 'L']), token.span)? {
                    Node::Integer(number) => Some(number as i64),
                    _ => return Err(self.malformed()),
                }
            }
            Kind::Sign("(") => {
                let inner = self.binary(0, depth)?;
                self.expect(")")?;
                inner
            }
            Kind::Sign("+") => self.operand(depth + 1)?,
            Kind::Sign("-") => self.operand(depth + 1)?.map(i64::wrapping_neg),
            Kind::Sign("~") => self.operand(depth + 1)?.map(|it| !it),
            Kind::Sign("!") => self.operand(depth + 1)?.map(|it| (it == 0).into()),
            _ => return Err(self.malformed()),
        })
    }
}

fn apply(sign: &str, left: i64, right: Option<i64>) -> Option<i64> {
    Some(match sign {
        "||" => (left != 0 || right? != 0).into(),
        "&&" => (left != 0 && right? != 0).into(),
        "|" => left | right?,
        "^" => left ^ right?,
        "&" => left & right?,
        "==" => (left == right?).into(),
        "!=" => (left != right?).into(),
        "<" => (left < right?).into(),
        "<=" => (left <= right?).into(),
        ">" => (left > right?).into(),
        ">=" => (left >= right?).into(),
        "<<" => left.wrapping_shl(right? as u32),
        ">>" => left.wrapping_shr(right? as u32),
        "+" => left.wrapping_add(right?),
        "-" => left.wrapping_sub(right?),
        "*" => left.wrapping_mul(right?),
        "/" => left.checked_div(right?)?,
        _ => left.checked_rem(right?)?,
    })
}
