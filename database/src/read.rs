//! Reads of the latest durable version. They wait for no transaction, and none waits for them.

use std::sync::Arc;
use std::time::Duration;

use tidelog_dataflow::{
    Branch, Cancel, Error, FEWEST_INDEXED, Filter, IndexRequest, Profile, Reader, RuleFailure,
};
use tidelog_lang::RelationId;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use crate::api::{ApiError, ClockReading, Code};
use crate::backlog::Backlog;
use crate::catalog::Catalog;
use crate::goal::Plans;
use crate::indexes::{Build, Claim};
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::state::{Live, Snapshot, State, shutting_down};
use crate::task::{blocking, cancellable};

/// Work on this many rows is done at once, on the thread that asks.
pub(crate) const SMALL: u64 = 1024;
/// How many goals and proofs are evaluated at once. Further ones wait their turn.
const EVALUATIONS: usize = 64;
/// How long a read waits for an index that is built and has yet to catch up, before it does without.
const INDEX_PATIENCE: Duration = Duration::from_millis(100);

pub struct Reads {
    pub(crate) state: Arc<State>,
    pub(crate) backlog: Arc<Backlog>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) plans: Arc<Plans>,
    pub(crate) query_timeout: Duration,
    /// `--max-time`, which no timeout extends.
    pub(crate) longest: Option<Duration>,
    most_indexes: usize,
    evaluations: Arc<Semaphore>,
    /// Held by a goal that has its own copy of large relations.
    pub(crate) copying: Arc<Semaphore>,
}

/// The engine's part of the status, at one version.
pub struct Census {
    pub version: u64,
    pub catalog: Arc<Catalog>,
    /// For each named relation.
    pub rows: Vec<u64>,
    pub failures: Vec<RuleFailure>,
    pub profile: Option<Profile>,
}

impl Reads {
    pub(crate) fn new(
        state: &Arc<State>,
        backlog: &Arc<Backlog>,
        (metrics, plans): (&Arc<Metrics>, &Arc<Plans>),
        limits: &Limits,
        longest: Option<Duration>,
    ) -> Self {
        Self {
            state: state.clone(),
            backlog: backlog.clone(),
            metrics: metrics.clone(),
            plans: plans.clone(),
            query_timeout: limits.query_timeout,
            longest,
            most_indexes: limits.indexes,
            evaluations: Arc::new(Semaphore::new(EVALUATIONS)),
            copying: Arc::new(Semaphore::new(1)),
        }
    }

    /// Runs `look` on a thread that may block. Its scans stop once the result is no longer awaited.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        snapshot: &Arc<Snapshot>,
        look: impl FnOnce(&Live, &Reader, &Cancel) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let snapshot = snapshot.clone();
        self.run(move |cancel| look(&snapshot.live, &snapshot.reader.until(cancel), cancel)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Cancel) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        // Starts the rebuild, if this request was the first to find the engine broken.
        cancellable(work).await.inspect_err(|_| drop(self.state.current()))
    }

    /// Runs `work` on the latest version, as one of the evaluations that run at once.
    pub(crate) async fn with_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Snapshot>, &Cancel) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let turn = self.evaluations.clone().acquire_owned().await.map_err(|_| shutting_down())?;
        let latest = self.state.snapshot().await?;
        let running = self.metrics.evaluation();
        self.run(move |cancel| {
            let _held = (turn, running);
            work(latest, cancel)
        })
        .await
    }

    /// As [`Self::read`], for a goal or a proof.
    pub(crate) async fn evaluate<T: Send + 'static>(
        &self,
        snapshot: &Arc<Snapshot>,
        look: impl FnOnce(&Live, &Reader, &Cancel) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let snapshot = snapshot.clone();
        self.with_turn(move |_, cancel| {
            look(&snapshot.live, &snapshot.reader.until(cancel), cancel)
        })
        .await
    }

    /// The time now, and a version that is right at that time.
    pub async fn clock(&self) -> Result<ClockReading, ApiError> {
        let moment = self.state.moment_for(|_| true).await?;
        Ok(ClockReading { version: moment.snapshot.version(), now: moment.now })
    }

    /// The latest version, and its program.
    pub async fn program(&self) -> Result<(u64, Arc<Catalog>), ApiError> {
        let snapshot = self.state.snapshot().await?;
        Ok((snapshot.version(), snapshot.live.catalog.clone()))
    }

    /// Does not wait out a start or a rebuild: its caller wants to hear of those.
    pub async fn census(&self, with_profile: bool) -> Result<Census, ApiError> {
        let down =
            || ApiError::new(Code::Unavailable, self.state.condition().1.unwrap_or_default());
        let snapshot = self.state.current()?.ok_or_else(down)?;
        let count = move |live: &Live, reader: &Reader, _: &Cancel| {
            Ok(Census {
                version: reader.version(),
                catalog: live.catalog.clone(),
                rows: live.catalog.named().map(|id| reader.count(&live.views, id)).collect(),
                failures: reader.failures(&live.views)?,
                profile: with_profile.then(|| reader.profile(&live.views)).transpose()?,
            })
        };
        self.read(&snapshot, count).await
    }

    pub(crate) fn may_index(&self, live: &Live) -> bool {
        live.indexes.has_room(self.most_indexes)
    }

    /// Has an index on the bound columns built, if that would spare a long scan. Says whether it did.
    pub(crate) async fn index_lookup(
        &self,
        snapshot: &Arc<Snapshot>,
        relation: RelationId,
        filter: &Filter,
    ) -> Result<bool, ApiError> {
        if filter.bound.is_empty() || !self.may_index(&snapshot.live) {
            return Ok(false);
        }
        let columns: Vec<_> = filter.bound.iter().map(|&(column, _)| column).collect();
        let filter = filter.clone();
        let scanned = self.read(snapshot, move |live, reader, _| {
            Ok(reader.scanned(&live.views, relation, &filter)?)
        });
        if scanned.await? < FEWEST_INDEXED {
            return Ok(false);
        }
        self.index(snapshot, snapshot.live.views.lookup_index(relation, &columns)).await
    }

    /// Has an index built beside the transactions, or waits for whoever builds it. Says whether it is worth
    /// reading the latest version again: it is not while a long transaction keeps the index from catching up.
    pub(crate) async fn index(
        &self,
        snapshot: &Arc<Snapshot>,
        request: IndexRequest,
    ) -> Result<bool, ApiError> {
        let mut build = match snapshot.live.indexes.claim(&request, self.most_indexes) {
            Claim::NoRoom => return Ok(false),
            Claim::Taken(build) => build,
            Claim::Own(progress) => {
                let build = progress.subscribe();
                let builder =
                    Builder { snapshot: snapshot.clone(), request, progress, is_added: false };
                if let Some(built) = cancellable(move |cancel| builder.build(cancel)).await? {
                    tokio::spawn(Builder::merge(built, self.state.clone()));
                }
                build
            }
        };
        let reached = build.wait_for(|&build| build != Build::Running).await.map(|build| *build);
        Ok(match reached {
            Ok(Build::Built(since)) => {
                let closed = build.wait_for(|_| false);
                tokio::time::timeout_at(since + INDEX_PATIENCE, closed).await.is_ok()
            }
            Ok(_) => false,
            Err(_) => true,
        })
    }
}

/// The claim on an index, which ends when this is dropped.
struct Builder {
    snapshot: Arc<Snapshot>,
    request: IndexRequest,
    progress: watch::Sender<Build>,
    is_added: bool,
}

impl Builder {
    /// `None` if there is nothing to merge.
    fn build(self, cancel: &Cancel) -> Result<Option<(Self, Branch)>, ApiError> {
        // A version that is not yet durable may have the index already.
        let latest = self.snapshot.session.engine.read();
        let mut branch = Branch::new(&latest, &[&self.snapshot.live.views])?;
        drop(latest);
        match branch.index(&self.request, cancel) {
            Ok(true) => {
                self.progress.send_replace(Build::Built(Instant::now()));
                Ok(Some((self, branch)))
            }
            Ok(false) => Ok(None),
            Err(Error::Limit(cause)) => {
                tracing::warn!(cause, "cannot build an index");
                self.progress.send_replace(Build::Failed);
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn merge((mut this, mut branch): (Self, Branch), state: Arc<State>) {
        let session = this.snapshot.session.clone();
        let merge = move || -> Result<_, Error> {
            let (engine, cancel) = (&session.engine, Cancel::default());
            let mut editor =
                engine.catch_up(&cancel, |reader, _| branch.advance(reader, &cancel))?;
            editor.merge(branch)?;
            Ok(engine.read().snapshot())
        };
        if let Ok(Ok(reader)) = blocking(merge).await {
            tracing::info!(index = ?this.request, "built an index");
            this.is_added = true;
            state.reached(&this.snapshot.session, &reader).await;
        }
        state.wake();
    }
}

impl Drop for Builder {
    fn drop(&mut self) {
        if *self.progress.borrow() != Build::Failed {
            self.snapshot.live.indexes.release(&self.request, self.is_added);
        }
    }
}
