//! The parts of one JSON row, found by position, key or path, and read as their columns' types.
//!
//! A scalar is read from its text, as a cell of its column would be, so `"7"` fills a number column
//! and `7` a symbol column, and no digit is lost on the way through a float.

use serde_json::value::RawValue;
use tidelog_lang::{Column, Type, TypeDefinition, Value};

use crate::cell::is_absent;
use crate::document::{Key, Object};
use crate::error::excerpt;
use crate::heading::same_name;
use crate::json::too_large;
use crate::{Error, JsonRow, Schema, compact_json, first_steps, json_at};

/// What a row has for each column.
pub(super) struct Found<'a> {
    pub(super) members: Vec<Option<&'a str>>,
    columns: &'a [Column],
    keys: Option<&'a [String]>,
    /// Empty for an array.
    object: Object<'a>,
}

impl<'a> Found<'a> {
    /// `text` is an array or an object. `keys` stand in for the columns' names. The error has no line.
    pub(super) fn new(
        text: &'a str,
        columns: &'a [Column],
        keys: Option<&'a [String]>,
    ) -> Result<Self, Error> {
        let invalid = |error| Error::json(text, 0, &error);
        let mut found = Self { members: Vec::new(), columns, keys, object: Object(Vec::new()) };
        found.members = if text.trim_start().starts_with('{') {
            found.object = serde_json::from_str(text).map_err(invalid)?;
            let member = |index| member(&found.object, found.key(index));
            (0..columns.len()).map(member).collect::<Result<_, _>>()?
        } else {
            let items: Vec<&RawValue> = serde_json::from_str(text).map_err(invalid)?;
            match keys {
                Some(keys) => keys.iter().map(|key| item(&items, key)).collect::<Result<_, _>>()?,
                None if items.len() == columns.len() => {
                    items.into_iter().map(|item| Some(item.get())).collect()
                }
                None => {
                    let (wanted, given) = (columns.len(), items.len());
                    return Err(Error::new(format!("expected {wanted} values, found {given}")));
                }
            }
        };
        Ok(found)
    }

    fn key(&self, index: usize) -> &'a str {
        self.keys.map_or(&self.columns[index].name, |keys| &keys[index])
    }

    /// Says that the row has nothing for a column.
    pub(super) fn lack(&self, index: usize) -> Error {
        let (name, Object(members)) = (self.key(index), &self.object);
        let keys: Vec<_> = members.iter().take(20).map(|(key, _)| excerpt(key)).collect();
        let lack = match name.contains('.') || keys.is_empty() {
            true => format!("the row has nothing at {name:?}"),
            false => format!("the object has no key {name:?}, only {}", keys.join(", ")),
        };
        let optional = match self.columns[index].kind {
            Type::Any => "",
            _ => ", and a column marked `?` may lack one",
        };
        Error::new(format!("{lack}; --columns names the keys to read{optional}"))
    }
}

/// `path` starts with a position from 1.
fn item<'a>(items: &[&'a RawValue], path: &str) -> Result<Option<&'a str>, Error> {
    let at = |position: &str| items.get(position.parse::<usize>().ok()?.checked_sub(1)?);
    match first_steps(path).find_map(|(position, rest)| Some((at(position)?, rest))) {
        Some((item, rest)) => inside(item, rest),
        None => Err(Error::new(format!(
            "for arrays, --columns takes positions from 1 to {}",
            items.len()
        ))),
    }
}

/// A key that is spelt just so comes before one that is only alike, such as `meta_ip` for `meta.ip`.
fn member<'a>(Object(members): &Object<'a>, path: &str) -> Result<Option<&'a str>, Error> {
    for is_named in [|key: &str, name: &str| key == name, same_name] {
        for (name, rest) in first_steps(path) {
            let mut named = members.iter().filter(|(key, _)| is_named(key, name));
            match (named.next(), named.next()) {
                (Some((_, member)), None) => return inside(member, rest),
                (Some(_), Some(_)) => {
                    return Err(Error::new(format!("the object has the key {name:?} twice")));
                }
                (None, _) => {}
            }
        }
    }
    Ok(None)
}

fn inside<'a>(json: &'a RawValue, path: Option<&str>) -> Result<Option<&'a str>, Error> {
    path.map_or(Ok(Some(json.get())), |path| json_at(json.get(), path).map_err(Error::new))
}

/// The value of JSON that lies inside `depth` records.
pub(super) fn value(
    text: &str,
    column: &Column,
    schema: Schema,
    depth: usize,
) -> Result<Value, String> {
    let kind = column.kind;
    let misfit = || format!("{} does not fit the column's type", excerpt(text));
    let record = |branch, fields: &[Column], text: &str| {
        if depth >= Value::MAX_DEPTH {
            return Err(too_large());
        }
        let found = Found::new(text, fields, None).map_err(|error| error.message)?;
        let field = |(index, field): (usize, &Column)| match found.members[index] {
            Some(json) => value(json, field, schema, depth + 1),
            None if field.is_optional => Ok(Value::Nil),
            None => Err(found.lack(index).message),
        };
        let values = fields.iter().enumerate().map(field).collect::<Result<_, _>>()?;
        Value::record(branch, values).ok_or_else(too_large)
    };
    let definition = if let Type::Defined(id) = kind { schema.types.get(id) } else { None };
    match (text.as_bytes().first(), definition) {
        (Some(b'"'), _) => {
            let Key(string) =
                serde_json::from_str(text).map_err(|error| Error::json(text, 0, &error).message)?;
            if string.len() > Value::MAX_BYTES {
                return Err(too_large());
            }
            if is_absent(column, &string, true) {
                return Ok(Value::Nil);
            }
            schema.parse(if kind == Type::Any { Type::Symbol } else { kind }, &string, depth)
        }
        (Some(b'n'), _) if column.is_optional || kind == Type::Any => Ok(Value::Nil),
        (Some(b'n'), Some(TypeDefinition::Record { .. })) => Ok(Value::Nil),
        (Some(b'n'), _) => Err("the value is null, and the column is not marked `?`".into()),
        (Some(b'[' | b'{'), Some(TypeDefinition::Record { fields, .. })) => {
            record(None, fields, text)
        }
        (Some(b'{'), Some(TypeDefinition::Algebraic { branches, .. })) => {
            let Object(members) = serde_json::from_str(text).map_err(|_| misfit())?;
            let [(key, raw)] = &members[..] else { return Err(misfit()) };
            let branch = branches.iter().find(|(name, _)| key.strip_prefix('$') == Some(name));
            let (name, fields) = branch.ok_or_else(misfit)?;
            record(Some(name.clone()), fields, raw.get())
        }
        (Some(b'{'), None)
            if matches!(kind, Type::Any | Type::Float)
                && let Some(float) = spelt_float(text) =>
        {
            Ok(float)
        }
        (Some(b'[' | b'{'), None) if matches!(kind, Type::Any | Type::Symbol) => {
            compact_json(text).map(|text| Value::string(&text))
        }
        (Some(b'[' | b'{'), _) | (_, Some(_)) => Err(misfit()),
        (Some(b't' | b'f'), _) => schema.parse(kind, text, depth),
        _ if kind != Type::Any => schema.parse(kind, text, depth),
        _ if text.contains(['.', 'e', 'E']) => schema.parse(Type::Float, text, depth),
        _ if text.starts_with('-') => schema.parse(Type::Number, text, depth),
        _ => schema.parse(Type::Unsigned, text, depth),
    }
}

/// The value of `{"float":"inf"}` and its kin.
fn spelt_float(object: &str) -> Option<Value> {
    let JsonRow(mut row) = serde_json::from_str(&format!("[{object}]")).ok()?;
    row.pop().filter(|value| matches!(value, Value::Float(_)))
}
