//! Has a subscription's changes encoded, and sends them on in chunks as fast as they are taken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tidelog_lang::{Row, Value};
use tokio::sync::mpsc;

use crate::api::{ApiError, Op};
use crate::warnings;

/// A run of up to this many changes of one kind is sent in order.
const SORTED: usize = 1024;

/// Turns what a subscriber is told into the chunks that it takes.
pub trait Encoder: Send + 'static {
    type Chunk: Send;

    fn begin_snapshot(&mut self);
    fn change(&mut self, op: Op, relation: &str, row: &[Value]);
    /// Closes a snapshot, or the changes of one version.
    fn commit(&mut self, version: u64, warnings: Vec<String>);
    /// Nothing more has changed up to `version`.
    fn heartbeat(&mut self, version: u64, warnings: Vec<String>);
    /// The stream ends, and can be resumed from `version`.
    fn error(&mut self, error: ApiError, version: u64);
    /// Whether a chunk is to be sent before more is added.
    fn is_full(&self) -> bool;
    /// What is ready to be sent.
    fn take(&mut self) -> Option<Self::Chunk>;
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

pub(super) struct Outlet<E: Encoder> {
    sender: mpsc::Sender<E::Chunk>,
    encoder: E,
    run: Option<Run>,
    /// Whether there are changes that no commit has closed.
    is_open: bool,
    /// For the next commit or heartbeat.
    warnings: Vec<String>,
    /// The client has everything up to this version, or will once it has read what was written.
    pub(super) version: u64,
    /// See [`Feed::is_idle`](super::Feed::is_idle).
    pub(super) is_idle: Arc<AtomicBool>,
}

/// Changes with one op and one relation.
struct Run {
    op: Op,
    relation: String,
    /// Those not yet written; `None` once the run is too long to sort.
    held: Option<Vec<Row>>,
}

impl<E: Encoder> Outlet<E> {
    pub(super) fn new(encoder: E, version: u64) -> (Self, mpsc::Receiver<E::Chunk>) {
        let (sender, receiver) = mpsc::channel(1);
        let (run, is_open, warnings, is_idle) = Default::default();
        (Self { sender, encoder, run, is_open, warnings, version, is_idle }, receiver)
    }

    pub(super) fn warn(&mut self, more: impl IntoIterator<Item = String>) {
        self.warnings = warnings::bounded(self.warnings.drain(..).chain(more));
    }

    pub(super) fn has_warnings(&self) -> bool {
        !self.warnings.is_empty()
    }

    pub(super) fn begin_snapshot(&mut self) {
        self.encoder.begin_snapshot();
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
                self.encoder.change(op, relation, row);
            }
        }
    }

    fn release(&mut self) {
        let Some(Run { op, relation, held }) = &mut self.run else { return };
        let mut rows = held.take().unwrap_or_default();
        rows.sort_unstable();
        rows.iter().for_each(|row| self.encoder.change(*op, relation, row));
    }

    /// Closes the changes so far as those of `version`. Gives whether it told of that: with no
    /// changes, only warnings call for it.
    pub(super) fn commit(&mut self, version: u64) -> bool {
        self.version = version;
        let was_open = std::mem::take(&mut self.is_open);
        if was_open {
            self.release();
            self.run = None;
            self.encoder.commit(version, std::mem::take(&mut self.warnings));
        } else if self.has_warnings() {
            self.heartbeat();
            return true;
        }
        was_open
    }

    pub(super) fn heartbeat(&mut self) {
        self.encoder.heartbeat(self.version, std::mem::take(&mut self.warnings));
    }

    pub(super) fn error(&mut self, error: ApiError) {
        self.encoder.error(error, self.version);
    }

    /// Waits for the client if a chunk is full, and lets other tasks run now and then.
    pub(super) async fn pace(&mut self) -> Result<(), End> {
        if self.encoder.is_full() {
            return self.flush().await;
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    pub(super) async fn flush(&mut self) -> Result<(), End> {
        let Some(chunk) = self.encoder.take() else { return Ok(()) };
        self.sender.send(chunk).await.map_err(|_| End::ClientLeft)
    }

    pub(super) fn set_idle(&self, is_idle: bool) {
        self.is_idle.store(is_idle, Relaxed);
    }

    pub(super) fn client_left(&self) -> impl Future<Output = ()> + use<E> {
        let sender = self.sender.clone();
        async move { sender.closed().await }
    }
}
