//! A followed change log: each `commit` is a transaction.

use tidelog_formats::{Encoding, Entry, LogReader, Op, Position};

use super::feed::{Failure, Feed, Result};
use super::follow::{Format, Origin};
use crate::commit::{Draft, LoggedWarnings};

pub(super) struct ChangeLog {
    encoding: Encoding,
    reader: LogReader,
    /// It outlives a rotation, which may cut a transaction in two.
    draft: Draft,
    warnings: LoggedWarnings,
    /// Whether its writer is known to close transactions, or has been told to.
    knows_commit: bool,
}

impl ChangeLog {
    pub(super) fn new(feed: &Feed, encoding: Encoding) -> Self {
        let draft = Draft::new(feed.handle.shared.clone());
        Self {
            encoding,
            reader: LogReader::new(),
            draft,
            warnings: LoggedWarnings::new(),
            knows_commit: false,
        }
    }
}

impl Format for ChangeLog {
    fn seek(&mut self, at: Position, head: &[u8]) -> Result<()> {
        self.knows_commit |= at.offset > 0;
        self.reader = LogReader::resume(at, head, self.encoding).map_err(Failure::stop)?;
        Ok(())
    }

    fn read(&mut self, bytes: Option<&[u8]>, feed: &mut Feed, origin: &Origin) -> Result<()> {
        match bytes {
            Some(bytes) => self.reader.push(bytes),
            None => self.reader.finish(),
        }
        loop {
            let entry = match self.reader.next_entry() {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(()),
                // An error with no line is about the whole file, and would come again for ever.
                Err(error) if error.line == 0 => {
                    return Err(Failure::stop(error.in_file(&origin.name)));
                }
                Err(error) => {
                    feed.bad_record(error.in_file(&origin.name))?;
                    continue;
                }
            };
            let at = self.reader.position();
            if let Some(fact) = self.reader.doubtful_fact() {
                self.warnings.check_fact(&feed.handle.shared, fact, origin.place(at.line));
            }
            let taken = match entry {
                Entry::Change { op, relation, row } => self.draft.change(op, &relation, row),
                Entry::RetractMatching(pattern) => self.draft.spelled(Op::Retract, &pattern),
                Entry::Heartbeat { .. } => Ok(()),
                Entry::Error { message, .. } => {
                    feed.bad_record(format!(
                        "{}: the stream broke off: {message}",
                        origin.place(at.line)
                    ))?;
                    Ok(())
                }
                Entry::Begin { .. } => {
                    if !self.draft.take().is_empty() {
                        tracing::warn!(
                            file = origin.name,
                            "the file before it ended in an unfinished transaction, which is left out"
                        );
                    }
                    Ok(())
                }
                Entry::Commit { .. } => {
                    let (mark, place) = origin.mark(at);
                    feed.submit(self.draft.take().into(), &mark, place)?;
                    self.knows_commit = true;
                    Ok(())
                }
            };
            taken.or_else(|error| feed.bad_change(origin.place(at.line), error))?;
        }
    }

    fn pause(&mut self, feed: &mut Feed) -> Result<()> {
        if self.reader.unfinished() > 0 && !std::mem::replace(&mut self.knows_commit, true) {
            tracing::info!(
                source = feed.handle.name(),
                "the changes so far wait for a `commit` line"
            );
        }
        Ok(())
    }

    fn position(&self) -> Position {
        self.reader.position()
    }

    fn is_whole(&self, line: &[u8]) -> bool {
        let mut reader = LogReader::new();
        reader.push(line);
        reader.finish();
        matches!(reader.next_entry(), Ok(Some(Entry::Commit { .. })))
    }
}
