//! Fact files as Soufflé reads them: nothing is guessed, and quotes and spaces belong to the cell.
//! Without `rfc4180` a row is one line, so blocks of lines are parsed in parallel.

use std::sync::{Mutex, PoisonError};

use tidelog_lang::{Type, Value};

use super::Parameters;
use crate::cell::{is_absent, undeclared_number};
use crate::heading::{is_usual_heading, names_column};
use crate::parallel::in_parallel;
use crate::split::{Cells, Quotes, Splitter, delimiter_name};
use crate::text::Lines;
use crate::{Error, Schema, Sink};

/// A file shorter than this is not worth a second thread.
const PARALLEL_BYTES: usize = 128 << 10;

pub(super) struct Delimited<'a> {
    schema: Schema<'a>,
    splitter: Splitter,
    /// For each column, which cell of a line it takes.
    places: Vec<usize>,
    /// How many cells a line needs.
    width: usize,
    headers: bool,
    /// Whether a line may have more cells than it needs.
    spare_cells: bool,
    /// Whether `columns` chose the cells.
    chosen: bool,
}

impl<'a> Delimited<'a> {
    pub(super) fn new(
        parameters: Parameters,
        schema: Schema<'a>,
        declared: bool,
    ) -> Result<Self, Error> {
        let delimiter = parameters.delimiter()?.to_owned();
        let quotes = if parameters.is_set("rfc4180") { Quotes::Strict } else { Quotes::Literal };
        let brackets = quotes == Quotes::Literal && delimiter.contains(',');
        let arity = schema.columns.len();
        let chosen = parameters.get("columns").filter(|it| !it.is_empty());
        let places = match chosen {
            None => (0..arity).collect(),
            Some(list) => {
                let places =
                    list.split(':').map(|it| it.trim().parse::<u32>().map(|it| it as usize));
                let places = places.collect::<Result<Vec<_>, _>>().ok();
                places.filter(|it| it.len() == arity).ok_or_else(|| {
                    parameters.fault(&format!(
                        "columns={list:?} must give {arity} positions from 0, separated by colons"
                    ))
                })?
            }
        };
        Ok(Self {
            schema,
            splitter: Splitter { delimiter, quotes, brackets },
            width: places.iter().max().map_or(0, |last| last + 1),
            places,
            headers: parameters.is_set("headers"),
            spare_cells: declared,
            chosen: chosen.is_some(),
        })
    }

    pub(super) fn read<S: Sink + Send>(
        &self,
        mut lines: Lines,
        threads: usize,
        new_sink: &(dyn Fn() -> S + Sync),
        warnings: &mut Vec<Error>,
    ) -> Result<Vec<S>, Error> {
        let (sample, _) = lines.sample(PARALLEL_BYTES)?;
        let doubts = self.doubts(sample);
        if self.headers {
            lines.next()?;
        }
        let sinks = if self.splitter.quotes == Quotes::Literal {
            let threads = if lines.ahead().len() < PARALLEL_BYTES / 2 { 1 } else { threads };
            self.read_blocks(lines, threads, new_sink)
        } else {
            self.read_quoted(lines, new_sink()).map(|sink| vec![sink])
        };
        let sinks = sinks.map_err(|mut error| {
            if let Some(doubt) = doubts.first().filter(|it| error.line <= it.line) {
                error.message += &format!("; line {}: {}", doubt.line, doubt.message);
            }
            error
        })?;
        warnings.extend(doubts);
        Ok(sinks)
    }

    fn read_quoted<S: Sink>(&self, mut lines: Lines, mut sink: S) -> Result<S, Error> {
        let mut cells = Cells::default();
        while self.splitter.read(&mut lines, &mut cells)? {
            let cell = |index| cells.get(index).unwrap_or("");
            self.row(cells.len(), cell, |index| cells.is_quoted(index), cells.line, &mut sink)?;
        }
        Ok(sink)
    }

    fn read_blocks<S: Sink + Send>(
        &self,
        lines: Lines,
        threads: usize,
        new_sink: &(dyn Fn() -> S + Sync),
    ) -> Result<Vec<S>, Error> {
        // Emptied by the first thread that fails, which stops the others.
        let shared = Mutex::new(Some(lines));
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let parse = || {
            let (mut sink, mut ranges) = (new_sink(), Vec::new());
            let next = || lock().as_mut().map_or(Ok(None), Lines::next_block);
            while let Some(block) = next()? {
                for line in block.lines() {
                    self.splitter.split(line.text, &mut ranges);
                    let cell = |index: usize| &line.text[ranges[index].clone()];
                    self.row(ranges.len(), cell, |_| false, line.number, &mut sink)?;
                }
            }
            Ok(sink)
        };
        let work = || parse().inspect_err(|_: &Error| *lock() = None);
        let mut results = in_parallel(threads, |_| work());
        // Every block before a bad one has been parsed to its end, so this is the first bad row.
        results.sort_by_key(|result| result.as_ref().err().map(|error| error.line));
        results.into_iter().collect()
    }

    #[inline]
    fn row<'c>(
        &self,
        count: usize,
        cell: impl Fn(usize) -> &'c str,
        is_quoted: impl Fn(usize) -> bool,
        line: u64,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let is_empty = |index| cell(index).trim_ascii_start().is_empty();
        if is_empty(0) && (1..count).all(is_empty) && !self.takes_blank(count) {
            return Ok(());
        }
        if count < self.width || (!self.spare_cells && !(self.width.max(1)..count).all(is_empty)) {
            return Err(self.misfit(count, cell(0), line));
        }
        for (column, &place) in self.schema.columns.iter().zip(&self.places) {
            if column.is_optional && is_absent(column, cell(place), is_quoted(place)) {
                sink.value(&Value::Nil);
                continue;
            }
            let pushed = self.schema.push(column.kind, cell(place), sink);
            pushed.map_err(|message| Error::at(line, place + 1, message))?;
        }
        sink.end_row();
        Ok(())
    }

    /// Whether `count` empty cells are a row of empty strings, as they are to Soufflé.
    fn takes_blank(&self, count: usize) -> bool {
        count >= self.width && self.schema.columns.iter().all(|it| it.kind == Type::Symbol)
    }

    #[cold]
    fn misfit(&self, count: usize, first: &str, line: u64) -> Error {
        let (width, delimiter) = (self.width, &self.splitter.delimiter);
        let name = delimiter_name(delimiter);
        let mut message = format!("expected {width} cells separated by {name}, found {count}");
        let other = ["\t", ";", ",", "|", " "].into_iter().find(|it| first.contains(it));
        match other {
            Some(other) if count == 1 && first.split(other).count() == width => {
                message += &format!(
                    "; the line has {}: give the .input directive delimiter={other:?}, or use \
                     `tidelog load`",
                    delimiter_name(other)
                );
            }
            _ if line == 1 && count == 1 => message += "; if it is a title, remove it",
            _ => {}
        }
        Error::at(line, count.min(width) + 1, message)
    }

    /// What the first rows show that the directive does not say.
    fn doubts(&self, mut sample: Lines) -> Vec<Error> {
        let (mut cells, mut doubts) = (Cells::default(), Vec::new());
        let columns = self.schema.columns;
        let mut doubt = |line, column, message: &str| {
            if doubts.iter().all(|it: &Error| it.message != message) {
                doubts.push(Error::at(line, column, message));
            }
        };
        for index in 0..100 {
            if !matches!(self.splitter.read(&mut sample, &mut cells), Ok(true)) || self.width == 0 {
                break;
            }
            let named = |column| cells.iter().any(|cell| names_column(cell, column));
            let is_header = index < 5 && columns.iter().all(named);
            let mut placed = columns.iter().zip(&self.places);
            let in_order = placed.all(|(it, at)| names_column(cells.get(*at).unwrap_or(""), it));
            if index == 0 && self.headers {
                if is_header && !in_order {
                    let message = "the header has the columns in another order, but cells are \
                                   read by position; columns=\"1:0\" and the like reorder them";
                    doubt(1, 0, message);
                }
                continue;
            }
            let telling = columns.iter().any(|it| it.name.len() > 1 || it.kind != Type::Symbol);
            let usual = index == 0 && cells.len() > 1 && cells.iter().all(is_usual_heading);
            if (is_header && telling) || usual {
                let message = "this looks like a header, but is read as a fact; remove it, or give \
                               the .input directive headers=true";
                doubt(cells.line, 0, message);
            }
            if index == 0 && self.width > 2 && cells.len() > 1 && cells.filled() == 1 {
                doubt(cells.line, 0, "this looks like a title, but is read as a fact");
            }
            if cells.filled() > self.width && !self.chosen && self.spare_cells {
                doubt(cells.line, self.width + 1, "the cells from here on are ignored");
            }
            if cells.is_blank() && self.takes_blank(cells.len()) {
                let message = match columns.iter().any(|column| column.is_optional) {
                    true => "this blank row is read as a fact",
                    false => "this blank row is read as a fact of empty strings",
                };
                doubt(cells.line, 0, message);
            }
            for (column, &place) in columns.iter().zip(&self.places) {
                let cell = cells.get(place).unwrap_or("");
                let is_text = column.kind == Type::Any && undeclared_number(cell).is_none();
                if is_text && cell.len() > 1 && cell.starts_with('"') && cell.ends_with('"') {
                    let message =
                        "the quotes are read as part of the text; `tidelog load` drops them";
                    doubt(cells.line, place + 1, message);
                }
                if is_text && undeclared_number(&cell.trim().replace(',', ".")).is_some() {
                    let message = "a number with padding or a decimal comma is read as text, since \
                                   the column has no declared type";
                    doubt(cells.line, place + 1, message);
                }
            }
        }
        doubts
    }
}
