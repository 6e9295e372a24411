//! The tables of what each rule and index has cost, for `status --rules` and `run --profile`.

use std::io::{self, Write};

use indicatif::BinaryBytes;
use tidelog_daemon::api::ProfileStatus;
use tidelog_formats::Format;
use tidelog_lang::{Row, Value};

use crate::status::table;
use crate::terminal::counted;

/// The rules, and then the indexes.
pub(crate) fn report(out: &mut impl Write, profile: &ProfileStatus) -> io::Result<()> {
    rules(out, profile, Format::Table)?;
    writeln!(out)?;
    let rows = profile.indexes.iter().map(|index| {
        let key: Vec<_> = index.key.iter().map(|column| (column + 1).to_string()).collect();
        let names = vec![index.relation.as_str().into(), key.join(", ").as_str().into()];
        [cost(index.seconds, index.rows, index.bytes), names].concat()
    });
    table(
        out,
        Format::Table,
        &["time (ms)", "rows", "memory (KiB)", "index of", "by column"],
        rows,
    )?;
    let values = counted(profile.dictionary_entries, "value");
    writeln!(out, "\ndictionary: {values}, {}", BinaryBytes(profile.dictionary_bytes))
}

pub(crate) fn rules(
    out: &mut impl Write,
    profile: &ProfileStatus,
    format: Format,
) -> io::Result<()> {
    // A person finds the estimate beside the rows. For a script, the other columns keep their places.
    let at = if format == Format::Table { 2 } else { 5 };
    let mut columns = vec!["time (ms)", "rows", "memory (KiB)", "place", "rule"];
    columns.insert(at, "estimated");
    let rows = profile.rules.iter().map(|rule| {
        let text = rule.rule.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut row = cost(rule.seconds, rule.rows, rule.bytes);
        row.extend([format!("{}:{}", rule.file, rule.line), text].map(|text| Value::string(&text)));
        row.insert(at, Value::unsigned(rule.estimated));
        row
    });
    table(out, format, &columns, rows)
}

fn cost(seconds: f64, rows: u64, bytes: u64) -> Row {
    let milliseconds = Value::float((seconds * 1e4).round() / 10.0);
    vec![milliseconds, Value::unsigned(rows), Value::unsigned(bytes.div_ceil(1024))]
}
