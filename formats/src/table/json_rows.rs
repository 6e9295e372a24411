//! Rows from JSON: an array or an object for each, one a line or all in one array.

use serde::Deserialize;
use serde_json::value::RawValue;
use tidelog_lang::{Column, Type, Value};

use super::SAMPLE_BYTES;
use super::json_cells::{Found, value};
use crate::text::Lines;
use crate::{Error, Schema, Sink, from_json};

pub(crate) struct JsonRows<'a> {
    schema: Schema<'a>,
    /// The keys or paths that fill the columns, where those are not the columns' names.
    keys: Option<&'a [String]>,
    rows: u64,
    /// For each column, while no row has had its key: what the first row lacked.
    unseen: Vec<Option<Error>>,
}

impl<'a> JsonRows<'a> {
    pub(crate) fn new(schema: Schema<'a>, keys: Option<&'a [String]>) -> Self {
        Self { schema, keys, rows: 0, unseen: vec![None; schema.columns.len()] }
    }

    /// Reads JSON Lines, or one document if the first line shows that the text is that.
    pub(super) fn read(&mut self, mut lines: Lines, sink: &mut impl Sink) -> Result<(), Error> {
        while let Some(line) = lines.next()? {
            let number = line.number;
            if line.text.trim().is_empty() {
                continue;
            }
            if self.rows > 0 || !starts_document(line.text, self.schema) {
                self.row(line.text, || number, sink)?;
                continue;
            }
            let mut text = format!("{}\n", line.text);
            lines.sample(SAMPLE_BYTES)?;
            if !self.schema.columns.is_empty() && is_nested_row(&text, lines.ahead()) {
                self.row(&text, || number, sink)?;
                continue;
            }
            while let Some(block) = lines.next_block()? {
                text.push_str(&block.text);
            }
            return self.read_document(&text, number, sink);
        }
        Ok(())
    }

    /// Reads an array of rows, or objects laid out over several lines. The text starts on line `first`.
    pub(crate) fn read_document(
        &mut self,
        text: &str,
        first: u64,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let rows: serde_json::Result<Vec<&RawValue>> = if text.trim_start().starts_with('{') {
            let objects = || serde_json::Deserializer::from_str(text).into_iter().collect();
            serde_json::from_str::<Answer>(text).map(|answer| answer.rows).or_else(|_| objects())
        } else {
            serde_json::from_str(text)
        };
        for raw in rows.map_err(|error| Error::json(text, first, &error))? {
            let offset = raw.get().as_ptr().addr() - text.as_ptr().addr();
            self.row(raw.get(), || first + text[..offset].matches('\n').count() as u64, sink)?;
        }
        Ok(())
    }

    /// How many rows were read. A key that none of them has may be misspelt: for an undeclared
    /// column that is an error, and for an optional one it is added to `notes`.
    pub(crate) fn finish(self, notes: &mut Vec<String>) -> Result<u64, Error> {
        for (index, (column, unseen)) in self.schema.columns.iter().zip(self.unseen).enumerate() {
            match unseen {
                Some(error) if !column.is_optional => return Err(error),
                Some(_) => {
                    let key = self.keys.map_or(&column.name, |keys| &keys[index]);
                    notes.push(format!("no row has {key:?}, so {} is always nil", column.name));
                }
                None => {}
            }
        }
        Ok(self.rows)
    }

    fn row(
        &mut self,
        text: &str,
        line: impl Fn() -> u64,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let (columns, placed) = (self.schema.columns, |error| Error { line: line(), ..error });
        // Soufflé writes the row of a nullary relation as null.
        if !(columns.is_empty() && text.trim() == "null") {
            let found = Found::new(text, columns, self.keys).map_err(placed)?;
            for (index, (column, member)) in columns.iter().zip(&found.members).enumerate() {
                let Some(json) = member else {
                    let lack = || placed(found.lack(index));
                    if !column.is_optional && column.kind != Type::Any {
                        return Err(lack());
                    }
                    if self.rows == 0 {
                        self.unseen[index] = Some(lack());
                    }
                    sink.value(&Value::Nil);
                    continue;
                };
                self.unseen[index] = None;
                sink.value(&value(json, column, self.schema, 0).map_err(|message| {
                    Error::at(line(), index + 1, format!("for {}, {message}", column.name))
                })?);
            }
        }
        sink.end_row();
        self.rows += 1;
        Ok(())
    }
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

/// Whether a first line that starts as an array of rows does is one row, whose first value is
/// nested. An array of rows holds no scalar, and nothing follows it.
pub(super) fn is_nested_row(line: &str, rest: &str) -> bool {
    let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(line) else { return false };
    !items.is_empty()
        && (!rest.trim().is_empty() || items.iter().any(|item| !item.get().starts_with(['[', '{'])))
}

/// What `query --format json` prints.
#[derive(Deserialize)]
struct Answer<'a> {
    #[serde(rename = "columns")]
    _columns: Vec<String>,
    #[serde(borrow)]
    rows: Vec<&'a RawValue>,
}
