//! Guesses a text's dialect.

use super::expression::is_functor;
use super::lexer::{Lexer, Token};
use crate::Dialect;

/// Whether the text has a directive that only Soufflé's dialect calls for.
pub(crate) fn has_declarations(text: &str) -> bool {
    Lexer::new(text, 0, false).any(|it| it.is_directive() && !it.is(".include") && !it.is(".once"))
}

/// `Textbook` if a relation's name starts with a capital, else `Prolog`.
pub(crate) fn undeclared(tokens: &[Token]) -> Dialect {
    let is = |index: usize, any: &[&str]| {
        tokens.get(index).is_some_and(|it| any.contains(&it.spelling()))
    };
    let mut depth = 0usize;
    for (index, token) in tokens.iter().enumerate() {
        match token.spelling() {
            "(" | "[" => depth += 1,
            ")" | "]" => depth = depth.saturating_sub(1),
            _ => {}
        }
        let before = index.wrapping_sub(1);
        if !token.name().is_some_and(|name| name.starts_with(char::is_uppercase))
            || is(before, &["$", "-"]) && !token.after_space && !is(index.wrapping_sub(2), &["<"])
        {
            continue;
        }
        let mut last = index;
        while is(last + 1, &["-"]) && tokens.get(last + 2).is_some_and(|it| !it.after_space) {
            last += 2;
        }
        let applied = is(last + 1, &["("]) && !is_functor(tokens[last].spelling());
        let opens = index == 0 || is(before, &[".", ":-", "?-", ",", ";", "!", "not"]);
        let closes = last + 1 == tokens.len() || is(last + 1, &[".", ":-", ",", ";"]);
        if applied || (depth == 0 && opens && closes) {
            return Dialect::Textbook;
        }
    }
    Dialect::Prolog
}

/// Whether Prolog's convention reads this name as a variable.
pub(crate) fn is_prolog_variable(name: &str) -> bool {
    name.starts_with(|first: char| first.is_uppercase() || matches!(first, '_' | '?'))
}
