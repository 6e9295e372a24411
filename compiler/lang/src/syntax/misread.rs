//! Warnings about literals that are legal, and mean something else than they do in other languages.
//!
//! `"Jos\u00e9"` is nine characters, because a backslash that starts no escape stands for itself.
//! `10.0.0.1` is a number, as in Soufflé, and so never equals the text `"10.0.0.1"`.

use std::net::Ipv4Addr;

use super::ast::{Formula, Node, Rule};
use super::lexer::{Kind, Token};
use super::literal::{address_value, escape};
use crate::diagnostic::Fault;
use crate::{Comparison, Span, Value};

/// How many strings of one text are warned of.
const MAX_STRINGS: usize = 1_000;
/// How many escapes in a row one warning quotes.
const MAX_RUN: usize = 12;

/// A warning for each string among `tokens` that holds another language's escape.
pub(crate) fn escapes(tokens: &[Token]) -> Vec<Fault> {
    tokens.iter().filter_map(foreign_escape).take(MAX_STRINGS).collect()
}

/// A warning for each bare `null` in a comparison of `rule`, and each `now` in one of order. They are strings.
pub(crate) fn bare_words(rule: &Rule) -> Vec<Fault> {
    fn find(formula: &Formula, faults: &mut Vec<Fault>) {
        let (comparison, sides) = match formula {
            Formula::Compare(comparison, sides) => (comparison, sides),
            Formula::Not(inner) => return find(inner, faults),
            Formula::And(parts) | Formula::Or(parts) => {
                return parts.iter().for_each(|part| find(part, faults));
            }
            Formula::Atom(_) => return,
        };
        for side in &**sides {
            let word = match &side.node {
                Node::Constant(Value::Str(word))
                    if (side.span.end - side.span.start) as usize == word.len() =>
                {
                    word
                }
                Node::Aggregate(_, body) => {
                    find(body, faults);
                    continue;
                }
                _ => continue,
            };
            let meant = match (&**word, comparison) {
                ("now", Comparison::Equal | Comparison::Unequal) => continue,
                ("now", _) => "the time is `now()`",
                ("null", _) => "the absent value is `nil`",
                _ => continue,
            };
            let fault = Fault::new(side.span, format!("`{word}` is the string \"{word}\" here"));
            faults.push(fault.help(format!("{meant}; quote the word if the string is meant")));
        }
    }
    let mut faults = Vec::new();
    find(&rule.body, &mut faults);
    faults.truncate(MAX_STRINGS);
    faults
}

/// A warning about the first escape of another language, if `token` is a string that holds one.
pub(crate) fn foreign_escape(token: &Token) -> Option<Fault> {
    let Kind::Text(spelling) = &token.kind else { return None };
    let mut rest = &**spelling;
    loop {
        rest = &rest[rest.find('\\')?..];
        if let Some((_, length)) = escape(&rest[1..]) {
            rest = &rest[1 + length..];
        } else if let Some((written, meant)) = foreign(rest) {
            return Some(escape_warning(token.span, written, meant));
        } else {
            rest = &rest[1..];
        }
    }
}

fn escape_warning(span: Span, written: &str, meant: Option<String>) -> Fault {
    let count = written.chars().count();
    let message = format!("`{written}` is no escape here, and is read as these {count} characters");
    let kept = format!("`{}` to keep them", written.replace('\\', r"\\"));
    let help = match meant {
        Some(meant) => {
            let escaped: String = meant.chars().flat_map(char::escape_unicode).collect();
            format!("write `{escaped}` for {}, or {kept}", Value::string(&meant))
        }
        None => format!(r"write the character itself or its code, as in `\u{{e9}}`, or {kept}"),
    };
    Fault::new(span, message).help(help)
}

/// The foreign escapes that `text` starts with, and what they stand for elsewhere if that is clear.
fn foreign(text: &str) -> Option<(&str, Option<String>)> {
    let character = |code| char::from_u32(code).map(String::from);
    if let Some((written, units)) = run(text, r"\u", 4, 16) {
        let units = units.into_iter().map(|unit| unit as u16);
        return Some((written, char::decode_utf16(units).collect::<Result<_, _>>().ok()));
    }
    if let Some((written, codes)) = run(text, r"\U", 8, 16) {
        return Some((written, codes.into_iter().map(character).collect()));
    }
    if let Some((written, codes)) = run(text, r"\x", 2, 16).or_else(|| run(text, r"\", 3, 8)) {
        let bytes: Vec<u8> = codes.into_iter().map(u8::try_from).collect::<Result<_, _>>().ok()?;
        let latin1 = || bytes.iter().copied().map(char::from).collect();
        return Some((written, Some(str::from_utf8(&bytes).map_or_else(|_| latin1(), Into::into))));
    }
    if let Some(inside) = [r"\u{", r"\x{", r"\N{"].iter().find_map(|open| text.strip_prefix(open)) {
        let end = inside.bytes().take(80).position(|byte| byte == b'}')?;
        let code = u32::from_str_radix(&inside[..end], 16).ok();
        return Some((&text[..end + 4], code.and_then(character)));
    }
    // Any other single digit is more likely a pattern's backreference.
    let after_zero = text.strip_prefix(r"\0")?;
    (!after_zero.starts_with(char::is_alphanumeric)).then(|| (&text[..2], character(0)))
}

/// The escapes of one form that `text` starts with, if any, and the number in each.
fn run<'a>(text: &'a str, prefix: &str, digits: usize, radix: u32) -> Option<(&'a str, Vec<u32>)> {
    let width = prefix.len() + digits;
    let number = |index: usize| {
        let digits = text.get(index * width..(index + 1) * width)?.strip_prefix(prefix)?;
        digits.chars().try_fold(0, |number, digit| Some(number * radix + digit.to_digit(radix)?))
    };
    let numbers: Vec<u32> = (0..MAX_RUN).map_while(number).collect();
    (!numbers.is_empty()).then(|| (&text[..numbers.len() * width], numbers))
}

/// The warning for an address that may meet text.
pub(crate) fn address(address: Ipv4Addr, span: Span) -> Fault {
    let number = address_value(address);
    Fault::new(span, format!("`{address}` is read as the number {number}, which equals no text"))
        .help(format!("write `\"{address}\"` for the text, or `{number}` for the number"))
}
