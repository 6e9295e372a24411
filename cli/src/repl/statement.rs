//! What the user types, cut into statements and told apart.

use tidelog_lang::{parse_fact, parse_pattern};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Statement<'a> {
    Insert(&'a str),
    Retract(&'a str),
    Goal(&'a str),
    Why(&'a str),
    WhyNot(&'a str),
    /// A rule, a constraint or a directive.
    Program(&'a str),
    /// A word after a colon, and the rest of the line.
    Command(&'a str, &'a str),
}

/// Splits `text` into whole statements, and the start of one that goes on in the next line.
///
/// A statement ends at a dot before a space, or at a line's end if nothing in it is left open.
pub(super) fn split(text: &str) -> (Vec<Statement<'_>>, &str) {
    let (mut statements, mut rest) = (Vec::new(), skip_comments(text));
    while !rest.is_empty() {
        let Some((length, end)) = measure(rest) else { break };
        statements.push(classify(rest[..length].trim()));
        rest = skip_comments(&rest[end..]);
    }
    (statements, rest)
}

fn skip_comments(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        text = match text.strip_prefix("/*").and_then(|it| it.split_once("*/")) {
            Some((_, rest)) => rest,
            None if text.starts_with('%') || text.starts_with("//") => after_line(text),
            None => return text,
        };
    }
}

fn after_line(text: &str) -> &str {
    text.find('\n').map_or("", |end| &text[end..])
}

/// The length of the first statement, without and with a comment after it.
fn measure(text: &str) -> Option<(usize, usize)> {
    if text.starts_with(':') && !text.starts_with(":-") {
        let length = text.len() - after_line(text).len();
        return Some((length, length));
    }
    let (mut depth, mut at, mut length) = (0i32, 0, 0);
    while let Some(character) = text[at..].chars().next() {
        let (before, rest) = (&text[..length], &text[at + character.len_utf8()..]);
        let after_name =
            at == length && before.ends_with(|it: char| it.is_alphanumeric() || it == '\'');
        let mut rest = rest;
        match character {
            '"' => rest = after_quote(rest, '"'),
            '\'' if !after_name => rest = after_quote(rest, '\''),
            '/' if rest.starts_with('*') => {
                at = text.len() - rest.split_once("*/")?.1.len();
                continue;
            }
            '/' | '%'
                if rest.starts_with('/') || (character == '%' && ends_literal(before, depth)) =>
            {
                at = text.len() - after_line(rest).len();
                continue;
            }
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth -= 1,
            '.' if depth <= 0 && rest.starts_with(char::is_whitespace) => {
                return Some((at + 1, at + 1));
            }
            '\n' if depth <= 0 && !is_open(before) => return Some((length, at)),
            _ => {}
        }
        at = text.len() - rest.len();
        if !character.is_whitespace() {
            length = at;
        }
    }
    None
}

/// Whether a `%` after `text` starts a comment, rather than being the remainder operator.
fn ends_literal(text: &str, depth: i32) -> bool {
    is_open(text) || (depth <= 0 && text.ends_with(')') && !text.contains(['=', '<', '>']))
}

fn is_open(text: &str) -> bool {
    [":-", "<-", "←", "?-", ",", ";", "=", "|", ":"].iter().any(|end| text.ends_with(end))
}

/// What follows the closing quote. A string that is not closed ends with its line.
fn after_quote(text: &str, quote: char) -> &str {
    let mut characters = text.chars();
    loop {
        let rest = characters.as_str();
        match characters.next() {
            None | Some('\n') => return rest,
            Some('\\') => _ = characters.next(),
            Some(character) if character == quote => return characters.as_str(),
            Some(_) => {}
        }
    }
}

fn classify(text: &str) -> Statement<'_> {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    let rest = rest.trim();
    let takes_atom = rest.starts_with(char::is_alphabetic);
    let is_rule = || {
        text.split('"')
            .step_by(2)
            .any(|it| [":-", "<-", "←"].iter().any(|arrow| it.contains(arrow)))
    };
    match word {
        "why" if takes_atom => Statement::Why(rest),
        "why-not" if takes_atom => Statement::WhyNot(rest),
        "insert" if takes_atom => Statement::Insert(rest),
        "retract" if takes_atom => Statement::Retract(rest),
        "help" | "quit" | "exit" if rest.is_empty() => Statement::Command(word, ""),
        _ if word.starts_with(':') && !word.starts_with(":-") => {
            Statement::Command(&word[1..], rest)
        }
        _ if text.starts_with("?-") => Statement::Goal(text[2..].trim()),
        _ if text.starts_with('+') => Statement::Insert(&text[1..]),
        _ if text.starts_with('-') => Statement::Retract(&text[1..]),
        _ if text.starts_with(['.', '#']) || is_rule() => Statement::Program(text),
        _ if text.ends_with('?') => Statement::Goal(&text[..text.len() - 1]),
        _ if !text.contains('(') && !text.ends_with('.') => Statement::Goal(text),
        _ if parse_fact(text).is_ok() || (text.ends_with('.') && parse_pattern(text).is_ok()) => {
            Statement::Insert(text)
        }
        _ => Statement::Goal(text),
    }
}

#[cfg(test)]
mod tests {
    use super::Statement::*;
    use super::split;

    #[test]
    fn statements_end_at_a_dot_or_a_complete_line() {
        let (statements, rest) = split("e(1, 2). e(\"a. b\", 1.5) % both\n-e(1, _)\np(X) :-\n");
        let expected = [Insert("e(1, 2)."), Insert("e(\"a. b\", 1.5)"), Retract("e(1, _)")];
        assert_eq!((&statements[..], rest), (&expected[..], "p(X) :-\n"));
    }

    #[test]
    fn each_kind_of_statement_is_told_apart() {
        for (text, expected) in [
            (
                "p(X) :- % why\n e(X, Y),\n Y % 2 = 0.",
                Program("p(X) :- % why\n e(X, Y),\n Y % 2 = 0."),
            ),
            ("R(z) ← E(z, z')", Program("R(z) ← E(z, z')")),
            (":- e(X, X).", Program(":- e(X, X).")),
            (".decl e(x: number)", Program(".decl e(x: number)")),
            ("note(\":-\").", Insert("note(\":-\").")),
            ("?- e(1, 2).", Goal("e(1, 2).")),
            ("e(1, X)", Goal("e(1, X)")),
            ("path", Goal("path")),
            ("why p(1)", Why("p(1)")),
            ("why(1).", Insert("why(1).")),
            (":load it's.dl", Command("load", "it's.dl")),
        ] {
            assert_eq!(split(&format!("{text}\n")), (vec![expected], ""));
        }
    }
}
