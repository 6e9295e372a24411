//! Frees what a process no longer needs: old batches, dropped tables, and the dictionary's garbage. Any
//! of it that takes long is done on a thread of its own, beside the transactions.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;
use tidelog_lang::plan::TableId;

use super::lanes::Fault;
use crate::STACK_BYTES;
use crate::arrangement::Stamp;
use crate::job::{Router, Table};
use crate::rows::Marks;

/// The dictionary's growth below which it is never collected. Small tests must collect too.
const LEAST_GARBAGE: u64 = if cfg!(debug_assertions) { 1 } else { 1 << 19 };
/// Freeing this many bytes takes a while, and is worth handing back to the system.
const LARGE_BYTES: u64 = 4 << 20;

static RELEASE: OnceLock<fn()> = OnceLock::new();

/// Tells every engine of this process how to make its allocator hand free memory back.
pub fn release_memory_with(release: fn()) {
    _ = RELEASE.set(release);
}

type Chore = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Housekeeping {
    fault: Fault,
    /// Its thread starts with the first chore.
    chores: OnceLock<Sender<Chore>>,
    histories: Mutex<Histories>,
    /// The dictionary's growth at which to think about collecting it.
    next_collection: AtomicU64,
    /// Whether much memory may have been freed since it was last handed back.
    churned: AtomicBool,
}

#[derive(Default)]
struct Histories {
    /// The tables that have any.
    tables: HashMap<TableId, Arc<Table>>,
    /// The oldest stamp that a snapshot holds, and that up to which they are trimmed.
    horizon: Stamp,
    trimmed: Stamp,
    /// A collection finds in them the words that it missed in the tables.
    is_collecting: bool,
}

/// The bytes of the shards that nobody is changing.
fn weigh(table: &Table) -> u64 {
    let shards = table.primary.shards.iter().filter_map(|shard| shard.try_read());
    shards.map(|shard| shard.bytes() as u64).sum()
}

impl Housekeeping {
    pub(super) fn new(fault: Fault) -> Arc<Self> {
        Arc::new(Self { fault, ..Self::default() })
    }

    fn later(&self, chore: impl FnOnce() + Send + 'static) {
        let chores = self.chores.get_or_init(|| {
            let ((chores, waiting), fault) = (channel::<Chore>(), self.fault.clone());
            let thread = std::thread::Builder::new().name("housekeeping".into());
            let work = move || waiting.into_iter().for_each(|chore| _ = fault.guard(chore));
            _ = thread.stack_size(STACK_BYTES).spawn(work);
            chores
        });
        // With no thread to be had, the caller must take the time.
        if let Err(unsent) = chores.send(Box::new(chore)) {
            unsent.0();
        }
    }

    /// Frees `garbage`, which takes about this many bytes.
    pub(super) fn free(&self, garbage: impl Send + 'static, bytes: u64) {
        if bytes >= LARGE_BYTES {
            self.later(move || {
                drop(garbage);
                RELEASE.get().inspect(|release| release());
            });
        }
    }

    pub(super) fn note_churn(&self) {
        self.churned.store(true, Relaxed);
    }

    /// Hands free memory back to the system, if there may be much.
    pub(super) fn release(&self) {
        if self.churned.swap(false, Relaxed) {
            self.free((), LARGE_BYTES);
        }
    }

    pub(super) fn note_history(&self, id: TableId, table: Arc<Table>) {
        self.histories.lock().tables.insert(id, table);
    }

    pub(super) fn drop_table(&self, id: TableId, table: Arc<Table>) {
        self.histories.lock().tables.remove(&id);
        self.next_collection.store(0, Relaxed);
        let bytes = weigh(&table);
        self.free(table, bytes);
    }

    /// Drops the batches that no snapshot from `horizon` on needs.
    pub(super) fn trim(&self, horizon: Stamp) {
        let histories = &mut *self.histories.lock();
        histories.horizon = histories.horizon.max(horizon);
        if histories.is_collecting || histories.trimmed == histories.horizon {
            return;
        }
        histories.trimmed = histories.horizon;
        histories.tables.retain(|_, table| {
            let mut has_history = false;
            let indexes = table.indexes.read();
            for history in indexes.iter().chain([&table.primary]).flat_map(|index| &index.histories)
            {
                let (garbage, bytes, is_left) = history.lock().trim(histories.horizon);
                self.free(garbage, bytes);
                has_history |= is_left;
            }
            has_history
        });
    }

    /// Starts to collect the dictionary, if there may be garbage in proportion to the rows, which it must
    /// all read. `roots` gives the tables, and what marks the other words in use. No job but a
    /// branch's may be running.
    pub(super) fn collect<M: FnOnce(&mut Marks) + Send + 'static>(
        self: &Arc<Self>,
        router: &Arc<Router>,
        roots: impl Fn() -> (Vec<Arc<Table>>, M),
    ) {
        let grown = router.dictionary.grown();
        if grown < self.next_collection.load(Relaxed).max(LEAST_GARBAGE)
            || self.histories.lock().is_collecting
        {
            return;
        }
        let held: u64 = roots().0.iter().map(|table| weigh(table)).sum();
        let worthwhile = held / 16 + router.dictionary.size().1.saturating_sub(grown) / 4;
        self.next_collection.store(worthwhile, Relaxed);
        if grown < worthwhile {
            return;
        }
        self.histories.lock().is_collecting = true;
        let collection = router.dictionary.begin_collection();
        let ((tables, mark_others), this, router) = (roots(), Arc::clone(self), Arc::clone(router));
        let indexes: Vec<_> = tables.iter().flat_map(|table| table.holders(&router)).collect();
        self.later(move || {
            router.dictionary.collect(collection, |marks| {
                mark_others(marks);
                // A word that leaves a reducer enters its table, so that comes second.
                for reducer in tables.iter().flat_map(|table| &table.reducers) {
                    let mark_reducer = reducer.lock().marker();
                    mark_reducer(marks);
                }
                indexes.iter().for_each(|arrangement| arrangement.mark(marks));
            });
            this.histories.lock().is_collecting = false;
            this.trim(0);
        });
    }
}
