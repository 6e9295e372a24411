//! `replace` and `split`, and the limit on a string that a function makes.

use super::{Failure, arithmetic, lists};
use crate::Value;

pub(super) fn too_long(function: &str) -> Failure {
    Failure(format!("`{function}` would make a value of over {} MiB", Value::MAX_BYTES >> 20))
}

pub(super) fn sized(function: &str, text: &str) -> Result<Value, Failure> {
    if text.len() > Value::MAX_BYTES { Err(too_long(function)) } else { Ok(Value::string(text)) }
}

/// An empty `from` occurs nowhere.
pub(super) fn replace(text: &str, from: &str, to: &str) -> Result<Value, Failure> {
    if from.is_empty() {
        return sized("replace", text);
    }
    let count = text.matches(from).count();
    let kept = text.len() - count * from.len();
    if count.saturating_mul(to.len()).saturating_add(kept) > Value::MAX_BYTES {
        return Err(too_long("replace"));
    }
    Ok(Value::string(&text.replace(from, to)))
}

/// The part at `index`, or `nil`. With no index, the list of the parts.
pub(super) fn split(text: &str, separator: &str, index: Option<&Value>) -> Result<Value, Failure> {
    if separator.is_empty() {
        return Err(Failure("`split` needs a separator that is not empty".into()));
    }
    let mut parts = text.split(separator);
    let Some(index) = index else {
        return lists::collect("split", parts.map(|part| Ok(Value::string(part))));
    };
    let index = arithmetic::integer(index)?;
    let index = if index < 0 { index + parts.clone().count() as i128 } else { index };
    let part = usize::try_from(index).ok().and_then(|index| parts.nth(index));
    Ok(part.map_or(Value::Nil, Value::string))
}
