//! The store, and the writes that it has yet to get.
//!
//! Nothing outlasts a store in memory, so a commit need not wait for it. Its writes are made later, many in one
//! batch, and always before it is read.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use tidelog_storage::{Batch, Store};

use crate::api::{ApiError, Code};

/// The rows that may wait. Whoever adds more writes them all.
const MOST_ROWS: usize = 1 << 20;
/// About the rows that take as much memory as a write with none.
const ROWS_OF_A_WRITE: usize = 64;

type Write = Box<dyn FnOnce(&mut Batch) + Send>;

pub(crate) struct Backlog {
    store: Arc<Store>,
    /// In order, and their rows.
    waiting: Mutex<(Vec<Write>, usize)>,
    /// Held while writing. After an error the store lacks some writes for good.
    written: Mutex<Result<(), ApiError>>,
}

impl Backlog {
    pub(crate) fn new(store: &Arc<Store>) -> Self {
        Self { store: store.clone(), waiting: Mutex::default(), written: Mutex::new(Ok(())) }
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        self.store.is_in_memory()
    }

    /// The store, with all that was added.
    pub(crate) fn store(&self) -> Result<&Store, ApiError> {
        let mut written = self.written.lock();
        let (writes, _) = std::mem::take(&mut *self.waiting.lock());
        if written.is_ok() && !writes.is_empty() {
            *written = self.sync(|batch| writes.into_iter().for_each(|write| write(batch)));
        }
        written.clone().map(|()| &*self.store)
    }

    /// Makes `write` durable or, in memory, has it wait. One thread at a time calls this.
    pub(crate) fn add(
        &self,
        rows: usize,
        write: impl FnOnce(&mut Batch) + Send + 'static,
    ) -> Result<(), ApiError> {
        if !self.is_in_memory() {
            return self.sync(write);
        }
        let mut waiting = self.waiting.lock();
        waiting.0.push(Box::new(write));
        waiting.1 += rows + ROWS_OF_A_WRITE;
        let is_full = waiting.1 > MOST_ROWS;
        drop(waiting);
        if is_full { self.store().map(drop) } else { Ok(()) }
    }

    fn sync(&self, write: impl FnOnce(&mut Batch)) -> Result<(), ApiError> {
        let written = catch_unwind(AssertUnwindSafe(|| {
            let mut batch = self.store.batch()?;
            write(&mut batch);
            batch.sync()
        }));
        let cause = match written {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it panicked".into(),
        };
        tracing::error!(cause, "the store failed; writes are refused until a restart");
        let message =
            format!("writes are refused until a restart, because the store failed: {cause}");
        Err(ApiError::new(Code::ReadOnly, message))
    }
}
