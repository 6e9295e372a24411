//! Splits delimited text into cells.
//!
//! This is not the `csv` crate, which takes an unclosed quote for a cell that runs to the end of the
//! file, and knows neither longer delimiters nor Soufflé's brackets.

use std::ops::Range;

use crate::text::Lines;
use crate::{Error, MAX_LINE_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quotes {
    /// A quote is a character like any other.
    Literal,
    /// RFC 4180: a cell that starts with a quote must end with one.
    Strict,
    /// As `Strict`, with spaces allowed around a quoted cell.
    Padded,
}

#[derive(Clone, Debug)]
pub(crate) struct Splitter {
    /// Not empty.
    pub(crate) delimiter: String,
    pub(crate) quotes: Quotes,
    /// Whether a delimiter inside `[...]` belongs to the cell.
    pub(crate) brackets: bool,
}

/// The cells of one row, which may have come from several lines.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cells {
    text: String,
    ranges: Vec<Range<usize>>,
    /// The positions of the cells that were quoted.
    quoted: Vec<usize>,
    /// The number of its first line.
    pub(crate) line: u64,
}

impl Cells {
    pub(crate) fn len(&self) -> usize {
        self.ranges.len()
    }

    pub(crate) fn get(&self, index: usize) -> Option<&str> {
        self.ranges.get(index).map(|range| &self.text[range.clone()])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        self.ranges.iter().map(|range| &self.text[range.clone()])
    }

    pub(crate) fn is_quoted(&self, index: usize) -> bool {
        self.quoted.contains(&index)
    }

    /// The number of cells up to the last that holds more than spaces.
    pub(crate) fn filled(&self) -> usize {
        let last = self.ranges.iter().rposition(|it| !self.text[it.clone()].trim().is_empty());
        last.map_or(0, |last| last + 1)
    }

    /// Whether it is an empty line, or a spreadsheet's empty row.
    pub(crate) fn is_blank(&self) -> bool {
        self.quoted.is_empty() && self.filled() == 0
    }
}

impl Splitter {
    /// Where the cells of a line are, taking no notice of quotes.
    #[inline]
    pub(crate) fn split(&self, line: &str, cells: &mut Vec<Range<usize>>) {
        cells.clear();
        let mut start = 0;
        while let Some(length) = self.find(&line[start..]) {
            cells.push(start..start + length);
            start += length + self.delimiter.len();
        }
        cells.push(start..line.len());
    }

    #[inline]
    fn find(&self, text: &str) -> Option<usize> {
        match self.delimiter.as_bytes() {
            delimiter if self.brackets => {
                let mut depth = 0usize;
                (0..text.len()).find(|&at| {
                    match text.as_bytes()[at] {
                        b'[' => depth += 1,
                        b']' => depth = depth.saturating_sub(1),
                        _ => {}
                    }
                    depth == 0 && text.as_bytes()[at..].starts_with(delimiter)
                })
            }
            // Cells are short, so a plain loop beats a vectorised search.
            [delimiter] => text.bytes().position(|byte| byte == *delimiter),
            _ => text.find(&self.delimiter),
        }
    }

    /// Reads the next row, unless the text has ended.
    pub(crate) fn read(&self, lines: &mut Lines, cells: &mut Cells) -> Result<bool, Error> {
        let Some(mut line) = lines.next()? else { return Ok(false) };
        cells.line = line.number;
        cells.text.clear();
        cells.quoted.clear();
        if self.quotes == Quotes::Literal || !line.text.contains('"') {
            cells.text.push_str(line.text);
            self.split(line.text, &mut cells.ranges);
            return Ok(true);
        }
        cells.ranges.clear();
        let mut rest = line.text;
        let mut breaks = Vec::new();
        loop {
            let (start, column) = (cells.text.len(), cells.len() + 1);
            if let Some(inside) = self.unpadded(rest).strip_prefix('"') {
                let opened = line.number;
                rest = inside;
                while !take_quoted(&mut rest, &mut cells.text) {
                    if line.carriage_return {
                        breaks.push(cells.text.len());
                    }
                    cells.text.push('\n');
                    let next = lines.next()?.filter(|_| cells.text.len() < MAX_LINE_BYTES);
                    let unclosed = "the quote that opens this cell is never closed";
                    line = next.ok_or_else(|| Error::at(opened, column, unclosed))?;
                    rest = line.text;
                }
                rest = self.unpadded(rest);
                if !rest.is_empty() && !rest.starts_with(&self.delimiter) {
                    let cause = format!(
                        "text follows the cell's closing quote (on line {}); a quote inside a \
                         quoted cell is written twice",
                        line.number
                    );
                    return Err(Error::at(opened, column, cause));
                }
                cells.quoted.push(column - 1);
            } else {
                let (cell, after) = rest.split_at(self.find(rest).unwrap_or(rest.len()));
                cells.text.push_str(cell);
                rest = after;
            }
            cells.ranges.push(start..cells.text.len());
            match rest.strip_prefix(&self.delimiter) {
                Some(after) => rest = after,
                None => break,
            }
        }
        // Inside a cell CRLF is the file's line end, unless the row itself ends in a bare LF.
        if !line.carriage_return && line.ended {
            restore_carriage_returns(cells, &breaks);
        }
        Ok(true)
    }

    fn unpadded<'a>(&self, text: &'a str) -> &'a str {
        let padded = self.quotes == Quotes::Padded && !self.delimiter.starts_with(' ');
        if padded { text.trim_start_matches(' ') } else { text }
    }
}

/// Moves text from `rest` to `cell` up to the closing quote, and says whether there was one.
fn take_quoted(rest: &mut &str, cell: &mut String) -> bool {
    while let Some((before, after)) = rest.split_once('"') {
        cell.push_str(before);
        *rest = after;
        let Some(after) = after.strip_prefix('"') else { return true };
        cell.push('"');
        *rest = after;
    }
    cell.push_str(rest);
    false
}

/// Puts a `\r` back at each of `offsets`, which ascend.
fn restore_carriage_returns(cells: &mut Cells, offsets: &[usize]) {
    if offsets.is_empty() {
        return;
    }
    let bounds: Vec<_> = [&[0], offsets, &[cells.text.len()]].concat();
    let pieces: Vec<_> = bounds.windows(2).map(|it| &cells.text[it[0]..it[1]]).collect();
    cells.text = pieces.join("\r");
    let moved = |at: usize| at + offsets.partition_point(|offset| *offset < at);
    cells.ranges.iter_mut().for_each(|range| *range = moved(range.start)..moved(range.end));
}

/// A delimiter as a message names it.
pub(crate) fn delimiter_name(delimiter: &str) -> String {
    match delimiter {
        "\t" => "tabs".into(),
        "," => "commas".into(),
        ";" => "semicolons".into(),
        " " => "spaces".into(),
        other => format!("{other:?}"),
    }
}
