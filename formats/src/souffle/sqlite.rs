//! A relation as a table or view of an SQLite database.

use std::path::Path;

use rusqlite::types::{Value as Stored, ValueRef};
use rusqlite::{Connection, OpenFlags, OptionalExtension, params_from_iter};
use tidelog_lang::{Column, Row, Type, Value};

use super::{RowSource, is_null};
use crate::cell::{is_absent, write_cell};
use crate::{Error, Schema, Sink};

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::new(format!("SQLite: {error}"))
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Takes the table's first columns, by position.
pub(super) fn read(
    path: &Path,
    table: &str,
    schema: Schema,
    sink: &mut impl Sink,
) -> Result<(), Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let database = Connection::open_with_flags(path, flags)?;
    let mut select = database.prepare(&format!("SELECT * FROM {}", quoted(table)))?;
    let (found, wanted) = (select.column_count(), schema.columns.len());
    if found < wanted {
        return Err(Error::new(format!("table {table} has {found} of {wanted} columns")));
    }
    let (mut rows, mut number) = (select.query([])?, 0);
    while let Some(row) = rows.next()? {
        number += 1;
        for (index, column) in schema.columns.iter().enumerate() {
            let kind = column.kind;
            let pushed = match row.get_ref(index)? {
                ValueRef::Integer(bits) if kind == Type::Unsigned => {
                    sink.value(&Value::unsigned(bits.cast_unsigned()));
                    Ok(())
                }
                ValueRef::Integer(it) => schema.push(kind, itoa::Buffer::new().format(it), sink),
                ValueRef::Real(it) => schema.push(kind, &format!("{it:?}"), sink),
                ValueRef::Null if column.is_optional => {
                    sink.value(&Value::Nil);
                    Ok(())
                }
                ValueRef::Null => schema.push(kind, "", sink),
                ValueRef::Text(bytes) | ValueRef::Blob(bytes) => match str::from_utf8(bytes) {
                    Ok(text) if is_absent(column, text, true) => {
                        sink.value(&Value::Nil);
                        Ok(())
                    }
                    Ok(text) => schema.push(kind, text, sink),
                    Err(_) => Err("the text is not UTF-8".into()),
                },
            };
            let place = || format!("table {table}, row {number}, column {}", index + 1);
            pushed.map_err(|cause| Error::new(format!("{}: {cause}", place())))?;
        }
        sink.end_row();
    }
    Ok(())
}

/// Replaces the table, in one transaction. An unsigned number is stored as its 64 bits.
pub(super) fn write(
    path: &Path,
    table: &str,
    schema: Schema,
    rows: RowSource,
) -> Result<(), Error> {
    let mut database = Connection::open(path)?;
    let transaction = database.transaction()?;
    let lookup = "SELECT type FROM sqlite_master WHERE name = ?1 AND type IN ('table', 'view')";
    let old: Option<String> = transaction.query_row(lookup, [table], |it| it.get(0)).optional()?;
    let table = quoted(table);
    if let Some(kind) = old {
        transaction.execute(&format!("DROP {kind} {table}"), [])?;
    }
    let columns = schema.columns.iter().map(|column| {
        let kind = match column.kind {
            Type::Number | Type::Unsigned => "INTEGER",
            Type::Float => "REAL",
            Type::Symbol | Type::Defined(_) => "TEXT",
            Type::Any => "",
        };
        format!("{} {kind}", quoted(&column.name))
    });
    // A table needs a column, so a nullary relation gets one that is always NULL.
    let (columns, values) = match schema.columns.len() {
        0 => ("unit".into(), "NULL".into()),
        arity => (columns.collect::<Vec<_>>().join(", "), vec!["?"; arity].join(", ")),
    };
    transaction.execute(&format!("CREATE TABLE {table} ({columns})"), [])?;
    let mut insert = transaction.prepare(&format!("INSERT INTO {table} VALUES ({values})"))?;
    let mut row = Row::new();
    for index in 0..rows.len {
        (rows.read)(index, &mut row);
        insert.execute(params_from_iter(schema.columns.iter().zip(&row).map(stored)))?;
    }
    drop(insert);
    Ok(transaction.commit()?)
}

fn stored((column, value): (&Column, &Value)) -> Stored {
    match value {
        _ if is_null(column, value) => Stored::Null,
        Value::Int(number) => Stored::Integer(*number),
        Value::Big(number) => Stored::Integer(number.cast_signed()),
        Value::Float(number) if !number.get().is_nan() => Stored::Real(number.get()),
        _ => {
            let mut text = Vec::new();
            write_cell(&mut text, value);
            Stored::Text(String::from_utf8_lossy(&text).into())
        }
    }
}
