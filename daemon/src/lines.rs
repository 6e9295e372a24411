//! Spells a subscription as the lines of a change log.

use bytes::Bytes;
use tidelog_database::{Encoder, warnings};
use tidelog_formats::{Entry, Spelling};
use tidelog_lang::Value;

use crate::api::{ApiError, Op};

const CHUNK_BYTES: usize = 64 << 10;

pub(crate) struct Lines {
    spelling: Spelling,
    /// Starts each line. It is told the version, if the line gives one.
    before: fn(&mut Vec<u8>, Option<u64>),
    after: &'static [u8],
    buffer: Vec<u8>,
}

impl Lines {
    pub(crate) fn plain(spelling: Spelling) -> Self {
        Self::framed(spelling, |_, _| (), b"")
    }

    pub(crate) fn framed(
        spelling: Spelling,
        before: fn(&mut Vec<u8>, Option<u64>),
        after: &'static [u8],
    ) -> Self {
        Self { spelling, before, after, buffer: Vec::new() }
    }

    fn line(&mut self, version: Option<u64>, write: impl FnOnce(&mut Vec<u8>, Spelling)) {
        (self.before)(&mut self.buffer, version);
        write(&mut self.buffer, self.spelling);
        self.buffer.extend_from_slice(self.after);
    }

    /// Warnings are a member of the line: readers of a log pass over one that they do not know, and would
    /// refuse a line of another kind.
    fn version_line(&mut self, entry: &Entry, version: u64, warnings: &[String]) {
        self.line(Some(version), |out, spelling| {
            spelling.write(out, entry);
            if spelling == Spelling::Json {
                const END: &[u8] = b"}\n";
                out.truncate(out.len() - END.len());
                warnings::write_member(out, warnings);
                out.extend_from_slice(END);
            }
        });
    }

    fn entry(&mut self, entry: &Entry) {
        self.line(None, |out, spelling| spelling.write(out, entry));
    }
}

impl Encoder for Lines {
    type Chunk = Bytes;

    fn begin_snapshot(&mut self) {
        self.entry(&Entry::Begin { snapshot: true });
    }

    fn change(&mut self, op: Op, relation: &str, row: &[Value]) {
        self.line(None, |out, spelling| spelling.write_change(out, op, relation, row));
    }

    fn commit(&mut self, version: u64, warnings: Vec<String>) {
        self.version_line(&Entry::Commit { version: Some(version) }, version, &warnings);
    }

    fn heartbeat(&mut self, version: u64, warnings: Vec<String>) {
        self.version_line(&Entry::Heartbeat { version: Some(version) }, version, &warnings);
    }

    fn error(&mut self, error: ApiError, version: u64) {
        // That spelling is for `--print`, whose troubles go to the log.
        if self.spelling == Spelling::Datalog {
            return;
        }
        let code = serde_json::json!(error.code).as_str().unwrap_or_default().to_owned();
        self.entry(&Entry::Error { code, message: error.message.clone(), version: Some(version) });
    }

    fn is_full(&self) -> bool {
        self.buffer.len() >= CHUNK_BYTES
    }

    fn take(&mut self) -> Option<Bytes> {
        (!self.buffer.is_empty()).then(|| std::mem::take(&mut self.buffer).into())
    }
}
