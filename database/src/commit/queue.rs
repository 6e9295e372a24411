//! A queue that one thread empties in batches, and sleeps on.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub(super) struct Queue<T> {
    /// The items, and whether the queue is closed.
    inner: Mutex<(VecDeque<T>, bool)>,
    filled: Condvar,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { inner: Mutex::default(), filled: Condvar::new() }
    }
}

impl<T> Queue<T> {
    /// Gives the item back if the queue is closed.
    pub(super) fn push(&self, item: T) -> Result<(), T> {
        let mut inner = self.inner.lock();
        if inner.1 {
            return Err(item);
        }
        inner.0.push_back(item);
        drop(inner);
        self.filled.notify_one();
        Ok(())
    }

    /// Adds items that are to be taken together. Drops them if the queue is closed.
    pub(super) fn push_all(&self, items: Vec<T>) {
        let mut inner = self.inner.lock();
        if !inner.1 {
            inner.0.extend(items);
        }
        drop(inner);
        self.filled.notify_one();
    }

    pub(super) fn close(&self) {
        self.inner.lock().1 = true;
        self.filled.notify_one();
    }

    /// Moves every item to `batch`, first waiting for one if that would leave it empty. False once
    /// the queue is closed and nothing is left.
    pub(super) fn take(&self, batch: &mut VecDeque<T>, patience: Option<Duration>) -> bool {
        let mut inner = self.inner.lock();
        if batch.is_empty() && inner.0.is_empty() && !inner.1 {
            match patience {
                Some(patience) => drop(self.filled.wait_for(&mut inner, patience)),
                None => self.filled.wait(&mut inner),
            }
        }
        batch.append(&mut inner.0);
        !(inner.1 && batch.is_empty())
    }
}
