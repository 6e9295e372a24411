//! Rows as the commands print them.

use std::io::{self, Write};

use tidelog_lang::{Value, show_fact};
use unicode_width::UnicodeWidthStr;

use crate::cell::{spells_nil, write_cell};
use crate::{printable, write_json_row, write_json_string};

/// A table is aligned by this many of its first rows; the rest are streamed.
const ALIGNED_ROWS: usize = 10_000;
/// A longer cell sticks out, rather than widening its column.
const WIDEST_COLUMN: usize = 80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Aligned under a header.
    Table,
    /// No header and no quotes; tab, line ends and backslash are escaped.
    #[default]
    Tsv,
    /// RFC 4180, with a header.
    Csv,
    /// One object, with `columns` and `rows`.
    Json,
    /// An array for each row.
    JsonLines,
    /// A fact for each row.
    Datalog,
}

/// What to print above and around the rows.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub format: Format,
    /// The name of the facts in [`Format::Datalog`].
    pub relation: String,
    pub columns: Vec<String>,
    pub version: Option<u64>,
    /// Whether to print the column names; `None` leaves it to the format.
    pub header: Option<bool>,
    /// Puts `'` before CSV and TSV strings that a spreadsheet would run as formulas.
    pub guard_formulas: bool,
    /// Whether the output is a terminal, which gets no control characters.
    pub terminal: bool,
}

pub struct RowWriter<W> {
    out: W,
    layout: Layout,
    buffer: Vec<u8>,
    rows: u64,
    /// A table's rows, until its widths are fixed. Each cell says whether it is a number.
    held: Vec<Vec<(String, bool)>>,
    widths: Option<Vec<usize>>,
}

impl<W: Write> RowWriter<W> {
    pub fn new(out: W, layout: Layout) -> Self {
        let names: Vec<_> = layout.columns.iter().map(|name| Value::string(name)).collect();
        let mut writer =
            Self { out, layout, buffer: Vec::new(), rows: 0, held: Vec::new(), widths: None };
        match writer.layout.format {
            Format::Json => {
                writer.buffer.push(b'{');
                if let Some(version) = writer.layout.version {
                    let _ = write!(writer.buffer, r#""version":{version},"#);
                }
                write_json_string(&mut writer.buffer, "columns");
                writer.buffer.push(b':');
                write_json_row(&mut writer.buffer, &names);
                writer.buffer.extend_from_slice(br#","rows":["#);
            }
            Format::Table | Format::Tsv | Format::Csv if writer.has_header() => writer.put(&names),
            _ => {}
        }
        writer
    }

    pub fn row(&mut self, row: &[Value]) -> io::Result<()> {
        self.put(row);
        self.rows += 1;
        if self.buffer.len() >= 64 << 10 { self.drain() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<()> {
        match self.layout.format {
            Format::Json => self.buffer.extend_from_slice(b"]}\n"),
            Format::Table => self.align(),
            _ => {}
        }
        self.drain()?;
        self.out.flush()
    }

    fn has_header(&self) -> bool {
        self.layout.header.unwrap_or(self.layout.format != Format::Tsv)
    }

    fn drain(&mut self) -> io::Result<()> {
        if self.layout.terminal {
            self.out.write_all(printable(&String::from_utf8_lossy(&self.buffer)).as_bytes())?;
        } else {
            self.out.write_all(&self.buffer)?;
        }
        self.buffer.clear();
        Ok(())
    }

    fn put(&mut self, row: &[Value]) {
        let out = &mut self.buffer;
        match self.layout.format {
            Format::Table => {
                self.held.push(row.iter().map(table_cell).collect());
                if self.widths.is_some() || self.held.len() > ALIGNED_ROWS {
                    self.align();
                }
            }
            Format::Tsv | Format::Csv => {
                let csv = self.layout.format == Format::Csv;
                for (index, value) in row.iter().enumerate() {
                    if index > 0 {
                        out.push(if csv { b',' } else { b'\t' });
                    }
                    let start = out.len();
                    if self.layout.guard_formulas && is_formula(value) {
                        out.push(b'\'');
                    }
                    write_cell(out, value);
                    if csv { quote_csv(out, start, value) } else { escape_tsv(out, start) }
                }
                out.push(b'\n');
            }
            Format::Json => {
                if self.rows > 0 {
                    out.push(b',');
                }
                write_json_row(out, row);
            }
            Format::JsonLines => {
                write_json_row(out, row);
                out.push(b'\n');
            }
            Format::Datalog => _ = writeln!(out, "{}.", show_fact(&self.layout.relation, row)),
        }
    }

    fn align(&mut self) {
        let mut rule = self.widths.is_none() && self.has_header();
        let widths = self.widths.get_or_insert_with(|| {
            let width = |column: usize| {
                let cells = self.held.iter().filter_map(|row| row.get(column));
                cells.map(|(text, _)| text.width()).max().unwrap_or(0).min(WIDEST_COLUMN)
            };
            (0..self.layout.columns.len()).map(width).collect()
        });
        for row in self.held.drain(..) {
            let padded = row.iter().zip(&*widths).map(|((text, number), width)| {
                let padding = " ".repeat(width.saturating_sub(text.width()));
                if *number { padding + text } else { text.clone() + &padding }
            });
            let _ = writeln!(self.buffer, "{}", padded.collect::<Vec<_>>().join("  ").trim_end());
            if std::mem::take(&mut rule) {
                let dashes: Vec<_> = widths.iter().map(|width| "-".repeat(*width)).collect();
                let _ = writeln!(self.buffer, "{}", dashes.join("  "));
            }
        }
    }
}

fn table_cell(value: &Value) -> (String, bool) {
    let mut bytes = Vec::new();
    write_cell(&mut bytes, value);
    let text =
        printable(&String::from_utf8_lossy(&bytes)).replace('\t', "\\t").replace('\n', "\\n");
    (text, matches!(value, Value::Int(_) | Value::Big(_) | Value::Float(_)))
}

fn is_formula(value: &Value) -> bool {
    matches!(value, Value::Str(text) if text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']))
}

/// Quotes the cell that starts at `start`, if a reader could otherwise take it for something else.
fn quote_csv(out: &mut Vec<u8>, start: usize, value: &Value) {
    let cell = &out[start..];
    let special = |byte: &u8| matches!(byte, b',' | b';' | b'\t' | b'"' | b'\n' | b'\r');
    let looks_absent = *value != Value::Nil && spells_nil(cell);
    if looks_absent || cell.iter().any(special) || cell.trim_ascii().len() < cell.len() {
        enquote(out, start);
    }
}

/// Puts the cell that starts at `start` in quotes, and doubles those inside it.
pub(crate) fn enquote(out: &mut Vec<u8>, start: usize) {
    let cell = out.split_off(start);
    out.push(b'"');
    for byte in cell {
        out.extend(std::iter::repeat_n(byte, 1 + usize::from(byte == b'"')));
    }
    out.push(b'"');
}

fn escape_tsv(out: &mut Vec<u8>, start: usize) {
    if !out[start..].iter().any(|byte| matches!(byte, b'\t' | b'\n' | b'\r' | b'\\')) {
        return;
    }
    for byte in out.split_off(start) {
        match byte {
            b'\t' => out.extend_from_slice(b"\\t"),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'\\' => out.extend_from_slice(b"\\\\"),
            _ => out.push(byte),
        }
    }
}
