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

/// Whether an argument starts with a capital, and is neither a branch nor the type in a cast.
pub(crate) fn has_capital_variable(tokens: &[Token]) -> bool {
    // For each open bracket, whether it is a cast's.
    let mut casts = Vec::new();
    tokens.windows(3).any(|window| {
        let [before, token, after] = [0, 1, 2].map(|index| &window[index]);
        match token.spelling() {
            "(" => casts.push(before.is("as")),
            ")" => drop(casts.pop()),
            _ => {}
        }
        let is_type = after.is(")") && casts.last() == Some(&true);
        let is_branch = before.is("$") || (before.is(".") && !token.after_space);
        token.name().is_some_and(|name| name.starts_with(char::is_uppercase))
            && (after.is(",") || after.is(")"))
            && !(is_type || is_branch)
    })
}

/// Whether Prolog's convention reads this name as a variable.
pub(crate) fn is_prolog_variable(name: &str) -> bool {
    name.starts_with(|first: char| first.is_uppercase() || matches!(first, '_' | '?'))
}
