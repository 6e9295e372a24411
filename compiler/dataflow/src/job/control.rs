//! Holds one evaluation to its limits, and remembers what stopped it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Cancel, Limits};

/// Reading the process's memory takes a system call, so short evaluations never do.
const MEMORY_INTERVAL: Duration = Duration::from_millis(10);
/// An evaluation is blamed only for memory that grows under it, not for what was there.
const MEMORY_SLACK: u64 = 4 << 20;
/// How long after a scan its answer may still be growing, as it is sorted.
const ANSWERING: Duration = Duration::from_secs(10);
/// Beside answers or branches, a transaction is not blamed for memory until it has run for this long.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Limit {
    Rounds,
    /// With the limit, which is each process's own.
    Memory(u64),
    Time,
    Value,
    /// Transactions have changed this many bytes beside it, which its snapshot keeps alive.
    History(u64),
    /// A job has overrun its budget. The evaluation can go on in another way.
    Work,
    /// The process lacks this functor.
    Functor(String),
    /// A lattice's join failed, for this cause.
    Join(String),
    Cancelled,
    /// Another process stopped, and has the reason.
    Peer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stop {
    pub limit: Limit,
    /// The origin of the step that ran last.
    pub origin: Option<usize>,
}

/// How many evaluations beside the transactions this process is running. Memory is the process's too.
static BACKGROUND_JOBS: AtomicUsize = AtomicUsize::new(0);

/// When a reader last copied many rows.
static LAST_SCAN: Mutex<Option<Instant>> = Mutex::new(None);

/// Notes that memory may be growing for a reader's answer.
pub(crate) fn note_scan() {
    *LAST_SCAN.lock() = Some(Instant::now());
}

/// Marks an evaluation that runs beside transactions, and gives way to them when memory is short.
pub(crate) struct Background {
    /// About the bytes that transactions have changed, now and at its snapshot.
    changed: Option<(Arc<AtomicU64>, u64)>,
}

impl Background {
    pub(crate) fn new(changed: Option<Arc<AtomicU64>>) -> Self {
        BACKGROUND_JOBS.fetch_add(1, Relaxed);
        Self { changed: changed.map(|counter| (Arc::clone(&counter), counter.load(Relaxed))) }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        BACKGROUND_JOBS.fetch_sub(1, Relaxed);
    }
}

fn has_company() -> bool {
    BACKGROUND_JOBS.load(Relaxed) > 0
        || LAST_SCAN.lock().is_some_and(|last| last.elapsed() < ANSWERING)
}

pub(crate) struct Control {
    /// The last stage that a recursion may reach.
    pub stages: u32,
    pub is_limited: bool,
    memory: Option<u64>,
    /// See [`Limits::history`].
    reserve: u64,
    time: Option<Duration>,
    cancel: Option<Cancel>,
    background: Option<Background>,
    started: Instant,
    /// When memory was last read, in intervals since the start.
    memory_read: AtomicU64,
    least_memory: AtomicU64,
    origin: AtomicUsize,
    stopped: Mutex<Option<Stop>>,
    is_stopped: AtomicBool,
}

impl Control {
    pub(crate) fn new(
        limits: &Limits,
        cancel: Option<&Cancel>,
        background: Option<Background>,
    ) -> Self {
        Self {
            stages: limits.rounds.unwrap_or(u32::MAX),
            is_limited: true,
            memory: limits.memory,
            reserve: limits.history().unwrap_or(0),
            time: limits.time,
            cancel: cancel.cloned(),
            background,
            started: Instant::now(),
            memory_read: AtomicU64::new(0),
            least_memory: AtomicU64::new(u64::MAX),
            origin: AtomicUsize::new(usize::MAX),
            stopped: Mutex::default(),
            is_stopped: false.into(),
        }
    }

    /// For work that restores a state which was within the limits.
    pub(crate) fn unlimited() -> Self {
        let limits = Limits { rounds: None, memory: None, time: None };
        Self { is_limited: false, ..Self::new(&limits, None, None) }
    }

    pub(crate) fn blame(&self, origin: usize) {
        self.origin.store(origin, Relaxed);
    }

    pub(crate) fn absolve(&self) {
        self.blame(usize::MAX);
    }

    pub(crate) fn stop(&self, limit: Limit) {
        let origin = Some(self.origin.load(Relaxed)).filter(|&origin| origin != usize::MAX);
        self.stopped.lock().get_or_insert(Stop { limit, origin });
        self.is_stopped.store(true, SeqCst);
    }

    /// Lets further jobs run, after one was stopped for its work. None may be running.
    pub(crate) fn resume(&self) {
        self.is_stopped.store(false, SeqCst);
        self.stopped.lock().take();
    }

    pub(crate) fn stopped(&self) -> Option<Stop> {
        self.is_stopped().then(|| self.stopped.lock().clone()).flatten()
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    /// Checks the limits on time and memory, and whether anything has stopped the evaluation.
    pub(crate) fn may_go_on(&self) -> bool {
        let now = Instant::now();
        let elapsed = now - self.started;
        if self.cancel.as_ref().is_some_and(|cancel| cancel.is_due(now)) {
            self.stop(Limit::Cancelled);
        } else if self.time.is_some_and(|limit| elapsed > limit) {
            self.stop(Limit::Time);
        } else if let Some(limit) = self.memory.filter(|_| elapsed >= MEMORY_INTERVAL) {
            let interval = elapsed.as_millis() as u64 / MEMORY_INTERVAL.as_millis() as u64;
            if self.memory_read.swap(interval, Relaxed) != interval {
                self.check_memory(limit);
            }
        }
        !self.is_stopped()
    }

    fn check_memory(&self, limit: u64) {
        let used = memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem as u64);
        let has_grown =
            used.saturating_sub(self.least_memory.fetch_min(used, Relaxed)) > MEMORY_SLACK;
        let share = self.reserve;
        match &self.background {
            Some(Background { changed: Some((now, then)) }) if now.load(Relaxed) - then > share => {
                self.stop(Limit::History(share));
            }
            Some(_) if has_grown && used > limit - share => self.stop(Limit::Memory(limit)),
            Some(_) => {}
            // Those stop first, and the growth may be theirs.
            None if BACKGROUND_JOBS.load(Relaxed) > 0 && used < limit + share => {
                self.least_memory.store(used, Relaxed);
            }
            None if self.started.elapsed() < GRACE && has_company() => {}
            None if has_grown && used > limit => self.stop(Limit::Memory(limit)),
            None => {}
        }
    }
}
