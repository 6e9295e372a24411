//! Finds a table's header, if it has one, and which cell of a row fills each column.

use tidelog_lang::{Column, Type};

use super::delimiter::Sample;
use super::{TableKind, TableOptions};
use crate::cell::{is_absent, undeclared_number};
use crate::error::excerpt;
use crate::heading::{is_usual_heading, names_column, same_name};
use crate::split::Cells;
use crate::{Error, Schema};

/// How many rows of title may stand above a header.
const TITLE_ROWS: usize = 20;

pub(super) struct Header {
    /// Its place among the sample's rows. Those before it are a title.
    pub(super) row: Option<usize>,
    /// For each column, which cell of a row it takes.
    pub(super) places: Vec<usize>,
}

pub(super) fn find(
    sample: &Sample,
    schema: Schema,
    options: &TableOptions,
    assumed: &mut Vec<String>,
) -> Result<Header, Error> {
    let rows = &sample.rows[..];
    let positions: Option<Vec<_>> = match &options.columns {
        Some(chosen) => chosen.iter().map(|it| position(it)).collect(),
        None => Some((0..schema.columns.len()).collect()),
    };
    if rows.is_empty() {
        return Ok(Header { row: None, places: positions.unwrap_or_default() });
    }
    let named = find_names(rows, schema, options).filter(|_| options.header != Some(false));
    let header = match (named, positions) {
        (Some((row, places)), _) => {
            check_named(sample, row, &places, schema, options)?;
            Header { row: Some(row), places }
        }
        (None, Some(places)) => Header { row: unnamed(sample, &places, schema, options)?, places },
        (None, None) => {
            let row = &rows[first_after_title(sample).min(rows.len() - 1)];
            let found = row.iter().take(30).map(excerpt).collect::<Vec<_>>().join(", ");
            let message = format!("no header has every name in --columns; this line has {found}");
            return Err(Error::at(row.line, 0, message));
        }
    };
    describe(&header, sample, assumed);
    Ok(header)
}

fn position(name: &str) -> Option<usize> {
    name.trim().parse::<usize>().ok()?.checked_sub(1)
}

/// The first row that names every column, and where it names each.
pub(super) fn find_names(
    rows: &[Cells],
    schema: Schema,
    options: &TableOptions,
) -> Option<(usize, Vec<usize>)> {
    if schema.columns.is_empty() || options.columns.iter().flatten().any(|it| it.is_empty()) {
        return None;
    }
    let places = |row: &Cells| -> Option<Vec<usize>> {
        let exactly = |name: &str| row.iter().position(|cell| cell.trim() == name);
        match &options.columns {
            Some(chosen) if chosen.iter().all(|it| position(it).is_some()) => None,
            Some(chosen) => {
                let loosely = |name| row.iter().position(|cell| same_name(cell, name));
                let place = |it| position(it).or_else(|| exactly(it)).or_else(|| loosely(it));
                chosen.iter().map(|name| place(name)).collect()
            }
            None => {
                let place = |column: &Column| {
                    let loosely = row.iter().position(|cell| names_column(cell, column))?;
                    exactly(&column.name).or(Some(loosely))
                };
                schema.columns.iter().map(place).collect()
            }
        }
    };
    rows.iter().take(TITLE_ROWS + 1).enumerate().find_map(|(at, row)| Some((at, places(row)?)))
}

/// Whether the cell could be a value of this column, in some locale.
pub(super) fn fits(schema: Schema, column: &Column, cell: &str) -> bool {
    let cell = if column.kind == Type::Float { &cell.replace(',', ".") } else { cell };
    is_absent(column, cell, false) || schema.parse(column.kind, cell, 0).is_ok()
}

/// Refuses a row of names that could be a row of facts, or that names a column twice.
fn check_named(
    sample: &Sample,
    row: usize,
    places: &[usize],
    schema: Schema,
    options: &TableOptions,
) -> Result<(), Error> {
    let (rows, header) = (&sample.rows, &sample.rows[row]);
    for name in places.iter().filter_map(|place| header.get(*place)) {
        if header.iter().filter(|cell| *cell == name).count() > 1 {
            let advice = "--columns picks by position";
            let message = format!("the header has {} twice; {advice}", excerpt(name));
            return Err(Error::at(header.line, 0, message));
        }
    }
    let is_fact = |cells: &Cells| {
        let mut columns = schema.columns.iter().zip(places);
        cells.len() == sample.width
            && columns.all(|(it, at)| cells.get(*at).is_some_and(|cell| fits(schema, it, cell)))
    };
    let full = |cells: &&Cells| cells.filled() == sample.width && is_fact(cells);
    let is_short = |name: &str| name.chars().count() == 1;
    let recurs = |cells: &Cells| {
        let in_header = |cell| is_short(cell) && header.iter().any(|name| name == cell);
        !cells.iter().eq(header.iter()) && cells.iter().any(in_header)
    };
    let doubtful = rows[..row].iter().any(|it| full(&it))
        || (is_fact(header) && rows[row + 1..].iter().any(recurs));
    if doubtful && options.header.is_none() && options.columns.is_none() {
        let message = "this could be a header or a fact; pass --header or --no-header";
        return Err(Error::at(header.line, 0, message));
    }
    Ok(())
}

/// A title is a run of rows with one cell each, in a table that has more.
fn first_after_title(sample: &Sample) -> usize {
    let title = sample.rows.iter().take_while(|row| row.filled() <= 1).count();
    if title <= TITLE_ROWS && title < sample.rows.len() { title } else { 0 }
}

/// The row of a header that does not name the columns, going by what it holds.
fn unnamed(
    sample: &Sample,
    places: &[usize],
    schema: Schema,
    options: &TableOptions,
) -> Result<Option<usize>, Error> {
    if options.header == Some(false) {
        return Ok(None);
    }
    let row = first_after_title(sample);
    let (first, rest) = (&sample.rows[row], &sample.rows[row + 1..]);
    let (mut misfits, mut words_over_numbers, mut named) = (0, 0, 0);
    for (column, &place) in schema.columns.iter().zip(places) {
        let cell = first.get(place).unwrap_or("").trim();
        let below = || rest.iter().filter_map(|row| row.get(place));
        let is_word = cell.contains(char::is_alphabetic)
            && !cell.starts_with(|it: char| it.is_ascii_digit())
            && !["na", "n/a", "null", "none"].contains(&&*cell.to_lowercase());
        if column.kind == Type::Any {
            let numbers =
                below().all(|it| undeclared_number(&it.trim().replace(',', ".")).is_some());
            words_over_numbers += usize::from(is_word && numbers && !rest.is_empty());
        } else if is_word && !fits(schema, column, cell) {
            misfits += usize::from(below().next().is_some_and(|it| fits(schema, column, it)));
        }
        let at = first.iter().position(|cell| column.name.len() > 1 && names_column(cell, column));
        named += usize::from(at.is_some());
        if at.is_some_and(|at| at != place) && options.columns.is_none() {
            let message = format!(
                "the header has {} in another place, and lacks other columns' names; --columns \
                 says which cells to read",
                column.name
            );
            return Err(Error::at(first.line, at.map_or(0, |at| at + 1), message));
        }
    }
    let has_number = places
        .iter()
        .filter_map(|it| first.get(*it))
        .any(|it| it.trim().parse::<f64>().is_ok_and(f64::is_finite));
    let needed = if options.kind == Some(TableKind::Csv) { 1 } else { 2 };
    let recurs = |name| rest.iter().any(|row| row.iter().any(|cell| cell == name));
    let usual = !rest.is_empty()
        && (first.len() > 1 || options.kind == Some(TableKind::Csv))
        && first.iter().all(|cell| is_usual_heading(cell) && !recurs(cell));
    let evident = !has_number && (usual || misfits + named > 0 || words_over_numbers >= needed);
    if options.header == Some(true) || evident {
        return Ok(Some(row));
    }
    // A title in a table of text would pass for a fact, and so would the header under it.
    if row > 0 && first.line > sample.rows[row - 1].line + 1 {
        let message = "this looks like a title; pass --header if a header follows it, or else \
                       --skip or --no-header";
        return Err(Error::at(sample.rows[0].line, 0, message));
    }
    Ok(None)
}

/// Whether the only row is words, half of them usual headings. With no rows under it, nothing tells
/// if it is a header.
pub(super) fn is_lone_heading(sample: &Sample, options: &TableOptions) -> bool {
    let ([row], None) = (&sample.rows[..], options.header) else { return false };
    let usual = row.iter().filter(|cell| is_usual_heading(cell)).count();
    2 * usual >= row.len() && row.iter().all(|cell| cell.trim().starts_with(char::is_alphabetic))
}

fn describe(header: &Header, sample: &Sample, assumed: &mut Vec<String>) {
    let Some(row) = header.row else {
        let first = &sample.rows[0];
        return assumed.push(format!("no header (line {} is a fact)", first.line));
    };
    let cells = &sample.rows[row];
    let title = if row > 0 { ", under a title" } else { "" };
    assumed.push(format!("a header on line {}{title}", cells.line));
    let names = |places: &mut dyn Iterator<Item = usize>| {
        let names = places.filter_map(|it| cells.get(it)).filter(|it| !it.trim().is_empty());
        names.take(30).map(excerpt).collect::<Vec<_>>().join(", ")
    };
    if !header.places.is_sorted() {
        assumed.push(format!("columns in the order {}", names(&mut header.places.iter().copied())));
    }
    let ignored = names(&mut (0..cells.len()).filter(|it| !header.places.contains(it)));
    if !ignored.is_empty() {
        assumed.push(format!("leaving out {ignored}"));
    }
}
