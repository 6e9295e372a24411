//! Reads the rows of a delimited table, under conventions settled from its first rows.

use std::borrow::Cow;

use tidelog_lang::{Column, Type, Value};

use super::delimiter::{self, Sample};
use super::{TableOptions, header};
use crate::cell::{is_absent, undeclared_number};
use crate::error::excerpt;
use crate::split::{Cells, Splitter, delimiter_name};
use crate::text::Lines;
use crate::{Error, Schema, Sink};

/// How spreadsheets label a row of sums.
const TOTALS: [&str; 4] = ["total", "totals", "subtotal", "grand total"];

pub(super) struct Plan<'a> {
    schema: Schema<'a>,
    splitter: Splitter,
    header: Option<Cells>,
    places: Vec<usize>,
    /// How many cells a row has, not counting empty ones at its end.
    width: usize,
    /// These two stay `None` until a cell shows them.
    escapes: Option<bool>,
    decimal_comma: Option<bool>,
    trim: Option<bool>,
    /// Things that the user should hear of, each with the first line where it was met.
    met: Vec<(&'static str, u64)>,
    pub(super) may_be_header: bool,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        lines: &mut Lines,
        schema: Schema<'a>,
        options: &TableOptions,
        assumed: &mut Vec<String>,
    ) -> Result<Self, Error> {
        let sample = delimiter::choose(lines, schema, options)?;
        assumed.push(format!("separated by {}", delimiter_name(&sample.splitter.delimiter)));
        let found = header::find(&sample, schema, options, assumed)?;
        let header = found.row.map(|row| sample.rows[row].clone());
        let body = &sample.rows[found.row.map_or(0, |row| row + 1)..];
        let by_name = header::find_names(&sample.rows, schema, options).is_some();
        let width = match &header {
            Some(header) if by_name || options.columns.is_some() => header.filled(),
            None if options.columns.is_some() => sample.width,
            _ => schema.columns.len(),
        };
        let cells = || body.iter().flat_map(Cells::iter);
        let has_nulls = schema.columns.iter().any(|column| column.is_optional);
        let is_literal = |cell| unescape(cell).is_none() && !(has_nulls && cell == "\\N");
        let literal = sample.splitter.delimiter != "\t" || cells().any(is_literal);
        let floats = schema.columns.iter().zip(&found.places).filter(|it| it.0.kind == Type::Float);
        let mut floats = floats.flat_map(|(_, at)| body.iter().filter_map(|row| row.get(*at)));
        let trim = options.trim.or(is_padded(&sample, body).then_some(true));
        assumed.extend((trim != options.trim).then(|| "spaces around cells dropped".into()));
        Ok(Self {
            schema,
            header,
            width,
            escapes: options.escapes.or(literal.then_some(false)),
            decimal_comma: options.decimal_comma.or_else(|| floats.find_map(shows_decimal_comma)),
            trim,
            met: Vec::new(),
            may_be_header: found.row.is_none() && header::is_lone_heading(&sample, options),
            places: found.places,
            splitter: sample.splitter,
        })
    }

    pub(super) fn read(
        mut self,
        mut lines: Lines,
        sink: &mut impl Sink,
        assumed: &mut Vec<String>,
    ) -> Result<u64, Error> {
        let (mut cells, mut rows) = (Cells::default(), 0);
        let needed = self.places.iter().max().map_or(0, |last| last + 1).max(self.width);
        let header_line = self.header.as_ref().map_or(0, |header| header.line);
        let unquoted = if self.splitter.delimiter == "\t" { "; see --no-quotes" } else { "" };
        let advise = |mut error: Error| {
            error.message += if error.message.contains("quote") { unquoted } else { "" };
            error
        };
        while self.splitter.read(&mut lines, &mut cells).map_err(advise)? {
            if cells.line <= header_line || cells.is_blank() || cells.get(0) == Some("\u{1a}") {
                continue;
            }
            if self.header.as_ref().is_some_and(|header| header.iter().eq(cells.iter())) {
                self.meet("the header skipped where it repeats", cells.line);
                continue;
            }
            if cells.len() < needed || (cells.len() > needed && cells.filled() > needed) {
                return Err(self.misfit(&cells, needed, rows));
            }
            let first = cells.get(0).unwrap_or("").trim_end_matches([':', ' ']);
            if TOTALS.iter().any(|it| first.eq_ignore_ascii_case(it)) {
                self.meet("a row that looks like a total read as a fact", cells.line);
            }
            for (index, column) in self.schema.columns.iter().enumerate() {
                let place = self.places[index];
                if column.is_optional && self.is_absent(column, &cells, place) {
                    sink.value(&Value::Nil);
                    continue;
                }
                let pushed = self.cell(column.kind, &cells, place);
                let pushed = pushed.and_then(|cell| self.schema.push(column.kind, &cell, sink));
                pushed.map_err(|cause| {
                    Error::at(cells.line, place + 1, cause + self.advice(rows, &cells))
                })?;
            }
            sink.end_row();
            rows += 1;
        }
        assumed.extend(self.met.iter().map(|(what, line)| format!("{what} (line {line})")));
        Ok(rows)
    }

    fn is_absent(&mut self, column: &Column, cells: &Cells, place: usize) -> bool {
        let (cell, quoted) = (cells.get(place).unwrap_or(""), cells.is_quoted(place));
        let cell = if self.trim == Some(true) { cell.trim() } else { cell };
        match (column.kind, cell, quoted) {
            (Type::Symbol, "nil", false) => self.meet("nil read as absent, not text", cells.line),
            (Type::Symbol, "NULL" | "null", false) => self.meet("NULL read as text", cells.line),
            _ => {}
        }
        is_absent(column, cell, quoted)
    }

    /// The text of a cell, with the file's conventions taken off.
    fn cell<'c>(
        &mut self,
        kind: Type,
        cells: &'c Cells,
        place: usize,
    ) -> Result<Cow<'c, str>, String> {
        let mut cell = cells.get(place).unwrap_or("");
        let (line, quoted) = (cells.line, cells.is_quoted(place));
        if kind == Type::Float {
            return self.decimal(cell, line);
        }
        if quoted && self.splitter.delimiter == "\t" {
            self.meet("quotes around cells dropped, unlike with --no-quotes", line);
        }
        if !quoted && cell.trim().len() < cell.len() {
            match self.trim {
                Some(true) => cell = cell.trim(),
                None if kind == Type::Any && undeclared_number(cell.trim()).is_some() => {
                    return Err(undecided(cell, "--trim", "--no-trim"));
                }
                None if matches!(kind, Type::Symbol | Type::Any) => {
                    self.meet("spaces around text kept, unlike with --trim", line);
                }
                _ => {}
            }
        }
        if kind == Type::Any
            && cell.contains(',')
            && let Some(number) = pointed(cell).and_then(|it| it.parse::<f64>().ok())
        {
            match self.decimal_comma {
                Some(true) => return Ok(format!("{number:?}").into()),
                None => return Err(undecided(cell, "--decimal-comma", "--no-decimal-comma")),
                Some(false) => {}
            }
        }
        if self.escapes == Some(false) || !cell.contains('\\') {
            return Ok(cell.into());
        }
        match (unescape(cell), self.escapes) {
            (Some(text), _) => {
                self.escapes = Some(true);
                self.meet("backslashes read as escapes, unlike with --no-escapes", line);
                Ok(text)
            }
            (None, Some(true)) => Err(format!(
                "a backslash in {} starts none of the escapes \\t, \\n, \\r and \\\\; pass \
                 --no-escapes to keep all backslashes",
                excerpt(cell)
            )),
            (None, _) => {
                self.escapes = Some(false);
                Ok(cell.into())
            }
        }
    }

    /// A float's text with a decimal point, and no grouping.
    fn decimal<'c>(&mut self, cell: &'c str, line: u64) -> Result<Cow<'c, str>, String> {
        self.decimal_comma = self.decimal_comma.or_else(|| shows_decimal_comma(cell));
        match self.decimal_comma {
            _ if !cell.contains([',', '.']) => Ok(cell.into()),
            Some(true) => {
                self.meet("decimal commas", line);
                let clash = || format!("{} is not a number with a decimal comma", excerpt(cell));
                pointed(cell.trim()).map(Cow::from).ok_or_else(clash)
            }
            None if cell.contains(',') => Err(format!(
                "the comma in {} could mark decimals or thousands; pass --decimal-comma or \
                 --no-decimal-comma",
                excerpt(cell)
            )),
            Some(false) if cell.contains(',') => {
                self.meet("commas between thousands", line);
                Ok(ungrouped(cell.trim(), ',', '.').map_or(cell.into(), Cow::from))
            }
            _ => {
                self.decimal_comma = Some(false);
                Ok(cell.into())
            }
        }
    }

    fn meet(&mut self, what: &'static str, line: u64) {
        if self.met.iter().all(|(known, _)| *known != what) {
            self.met.push((what, line));
        }
    }

    fn advice(&self, rows: u64, cells: &Cells) -> &'static str {
        match (rows, &self.header) {
            (0, None) if cells.iter().any(|it| it.contains(char::is_alphabetic)) => {
                "; if this is a header or a title, pass --header or --skip"
            }
            _ => "",
        }
    }

    fn misfit(&self, cells: &Cells, needed: usize, rows: u64) -> Error {
        let (name, found) = (delimiter_name(&self.splitter.delimiter), cells.len());
        let advice = match found > needed {
            true if rows == 0 => {
                "; --columns picks the cells to read, --delimiter what splits them"
            }
            true => "; a cell that holds the delimiter needs quotes",
            false if rows == 0 => "; --delimiter names another, and --skip drops a title",
            false => "",
        };
        let message = format!("expected {needed} cells separated by {name}, found {found}{advice}");
        Error::at(cells.line, found.min(needed) + 1, message)
    }
}

#[cold]
fn undecided(cell: &str, as_number: &str, as_text: &str) -> String {
    format!(
        "{} could be a number or text, since the column has no declared type; pass {as_number} \
         for a number, or {as_text} for text",
        excerpt(cell)
    )
}

/// Whether a space follows every delimiter, as in `a, b`.
fn is_padded(sample: &Sample, body: &[Cells]) -> bool {
    let unquoted = body.iter().flat_map(|row| {
        (1..row.filled()).filter(|at| !row.is_quoted(*at)).filter_map(|at| row.get(at))
    });
    let mut cells = unquoted.filter(|cell| !cell.is_empty()).peekable();
    sample.splitter.delimiter != "\t"
        && cells.peek().is_some()
        && cells.all(|it| it.starts_with(' '))
}

/// `None` if a backslash starts no escape.
fn unescape(cell: &str) -> Option<Cow<'_, str>> {
    let (mut text, mut characters) = (String::with_capacity(cell.len()), cell.chars());
    while let Some(character) = characters.next() {
        text.push(match character {
            '\\' => match characters.next()? {
                't' => '\t',
                'n' => '\n',
                'r' => '\r',
                '\\' => '\\',
                _ => return None,
            },
            _ => character,
        });
    }
    Some(text.into())
}

/// Whether this number has a decimal comma; `None` if it reads either way, as `1,234` does.
fn shows_decimal_comma(cell: &str) -> Option<bool> {
    let cell = cell.trim();
    match (pointed(cell).is_some(), ungrouped(cell, ',', '.').is_some()) {
        (true, false) => Some(true),
        (false, true) => Some(false),
        _ => None,
    }
}

/// `1.234,5` as `1234.5`.
fn pointed(cell: &str) -> Option<String> {
    ungrouped(cell, '.', ',')
}

/// The number with a decimal point and no marks between thousands, if it is spelt with these marks.
fn ungrouped(cell: &str, thousands: char, decimal: char) -> Option<String> {
    let (whole, fraction) = cell.split_once(decimal).map_or((cell, None), |(a, b)| (a, Some(b)));
    let mut groups = whole.split([thousands, ' ', '\u{a0}', '\u{202f}', '\'']);
    let mut number = groups.next()?.to_owned();
    let lead = number.trim_start_matches(['-', '+']);
    let may_group = (1..=3).contains(&lead.len()) && !lead.starts_with('0');
    for group in groups {
        if !may_group || group.len() != 3 {
            return None;
        }
        number.push_str(group);
    }
    number.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
    number.parse::<f64>().is_ok().then_some(number)
}
