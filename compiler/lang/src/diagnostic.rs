//! Errors and warnings, each with its place, its source line and what to do.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use crate::{Sources, Span};

/// The most errors, or warnings, that one compilation reports.
pub(crate) const MAX_REPORTED: usize = 50;
/// How many names of a like length a misspelling is compared with.
const MAX_CANDIDATES: usize = 5_000;
/// The characters of a source line shown on each side of a fault's start.
const CONTEXT: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// Displays as several lines, with no final newline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic {
    pub severity: Severity,
    pub file: String,
    /// Counted from 1, as is the column.
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub help: Option<String>,
    /// The source line, and under it a line that marks the place.
    pub excerpt: String,
}

impl Diagnostic {
    pub fn new(
        severity: Severity,
        sources: &Sources,
        span: Span,
        message: String,
        help: Option<String>,
    ) -> Self {
        let (file, line, column) = sources.locate(span);
        let text = sources.files.get(span.file as usize).map_or("", |(_, text)| text);
        let (before, after) = text.split_at_checked(span.start as usize).unwrap_or((text, ""));
        let before = before.rsplit('\n').next().unwrap_or("");
        let before = before.chars().skip(column.saturating_sub(CONTEXT)).map(visible);
        let mut excerpt: String = before.collect();
        let indent = " ".repeat(excerpt.chars().count());
        let after = after.chars().take_while(|it| !matches!(it, '\r' | '\n')).take(CONTEXT);
        let marked = after.clone().take(sources.text(span).chars().count()).count();
        excerpt.extend(after.map(visible));
        excerpt.extend(["\n", &indent, &"^".repeat(marked.max(1))]);
        let clean = |text: &str| text.chars().map(visible).collect();
        let (message, help) = (clean(&message), help.as_deref().map(clean));
        Self { severity, file: clean(file), line, column, message, help, excerpt }
    }

    /// The message and its help on one line, without the place.
    pub fn summary(&self) -> String {
        let help = self.help.iter().flat_map(|help| ["; ", help]);
        [self.message.as_str()].into_iter().chain(help).collect()
    }
}

/// A program's text must not steer the terminal.
fn visible(character: char) -> char {
    match character {
        '\t' | '\n' | '\r' => ' ',
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    }
}

impl Display for Diagnostic {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Self { severity, file, line, column, message, help, excerpt } = self;
        let severity = if *severity == Severity::Error { "error" } else { "warning" };
        let margin = " ".repeat(line.to_string().len());
        let (source, marks) = excerpt.split_once('\n').unwrap_or((excerpt, ""));
        write!(out, "{severity}: {message}\n{margin}--> {file}:{line}:{column}\n")?;
        write!(out, "{line} | {source}\n{margin} | {marks}")?;
        help.iter().try_for_each(|help| write!(out, "\n{margin} = help: {help}"))
    }
}

/// The errors that refuse a text, or the warnings about an accepted one, in the text's order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn new(severity: Severity, sources: &Sources, mut faults: Vec<Fault>) -> Self {
        faults.sort_by_key(|fault| (fault.span.file, fault.span.start));
        // A rule that is expanded several ways would report each fault several times.
        faults.dedup_by_key(|fault| fault.span);
        let located = faults
            .into_iter()
            .take(MAX_REPORTED)
            .map(|fault| Diagnostic::new(severity, sources, fault.span, fault.message, fault.help));
        Self(located.collect())
    }
}

impl Display for Diagnostics {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for (index, diagnostic) in self.0.iter().enumerate() {
            write!(out, "{}{diagnostic}", if index == 0 { "" } else { "\n\n" })?;
        }
        Ok(())
    }
}

impl std::error::Error for Diagnostics {}

/// A diagnostic that has yet to be looked up in its source.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub span: Span,
    pub message: String,
    pub help: Option<String>,
}

impl Fault {
    pub(crate) fn new(span: Span, message: impl Into<String>) -> Self {
        Self { span, message: message.into(), help: None }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Offers the closest of `known` in place of the help so far, if one is close to `name`.
    pub(crate) fn suggest<'a>(self, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        match closest(name, known) {
            Some(other) => self.help(format!("did you mean `{other}`?")),
            None => self,
        }
    }
}

/// The one of `known` that `name` is most likely a misspelling of.
pub fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let (lower, allowed) = (name.to_lowercase(), name.chars().count().saturating_add(1) / 3);
    let near = known.into_iter().filter(|other| {
        *other != name && name.len() <= 100 && other.len().abs_diff(name.len()) <= 2 * allowed
    });
    let scored = near
        .take(MAX_CANDIDATES)
        .map(|other| (strsim::osa_distance(&lower, &other.to_lowercase()), other));
    scored.min().filter(|(distance, _)| *distance <= allowed).map(|(_, other)| other)
}

/// "1 column", "2 columns".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
