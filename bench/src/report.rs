//! The figures of one run, the engines' answers checked against each other, and both as Markdown.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::process::ExitCode;

use crate::peers::Peer;
use crate::tables::{self, Column, TABLES, Table, Unit};

#[derive(Default)]
pub(crate) struct Report {
    not_in_means: Vec<String>,
    /// By series, then by row. A row is a workload's name, and after a space may say more.
    figures: RefCell<BTreeMap<String, BTreeMap<String, Vec<f64>>>>,
    /// By series and row, what a table shows in place of the figure.
    words: RefCell<BTreeMap<(String, String), String>>,
    /// By what was asked, each engine's answer.
    answers: RefCell<BTreeMap<String, BTreeMap<String, String>>>,
    notes: RefCell<Vec<String>>,
    failures: RefCell<Vec<String>>,
}

/// The value at `fraction` of the way through `samples`, by nearest rank. `NaN` if there are none.
pub(crate) fn percentile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() as f64 * fraction).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// The mean of the two middle values, where there are two: a shape's requests may be of two kinds,
/// half of each, and the nearest rank would see only the cheaper.
pub(crate) fn median(samples: &[f64]) -> f64 {
    let negated: Vec<f64> = samples.iter().map(|sample| -sample).collect();
    (percentile(samples, 0.5) - percentile(&negated, 0.5)) / 2.0
}

impl Report {
    pub(crate) fn new(not_in_means: Vec<String>) -> Self {
        Self { not_in_means, ..Self::default() }
    }

    /// Of several figures for one series and row, the median is shown.
    pub(crate) fn record(&self, series: &str, row: &str, value: f64) {
        let mut figures = self.figures.borrow_mut();
        figures.entry(series.into()).or_default().entry(row.into()).or_default().push(value);
    }

    pub(crate) fn record_worded(&self, series: &str, row: &str, value: f64, words: String) {
        self.record(series, row, value);
        self.words.borrow_mut().insert((series.into(), row.into()), words);
    }

    /// Keeps the series' columns in their table, with no figure in this row.
    pub(crate) fn record_missing(&self, series: &str, row: &str) {
        self.words.borrow_mut().insert((series.into(), row.into()), "-".into());
    }

    /// Records `SERIES.p50` and `SERIES.p99`.
    pub(crate) fn record_latencies(&self, series: &str, row: &str, samples: &[f64]) {
        self.record(&format!("{series}.p50"), row, percentile(samples, 0.5));
        self.record(&format!("{series}.p99"), row, percentile(samples, 0.99));
    }

    pub(crate) fn figure(&self, series: &str, row: &str) -> Option<f64> {
        Some(percentile(self.figures.borrow().get(series)?.get(row)?, 0.5))
    }

    /// Records an engine's answer to `question`. One that differs from another's fails the run.
    pub(crate) fn answer(&self, question: String, engine: &str, answer: String) {
        let mut answers = self.answers.borrow_mut();
        let given = answers.entry(question.clone()).or_default();
        if let Some((other, expected)) = given.iter().find(|(_, other)| **other != answer) {
            self.fail(format!("{question}: {engine} has {answer}, but {other} has {expected}"));
        }
        given.insert(engine.into(), answer);
    }

    /// How many engines have answered `question`.
    pub(crate) fn answers(&self, question: &str) -> usize {
        self.answers.borrow().get(question).map_or(0, BTreeMap::len)
    }

    pub(crate) fn note(&self, note: String) {
        eprintln!("note: {note}");
        self.notes.borrow_mut().push(note);
    }

    pub(crate) fn left_out(&self, peer: Peer, workload: &str, error: &anyhow::Error) {
        self.note(format!("{} on {workload} is left out: {error:#}", peer.name()));
    }

    pub(crate) fn fail(&self, failure: String) {
        eprintln!("FAILED: {failure}");
        self.failures.borrow_mut().push(failure);
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        if self.failures.borrow().is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    /// The rows that have a figure in `series`.
    pub(crate) fn rows(&self, series: &str) -> Vec<String> {
        self.figures.borrow().get(series).map_or(Vec::new(), |rows| rows.keys().cloned().collect())
    }

    pub(crate) fn cell(&self, column: &Column, row: &str) -> Option<f64> {
        let figure = self.figure(column.series, row)?;
        match column.unit {
            Unit::RatioTo(base) => Some(figure / self.figure(base, row)?),
            _ => Some(figure),
        }
    }

    pub(crate) fn is_in_means(&self, row: &str) -> bool {
        !self.not_in_means.iter().any(|name| row.split(' ').next() == Some(name))
    }

    pub(crate) fn mean(&self, column: &Column) -> Option<f64> {
        let rows = self.rows(column.series).into_iter().filter(|row| self.is_in_means(row));
        let logs: Vec<f64> = rows.filter_map(|row| self.cell(column, &row)).map(f64::ln).collect();
        let mean = (logs.iter().sum::<f64>() / logs.len() as f64).exp();
        mean.is_normal().then_some(mean)
    }

    pub(crate) fn json(&self) -> String {
        format!("{:#}\n", serde_json::json!(*self.figures.borrow()))
    }

    pub(crate) fn markdown(&self, workers: usize) -> String {
        let mut text = format!("Measured with {workers} workers, on {}.", machine());
        if !self.not_in_means.is_empty() {
            text += &format!(" The geometric means leave out {}.", self.not_in_means.join(", "));
        }
        text += "\n";
        TABLES.iter().chain(tables::shapes::TABLES).for_each(|table| text += &self.table(table));

        let questions = self.answers.borrow();
        let compared = questions.values().filter(|answers| answers.len() > 1).count();
        text += "\n### Checks\n\n";
        if self.failures.borrow().is_empty() {
            text += &format!(
                "- {compared} results were compared between runs or engines, and agree.\n"
            );
        }
        for (mark, lines) in [("**Failed:** ", &self.failures), ("", &self.notes)] {
            for line in lines.borrow().iter() {
                text += &format!("- {mark}{}\n", line.lines().next().unwrap_or_default());
            }
        }
        text
    }

    /// Nothing if its first column was not measured. Columns with nothing recorded are left out.
    fn table(&self, table: &Table) -> String {
        let rows = self.rows(table.columns[0].series);
        let words = |column: &Column, row: &str| {
            self.words.borrow().get(&(column.series.into(), row.into())).cloned()
        };
        let is_filled = |column: &&Column| {
            rows.iter().any(|row| self.cell(column, row).is_some() || words(column, row).is_some())
        };
        let columns: Vec<&Column> = table.columns.iter().filter(is_filled).collect();
        if columns.is_empty() {
            return String::new();
        }
        let line = |label: &str, cell: &dyn Fn(&Column) -> String| {
            let cells: Vec<String> = columns.iter().map(|column| cell(column)).collect();
            format!("| {label} | {} |\n", cells.join(" | "))
        };
        let mut text = format!("\n### {}\n\n", table.title);
        text +=
            &line(if table.by_workload { "workload" } else { "" }, &|column| column.heading.into());
        text += &line("---", &|_| "---:".into());
        for row in &rows {
            text += &line(row, &|column| {
                let figure = self.cell(column, row).map(|figure| column.unit.show(figure));
                words(column, row).or(figure).unwrap_or("-".into())
            });
        }
        if table.by_workload && rows.len() > 1 {
            text += &line("**geometric mean**", &|column| match (column.unit, self.mean(column)) {
                (_, None) => String::new(),
                (Unit::RatioTo(_), Some(mean)) => format!("**{}**", column.unit.show(mean)),
                (_, Some(mean)) => column.unit.show(mean),
            });
        }
        text
    }
}

fn machine() -> String {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!("{cores} cores of {}", model.map_or("an unknown processor", |(_, name)| name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let samples: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!([0.5, 0.99, 1.0].map(|at| percentile(&samples, at)), [100.0, 198.0, 200.0]);
    }

    #[test]
    fn a_median_lies_between_two_middle_values() {
        assert_eq!([median(&[9.0, 1.0, 1.0, 9.0]), median(&[9.0, 1.0, 2.0])], [5.0, 2.0]);
    }

    #[test]
    fn means_are_of_medians_and_leave_out_what_is_named() {
        let report = Report::new(vec!["c".into()]);
        for (row, load) in [("a", 1.0), ("a", 9.0), ("a", 0.5), ("b", 4.0), ("c", 100.0)] {
            report.record("load", row, load);
            report.record("flowlog.load", row, 8.0);
        }
        assert!(
            report.markdown(2).contains("| **geometric mean** | 2.00 s | 8.00 s | **0.25×** |")
        );
    }

    #[test]
    fn engines_that_disagree_fail_the_run() {
        let report = Report::default();
        report.answer("size".into(), "tidelog", "3".into());
        report.answer("size".into(), "ascent", "3".into());
        assert_eq!(report.exit_code(), ExitCode::SUCCESS);
        report.answer("size".into(), "flowlog", "4".into());
        assert_eq!(report.exit_code(), ExitCode::FAILURE);
    }
}
