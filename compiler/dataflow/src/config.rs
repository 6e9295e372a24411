//! What an engine is started with, and what stops it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(crate) const DEFAULT_ROUNDS: u32 = 1_000_000;

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Worker threads in this process; 0 means one for each core.
    pub workers: usize,
    pub limits: Limits,
    /// The number of rows from which work goes to the worker threads. Less is quicker on the calling
    /// thread, which wakes nobody. `None` is the tuned default.
    pub parallel_from: Option<usize>,
    /// The rows that a job may handle beyond its budget. Past that, a first evaluation starts again with another
    /// plan, and a transaction evaluates the component afresh. `None` is the tuned default, and with 0 every
    /// transaction does.
    pub patience: Option<u64>,
    /// Makes this engine process 0 of a cluster. [`Engine::start`](crate::Engine::start) then waits a
    /// few seconds for the others, and fails with [`Error::Unavailable`] if one is missing.
    pub cluster: Option<Cluster>,
}

/// What one evaluation may use.
#[derive(Clone, Debug)]
pub struct Limits {
    /// `--max-rounds`: the stages of one recursion.
    pub rounds: Option<u32>,
    /// `--max-memory`: resident bytes of the process.
    pub memory: Option<u64>,
    /// `--max-time`
    pub time: Option<Duration>,
}

impl Default for Limits {
    /// A million rounds, 70% of the machine's or the container's memory, and ten minutes.
    fn default() -> Self {
        let memory = available_memory().map(|bytes| bytes / 10 * 7);
        Self { rounds: Some(DEFAULT_ROUNDS), memory, time: Some(Duration::from_secs(600)) }
    }
}

impl Limits {
    /// The memory that is for transactions alone. A snapshot may keep as much of their changes alive.
    pub(crate) fn history(&self) -> Option<u64> {
        self.memory.map(|bytes| bytes / 8)
    }
}

pub(crate) fn history_exceeded(bytes: u64) -> String {
    format!(
        "transactions changed over {} MiB meanwhile; --max-memory raises the limit",
        bytes >> 20
    )
}

/// On Linux, the least of the machine's memory and the limits of this process's control groups.
fn available_memory() -> Option<u64> {
    let read = |path: &std::path::Path| std::fs::read_to_string(path).ok();
    let machine =
        read("/proc/meminfo".as_ref())?.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10;
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("");
    let folder = std::path::PathBuf::from(format!("/sys/fs/cgroup{group}"));
    let files = folder.ancestors().map(|folder| folder.join("memory.max"));
    let files = files.chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".into()]);
    Some(files.filter_map(|file| read(&file)?.trim().parse().ok()).fold(machine, u64::min))
}

#[derive(Clone)]
pub struct Cluster {
    /// Each process's `host:port`, by its number.
    pub hosts: Vec<String>,
    pub secret: String,
}

impl std::fmt::Debug for Cluster {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("Cluster").field("hosts", &self.hosts).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Names the rule and the flag. The engine is as it was before the call.
    #[error("{0}")]
    Limit(String),
    /// The [`Cancel`] was used, or its timeout passed.
    #[error("cancelled")]
    Cancelled,
    /// A worker panicked or is cut off. Every later call fails
    /// too: drop the engine, start another, and load it from the store.
    #[error("{0}")]
    Unavailable(String),
}

/// Stops an evaluation or a read from another thread. Clones share one flag.
#[derive(Clone, Debug, Default)]
pub struct Cancel {
    flag: Arc<AtomicBool>,
    deadline: Option<Instant>,
}

impl Cancel {
    pub fn after(timeout: Duration) -> Self {
        Self { flag: Arc::default(), deadline: Instant::now().checked_add(timeout) }
    }

    pub fn cancel(&self) {
        self.flag.store(true, Relaxed);
    }

    /// One that also stops after `timeout`, and is cancelled with this one.
    pub fn within(&self, timeout: Duration) -> Self {
        let deadline = self.deadline.into_iter().chain(Self::after(timeout).deadline).min();
        Self { flag: Arc::clone(&self.flag), deadline }
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.flag.load(Relaxed) || self.deadline.is_some_and(|deadline| now >= deadline)
    }
}
