//! Counts the indexes that queries, subscriptions and pattern retractions add to a program, within
//! `--max-indexes`, and has each built only once.
//!
//! An index that cannot be built counts too, and is not tried again. A scan then gives the same answer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tidelog_dataflow::{Change, Error, IndexRequest, Views, Writer};
use tokio::sync::watch;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct Indexes {
    count: AtomicUsize,
    /// Those under way, and those that failed.
    builds: Mutex<HashMap<IndexRequest, watch::Receiver<Build>>>,
}

/// How far an index is. The channel closes when its builder is done.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Build {
    Running,
    /// Since then it is catching up with the transactions.
    Built(Instant),
    Failed,
}

pub(crate) enum Claim {
    /// The caller is to build it, and then to call [`Indexes::release`].
    Own(watch::Sender<Build>),
    Taken(watch::Receiver<Build>),
    NoRoom,
}

impl Indexes {
    pub(crate) fn has_room(&self, most: usize) -> bool {
        self.count.load(Relaxed) < most
    }

    pub(crate) fn claim(&self, request: &IndexRequest, most: usize) -> Claim {
        let mut builds = self.builds.lock();
        if let Some(build) = builds.get(request) {
            return Claim::Taken(build.clone());
        }
        if !self.has_room(most) {
            return Claim::NoRoom;
        }
        let (sender, receiver) = watch::channel(Build::Running);
        builds.insert(request.clone(), receiver);
        self.count.fetch_add(1, Relaxed);
        Claim::Own(sender)
    }

    /// Ends a claim, unless its index failed. `is_built`: whether an index was added.
    pub(crate) fn release(&self, request: &IndexRequest, is_built: bool) {
        self.builds.lock().remove(request);
        self.count.fetch_sub(usize::from(!is_built), Relaxed);
    }

    /// Builds those that the patterns among `changes` need. Call it just before they are applied.
    pub(crate) fn add_for_retractions(
        &self,
        writer: &mut Writer,
        views: &Views,
        changes: &[Change],
        most: usize,
    ) -> Result<(), Error> {
        for change in changes {
            if let Change::RetractMatching(relation, filter) = change
                && self.has_room(most)
            {
                match writer.index_retraction(views, *relation, filter) {
                    Ok(false) => {}
                    Ok(true) | Err(Error::Limit(_)) => _ = self.count.fetch_add(1, Relaxed),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}
