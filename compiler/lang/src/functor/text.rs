//! The values of the functors on strings.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;

use super::{Failure, Numeric};
use crate::Value;

const CACHED_PATTERNS: usize = 256;
const PATTERN_BYTES: usize = 1 << 16;
const COMPILED_PATTERN_BYTES: usize = 1 << 21;

const BACKTRACKING_STEPS: usize = 1_000_000;

enum Matcher {
    Linear(regex::Regex),
    /// For lookahead and backreferences. It can give up on a text.
    Backtracking(Box<fancy_regex::Regex>),
}

/// Whether a pattern must match all of a text, or is searched for in it.
#[derive(Clone, Copy)]
enum Reach {
    Whole,
    Part,
}

type Cache = HashMap<String, Result<Matcher, Failure>>;

thread_local! {
    /// For each [`Reach`].
    static PATTERNS: RefCell<[Cache; 2]> = RefCell::default();
}

pub(super) fn of(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Str(text) => Cow::Borrowed(text),
        _ => Cow::Owned(value.to_string()),
    }
}

/// Floats get six decimals, as in Soufflé.
pub(super) fn to_string(value: &Value) -> Value {
    match value {
        Value::Str(_) => value.clone(),
        Value::Float(number) => Value::string(&format!("{:.6}", number.get()).to_lowercase()),
        _ => Value::string(&value.to_string()),
    }
}

pub(super) fn concatenate(values: &[Value]) -> Result<Value, Failure> {
    let mut joined = String::new();
    for part in values.iter().map(of) {
        if joined.len() + part.len() > Value::MAX_BYTES {
            let limit = Value::MAX_BYTES >> 20;
            return Err(Failure(format!("`cat` would make a string of over {limit} MiB")));
        }
        joined.push_str(&part);
    }
    Ok(Value::string(&joined))
}

/// Empty from a start outside the string; to the end for a negative length.
pub(super) fn substring(value: &Value, start: u64, length: u64) -> Value {
    let text = of(value);
    let clamp = |position: u64| position.min(text.len() as u64) as usize;
    let bytes = &text.as_bytes()[clamp(start)..clamp(start.saturating_add(length))];
    let part = String::from_utf8_lossy(bytes);
    Value::string(&part[..part.floor_char_boundary(Value::MAX_BYTES)])
}

/// Reads as much of `text` as is a number, as Soufflé does.
pub(super) fn parse(to: Numeric, text: &str) -> Result<Value, Failure> {
    let trimmed = text.trim_start();
    let (parsed, what) = match to {
        Numeric::Float => (leading_float(trimmed).map(Value::float), "a float"),
        Numeric::Unsigned => {
            let number = leading_integer(trimmed).and_then(|it| u64::try_from(it).ok());
            (number.map(Value::unsigned), "an unsigned number")
        }
        Numeric::Signed | Numeric::Any => {
            let number = leading_integer(trimmed).and_then(|it| i64::try_from(it).ok());
            (number.map(Value::Int), "a number")
        }
    };
    parsed.ok_or_else(|| Failure::not_a(what, &Value::string(text)))
}

fn leading_integer(text: &str) -> Option<i128> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0b", digits)) => (2, digits),
        _ => (10, unsigned),
    };
    let end = digits.find(|it: char| !it.is_digit(radix)).unwrap_or(digits.len());
    let magnitude = i128::from_str_radix(&digits[..end], radix).ok()?;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

fn leading_float(text: &str) -> Option<f64> {
    let bytes = text.as_bytes();
    let skip =
        |at: usize, any: &[u8]| at + usize::from(bytes.get(at).is_some_and(|it| any.contains(it)));
    let digits = |at: usize| at + bytes[at..].iter().take_while(|it| it.is_ascii_digit()).count();
    let sign = skip(0, b"+-");
    let mantissa = digits(skip(digits(sign), b"."));
    let marker = skip(mantissa, b"eE");
    let exponent = if marker > mantissa { digits(skip(marker, b"+-")) } else { mantissa };
    // The last is for `inf` and `nan`.
    [exponent, mantissa, sign + 3].into_iter().find_map(|end| text.get(..end)?.parse().ok())
}

pub(crate) fn check_pattern(pattern: &str) -> Result<(), Failure> {
    with_matcher(pattern, Reach::Whole, |_| Ok(()))
}

/// Whether matching `pattern` succeeds on every text.
pub(super) fn is_infallible(pattern: &str) -> bool {
    with_matcher(pattern, Reach::Whole, |matcher| Ok(matches!(matcher, Matcher::Linear(_))))
        == Ok(true)
}

pub(super) fn matches(pattern: &str, text: &str) -> Result<bool, Failure> {
    with_matcher(pattern, Reach::Whole, |matcher| match matcher {
        Matcher::Linear(regex) => Ok(regex.is_match(text)),
        Matcher::Backtracking(regex) => regex.is_match(text).map_err(|_| gave_up("match", text)),
    })
}

fn gave_up(function: &str, text: &str) -> Failure {
    let text = Value::string(text).abridged();
    Failure(format!("`{function}` gave up on {text} after too many steps"))
}

/// What a group holds in the first match, or `nil`. By default that is the first group, if there is one.
pub(super) fn capture(pattern: &str, text: &str, group: Option<&Value>) -> Result<Value, Failure> {
    with_matcher(pattern, Reach::Part, |matcher| {
        let names: Vec<_> = match matcher {
            Matcher::Linear(regex) => regex.capture_names().collect(),
            Matcher::Backtracking(regex) => regex.capture_names().collect(),
        };
        let index = group.map_or(Ok(usize::from(names.len() > 1)), |group| {
            let index = match group {
                Value::Int(index) => usize::try_from(*index).ok().filter(|&at| at < names.len()),
                _ => names.iter().position(|name| *name == Some(&of(group))),
            };
            index.ok_or_else(|| Failure::not_a("a group of the pattern", group))
        })?;
        let found = match matcher {
            Matcher::Linear(regex) => {
                regex.captures(text).and_then(|groups| Some(groups.get(index)?.as_str()))
            }
            Matcher::Backtracking(regex) => {
                let groups = regex.captures(text).map_err(|_| gave_up("capture", text))?;
                groups.and_then(|groups| Some(groups.get(index)?.as_str()))
            }
        };
        Ok(found.map_or(Value::Nil, Value::string))
    })
}

fn with_matcher<T>(
    pattern: &str,
    reach: Reach,
    work: impl FnOnce(&Matcher) -> Result<T, Failure>,
) -> Result<T, Failure> {
    if pattern.len() > PATTERN_BYTES {
        return Err(Failure(format!("a pattern may hold at most {PATTERN_BYTES} bytes")));
    }
    PATTERNS.with_borrow_mut(|caches| {
        let cache = &mut caches[reach as usize];
        if let Some(compiled) = cache.get(pattern) {
            return work(compiled.as_ref().map_err(Failure::clone)?);
        }
        if cache.len() >= CACHED_PATTERNS {
            cache.clear();
        }
        let compiled = cache.entry(pattern.to_owned()).or_insert(compile(pattern, reach));
        work(compiled.as_ref().map_err(Failure::clone)?)
    })
}

fn compile(pattern: &str, reach: Reach) -> Result<Matcher, Failure> {
    let linear =
        |text: &str| regex::RegexBuilder::new(text).size_limit(COMPILED_PATTERN_BYTES).build();
    let backtracking = |text: &str| {
        let mut builder = fancy_regex::RegexBuilder::new(text);
        builder
            .backtrack_limit(BACKTRACKING_STEPS)
            .delegate_size_limit(COMPILED_PATTERN_BYTES)
            .build()
            .ok()
    };
    let bare = translate(pattern);
    let whole = match reach {
        Reach::Whole => format!("^(?:{bare})$"),
        Reach::Part => bare.clone(),
    };
    // Each is tried bare first, so that a stray `)` cannot close the anchoring group.
    linear(&bare).and_then(|_| linear(&whole)).map(Matcher::Linear).or_else(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or("").trim_start_matches("error: ");
        let needs_more = cause.starts_with("look-around") || cause.starts_with("backreferences");
        let regex =
            needs_more.then(|| backtracking(&bare).and_then(|_| backtracking(&whole))).flatten();
        regex.map(|it| Matcher::Backtracking(Box::new(it))).ok_or_else(|| {
            Failure(format!(
                "{} is not a usable pattern: {cause}",
                Value::string(pattern).abridged()
            ))
        })
    })
}

/// From ECMAScript's syntax, which Soufflé uses: its classes are ASCII, may be empty, do not nest and have
/// no set operators, and an escaped sign is that sign.
fn translate(pattern: &str) -> String {
    let mut result = String::with_capacity(pattern.len());
    let (mut rest, mut in_class) = (pattern, false);
    while let Some(next) = rest.chars().next() {
        rest = &rest[next.len_utf8()..];
        match next {
            '\\' if !rest.is_empty() => {
                let escaped = rest.chars().next().unwrap_or('\\');
                rest = &rest[escaped.len_utf8()..];
                match escaped {
                    'd' => result.push_str("[0-9]"),
                    'D' => result.push_str("[^0-9]"),
                    'w' => result.push_str("[0-9A-Za-z_]"),
                    'W' => result.push_str("[^0-9A-Za-z_]"),
                    _ if escaped.is_ascii_digit() || "bBsSfnrtvxupP".contains(escaped) => {
                        result.extend(['\\', escaped]);
                    }
                    _ => result.push_str(&regex::escape(escaped.encode_utf8(&mut [0; 4]))),
                }
            }
            '[' if in_class => match rest.starts_with(':').then(|| rest.find(":]")).flatten() {
                Some(end) => {
                    result.extend(["[", &rest[..end + 2]]);
                    rest = &rest[end + 2..];
                }
                None => result.push_str("\\["),
            },
            '[' if let Some(after) = rest.strip_prefix(']').or(rest.strip_prefix("^]")) => {
                result.push_str(if rest.starts_with('^') { "[\\s\\S]" } else { "[^\\s\\S]" });
                rest = after;
            }
            '&' | '~' if in_class => result.extend(['\\', next]),
            _ => {
                in_class = next == '[' || (in_class && next != ']');
                result.push(next);
            }
        }
    }
    result
}
