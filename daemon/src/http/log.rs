//! Reads the transactions of a change log from a request's body.

use std::collections::VecDeque;

use bytes::Bytes;
use tidelog_formats::{Entry, LogReader};

use super::body::{Chunks, parse_chunk};
use super::warnings::WriteWarnings;
use crate::api::{ApiError, Code, Op};
use tidelog_database::{Change, Draft};

pub(super) struct Log {
    chunks: Chunks,
    /// Whether the caller keeps the parts until the log ends, so that it may not pause between them.
    pub(super) is_held: bool,
    is_within_line: bool,
    /// `None` only while a chunk is parsed.
    parser: Option<Parser>,
}

/// One transaction of a log.
pub(super) struct Part {
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
    /// The line that ends it.
    pub line: u64,
}

struct Parser {
    reader: LogReader,
    draft: Draft,
    warnings: WriteWarnings,
    skipped_lines: u64,
    /// What has been parsed and not yet taken. An error is the last.
    parts: VecDeque<Result<Part, ApiError>>,
    is_done: bool,
}

impl Log {
    /// `skipped_lines` come before its first.
    pub(super) fn new(
        chunks: Chunks,
        draft: Draft,
        warnings: WriteWarnings,
        skipped_lines: u64,
    ) -> Self {
        let (reader, parts) = (LogReader::new(), VecDeque::new());
        Self {
            chunks,
            is_held: false,
            is_within_line: false,
            parser: Some(Parser { reader, draft, warnings, skipped_lines, parts, is_done: false }),
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Part>, ApiError> {
        while let Some(mut parser) =
            self.parser.take_if(|parser| parser.parts.is_empty() && !parser.is_done)
        {
            let chunk = self
                .chunks
                .next(self.is_held || self.is_within_line || !parser.draft.is_empty())
                .await
                .map_err(|error| parser.placed(error))?;
            self.is_within_line = chunk
                .as_ref()
                .and_then(|chunk| chunk.last())
                .map_or(self.is_within_line, |&last| last != b'\n');
            let length = chunk.as_ref().map_or(0, Bytes::len);
            let parse = move || {
                parser.parse(chunk);
                parser
            };
            self.parser = Some(parse_chunk(length, parse).await?);
        }
        self.parser.as_mut().and_then(|parser| parser.parts.pop_front()).transpose()
    }

    /// How many changes the log left after its last commit.
    pub(super) fn unfinished(&self) -> Option<u64> {
        let reader = &self.parser.as_ref()?.reader;
        Some(reader.unfinished()).filter(|&count| count > 0 && reader.is_framed())
    }
}

impl Parser {
    fn line(&self) -> u64 {
        self.reader.position().line.saturating_add(self.skipped_lines)
    }

    fn placed(&mut self, error: ApiError) -> ApiError {
        error.at_line(self.line()).with_warnings(self.warnings.take(&[]))
    }

    /// `None` is the end of the log.
    fn parse(&mut self, chunk: Option<Bytes>) {
        match &chunk {
            Some(chunk) => self.reader.push(chunk),
            None => self.reader.finish(),
        }
        let parsed = self.parse_entries();
        self.is_done = chunk.is_none() || parsed.is_err();
        match parsed {
            Err(error) => self.parts.push_back(Err(error)),
            Ok(()) if self.is_done && !self.reader.is_framed() => self.end_transaction(),
            Ok(()) => {}
        }
    }

    fn parse_entries(&mut self) -> Result<(), ApiError> {
        while let Some(entry) =
            self.reader.next_given().map_err(|error| unreadable(error, self.skipped_lines))?
        {
            if let Some(fact) = self.reader.doubtful_fact() {
                let line = self.line();
                self.warnings.check_fact(fact, Some(format_args!("line {line}")));
            }
            let added = match entry {
                Entry::Change { op, relation, row } => self
                    .draft
                    .resolve(&relation, row)
                    .and_then(|row| self.draft.change(op, &relation, row)),
                Entry::RetractMatching(pattern) => self.draft.spelled(Op::Retract, &pattern),
                Entry::Request(line) => self.draft.add_json(&line),
                Entry::Commit { .. } => {
                    self.end_transaction();
                    Ok(())
                }
                Entry::Begin { .. } | Entry::Heartbeat { .. } => Ok(()),
                Entry::Error { message, .. } => Err(ApiError::new(
                    Code::BadRequest,
                    format!("the log ends in an error: {message:?}"),
                )),
            };
            added.map_err(|error| self.placed(error))?;
        }
        Ok(())
    }

    fn end_transaction(&mut self) {
        let changes = self.draft.take();
        self.parts.push_back(Ok(Part {
            warnings: self.warnings.take(&changes),
            changes,
            line: self.line(),
        }));
    }
}

fn unreadable(mut error: tidelog_formats::Error, skipped_lines: u64) -> ApiError {
    if error.line > 0 {
        error.line = error.line.saturating_add(skipped_lines);
    }
    let code = if error.too_large { Code::TooLarge } else { Code::BadRequest };
    let mut refusal = ApiError::new(code, error.to_string());
    refusal.line = Some(error.line).filter(|&line| line > 0);
    refusal
}
