//! Guesses a text's dialect.

use super::functions::{is_function, is_functor};
use super::lexer::{Lexer, Token};
use crate::Dialect;

/// Whether the text has a directive that only Soufflé's dialect calls for.
pub(crate) fn has_declarations(text: &str) -> bool {
    Lexer::new(text, 0, false).any(|it| it.is_directive() && !it.is(".include") && !it.is(".once"))
}

/// Signs that stand beside a term, and not beside an atom of a body.
pub(super) const TERM_SIGNS: &[&str] = &["=", "!=", "<", ">", ">=", "<=", "+", "*", "/"];

/// The position after the bracket that closes the one at `start`, if that is near.
fn after_brackets(tokens: &[Token], start: usize) -> usize {
    let mut depth = 0;
    let length = tokens[start..].iter().take(1_000).position(|token| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth == 0
    });
    length.map_or(tokens.len(), |length| start + length + 1)
}

/// `Textbook` if a relation's name starts with a capital, else `Prolog`.
pub(crate) fn undeclared(tokens: &[Token]) -> Dialect {
    let is = |index: usize, any: &[&str]| {
        tokens.get(index).is_some_and(|it| any.contains(&it.spelling()))
    };
    // For each open bracket, whether it holds arguments.
    let mut open = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        match token.spelling() {
            "(" | "[" => open.push(
                tokens[..index]
                    .last()
                    .is_some_and(|before| before.name().is_some_and(|name| **name != *"not")),
            ),
            ")" | "]" => drop(open.pop()),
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
        // `T-duration("5m")` is a difference where no atom can stand.
        let is_term = || {
            open.last() == Some(&true)
                || is(before, TERM_SIGNS)
                || is(after_brackets(tokens, last + 1), TERM_SIGNS)
                    && !is(after_brackets(tokens, last + 1) + 1, &["-"])
        };
        let name = tokens[last].spelling();
        let applied = is(last + 1, &["("])
            && !is_functor(name)
            && !(last > index && is_function(name) && is_term());
        let opens = index == 0 || is(before, &[".", ":-", "?-", ",", ";", "!", "not"]);
        let closes = last + 1 == tokens.len() || is(last + 1, &[".", ":-", ",", ";"]);
        if applied || (open.is_empty() && opens && closes) {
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
