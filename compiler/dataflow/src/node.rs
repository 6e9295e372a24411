//! One process of an engine: its shards of every table, its dictionary, and its workers.

mod command;
mod lanes;
mod read;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Plan, TableId};
use timely::communication::Hooks;
use timely::communication::allocator::{Allocator, ProcessBuilder};

use crate::Error;
use crate::arrangement::Changes;
use crate::job::{
    Assignment, Control, Epoch, Handover, Job, Linked, LinkedMember, RUN_BITS, Router, Table, Work,
    WorkerJob,
};
use crate::operators::{Block, Port};
use crate::rows::Dictionary;
pub(crate) use command::*;
use lanes::Pool;
pub(crate) use lanes::{Connect, Fault};

/// The dictionary's growth below which it is never collected. Small tests must collect too.
const LEAST_GARBAGE: u64 = if cfg!(debug_assertions) { 1 } else { 1 << 19 };
/// A job this long, or the dropping of a table this large, may leave much memory free.
const LONG_JOB: Duration = Duration::from_millis(50);
const LARGE_BYTES: u64 = 4 << 20;

static RELEASE: OnceLock<fn()> = OnceLock::new();

/// Tells every engine of this process how to make its allocator hand free memory back.
pub fn release_memory_with(release: fn()) {
    _ = RELEASE.set(release);
}

pub(crate) struct Node {
    pub router: Arc<Router>,
    pub fault: Fault,
    tables: RwLock<HashMap<TableId, Arc<Table>>>,
    plans: RwLock<HashMap<PlanId, Arc<Linked>>>,
    pool: Option<Pool>,
    parallel_from: usize,
    /// That of the last run. The processes of a cluster count alike.
    epoch: Mutex<Epoch>,
    /// The dictionary's growth at which to think about collecting it.
    next_collection: AtomicU64,
    /// Whether much memory may have been freed since it was last handed back.
    churned: AtomicBool,
}

impl Node {
    /// An engine's only process.
    pub(crate) fn alone(workers: usize, parallel_from: usize) -> Result<Self, Error> {
        let builders = ProcessBuilder::new_typed_vector(workers, Hooks::default().refill, None);
        let connect =
            |builder: ProcessBuilder| Box::new(|| Allocator::Process(builder.build())) as Connect;
        let connections = builders.into_iter().filter(|_| workers > 1).map(connect).collect();
        let router = Router { dictionary: Dictionary::new(), shards: workers, local: 0..workers };
        Self::start(router, connections, parallel_from, Fault::default())
    }

    pub(crate) fn start(
        router: Router,
        connections: Vec<Connect>,
        parallel_from: usize,
        fault: Fault,
    ) -> Result<Self, Error> {
        let pool = (!connections.is_empty()).then(|| Pool::start(connections, &fault)).transpose();
        Ok(Self {
            router: Arc::new(router),
            pool: pool.map_err(|error| {
                Error::Unavailable(format!("cannot start a worker thread: {error}"))
            })?,
            fault,
            tables: RwLock::default(),
            plans: RwLock::default(),
            parallel_from,
            epoch: Mutex::default(),
            next_collection: LEAST_GARBAGE.into(),
            churned: false.into(),
        })
    }

    fn table(&self, id: TableId) -> Arc<Table> {
        Arc::clone(&self.tables.read()[&id])
    }

    fn link(&self, plan: Plan) -> Arc<Linked> {
        Arc::new(Linked::new(plan, |id| self.table(id), &self.router.dictionary))
    }

    pub(crate) fn edit(&self, edit: Edit) {
        match edit {
            Edit::AddTable { table, spec, upkeep, recursive } => {
                let added = Table::new(table, spec, upkeep, recursive, &self.router);
                self.tables.write().insert(table, Arc::new(added));
            }
            Edit::SetPlan(plan) => {
                _ = self.plans.write().insert(plan.members[0].table, self.link(plan))
            }
            Edit::DropPlan(plan) => _ = self.plans.write().remove(&plan),
            Edit::DropTable(table) => {
                // Freeing a large table takes a while, and readers need the lock.
                let dropped = self.tables.write().remove(&table);
                let large = |table: Arc<Table>| read::cost(&table.primary).bytes >= LARGE_BYTES;
                self.churned.fetch_or(dropped.is_some_and(large), Relaxed);
                self.next_collection.store(0, Relaxed);
            }
            Edit::DropIndex(index) => self.table(index.table).drop_index(&index),
            Edit::Settle(table) => self.table(table).settle(),
            Edit::Collect => self.collect(),
            Edit::Release => {
                if let (true, Some(release)) = (self.churned.swap(false, Relaxed), RELEASE.get()) {
                    release();
                }
            }
        }
    }

    /// Takes this process's part in a job. `assignments` are those that enter here.
    pub(crate) fn run(
        &self,
        run: &Run,
        assignments: Vec<Assignment>,
        control: &Arc<Control>,
    ) -> Outcome {
        let (plan, work) = match &run.task {
            Task::Derive(seeds) => {
                (Arc::clone(&self.plans.read()[&run.plan]), Work::Derive(seeds.clone()))
            }
            Task::Assign => (Arc::clone(&self.plans.read()[&run.plan]), Work::Assign(assignments)),
            Task::Fill(index) => (
                self.link(Plan::of_table(run.plan)),
                Work::Fill(self.table(run.plan).new_index(index, &self.router)),
            ),
        };
        control.absolve();
        let job = Arc::new(Job::new(
            plan,
            Arc::clone(&self.router),
            Arc::clone(control),
            work,
            run.first,
        ));
        // Only a first evaluation can make something of nothing.
        if run.rows > 0 || matches!(run.task, Task::Derive(_)) {
            let started = Instant::now();
            let output = self.run_to_end(&job, run);
            self.keep_changes(&job.plan, output);
            self.churned.fetch_or(started.elapsed() >= LONG_JOB, Relaxed);
        }
        if let (Work::Fill(index), None) = (&job.work, control.stopped()) {
            job.plan.members[0].table.indexes.write().push(Arc::clone(index));
        }
        let size = |LinkedMember { table, .. }: &LinkedMember| {
            let mut size = Size::default();
            for shard in self.router.local.clone() {
                size.rows += table.primary.shards[shard].read().present;
                if let Some(Changes { gained, lost, .. }) = table.changes(shard) {
                    (size.gained, size.lost) = (size.gained + gained, size.lost + lost);
                }
            }
            size
        };
        Outcome { sizes: job.plan.members.iter().map(size).collect(), stop: control.stopped() }
    }

    fn next_epoch(&self, version: u64) -> Epoch {
        let mut epoch = self.epoch.lock();
        *epoch = (version.min(Epoch::MAX >> (RUN_BITS + 1)) << RUN_BITS).max(*epoch + 1);
        *epoch
    }

    /// Moves a recursion between the lanes as its rounds grow and shrink. Gives the job's output.
    fn run_to_end(&self, job: &Arc<Job>, run: &Run) -> Vec<Block> {
        let mut parallel = run.rows >= self.parallel_from as u64;
        let (mut output, mut resumed) = (Vec::new(), false);
        loop {
            let part = |handover| WorkerJob {
                job: Arc::clone(job),
                shards: self.router.local.clone(),
                epoch: self.next_epoch(run.version),
                resumed,
                handover,
            };
            output.extend(match &self.pool {
                Some(pool) if self.router.is_cluster() => pool.run(&part(Handover::Never)),
                Some(pool) if parallel => pool.run(&part(Handover::Below(self.parallel_from / 16))),
                Some(_) => lanes::run_here(part(Handover::Above(self.parallel_from)), &self.fault),
                None => lanes::run_here(part(Handover::Never), &self.fault),
            });
            if !job.resume() || self.fault.get().is_some() {
                return output;
            }
            (parallel, resumed) = (!parallel, true);
        }
    }

    /// Keeps a dataflow's output until the version is over, as one batch for each member and shard.
    fn keep_changes(&self, plan: &Linked, mut output: Vec<Block>) {
        output.sort_by_key(|block| (block.port, block.shard));
        for blocks in output.chunk_by(|a, b| (a.port, a.shard) == (b.port, b.shard)) {
            let Port::Output(member) = blocks[0].port else { unreachable!("only output leaves") };
            let (table, batches) =
                (&plan.members[member].table, blocks.iter().map(|block| &block.words));
            let changes = Changes::consolidate(table.primary.shape, batches, plan.plan.recursive);
            table.set_changes(blocks[0].shard, changes);
        }
    }

    /// A collection reads every row, so it waits for garbage in proportion to them.
    fn collect(&self) {
        let dictionary = &self.router.dictionary;
        let grown = dictionary.grown();
        if grown < self.next_collection.load(Relaxed).max(LEAST_GARBAGE) {
            return;
        }
        let tables: Vec<_> = self.tables.read().values().cloned().collect();
        let held: u64 = tables.iter().map(|table| read::cost(&table.primary).bytes).sum();
        let worthwhile = held / 16 + dictionary.size().1.saturating_sub(grown) / 4;
        self.next_collection.store(worthwhile, Relaxed);
        if grown < worthwhile {
            return;
        }
        dictionary.collect(|marks| {
            self.plans.read().values().for_each(|plan| plan.mark(marks));
            tables.iter().for_each(|table| table.mark(marks, &self.router));
        });
    }
}
