//! The handle through which a source commits its changes, together with its position.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tidelog_storage::Store;
use tokio::runtime::Handle;

use crate::api::SourceStatus;
use tidelog_database::{Chain, Writes};

/// What every source works with.
pub(super) struct Host {
    pub writes: Arc<Writes>,
    pub store: Arc<Store>,
    pub runtime: Handle,
    /// By name.
    pub statuses: Mutex<BTreeMap<String, SourceStatus>>,
}

/// Submissions through a handle and its clones apply in order. After one is refused, so is every
/// later one until [`resume`](Self::resume), so a source may submit without waiting and skip nothing.
#[derive(Clone)]
pub(super) struct SourceHandle {
    pub host: Arc<Host>,
    name: Arc<str>,
    chain: Arc<Mutex<Arc<Chain>>>,
    /// How many transactions are to be submitted one by one, because they were refused as one.
    pub suspects: Arc<AtomicUsize>,
}

impl SourceHandle {
    /// Also lists the source in the daemon's status.
    pub(super) fn new(host: &Arc<Host>, name: &str, kind: &str) -> Self {
        let (state, kind) = ("starting".into(), kind.into());
        let status = SourceStatus { name: name.into(), kind, state, ..SourceStatus::default() };
        host.statuses.lock().insert(name.into(), status);
        Self {
            host: host.clone(),
            name: name.into(),
            chain: Arc::default(),
            suspects: Arc::default(),
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// The position that was last committed.
    pub(super) fn position(&self) -> Option<String> {
        self.host.store.position(&self.name)
    }

    /// What links its submissions.
    pub(super) fn chain(&self) -> Arc<Chain> {
        self.chain.lock().clone()
    }

    /// Takes submissions again after a refusal. Those made before it stay refused.
    pub(super) fn resume(&self) {
        *self.chain.lock() = Arc::default();
    }

    pub(super) fn report(&self, change: impl FnOnce(&mut SourceStatus)) {
        if let Some(status) = self.host.statuses.lock().get_mut(&*self.name) {
            change(status);
        }
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.host.writes.state().is_stopping()
    }
}
