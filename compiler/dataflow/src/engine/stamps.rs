//! Which states of the engine are still being read.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::arrangement::Stamp;

/// While it lives, the tables can be read as they were at its stamp, and at every later one.
pub(super) struct Hold {
    pub stamp: Stamp,
    /// See [`Stamps::changed`].
    pub changed: u64,
}

pub(super) struct Stamps {
    /// Oldest first.
    holds: Mutex<VecDeque<Weak<Hold>>>,
    /// The state that the last writer left, and its version.
    latest: Mutex<(Arc<Hold>, u64)>,
    /// The last [`Self::advance_horizon`].
    horizon: AtomicU64,
    /// About the bytes that all transactions so far have added to the histories.
    pub changed: Arc<AtomicU64>,
}

impl Stamps {
    pub(super) fn new() -> Self {
        let first = Arc::new(Hold { stamp: 0, changed: 0 });
        Self {
            holds: Mutex::new([Arc::downgrade(&first)].into()),
            latest: Mutex::new((first, 0)),
            horizon: AtomicU64::new(0),
            changed: Arc::default(),
        }
    }

    /// For the writer, which has just completed `stamp` and added `bytes` to the histories.
    pub(super) fn hold(&self, stamp: Stamp, bytes: u64) -> Arc<Hold> {
        let hold =
            Arc::new(Hold { stamp, changed: self.changed.fetch_add(bytes, Relaxed) + bytes });
        self.holds.lock().push_back(Arc::downgrade(&hold));
        hold
    }

    pub(super) fn latest(&self) -> (Arc<Hold>, u64) {
        self.latest.lock().clone()
    }

    pub(super) fn set_latest(&self, hold: Arc<Hold>, version: u64) {
        *self.latest.lock() = (hold, version);
    }

    /// No snapshot is older than this.
    pub(super) fn horizon(&self) -> Stamp {
        self.horizon.load(Relaxed)
    }

    /// Gives the oldest stamp that is held.
    pub(super) fn advance_horizon(&self) -> Stamp {
        let mut holds = self.holds.lock();
        while let Some(oldest) = holds.front() {
            if let Some(oldest) = oldest.upgrade() {
                self.horizon.store(oldest.stamp, Relaxed);
                break;
            }
            holds.pop_front();
        }
        self.horizon()
    }
}
