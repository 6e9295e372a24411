//! The persisting thread: it syncs what the commit thread has evaluated, many versions at a time,
//! and only then answers and publishes them.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Instant;

use parking_lot::Mutex;
use tidelog_storage::{Batch, Receipt, SourceUpdate, StoredProgram, Table};

use super::transaction::{Committed, Reply, abandoned};
use super::{Job, Queue};
use crate::api::{ApiError, Code};
use crate::history;
use crate::shared::Shared;
use crate::version::{Entry, Event, Version};

/// What one commit writes.
#[derive(Default)]
pub(super) struct Record {
    /// `None` if no fact changes and no program is installed.
    pub(super) version: Option<Arc<Version>>,
    /// The net change of the stored facts.
    pub(super) stored: Vec<Entry>,
    pub(super) program: Option<StoredProgram>,
    /// The version's entries are incomplete, so nothing before it can be resumed from.
    pub(super) is_gap: bool,
    pub(super) receipt: Option<(String, Receipt)>,
    pub(super) source: Option<SourceUpdate>,
}

/// Who hears that a record, and all before it, are durable.
enum Listener {
    /// Refusals wait their turn too, since they tell of the versions before them.
    Client(Reply, Result<Committed, ApiError>),
    Committer(mpsc::Sender<Result<(), ApiError>>),
}

pub(super) struct Persister {
    shared: Arc<Shared>,
    queue: Queue<(Option<Record>, Listener)>,
    /// The receipts that the store does not know yet.
    receipts: Mutex<HashMap<String, Receipt>>,
    failure: OnceLock<ApiError>,
    /// The transactions that the engine has applied and the store has not, oldest first.
    lost: Mutex<Vec<Record>>,
    /// The most history that one version may take.
    history_bytes: u64,
}

impl Persister {
    pub(super) fn new(shared: Arc<Shared>, history_bytes: u64) -> Self {
        let (queue, receipts, failure, lost) = Default::default();
        Self { shared, queue, receipts, failure, lost, history_bytes }
    }

    /// Why nothing more is written, once the store has failed.
    pub(super) fn failure(&self) -> Option<&ApiError> {
        self.failure.get()
    }

    pub(super) fn receipt(&self, id: &str) -> Option<Receipt> {
        // In this order: a receipt leaves the map only after the store has it.
        let unsynced = self.receipts.lock().get(id).copied();
        unsynced.or_else(|| self.shared.store.receipt(id))
    }

    /// Nothing is sure to happen until [`Self::wake`].
    pub(super) fn add(
        &self,
        record: Option<Record>,
        reply: Reply,
        answer: Result<Committed, ApiError>,
    ) {
        if let Some(receipt) = record.as_ref().and_then(|record| record.receipt.clone()) {
            self.receipts.lock().extend([receipt]);
        }
        let _ = self.queue.add((record, Listener::Client(reply, answer)));
    }

    pub(super) fn wake(&self) {
        self.queue.wake();
    }

    /// Waits until everything added so far, and then `record`, is durable. If `record` is not, it
    /// is the caller's to take back.
    pub(super) fn flush(&self, record: Option<Record>) -> Result<(), ApiError> {
        let (sender, receiver) = mpsc::channel();
        let _ = self.queue.push((record, Listener::Committer(sender)));
        receiver.recv().unwrap_or_else(|_| Err(abandoned()))
    }

    pub(super) fn take_lost(&self) -> Vec<Record> {
        std::mem::take(&mut self.lost.lock())
    }

    pub(super) fn close(&self) {
        self.queue.close();
    }

    pub(super) fn run(&self) {
        let mut batch = VecDeque::new();
        while self.queue.take(&mut batch, None) {
            let records: Vec<_> = batch.iter().filter_map(|(record, _)| record.as_ref()).collect();
            let synced = self.sync(&records);
            let versions: Vec<_> = records.iter().filter_map(|it| it.version.clone()).collect();
            if let (Ok(()), Some(last)) = (&synced, versions.last()) {
                self.shared.progress.send_modify(|progress| progress.durable = last.number);
            }
            let mut waiting = Vec::new();
            for (record, listener) in batch.drain(..) {
                if let Some((id, _)) = record.as_ref().and_then(|record| record.receipt.as_ref()) {
                    self.receipts.lock().remove(id);
                }
                match listener {
                    Listener::Client(reply, answer) => {
                        if synced.is_err() {
                            self.lost.lock().extend(record);
                        }
                        reply.send(&self.shared, synced.clone().and(answer));
                    }
                    Listener::Committer(sender) => waiting.push(sender),
                }
            }
            for version in versions.iter().filter(|_| synced.is_ok()) {
                self.shared.metrics.subscribers_cut.inc_by(self.shared.hub.publish(version));
            }
            waiting.into_iter().for_each(|sender| drop(sender.send(synced.clone())));
        }
    }

    fn sync(&self, records: &[&Record]) -> Result<(), ApiError> {
        if let Some(failure) = self.failure() {
            return Err(failure.clone());
        }
        if records.is_empty() {
            return Ok(());
        }
        let started = Instant::now();
        let written = catch_unwind(AssertUnwindSafe(|| {
            let mut batch = self.shared.store.batch()?;
            records.iter().for_each(|record| record.write(&mut batch, self.history_bytes));
            batch.sync()
        }));
        let cause = match written {
            Ok(Ok(())) => {
                self.shared.metrics.sync.record(started.elapsed());
                return Ok(());
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it panicked".into(),
        };
        tracing::error!(cause, "the store failed; writes are refused until a restart");
        let message =
            format!("writes are refused until a restart, because the store failed: {cause}");
        let failure = self.failure.get_or_init(|| ApiError::new(Code::ReadOnly, message));
        let _ = self.shared.jobs.push(Job::Tidy);
        Err(failure.clone())
    }
}

impl Record {
    pub(super) fn write(&self, batch: &mut Batch, history_bytes: u64) {
        if let Some(version) = &self.version {
            batch.begin(version.number);
        }
        if let Some(program) = &self.program {
            batch.program(program.clone());
        }
        for entry in &self.stored {
            let table = Table::Facts(entry.heading.relation.to_string());
            entry.sides().for_each(|(op, rows)| history::write_rows(batch, &table, op, rows));
            if entry.heading.event == Event::Dropped {
                batch.clear(table);
            }
        }
        match &self.version {
            Some(_) if self.is_gap => batch.skip_history(),
            Some(version) => history::write(batch, version, history_bytes),
            None => {}
        }
        if let Some((id, receipt)) = &self.receipt {
            batch.receipt(id, *receipt);
        }
        if let Some(source) = &self.source {
            batch.source(source);
        }
    }
}
