//! The refusal of a state in which a rule with no head holds.

use std::fmt::Write;

use tidelog_dataflow::{Filter, Reader, Views};
use tidelog_formats::{JsonRow, printable};

use crate::api::{ApiError, Code, Violation};
use crate::catalog::Catalog;

/// How many rows are shown for each constraint.
const SHOWN: usize = 10;

pub(super) fn check(catalog: &Catalog, views: &Views, reader: &Reader) -> Result<(), ApiError> {
    let mut violations = Vec::new();
    for &id in catalog.constraints.iter().filter(|&&id| reader.count(views, id) > 0) {
        let rows = reader.rows(views, id, &Filter::default())?.sorted();
        let (sources, span) = (&catalog.program.sources, catalog.program.relations[id].span);
        let (file, line, _) = sources.locate(span);
        violations.push(Violation {
            rule: sources.text(span).into(),
            file: file.into(),
            line,
            columns: catalog.column_names(id),
            count: rows.len() as u64,
            rows: rows.iter().take(SHOWN).map(JsonRow).collect(),
        });
    }
    if violations.is_empty() {
        return Ok(());
    }
    let message: Vec<_> = violations.iter().map(describe).collect();
    let mut error = ApiError::new(Code::ConstraintViolated, message.join("\n"));
    error.violations = violations;
    Err(error)
}

fn describe(Violation { rule, file, line, columns, count, rows }: &Violation) -> String {
    let rule = rule.split_whitespace().collect::<Vec<_>>().join(" ");
    let (rule, file) = (printable(&rule), printable(file));
    let mut text = format!("the constraint `{rule}` ({file}:{line}) would be broken");
    if columns.is_empty() {
        return text;
    }
    text.push_str(" by:");
    for JsonRow(row) in rows {
        let binding =
            |(name, value): (_, &tidelog_lang::Value)| format!("{name} = {}", value.abridged());
        let bindings: Vec<_> = columns.iter().zip(row).map(binding).collect();
        let _ = write!(text, "\n  {}", bindings.join(", "));
    }
    if *count > rows.len() as u64 {
        let _ = write!(text, "\n  and {} more", count - rows.len() as u64);
    }
    text
}
