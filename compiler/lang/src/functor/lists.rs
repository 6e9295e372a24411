//! Lists: records of any length, which the aggregate `list` gives and `split` goes through.

use super::{Failure, arithmetic, strings, text};
use crate::Value;

/// The most elements that a function goes through.
const MOST_ELEMENTS: usize = 1_000_000;

pub(super) fn collect(
    function: &str,
    elements: impl Iterator<Item = Result<Value, Failure>>,
) -> Result<Value, Failure> {
    let elements = elements.take(MOST_ELEMENTS + 1).collect::<Result<Vec<_>, _>>()?;
    if elements.len() > MOST_ELEMENTS {
        return Err(Failure(format!("`{function}` would give over {MOST_ELEMENTS} values")));
    }
    Value::record(None, elements).ok_or_else(|| strings::too_long(function))
}

/// The aggregate gives `nil` for a list that is too large.
pub(super) fn items(list: &Value) -> Result<&[Value], Failure> {
    match list {
        Value::Record(record) => Ok(record.fields()),
        _ => Err(strings::too_long("list")),
    }
}

pub(super) fn element(list: &Value, index: &Value) -> Result<Value, Failure> {
    let (items, index) = (items(list)?, usize::try_from(arithmetic::integer(index)?).ok());
    Ok(index.and_then(|index| items.get(index)).cloned().unwrap_or(Value::Nil))
}

pub(super) fn join(list: &Value, separator: &str) -> Result<Value, Failure> {
    let mut joined = String::new();
    for (index, item) in items(list)?.iter().enumerate() {
        joined.extend([if index == 0 { "" } else { separator }, &text::of(item)]);
        if joined.len() > Value::MAX_BYTES {
            return Err(strings::too_long("join"));
        }
    }
    Ok(Value::string(&joined))
}
