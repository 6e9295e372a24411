//! Spells a subscription's lines, and sends them on in chunks as fast as they are taken.

use bytes::Bytes;
use tidelog_formats::{Entry, Spelling};
use tidelog_lang::{Row, Value};
use tokio::sync::mpsc;

use crate::api::{ApiError, Op};
use crate::database::warnings;

const CHUNK_BYTES: usize = 64 << 10;
/// A run of up to this many changes of one kind is sent in order.
const SORTED: usize = 1024;

/// How a stream's lines are spelt, and what stands around each.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    pub(crate) spelling: Spelling,
    /// Is told the version, if the line gives one.
    pub(crate) before: fn(&mut Vec<u8>, Option<u64>),
    pub(crate) after: &'static [u8],
}

impl Framing {
    pub(crate) fn plain(spelling: Spelling) -> Self {
        Self { spelling, before: |_, _| (), after: b"" }
    }
}

/// Why a stream ends before its time.
pub(super) enum End {
    ClientLeft,
    Error(ApiError),
}

impl<E: Into<ApiError>> From<E> for End {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub(super) struct Outlet {
    sender: mpsc::Sender<Bytes>,
    framing: Framing,
    buffer: Vec<u8>,
    run: Option<Run>,
    /// Whether there are changes that no commit has closed.
    is_open: bool,
    /// For the next commit or heartbeat. Readers of a log pass over a member that they do not know,
    /// and would refuse a line of another kind.
    warnings: Vec<String>,
    /// The client has everything up to this version, or will once it has read what was written.
    pub(super) version: u64,
}

/// Changes with one op and one relation.
struct Run {
    op: Op,
    relation: String,
    /// Those not yet written; `None` once the run is too long to sort.
    held: Option<Vec<Row>>,
}

impl Outlet {
    pub(super) fn new(framing: Framing, version: u64) -> (Self, mpsc::Receiver<Bytes>) {
        let (sender, receiver) = mpsc::channel(1);
        let (buffer, warnings) = Default::default();
        (Self { sender, framing, buffer, run: None, is_open: false, warnings, version }, receiver)
    }

    pub(super) fn warn(&mut self, more: impl IntoIterator<Item = String>) {
        self.warnings = warnings::bounded(self.warnings.drain(..).chain(more));
    }

    pub(super) fn has_warnings(&self) -> bool {
        !self.warnings.is_empty()
    }

    pub(super) fn begin_snapshot(&mut self) {
        self.entry(&Entry::Begin { snapshot: true });
        self.is_open = true;
    }

    pub(super) fn change(&mut self, op: Op, relation: &str, row: &[Value]) {
        self.is_open = true;
        if !self.run.as_ref().is_some_and(|run| run.op == op && run.relation == relation) {
            self.release();
            self.run = Some(Run { op, relation: relation.into(), held: Some(Vec::new()) });
        }
        match self.run.as_mut().and_then(|run| run.held.as_mut()) {
            Some(held) if held.len() < SORTED => held.push(row.to_vec()),
            _ => {
                self.release();
                line(&mut self.buffer, self.framing, None, |out, it| {
                    it.write_change(out, op, relation, row)
                });
            }
        }
    }

    fn release(&mut self) {
        let Some(Run { op, relation, held }) = &mut self.run else { return };
        let mut rows = held.take().unwrap_or_default();
        rows.sort_unstable();
        for row in rows {
            line(&mut self.buffer, self.framing, None, |out, it| {
                it.write_change(out, *op, relation, &row)
            });
        }
    }

    /// Closes the changes so far as those of `version`. Gives whether it wrote a line: with no
    /// changes, only warnings call for one.
    pub(super) fn commit(&mut self, version: u64) -> bool {
        self.version = version;
        let was_open = std::mem::take(&mut self.is_open);
        if was_open {
            self.release();
            self.run = None;
            self.version_line(&Entry::Commit { version: Some(version) });
        } else if self.has_warnings() {
            self.heartbeat();
            return true;
        }
        was_open
    }

    pub(super) fn heartbeat(&mut self) {
        self.version_line(&Entry::Heartbeat { version: Some(self.version) });
    }

    /// A line that gives the version, with the warnings so far.
    fn version_line(&mut self, entry: &Entry) {
        let pending = std::mem::take(&mut self.warnings);
        line(&mut self.buffer, self.framing, Some(self.version), |out, spelling| {
            spelling.write(out, entry);
            if spelling == Spelling::Json {
                const END: &[u8] = b"}\n";
                out.truncate(out.len() - END.len());
                warnings::write_member(out, &pending);
                out.extend_from_slice(END);
            }
        });
    }

    pub(super) fn error(&mut self, error: &ApiError) {
        // That spelling is for `--print`, whose troubles go to the log.
        if self.framing.spelling == Spelling::Datalog {
            return;
        }
        let code = serde_json::json!(error.code).as_str().unwrap_or_default().to_owned();
        let message = error.message.clone();
        self.entry(&Entry::Error { code, message, version: Some(self.version) });
    }

    fn entry(&mut self, entry: &Entry) {
        line(&mut self.buffer, self.framing, None, |out, spelling| spelling.write(out, entry));
    }

    /// Waits for the client if a chunk is full, and lets other tasks run now and then.
    pub(super) async fn pace(&mut self) -> Result<(), End> {
        if self.buffer.len() >= CHUNK_BYTES {
            return self.flush().await;
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    pub(super) async fn flush(&mut self) -> Result<(), End> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let chunk = std::mem::take(&mut self.buffer).into();
        self.sender.send(chunk).await.map_err(|_| End::ClientLeft)
    }

    pub(super) fn client_left(&self) -> impl Future<Output = ()> + use<> {
        let sender = self.sender.clone();
        async move { sender.closed().await }
    }
}

fn line(
    out: &mut Vec<u8>,
    framing: Framing,
    version: Option<u64>,
    write: impl FnOnce(&mut Vec<u8>, Spelling),
) {
    (framing.before)(out, version);
    write(out, framing.spelling);
    out.extend_from_slice(framing.after);
}
