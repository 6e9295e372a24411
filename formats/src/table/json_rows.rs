//! Rows from JSON: an array or an object for each, one a line or all in one array.
//!
//! A scalar is read from its text, as a cell of its column would be, so `"7"` fills a number column
//! and `7` a symbol column, and no digit is lost on the way through a float.

use serde::Deserialize;
use serde_json::value::RawValue;
use tidelog_lang::{Column, Type, TypeDefinition, Value};

use crate::document::{Key, Object};
use crate::error::excerpt;
use crate::heading::same_name;
use crate::json::too_large;
use crate::text::Lines;
use crate::{Error, JsonRow, Schema, Sink, from_json};

/// Reads JSON Lines, or one document if the first line shows that the text is that. `keys` name the
/// members of an object that fill the columns, where those are not the columns' names.
pub(crate) fn read(
    mut lines: Lines,
    schema: Schema,
    keys: Option<&[String]>,
    sink: &mut impl Sink,
) -> Result<u64, Error> {
    let mut rows = 0;
    while let Some(line) = lines.next()? {
        if line.text.trim().is_empty() {
            continue;
        }
        if rows == 0 && starts_document(line.text, schema) {
            let (mut text, first) = (format!("{}\n", line.text), line.number);
            while let Some(block) = lines.next_block()? {
                text.push_str(&block.text);
            }
            return read_document(&text, first, schema, keys, sink);
        }
        let read = row(line.text, schema, keys, sink);
        read.map_err(|error| Error { line: line.number, ..error })?;
        rows += 1;
    }
    Ok(rows)
}

fn starts_document(line: &str, schema: Schema) -> bool {
    let line = line.trim();
    let nested = matches!(schema.columns.first(), Some(Column { kind: Type::Defined(_), .. }));
    let inside = line.strip_prefix('[').map(str::trim_start);
    match inside {
        Some("") => true,
        Some("]") => !schema.columns.is_empty(),
        Some(rest) if rest.starts_with(r#"{"float""#) => false,
        Some(rest) => rest.starts_with(['[', '{']) && (!nested || line.ends_with(',')),
        None => {
            line == "{"
                || (line.contains("\"rows\"") && from_json::<Answer>(line.as_bytes()).is_ok())
        }
    }
}

/// What `query --format json` prints.
#[derive(Deserialize)]
struct Answer<'a> {
    #[serde(rename = "columns")]
    _columns: Vec<String>,
    #[serde(borrow)]
    rows: Vec<&'a RawValue>,
}

/// Reads an array of rows, or objects laid out over several lines. The text starts on line `first`.
pub(crate) fn read_document(
    text: &str,
    first: u64,
    schema: Schema,
    keys: Option<&[String]>,
    sink: &mut impl Sink,
) -> Result<u64, Error> {
    let rows: serde_json::Result<Vec<&RawValue>> = if text.trim_start().starts_with('{') {
        let objects = || serde_json::Deserializer::from_str(text).into_iter().collect();
        serde_json::from_str::<Answer>(text).map(|answer| answer.rows).or_else(|_| objects())
    } else {
        serde_json::from_str(text)
    };
    let rows = rows.map_err(|error| Error::json(text, first, &error))?;
    for raw in &rows {
        row(raw.get(), schema, keys, sink).map_err(|error| {
            let offset = raw.get().as_ptr().addr() - text.as_ptr().addr();
            Error { line: first + text[..offset].matches('\n').count() as u64, ..error }
        })?;
    }
    Ok(rows.len() as u64)
}

/// The error has no line.
fn row(
    text: &str,
    schema: Schema,
    keys: Option<&[String]>,
    sink: &mut impl Sink,
) -> Result<(), Error> {
    // Soufflé writes the row of a nullary relation as null.
    if !(schema.columns.is_empty() && text.trim() == "null") {
        let cells = members(text, schema.columns, keys)?;
        for (index, (column, cell)) in schema.columns.iter().zip(cells).enumerate() {
            let value = value(cell.get(), column.kind, schema, 0);
            sink.value(&value.map_err(|message| {
                Error::at(0, index + 1, format!("for {}, {message}", column.name))
            })?);
        }
    }
    sink.end_row();
    Ok(())
}

/// The JSON for each of `columns`, from an array or an object.
fn members<'a>(
    text: &'a str,
    columns: &[Column],
    keys: Option<&[String]>,
) -> Result<Vec<&'a RawValue>, Error> {
    let invalid = |error| Error::json(text, 0, &error);
    if !text.trim_start().starts_with('{') {
        let items: Vec<&RawValue> = serde_json::from_str(text).map_err(invalid)?;
        let pick = |key: &String| items.get(key.parse::<usize>().ok()?.checked_sub(1)?).copied();
        return match keys {
            Some(keys) => keys.iter().map(pick).collect::<Option<_>>().ok_or_else(|| {
                Error::new(format!(
                    "for arrays, --columns takes positions from 1 to {}",
                    items.len()
                ))
            }),
            None if items.len() == columns.len() => Ok(items),
            None => {
                Err(Error::new(format!("expected {} values, found {}", columns.len(), items.len())))
            }
        };
    }
    let Object(members) = serde_json::from_str(text).map_err(invalid)?;
    let find = |name: &str| {
        let exact = members.iter().any(|(key, _)| key == name);
        let mut found = members
            .iter()
            .filter(|(key, _)| if exact { key == name } else { same_name(key, name) });
        match (found.next(), found.next()) {
            (Some((_, raw)), None) => Ok(*raw),
            (Some(_), Some(_)) => Err(Error::new(format!("the object has the key {name:?} twice"))),
            (None, _) => {
                let keys: Vec<_> = members.iter().take(20).map(|(key, _)| excerpt(key)).collect();
                Err(Error::new(format!(
                    "the object has no key {name:?}, only {}; --columns names the keys to read",
                    keys.join(", ")
                )))
            }
        }
    };
    match keys {
        Some(keys) => keys.iter().map(|key| find(key)).collect(),
        None => columns.iter().map(|column| find(&column.name)).collect(),
    }
}

fn value(text: &str, kind: Type, schema: Schema, depth: usize) -> Result<Value, String> {
    let misfit = || format!("{} does not fit the column's type", excerpt(text));
    let record = |branch, fields: &[Column], text| {
        if depth >= Value::MAX_DEPTH {
            return Err(too_large());
        }
        let cells = members(text, fields, None).map_err(|error| error.message)?;
        let values =
            fields.iter().zip(cells).map(|(it, raw)| value(raw.get(), it.kind, schema, depth + 1));
        Value::record(branch, values.collect::<Result<_, _>>()?).ok_or_else(too_large)
    };
    let definition = if let Type::Defined(id) = kind { schema.types.get(id) } else { None };
    match (text.as_bytes().first(), definition) {
        (Some(b'"'), _) => {
            let Key(string) =
                serde_json::from_str(text).map_err(|it| Error::json(text, 0, &it).message)?;
            if string.len() > Value::MAX_BYTES {
                return Err(too_large());
            }
            schema.parse(if kind == Type::Any { Type::Symbol } else { kind }, &string, depth)
        }
        (Some(b'n'), Some(TypeDefinition::Record { .. })) => Ok(Value::Nil),
        (Some(b'n'), _) => Err("the value is null, and a fact needs one for every column".into()),
        (Some(b'[' | b'{'), Some(TypeDefinition::Record { fields, .. })) => {
            record(None, fields, text)
        }
        (Some(b'{'), Some(TypeDefinition::Algebraic { branches, .. })) => {
            let Object(members) = serde_json::from_str(text).map_err(|_| misfit())?;
            let [(key, raw)] = &members[..] else { return Err(misfit()) };
            let branch = branches.iter().find(|it| key.strip_prefix('$') == Some(&it.0));
            let (name, fields) = branch.ok_or_else(misfit)?;
            record(Some(name.clone()), fields, raw.get())
        }
        (Some(b'{'), None) if matches!(kind, Type::Any | Type::Float) => {
            match serde_json::from_str(&format!("[{text}]")) {
                Ok(JsonRow(mut row)) if matches!(row[..], [Value::Float(_)]) => Ok(row.remove(0)),
                _ => Err(misfit()),
            }
        }
        (Some(b'[' | b'{'), _) | (_, Some(_)) => Err(misfit()),
        (Some(b't' | b'f'), _) => schema.parse(kind, text, depth),
        _ if kind != Type::Any => schema.parse(kind, text, depth),
        _ if text.contains(['.', 'e', 'E']) => schema.parse(Type::Float, text, depth),
        _ if text.starts_with('-') => schema.parse(Type::Number, text, depth),
        _ => schema.parse(Type::Unsigned, text, depth),
    }
}
