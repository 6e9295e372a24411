//! Chooses how a table's lines split into cells, by trying each usual way on its first rows.

use std::collections::BTreeMap;

use tidelog_lang::Type;

use super::{SAMPLE_BYTES, TableKind, TableOptions, header};
use crate::split::{Cells, Quotes, Splitter, delimiter_name};
use crate::text::Lines;
use crate::{Error, Schema};

const SAMPLE_ROWS: usize = 1_000;

/// The first rows that are not blank, split in one way.
pub(super) struct Sample {
    pub(super) splitter: Splitter,
    pub(super) rows: Vec<Cells>,
    /// The most common number of cells.
    pub(super) width: usize,
    /// Whether a row had faulty quotes. `rows` ends before it.
    broken: bool,
}

impl Sample {
    fn new(lines: &mut Lines, delimiter: &str, quotes: Quotes) -> Result<Self, Error> {
        let splitter = Splitter { delimiter: delimiter.into(), quotes, brackets: false };
        let (mut sample, whole) = lines.sample(SAMPLE_BYTES)?;
        let (mut rows, mut cells, mut broken) = (Vec::new(), Cells::default(), false);
        while rows.len() < SAMPLE_ROWS {
            match splitter.read(&mut sample, &mut cells) {
                Ok(true) if cells.is_blank() => {}
                Ok(true) => rows.push(cells.clone()),
                Ok(false) => break,
                Err(_) => {
                    // The sample's own end may have cut a quoted cell short.
                    broken = whole || !sample.ahead().is_empty();
                    break;
                }
            }
        }
        let mut counts = BTreeMap::<usize, usize>::new();
        rows.iter().for_each(|row| *counts.entry(row.len()).or_default() += 1);
        let width = counts.into_iter().max_by_key(|(_, count)| *count).map_or(0, |it| it.0);
        Ok(Self { splitter, rows, width, broken })
    }

    /// Greater for a likelier way to split.
    fn score(&self, schema: Schema, options: &TableOptions) -> impl Ord + use<> {
        let arity = schema.columns.len();
        let named = header::find_names(&self.rows, schema, options).is_some();
        let regular = self.rows.iter().filter(|row| row.len() == self.width).count();
        let filled = self.rows.iter().map(Cells::filled).max().unwrap_or(0);
        let fits = options.columns.is_none() && (self.width == arity || filled == arity);
        let typed = self.rows.iter().rev().take(3).all(|row| {
            let mut cells = schema.columns.iter().zip(row.iter());
            cells.all(|(column, cell)| header::fits(schema, column, cell))
        });
        let splits = self.width > 1;
        (
            splits && named,
            splits && !self.broken,
            splits && fits,
            10 * regular / self.rows.len().max(1),
            fits && typed,
            self.splitter.quotes != Quotes::Literal,
        )
    }
}

pub(super) fn choose(
    lines: &mut Lines,
    schema: Schema,
    options: &TableOptions,
) -> Result<Sample, Error> {
    let mut given = options.delimiter.clone();
    // Excel's own way to name the delimiter.
    let first = lines.ahead().lines().next().unwrap_or("").trim_matches('"');
    if let Some(named) = first.strip_prefix("sep=").filter(|it| it.chars().count() == 1) {
        given = given.or(Some(named.into()));
        lines.next()?;
    }
    let mut split = |delimiter: &str| {
        let quotes = if options.quotes == Some(false) { Quotes::Literal } else { Quotes::Padded };
        let sample = Sample::new(lines, delimiter, quotes)?;
        // Programs that write TSV seldom quote, though spreadsheets do.
        if delimiter == "\t" && options.quotes.is_none() && sample.broken {
            return Sample::new(lines, delimiter, Quotes::Literal);
        }
        Ok(sample)
    };
    if let Some(delimiter) = given {
        return split(&delimiter);
    }
    let usual = if options.kind == Some(TableKind::Csv) { "," } else { "\t" };
    let samples: Result<Vec<_>, _> = ["\t", ",", ";", "|"].into_iter().map(&mut split).collect();
    let mut samples = samples?;
    // A list of single values may well hold commas. Only a header shows that it is more.
    if schema.columns.len() == 1 && options.columns.is_none() {
        let decimal = schema.columns[0].kind == Type::Float && options.decimal_comma == Some(true);
        samples.retain(|it| {
            let expected = match &*it.splitter.delimiter {
                "\t" => true,
                "," if decimal => false,
                "|" => false,
                _ => options.kind != Some(TableKind::Tsv),
            };
            expected || header::find_names(&it.rows, schema, options).is_some()
        });
    }
    samples.retain(|it| it.width > 1);
    samples.sort_by_key(|it| std::cmp::Reverse(it.score(schema, options)));
    if let [best, second, ..] = &samples[..]
        && best.score(schema, options) == second.score(schema, options)
        && (best.splitter.delimiter != "\t" || options.kind == Some(TableKind::Csv))
        && second.splitter.delimiter != "|"
    {
        let [one, other] = [best, second].map(|it| delimiter_name(&it.splitter.delimiter));
        let message = format!("both {one} and {other} could separate the cells; pass --delimiter");
        return Err(Error::at(best.rows[0].line, 0, message));
    }
    match samples.into_iter().next() {
        Some(best) => Ok(best),
        None if options.decimal_comma == Some(true) => split("\t"),
        None => split(usual),
    }
}
