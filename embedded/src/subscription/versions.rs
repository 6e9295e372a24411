//! Gathers a stream into whole versions. The stream runs only while its subscriber asks for one, and on that
//! thread, so a commit wakes nobody who is not waiting.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tidelog_database::api::{ApiError, Op};
use tidelog_database::{Encoder, Feed};
use tidelog_lang::{Row, Value};
use tokio::runtime::Handle;

use crate::runtime::wait;
use crate::{Changes, Error, ErrorKind, Result};

type Chunk = Vec<Result<Changes<Row>>>;

#[derive(Default)]
pub(super) struct Gatherer {
    is_snapshot: bool,
    inserted: Vec<Row>,
    retracted: Vec<Row>,
    whole: Chunk,
}

impl Encoder for Gatherer {
    type Chunk = Chunk;

    fn begin_snapshot(&mut self) {
        self.is_snapshot = true;
    }

    fn change(&mut self, op: Op, _: &str, row: &[Value]) {
        if op == Op::Insert { &mut self.inserted } else { &mut self.retracted }.push(row.to_vec());
    }

    fn commit(&mut self, version: u64, warnings: Vec<String>) {
        let Self { is_snapshot, inserted, retracted, whole } = std::mem::take(self);
        self.whole = whole;
        self.whole.push(Ok(Changes { version, is_snapshot, inserted, retracted, warnings }));
    }

    fn heartbeat(&mut self, version: u64, warnings: Vec<String>) {
        if !warnings.is_empty() {
            self.commit(version, warnings);
        }
    }

    fn error(&mut self, error: ApiError, _: u64) {
        self.whole.push(Err(Error::refused(error)));
    }

    fn is_full(&self) -> bool {
        !self.whole.is_empty()
    }

    fn take(&mut self) -> Option<Chunk> {
        self.is_full().then(|| std::mem::take(&mut self.whole))
    }
}

pub(super) struct Versions {
    /// `None` once the stream has ended.
    feed: Option<Feed<Chunk>>,
    ready: VecDeque<Result<Changes<Row>>>,
}

impl Versions {
    /// Ready once the stream has given more, or has ended.
    fn poll_feed(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Some(Feed { task, chunks, .. }) = &mut self.feed else { return Poll::Ready(()) };
        let has_ended = task.as_mut().poll(context).is_ready();
        let chunk = chunks.try_recv().ok();
        let has_more = chunk.is_some();
        self.ready.extend(chunk.into_iter().flatten());
        if has_ended {
            self.feed = None;
        }
        if has_ended || has_more { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Changes<Row>>> {
        if self.ready.is_empty() {
            std::task::ready!(self.poll_feed(context));
        }
        let ended = || Err(Error::new(ErrorKind::Closed, "the subscription has ended"));
        Poll::Ready(self.ready.pop_front().unwrap_or_else(ended))
    }

    pub(super) async fn next(&mut self) -> Result<Changes<Row>> {
        poll_fn(|context| self.poll_next(context)).await
    }

    /// As [`Self::next`], but waits for no later commit.
    pub(super) async fn committed(&mut self) -> Result<Option<Changes<Row>>> {
        poll_fn(|context| match self.poll_next(context) {
            Poll::Pending if self.feed.as_ref().is_some_and(|feed| feed.is_idle.load(Relaxed)) => {
                Poll::Ready(Ok(None))
            }
            polled => polled.map_ok(Some),
        })
        .await
    }

    pub(super) fn abandon(&mut self) {
        (self.feed, self.ready) = Default::default();
    }
}

/// A database's open subscriptions.
#[derive(Default)]
pub(crate) struct Subscribers(Mutex<Vec<Weak<Mutex<Versions>>>>);

impl Subscribers {
    pub(super) fn add(&self, feed: Feed<Chunk>) -> Arc<Mutex<Versions>> {
        let versions = Arc::new(Mutex::new(Versions { feed: Some(feed), ready: VecDeque::new() }));
        let mut all = self.0.lock();
        if all.len() == all.capacity() {
            all.retain(|versions| versions.strong_count() > 0);
        }
        all.push(Arc::downgrade(&versions));
        versions
    }

    /// Runs each stream of a database that has stopped to its end, so that none keeps the store open.
    pub(crate) fn finish(&self, handle: &Handle) {
        for versions in self.0.lock().iter().filter_map(Weak::upgrade) {
            let mut versions = versions.lock();
            while versions.feed.is_some() {
                wait(handle, poll_fn(|context| versions.poll_feed(context)));
            }
        }
    }
}
