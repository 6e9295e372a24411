//! The one error of this crate: a cause, and as much of its place as is known.

use std::fmt;

/// Why some input cannot be read, or some output cannot be written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Error {
    /// Empty if the input has no name.
    pub file: String,
    /// Counted from 1; 0 if unknown.
    pub line: u64,
    /// Counted from 1, in cells for a table and in characters for other text; 0 if unknown.
    pub column: usize,
    pub message: String,
    /// Whether the input is well formed but passes a size limit.
    pub too_large: bool,
}

impl Error {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), ..Self::default() }
    }

    pub fn at(line: u64, column: usize, message: impl Into<String>) -> Self {
        Self { line, column, ..Self::new(message) }
    }

    /// Names the file, unless the error names one already.
    pub fn in_file(mut self, file: impl fmt::Display) -> Self {
        if self.file.is_empty() {
            self.file = file.to_string();
        }
        self
    }

    pub(crate) fn long_line(line: u64) -> Self {
        let message = format!("the line is longer than {} MB", crate::MAX_LINE_BYTES >> 20);
        Self { too_large: true, ..Self::at(line, 0, message) }
    }

    /// An error in `json`, which starts on `line`.
    pub(crate) fn json(json: &str, line: u64, error: &serde_json::Error) -> Self {
        let (text, before) = (error.to_string(), error.line().saturating_sub(1));
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let rest = json.lines().nth(before).and_then(|it| it.get(error.column().checked_sub(1)?..));
        let message = match rest {
            _ if error.is_data() => cause.into(),
            Some(rest) if error.is_syntax() => {
                format!("invalid JSON at {}: {cause}", excerpt(rest))
            }
            _ => format!("invalid JSON: {cause}"),
        };
        Self::at(line + before as u64, error.column(), message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let place = [
            (!self.file.is_empty()).then(|| self.file.clone()),
            (self.line > 0).then(|| format!("line {}", self.line)),
            (self.column > 0).then(|| format!("column {}", self.column)),
        ];
        let place: Vec<_> = place.into_iter().flatten().collect();
        if !place.is_empty() {
            write!(out, "{}: ", place.join(", "))?;
        }
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        let text = error.to_string();
        Self::new(text.split(" (os error").next().unwrap_or(&text))
    }
}

/// A piece of the input, quoted and cut short, for use in a message.
pub(crate) fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    format!("{short:?}{}", if short.len() < text.len() { "..." } else { "" })
}
