//! One process of an engine: its shards of every table, its dictionary, and its workers.

mod command;
mod lanes;
mod read;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tidelog_lang::plan::{Plan, TableId};
use timely::communication::Hooks;
use timely::communication::allocator::{Allocator, ProcessBuilder};

use crate::Error;
use crate::job::{
    Assignment, Control, Handover, Job, Linked, LinkedMember, Router, Table, Work, WorkerJob,
};
use crate::operators::store_directly;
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
                let added = Table::new(table, spec, upkeep, recursive, self.router.shards);
                self.tables.write().insert(table, Arc::new(added));
            }
            Edit::SetPlan(plan) => {
                _ = self.plans.write().insert(plan.members[0].table, self.link(plan))
            }
            Edit::DropPlan(plan) => _ = self.plans.write().remove(&plan),
            Edit::DropTable(table) => {
                // Freeing a large table takes a while, and readers need the lock.
                let dropped = self.tables.write().remove(&table);
                let large = |it: Arc<Table>| read::cost(&it.primary).bytes >= LARGE_BYTES;
                self.churned.fetch_or(dropped.is_some_and(large), Relaxed);
                self.next_collection.store(0, Relaxed);
            }
            Edit::DropIndex(index) => self.table(index.table).drop_index(&index),
            Edit::Settle(table) => self.table(table).settle(&self.router.dictionary),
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
                Work::Fill(self.table(run.plan).new_index(index)),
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
            self.drive(&job, run.rows >= self.parallel_from as u64);
            self.churned.fetch_or(started.elapsed() >= LONG_JOB, Relaxed);
        }
        if let (Work::Fill(index), None) = (&job.work, control.stopped()) {
            job.plan.members[0].table.indexes.write().push(Arc::clone(index));
        }
        let size = |member: &LinkedMember| {
            member.table.primary.shards.iter().map(|it| it.read()).fold(
                Size::default(),
                |size, shard| {
                    let (gained, lost) = shard.journal.tally();
                    Size {
                        rows: size.rows + shard.present,
                        gained: size.gained + gained,
                        lost: size.lost + lost,
                    }
                },
            )
        };
        Outcome { sizes: job.plan.members.iter().map(size).collect(), stop: control.stopped() }
    }

    /// Runs a job to its end, moving a recursion between the lanes as its rounds grow and shrink.
    fn drive(&self, job: &Arc<Job>, mut parallel: bool) {
        let mut part = WorkerJob {
            job: Arc::clone(job),
            shards: self.router.local.clone(),
            resumed: false,
            handover: Handover::Never,
        };
        loop {
            match &self.pool {
                Some(pool) if self.router.is_cluster() => pool.run(&part),
                _ if !parallel && matches!(job.work, Work::Assign(_)) => store_directly(&part),
                Some(pool) if parallel => pool.run(&WorkerJob {
                    handover: Handover::Below(self.parallel_from / 16),
                    ..part.clone()
                }),
                Some(_) => lanes::run_here(
                    WorkerJob { handover: Handover::Above(self.parallel_from), ..part.clone() },
                    &self.fault,
                ),
                None => lanes::run_here(part.clone(), &self.fault),
            }
            if !job.resume() || self.fault.get().is_some() {
                return;
            }
            (parallel, part.resumed) = (!parallel, true);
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
            for table in &tables {
                table.primary.mark(marks, dictionary);
                // A row's copy in an index can lie in another process than the row.
                if self.router.is_cluster() {
                    table.indexes.read().iter().for_each(|index| index.mark(marks, dictionary));
                }
            }
        });
    }
}
