//! The warnings of a goal: what the compiler doubts in its text, and its expressions that fail.

use std::collections::HashSet;

use tidelog_dataflow::{Applied, Error, Reader, RuleFailure, Views};
use tidelog_lang::{Diagnostic, Diagnostics, Program, Span};

use crate::warnings::bounded;

/// How many characters of a failing rule a warning quotes.
const QUOTED: usize = 200;

/// Tells of a goal and the rules that are evaluated for it. The failures of those that are held are in the status.
#[derive(Clone)]
pub(crate) struct GoalWarnings {
    of_text: Vec<String>,
    /// The goal's source files follow the program's.
    first_file: u32,
    file_names: Vec<String>,
    /// The installed rules that it tells of too.
    included: HashSet<Span>,
}

impl GoalWarnings {
    /// `extended` is `installed` with the goal.
    pub(super) fn new(installed: &Program, extended: &Program, of_text: &Diagnostics) -> Self {
        let first_file = installed.sources.files.len();
        let placed = |warning: &Diagnostic| {
            format!("{}:{}: {}", warning.file, warning.line, warning.summary())
        };
        Self {
            of_text: bounded(of_text.0.iter().map(placed)),
            first_file: first_file as u32,
            included: HashSet::new(),
            file_names: extended.sources.files[first_file..]
                .iter()
                .map(|(name, _)| name.clone())
                .collect(),
        }
    }

    pub(super) fn of_text(&self) -> Vec<String> {
        self.of_text.clone()
    }

    pub(super) fn include(&mut self, rules: impl Iterator<Item = Span>) {
        self.included.extend(rules);
    }

    /// All that hold at the reader's version.
    pub(crate) fn current(&self, reader: &Reader, views: &Views) -> Result<Vec<String>, Error> {
        let first_file = if self.included.is_empty() { self.first_file } else { 0 };
        let mut failures = reader.failures_from(views, first_file)?;
        failures.retain(|failure| {
            failure.rule.file >= self.first_file || self.included.contains(&failure.rule)
        });
        let failures = self.describe(views, failures);
        Ok(bounded(failures.into_iter().chain(self.of_text.iter().cloned())))
    }

    /// The failures that a transaction brought.
    pub(crate) fn added(&self, applied: &Applied, views: &Views) -> Result<Vec<String>, Error> {
        Ok(self.describe(views, applied.new_failures(views, self.first_file)?))
    }

    /// The copies that magic sets make of a rule mostly fail alike, and give one warning.
    fn describe(&self, views: &Views, failures: Vec<RuleFailure>) -> Vec<String> {
        let sources = &views.program().sources;
        bounded(failures.into_iter().map(|failure| {
            let (installed, line, _) = sources.locate(failure.rule);
            let own = failure.rule.file.checked_sub(self.first_file);
            let file = own.map_or(installed, |own| &self.file_names[own as usize]);
            let words: Vec<_> = sources.text(failure.rule).split_whitespace().collect();
            let mut rule = words.join(" ");
            if let Some((end, _)) = rule.char_indices().nth(QUOTED) {
                rule.replace_range(end.., "…");
            }
            format!("{file}:{line}: {}, so this derives nothing there: {rule}", failure.causes())
        }))
    }
}
