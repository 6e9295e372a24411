//! What the commit thread, the requests and the sources share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use tidelog_dataflow::{Engine, Views};
use tidelog_lang::Program;
use tidelog_storage::Store;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};

use crate::api::{ApiError, Code, Condition, SourceStatus};
use crate::catalog::Catalog;
use crate::commit::{Job, QUEUE_BYTES, Queue};
use crate::metrics::Metrics;
use crate::query::LiveGoal;
use crate::settings::Limits;
use crate::subscribe::Hub;

pub(crate) struct Shared {
    pub(crate) store: Store,
    pub(crate) limits: Limits,
    pub(crate) engine: tidelog_dataflow::Config,
    pub(crate) runtime: Handle,
    pub(crate) started: Instant,
    pub(crate) metrics: Metrics,
    pub(crate) hub: Arc<Hub>,
    pub(crate) sources: Mutex<BTreeMap<String, SourceStatus>>,
    pub(crate) feeders: crate::sources::Sources,
    pub(crate) jobs: Queue<Job>,
    /// Bytes for transactions that are submitted and not yet answered.
    pub(crate) room: Arc<Semaphore>,
    /// Turns to hold a long request body, which bound the memory of writers that must wait.
    pub(crate) long_bodies: Arc<Semaphore>,
    /// One permit, so that requests wait for the engine's `Editor` without taking a thread.
    pub(crate) editing: Arc<Semaphore>,
    pub(crate) progress: watch::Sender<Progress>,
    /// Why the daemon stopped itself.
    pub(crate) fatal: OnceLock<String>,
    catalog: Mutex<Arc<Catalog>>,
    state: watch::Sender<State>,
    stop: watch::Sender<bool>,
}

/// One engine's life. A broken engine is replaced by a new session, loaded from the store.
pub(crate) struct Session {
    pub(crate) id: u64,
    /// Locked only under the engine's `Reader` or `Editor`, and replaced only under its `Writer`,
    /// so that replaced views have no other holder.
    pub(crate) live: RwLock<Live>,
    /// The subscribed ad-hoc goals. Changed only under the `Editor`.
    pub(crate) goals: Mutex<Vec<LiveGoal>>,
    pub(crate) engine: Engine,
    retired: OnceLock<String>,
}

/// The installed program, and its views.
pub(crate) struct Live {
    pub(crate) views: Views,
    pub(crate) program: Arc<Program>,
    pub(crate) catalog: Arc<Catalog>,
    /// How many indexes queries have added.
    pub(crate) indexes: AtomicUsize,
}

pub(crate) struct Progress {
    pub(crate) durable: u64,
    /// Why the store failed. Set once the versions that it lost are taken back.
    pub(crate) failure: Option<ApiError>,
}

enum State {
    Serving(Arc<Session>),
    /// `is_brief`: requests wait for it to pass, rather than being refused.
    Down {
        condition: Condition,
        why: String,
        is_brief: bool,
    },
}

impl Live {
    pub(crate) fn new(catalog: Arc<Catalog>, views: Views) -> Self {
        Self { views, program: catalog.program.clone(), catalog, indexes: AtomicUsize::new(0) }
    }
}

impl Session {
    pub(crate) fn new(engine: Engine, live: Live) -> Arc<Self> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let (id, live) = (IDS.fetch_add(1, Ordering::Relaxed), RwLock::new(live));
        Arc::new(Self { id, live, goals: Mutex::default(), engine, retired: OnceLock::new() })
    }

    /// Why its views can no longer be trusted. Ask after taking the engine's lock.
    pub(crate) fn retired(&self) -> Option<&str> {
        self.retired.get().map(String::as_str)
    }
}

impl Shared {
    pub(crate) fn new(
        store: Store,
        catalog: Arc<Catalog>,
        limits: Limits,
        engine: tidelog_dataflow::Config,
        runtime: Handle,
    ) -> Arc<Self> {
        let why = "the daemon is starting".to_owned();
        let is_brief = engine.cluster.is_none();
        Arc::new(Self {
            hub: Arc::new(Hub::new(store.version(), limits.subscriber_buffer)),
            progress: watch::Sender::new(Progress { durable: store.version(), failure: None }),
            state: watch::Sender::new(State::Down {
                condition: Condition::Starting,
                why,
                is_brief,
            }),
            stop: watch::Sender::new(false),
            catalog: Mutex::new(catalog),
            started: Instant::now(),
            metrics: Metrics::default(),
            sources: Mutex::default(),
            feeders: Default::default(),
            jobs: Queue::default(),
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            long_bodies: Arc::new(Semaphore::new(Limits::LONG_BODIES)),
            editing: Arc::new(Semaphore::new(1)),
            fatal: OnceLock::new(),
            store,
            limits,
            engine,
            runtime,
        })
    }

    /// The installed program. Another may replace it at any moment, unless the engine is locked.
    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().clone()
    }

    pub(crate) fn set_catalog(&self, catalog: Arc<Catalog>) {
        *self.catalog.lock() = catalog;
    }

    pub(crate) fn durable(&self) -> u64 {
        self.progress.borrow().durable
    }

    /// The session that serves now: `None` if one is worth waiting for.
    pub(crate) fn current(&self) -> Result<Option<Arc<Session>>, ApiError> {
        let session = match &*self.state.borrow() {
            State::Serving(session) => session.clone(),
            State::Down { is_brief: true, .. } => return Ok(None),
            State::Down { condition: Condition::Stopping, .. } => return Err(shutting_down()),
            State::Down { why, .. } => return Err(ApiError::new(Code::Unavailable, why)),
        };
        let fault = session.engine.fault().map(|fault| fault.to_string());
        let Some(why) = fault.or_else(|| session.retired.get().cloned()) else {
            return Ok(Some(session));
        };
        self.retire(&session, &why);
        self.current()
    }

    pub(crate) async fn session(&self) -> Result<Arc<Session>, ApiError> {
        if let Some(session) = self.current()? {
            return Ok(session);
        }
        let mut state = self.state.subscribe();
        loop {
            if let Some(session) = self.current()? {
                return Ok(session);
            }
            state.changed().await.map_err(|_| shutting_down())?;
        }
    }

    /// What `/healthz` says, and why if that is not "ok".
    pub(crate) fn condition(&self) -> (Condition, Option<String>) {
        // Notices an engine that has broken since the last request.
        let _ = self.current();
        if let State::Down { condition, why, .. } = &*self.state.borrow() {
            return (*condition, Some(why.clone()));
        }
        let failure = self.progress.borrow().failure.as_ref().map(ToString::to_string);
        match failure.or_else(|| self.store.fault().map(|fault| fault.to_string())) {
            Some(why) => (Condition::ReadOnly, Some(why)),
            None => (Condition::Ok, None),
        }
    }

    pub(crate) fn serve(&self, session: Arc<Session>) {
        self.transition(|_| Some(State::Serving(session)));
    }

    /// Takes a broken session out of service, and has the commit thread replace it.
    pub(crate) fn retire(&self, session: &Session, why: &str) {
        let why =
            format!("the views are being rebuilt: {}", session.retired.get_or_init(|| why.into()));
        let is_brief = !session.engine.fault().is_some_and(|fault| fault.is_lost_process());
        self.transition(|state| {
            matches!(state, State::Serving(serving) if serving.id == session.id)
                .then_some(State::Down { condition: Condition::Rebuilding, why, is_brief })
        });
        let _ = self.jobs.push(Job::Tidy);
    }

    /// Refuses requests from now until a session serves, with `why` as the reason.
    pub(crate) fn stay_down(&self, why: String) {
        self.transition(|state| match state {
            &State::Down { condition, .. } => Some(State::Down { condition, why, is_brief: false }),
            State::Serving(_) => None,
        });
    }

    fn transition(&self, next: impl FnOnce(&State) -> Option<State>) {
        self.state.send_if_modified(|state| {
            let is_final = matches!(state, State::Down { condition: Condition::Stopping, .. });
            next(state).filter(|_| !is_final).map(|next| *state = next).is_some()
        });
    }

    /// Refuses new work. The commit thread ends once it has answered what is waiting.
    pub(crate) fn begin_stopping(&self) {
        self.stop.send_replace(true);
        self.jobs.close();
        let why = shutting_down().to_string();
        self.transition(|_| {
            Some(State::Down { condition: Condition::Stopping, why, is_brief: false })
        });
    }

    pub(crate) fn is_stopping(&self) -> bool {
        *self.stop.borrow()
    }

    pub(crate) async fn stopping(&self) {
        let _ = self.stop.subscribe().wait_for(|&stop| stop).await;
    }
}

pub(crate) fn shutting_down() -> ApiError {
    ApiError::new(Code::ShuttingDown, "the daemon is stopping")
}

/// Runs `work` on a thread that may block, with a stack fit for the compiler and the engine.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| match error.is_panic() {
        true => ApiError::new(Code::Internal, "the daemon hit a bug; its log has the details"),
        false => shutting_down(),
    })
}

impl From<tidelog_storage::Error> for ApiError {
    fn from(error: tidelog_storage::Error) -> Self {
        let tidelog_storage::Error::NotRetained { oldest, .. } = error else {
            return Self::new(Code::Internal, error.to_string());
        };
        let message = format!("{error} (see --retain-versions and --retain-bytes)");
        let mut gone = Self::new(Code::VersionGone, message);
        gone.horizon = Some(oldest);
        gone
    }
}
