//! Reads values out of JSON text. A list reads as an array, and `nil` as `null`.

use serde_json::Value as Json;

use super::{Failure, arithmetic, lists, math, strings, text};
use crate::{Type, Value};

pub(super) fn read(document: &Value) -> Result<Json, Failure> {
    let Value::Str(text) = document else { return Ok(to_json(document)) };
    serde_json::from_str(text)
        .map_err(|cause| Failure(format!("{} is not JSON: {cause}", document.abridged())))
}

fn to_json(value: &Value) -> Json {
    match value {
        Value::Int(number) => (*number).into(),
        Value::Big(number) => (*number).into(),
        Value::Float(number) => number.get().into(),
        Value::Str(text) => (**text).into(),
        Value::Nil => Json::Null,
        Value::Record(record) => record.fields().iter().map(to_json).collect(),
    }
}

/// An array or an object as its compact text.
pub(super) fn scalar(json: Json) -> Result<Value, Failure> {
    Ok(match json {
        Json::Null => Value::Nil,
        Json::String(text) => Value::string(&text),
        Json::Number(number) => (number.as_i64().map(Value::Int))
            .or(number.as_u64().map(Value::unsigned))
            .unwrap_or_else(|| Value::float(number.as_f64().unwrap_or(f64::NAN))),
        _ => strings::sized("json_get", &json.to_string())?,
    })
}

/// A member by its key, or an element by its index, which counts from the end if it is negative.
fn child(json: Json, step: &str) -> Json {
    let found = match json {
        Json::Object(mut members) => members.remove(step),
        Json::Array(elements) => step.parse::<i64>().ok().and_then(|index| {
            let index = if index < 0 { index + elements.len() as i64 } else { index };
            elements.into_iter().nth(usize::try_from(index).ok()?)
        }),
        _ => None,
    };
    found.unwrap_or(Json::Null)
}

/// The first step of `path`, and the rest.
fn first_step(path: &str) -> Option<(&str, &str)> {
    match path.strip_prefix('[') {
        Some(inner) if let Some(quoted) = inner.strip_prefix('"') => quoted.split_once("\"]"),
        Some(inner) if let Some(quoted) = inner.strip_prefix('\'') => quoted.split_once("']"),
        Some(inner) => inner.split_once(']').filter(|(index, _)| index.parse::<i64>().is_ok()),
        None => {
            let path = path.strip_prefix('.').unwrap_or(path);
            let end = path.find(['.', '[']).unwrap_or(path.len());
            (end > 0).then(|| path.split_at(end))
        }
    }
}

pub(super) fn at_path(document: &Value, path: Option<&Value>) -> Result<Json, Failure> {
    let mut json = read(document)?;
    let Some(path) = path else { return Ok(json) };
    let written = text::of(path);
    let is_root = |rest: &&str| rest.is_empty() || rest.starts_with(['.', '[']);
    let mut rest = written.strip_prefix('$').filter(is_root).unwrap_or(&written);
    while !rest.is_empty() {
        let malformed = || Failure::not_a("a JSON path, such as \"tags[0].name\"", path);
        let (step, after) = first_step(rest).ok_or_else(malformed)?;
        (json, rest) = (child(json, step), after);
    }
    Ok(json)
}

pub(super) fn field(document: &Value, key: &str) -> Result<Value, Failure> {
    scalar(child(read(document)?, key))
}

/// An array's elements, or an object's values. `null` has none.
fn children(json: Json) -> Result<Vec<Json>, Failure> {
    match json {
        Json::Null => Ok(Vec::new()),
        Json::Array(elements) => Ok(elements),
        Json::Object(members) => Ok(members.into_values().collect()),
        other => Err(Failure::not_a("a JSON array or object", &scalar(other)?)),
    }
}

pub(super) fn length(json: Json) -> Result<Value, Failure> {
    Ok(Value::Int(children(json)?.len() as i64))
}

pub(super) fn elements(json: Json) -> Result<Value, Failure> {
    lists::collect("json_each", children(json)?.into_iter().map(scalar))
}

pub(super) fn keys(json: Json) -> Result<Value, Failure> {
    let members = match json {
        Json::Object(members) => members,
        Json::Null => Default::default(),
        other => return Err(Failure::not_a("a JSON object", &scalar(other)?)),
    };
    lists::collect("json_keys", members.keys().map(|key| Ok(Value::string(key))))
}

/// Whether an array has the element, or an object the key. JSON does not tell `1` from `1.0`.
pub(super) fn contains(document: &Value, sought: &Value) -> Result<bool, Failure> {
    let json = read(document)?;
    if let Json::Object(members) = &json {
        return Ok(*sought != Value::Nil && members.contains_key(&*text::of(sought)));
    }
    let mut elements = children(json)?.into_iter().filter_map(|element| scalar(element).ok());
    Ok(elements.any(|element| element.magnitude_cmp(sought).is_eq()))
}

/// See [`Builtin::Typed`](super::Builtin::Typed).
pub(super) fn typed(kind: Type, value: &Value) -> Result<Value, Failure> {
    let integer = || {
        let whole = math::whole(value, f64::trunc).ok()?;
        whole.as_integer().filter(|_| whole.magnitude_cmp(value).is_eq())
    };
    match (kind, value) {
        (_, Value::Nil) | (Type::Symbol, Value::Str(_)) => Ok(value.clone()),
        (Type::Symbol, _) => Ok(Value::string(&value.to_string())),
        (Type::Float, _) => arithmetic::float(value).map(Value::float),
        (Type::Number, _) => (integer().and_then(|number| number.try_into().ok()).map(Value::Int))
            .ok_or_else(|| Failure::not_a("of type `number`", value)),
        (Type::Unsigned, _) => {
            (integer().and_then(|number| number.try_into().ok()).map(Value::unsigned))
                .ok_or_else(|| Failure::not_a("of type `unsigned`", value))
        }
        (Type::Any | Type::Defined(_), _) => arithmetic::float(value).map(|_| value.clone()),
    }
}
