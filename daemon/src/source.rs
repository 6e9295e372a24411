//! The handle through which a source commits its changes, together with its position.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::api::{ApiError, Code, SourceStatus};
use crate::commit::{Bulk, Chain, Pending, Transaction};
use crate::shared::Shared;

/// Submissions through a handle and its clones apply in order. After one is refused, so is every
/// later one until [`resume`](Self::resume), so a source may submit without waiting and skip nothing.
#[derive(Clone)]
pub(crate) struct SourceHandle {
    pub(crate) shared: Arc<Shared>,
    name: Arc<str>,
    chain: Arc<Mutex<Arc<Chain>>>,
}

impl Shared {
    /// Also lists the source in the daemon's status.
    pub(crate) fn source(self: &Arc<Self>, name: &str, kind: &str) -> SourceHandle {
        let (state, kind) = ("starting".into(), kind.into());
        let status = SourceStatus { name: name.into(), kind, state, ..SourceStatus::default() };
        self.sources.lock().insert(name.into(), status);
        SourceHandle { shared: self.clone(), name: name.into(), chain: Arc::default() }
    }
}

impl SourceHandle {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// The position that was last committed.
    pub(crate) fn position(&self) -> Option<String> {
        self.shared.store.positions().remove(&*self.name)
    }

    /// An empty batch of rows for a base relation.
    pub(crate) fn bulk(&self, relation: &str) -> Result<Bulk, ApiError> {
        let rebuilding = || ApiError::new(Code::Unavailable, "the views are being rebuilt");
        let session = self.shared.current()?.ok_or_else(rebuilding)?;
        Bulk::new(&session, &self.shared.catalog(), relation)
    }

    /// Waits while the commit loop is behind.
    pub(crate) async fn submit_async(&self, transaction: Transaction) -> Pending {
        let chain = self.chain.lock().clone();
        self.shared.submit(transaction, Some(chain)).await
    }

    /// As [`Self::submit_async`], for a thread outside the runtime.
    pub(crate) fn submit(&self, transaction: Transaction) -> Pending {
        self.shared.runtime.block_on(self.submit_async(transaction))
    }

    /// Takes submissions again after a refusal. Those made before it stay refused.
    pub(crate) fn resume(&self) {
        *self.chain.lock() = Arc::default();
    }

    pub(crate) fn report(&self, change: impl FnOnce(&mut SourceStatus)) {
        if let Some(status) = self.shared.sources.lock().get_mut(&*self.name) {
            change(status);
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.shared.is_stopping()
    }

    pub(crate) async fn stopping(&self) {
        self.shared.stopping().await;
    }
}
