//! Tells `%` the remainder from `%` the comment, in the dialects that have both.
//!
//! It is the remainder only between two operands on one line, where the second does not read as
//! the start of a sentence.

use super::dialect::TERM_SIGNS;
use super::expression::binary_operator;
use super::functions::{is_function, is_functor};
use super::lexer::{Kind, continues_name, number_length, starts_name};

/// How many of the names before a `%` are remembered.
const RECENT: usize = 64;

#[derive(Default)]
pub(super) struct Percent<'a> {
    after_operand: bool,
    /// Whether a `(` here would open an atom.
    after_relation: bool,
    /// Whether the last token is a sign that no atom can follow.
    after_operator: bool,
    /// For each open parenthesis, whether it is an atom's.
    open: Vec<bool>,
    recent: std::collections::VecDeque<&'a str>,
}

impl<'a> Percent<'a> {
    pub(super) fn note(&mut self, kind: &Kind, spelling: &'a str) {
        let after_relation = std::mem::take(&mut self.after_relation);
        let is_term = self.after_operator || self.open.last() == Some(&true);
        self.after_operator = matches!(kind, Kind::Sign(sign) if TERM_SIGNS.contains(sign));
        self.after_operand = match kind {
            Kind::Name(_) => {
                self.after_relation = !is_functor(spelling)
                    && binary_operator(spelling).is_none()
                    && !(is_term && is_function(spelling));
                self.recent.truncate(RECENT);
                self.recent.push_front(spelling);
                true
            }
            Kind::Number(_) => true,
            Kind::Sign("(") => {
                self.open.push(after_relation);
                false
            }
            Kind::Sign(")") => self.open.pop() == Some(false),
            _ => false,
        };
    }

    /// Given the text after the `%`.
    pub(super) fn is_operator(&self, after: &str) -> bool {
        let operand = after.trim_start_matches([' ', '\t', '(', '-']);
        let rest = match operand.chars().next() {
            Some(first) if first.is_ascii_digit() => &operand[number_length(operand)..],
            Some(first) if starts_name(first) => operand[first.len_utf8()..]
                .trim_start_matches(|it| continues_name(it) || it == '\''),
            _ => return false,
        };
        let (word, rest) =
            (&operand[..operand.len() - rest.len()], rest.trim_start_matches([' ', '\t']));
        let next_word = &rest[..rest.len() - rest.trim_start_matches(continues_name).len()];
        let continues = match rest.chars().next() {
            _ if !next_word.is_empty() => binary_operator(next_word).is_some(),
            Some('(') => is_functor(word),
            _ if word.starts_with(|it: char| it.is_ascii_digit())
                || self.recent.contains(&word) =>
            {
                true
            }
            Some(',') => !self.open.is_empty(),
            Some('-' | '/') => after.trim_start().starts_with('('),
            next => next.is_some_and(|sign| ")=<>!≠≤≥+*^".contains(sign)),
        };
        self.after_operand && continues
    }
}
