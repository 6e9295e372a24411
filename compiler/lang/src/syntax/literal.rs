//! The values of number and string tokens.

use std::net::Ipv4Addr;

use super::ast::Node;
use crate::diagnostic::Fault;
use crate::{Span, Value};

/// An `Integer`, an `Unsigned` or a float `Constant`.
pub(crate) fn number(spelling: &str, span: Span) -> Result<Node, Fault> {
    let (digits, unsigned) = spelling.strip_suffix('u').map_or((spelling, false), |it| (it, true));
    let (radix, digits) = match digits.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0b", digits)) => (2, digits),
        _ => (10, digits),
    };
    if !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix)) {
        let number = i128::from_str_radix(digits, radix).map_err(|_| out_of_range(span))?;
        return Ok(match unsigned {
            true => Node::Unsigned(number.try_into().map_err(|_| out_of_range(span))?),
            false => Node::Integer(number),
        });
    }
    if let Ok(address) = spelling.parse() {
        return Ok(Node::Integer(address_value(address)));
    }
    match spelling.parse() {
        Ok(number) => Ok(Node::Constant(Value::float(number))),
        Err(_) => Err(Fault::new(span, "this is not a number").help("if it is a string, quote it")),
    }
}

/// Signed and of 32 bits, as in every build of Soufflé.
pub(crate) fn address_value(address: Ipv4Addr) -> i128 {
    address.to_bits().cast_signed().into()
}

pub(crate) fn integer(number: i128, span: Span) -> Result<Value, Fault> {
    let value = i64::try_from(number).map(Value::Int).or(u64::try_from(number).map(Value::Big));
    value.map_err(|_| out_of_range(span))
}

fn out_of_range(span: Span) -> Fault {
    Fault::new(span, "this integer does not fit in 64 bits")
        .help("write it as a float, or quote it")
}

/// What a quoted string stands for. A backslash that starts no escape stands for itself.
pub(crate) fn unquote(spelling: &str) -> String {
    let mut rest = spelling.get(1..spelling.len().saturating_sub(1)).unwrap_or("");
    let mut text = String::with_capacity(rest.len());
    while let Some((plain, after)) = rest.split_once('\\') {
        text.push_str(plain);
        let (character, length) = escape(after).unwrap_or((Some('\\'), 0));
        text.extend(character);
        rest = &after[length..];
    }
    text + rest
}

/// If an escape starts `after` a backslash: its character, unless it joins two lines, and its length.
pub(super) fn escape(after: &str) -> Option<(Option<char>, usize)> {
    Some(match after.as_bytes() {
        [b'\n', ..] => (None, 1),
        [b'\r', b'\n', ..] => (None, 2),
        [sign @ (b'"' | b'\'' | b'\\'), ..] => (Some(*sign as char), 1),
        [b'a', ..] => (Some('\x07'), 1),
        [b'b', ..] => (Some('\x08'), 1),
        [b'f', ..] => (Some('\x0c'), 1),
        [b'n', ..] => (Some('\n'), 1),
        [b'r', ..] => (Some('\r'), 1),
        [b't', ..] => (Some('\t'), 1),
        [b'v', ..] => (Some('\x0b'), 1),
        _ => code_point(after).map(|(character, length)| (Some(character), length))?,
    })
}

/// `u{1f30a}`, and its length.
fn code_point(escape: &str) -> Option<(char, usize)> {
    let inside = escape.strip_prefix("u{")?;
    let end = inside.bytes().take(7).position(|byte| byte == b'}')?;
    Some((char::from_u32(u32::from_str_radix(&inside[..end], 16).ok()?)?, end + 3))
}

pub(crate) fn string(spelling: &str, span: Span) -> Result<Value, Fault> {
    let text = unquote(spelling);
    if text.len() > Value::MAX_BYTES {
        return Err(Fault::new(
            span,
            format!("a string may hold at most {} MiB", Value::MAX_BYTES >> 20),
        ));
    }
    Ok(Value::string(&text))
}
