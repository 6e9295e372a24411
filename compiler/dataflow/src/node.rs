//! One process of an engine: its shards of every table, its dictionary, and its workers.

mod command;
mod housekeeping;
mod lanes;
mod read;

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use tidelog_lang::plan::{Index, Plan, TableId};

use crate::Error;
use crate::arrangement::{Arrangement, Changes, NEVER};
use crate::job::{Assignment, Control, Job, Limit, Linked, LinkedMember, Router, Table, Work};
use crate::operators::{Block, Port};
use crate::rows::{Dictionary, Marks, Pin};
pub(crate) use command::*;
use housekeeping::Housekeeping;
pub use housekeeping::release_memory_with;
use lanes::Lanes;
pub(crate) use lanes::{Connect, Fault, POOLS};

/// A job this long may leave much memory free.
const LONG_JOB: Duration = Duration::from_millis(50);

pub(crate) struct Node {
    pub router: Arc<Router>,
    pub fault: Fault,
    tables: RwLock<HashMap<TableId, Arc<Table>>>,
    plans: RwLock<HashMap<PlanId, Arc<Linked>>>,
    branches: Mutex<HashMap<BranchId, Branch>>,
    lanes: Lanes,
    housekeeping: Arc<Housekeeping>,
}

/// What a process holds for a branch, beside its tables and plans.
struct Branch {
    /// Its indexes of tables that are not its own. No transaction keeps them up.
    indexes: HashMap<Index, Arc<Arrangement>>,
    /// Its jobs may be running when a collection begins.
    _pin: Pin,
}

impl Node {
    /// An engine's only process.
    pub(crate) fn alone(workers: usize, parallel_from: usize) -> Result<Self, Error> {
        let router = Router { dictionary: Dictionary::new(), shards: workers, local: 0..workers };
        let fault = Fault::default();
        Self::new(router, Lanes::alone(workers, parallel_from, &fault), fault)
    }

    /// A process of a cluster, with the channels of each pool's workers.
    pub(crate) fn in_cluster(
        router: Router,
        pools: Vec<Vec<Connect>>,
        fault: Fault,
    ) -> Result<Self, Error> {
        Self::new(router, Lanes::in_cluster(pools, &fault), fault)
    }

    fn new(router: Router, lanes: std::io::Result<Lanes>, fault: Fault) -> Result<Self, Error> {
        let failed = |error| Error::Unavailable(format!("cannot start a worker thread: {error}"));
        Ok(Self {
            router: Arc::new(router),
            lanes: lanes.map_err(failed)?,
            housekeeping: Housekeeping::new(fault.clone()),
            fault,
            tables: RwLock::default(),
            plans: RwLock::default(),
            branches: Mutex::default(),
        })
    }

    fn table(&self, id: TableId) -> Arc<Table> {
        Arc::clone(&self.tables.read()[&id])
    }

    fn branch_index(&self, branch: Option<BranchId>, index: &Index) -> Option<Arc<Arrangement>> {
        self.branches.lock().get(&branch?)?.indexes.get(index).cloned()
    }

    fn take_branch_index(&self, branch: BranchId, index: &Index) -> Option<Arc<Arrangement>> {
        self.branches.lock().get_mut(&branch)?.indexes.remove(index)
    }

    fn link(&self, plan: Plan, branch: Option<BranchId>) -> Arc<Linked> {
        let arrangement = |index: &Index| {
            let of_table = || self.table(index.table).arrangement(index);
            self.branch_index(branch, index).unwrap_or_else(of_table)
        };
        Arc::new(Linked::new(plan, |id| self.table(id), arrangement, &self.router.dictionary))
    }

    fn free(&self, index: Arc<Arrangement>) {
        let bytes = read::cost(&index).bytes;
        self.housekeeping.free(index, bytes);
    }

    pub(crate) fn edit(&self, edit: Edit) {
        match edit {
            Edit::AddTable { table, spec, upkeep, recursive } => {
                let added = Table::new(table, spec, upkeep, recursive, &self.router);
                let added = Arc::new(added);
                let replaced = self.tables.write().insert(table, Arc::clone(&added));
                if let Some(replaced) = replaced {
                    added.keep_meters(&replaced);
                    self.housekeeping.drop_table(table, replaced);
                }
            }
            Edit::DropTable(id) => {
                self.edit(Edit::DropPlan(id));
                let dropped = self.tables.write().remove(&id);
                dropped.into_iter().for_each(|table| self.housekeeping.drop_table(id, table));
            }
            Edit::SetPlan(plan, branch) => {
                let (id, linked) = (plan.members[0].table, self.link(plan, branch));
                let _replaced = self.plans.write().insert(id, linked);
            }
            Edit::DropPlan(plan) => {
                let _dropped = self.plans.write().remove(&plan);
            }
            Edit::DropIndex(index, branch) => {
                let dropped = match branch {
                    Some(branch) => self.take_branch_index(branch, &index),
                    None => self.table(index.table).remove_index(&index),
                };
                dropped.into_iter().for_each(|index| self.free(index));
            }
            Edit::OpenBranch(branch) => {
                let opened = Branch { indexes: HashMap::new(), _pin: self.router.dictionary.pin() };
                self.branches.lock().insert(branch, opened);
            }
            Edit::AttachIndex(index, branch) => {
                let attached = self.take_branch_index(branch, &index);
                self.table(index.table).indexes.write().extend(attached);
            }
            Edit::CloseBranch(branch) => {
                let closed = self.branches.lock().remove(&branch);
                let indexes = closed.into_iter().flat_map(|branch| branch.indexes.into_values());
                indexes.for_each(|index| self.free(index));
                self.housekeeping.release();
            }
            Edit::Settle(id, stamp) => {
                let table = self.table(id);
                table.settle(stamp);
                self.housekeeping.note_history(id, table);
            }
            Edit::Revert(table, interval) => self.table(table).revert(interval, &self.router),
            Edit::Adopt { table, from } => self.table(table).adopt(&self.table(from)),
            Edit::Tidy { horizon } => {
                self.housekeeping.trim(horizon);
                self.housekeeping.collect(&self.router, || self.roots());
                self.housekeeping.release();
            }
        }
    }

    /// The tables, and what marks the words that the plans and the branches' indexes hold.
    fn roots(&self) -> (Vec<Arc<Table>>, impl FnOnce(&mut Marks) + Send + use<>) {
        let plans: Vec<_> = self.plans.read().values().cloned().collect();
        let branches = self.branches.lock();
        let indexes = branches.values().flat_map(|branch| branch.indexes.values());
        let indexes: Vec<_> = indexes.cloned().collect();
        let mark = move |marks: &mut Marks| {
            plans.iter().for_each(|plan| plan.mark(marks));
            indexes.iter().for_each(|index| index.mark(marks));
        };
        (self.tables.read().values().cloned().collect(), mark)
    }

    /// Takes this process's part in jobs of one plan, in order. Each has the assignments that enter here. In
    /// a cluster, every process is given the same `pool`.
    pub(crate) fn run(
        &self,
        runs: &[Run],
        mut assignments: impl Iterator<Item = Vec<Assignment>>,
        (control, pool): (&Arc<Control>, usize),
    ) -> Outcome {
        let plan = match runs[0].task {
            Task::Fill(_) => self.link(Plan::of_table(runs[0].plan), None),
            Task::Replace(_) => {
                let Plan { members, levels, .. } = self.plans.read()[&runs[0].plan].plan.clone();
                self.link(Plan { members, levels, ..Plan::default() }, None)
            }
            _ => Arc::clone(&self.plans.read()[&runs[0].plan]),
        };
        let job = |run: &Run| {
            let work = match &run.task {
                Task::Derive(seeds) => Work::Derive(seeds.clone()),
                Task::Resume => Work::Resume,
                &Task::Replace(first) => Work::Replace(
                    (first..).take(plan.members.len()).map(|id| self.table(id)).collect(),
                ),
                Task::Assign => Work::Assign(assignments.next().unwrap_or_default()),
                Task::Fill(index) => {
                    let new = || self.table(run.plan).new_index(index, &self.router);
                    Work::Fill(self.branch_index(run.timing.branch, index).unwrap_or_else(new))
                }
            };
            let (plan, router, control) =
                (Arc::clone(&plan), Arc::clone(&self.router), Arc::clone(control));
            Arc::new(Job::new(
                plan,
                router,
                control,
                work,
                run.timing.clone(),
                (run.until, run.budget),
            ))
        };
        let (jobs, started): (Vec<_>, _) =
            (runs.iter().map(job).zip(runs).collect(), Instant::now());
        control.absolve();
        plan.missing_functor.iter().for_each(|name| control.stop(Limit::Functor(name.clone())));
        let outputs = match &jobs[..] {
            // Only a first evaluation can make something of nothing.
            [(_, run)] if run.rows == 0 && matches!(run.task, Task::Assign | Task::Fill(_)) => {
                vec![Vec::new()]
            }
            _ => self.lanes.run_all(&jobs, pool, &self.fault),
        };
        if started.elapsed() >= LONG_JOB {
            self.housekeeping.note_churn();
        }
        let mut outcome = Outcome { stop: control.stopped(), ..Outcome::default() };
        // The last that ran is the one that was stopped.
        let done = outputs.len().min(jobs.len() - usize::from(outcome.stop.is_some()));
        for ((job, run), output) in jobs.iter().zip(outputs).take(done) {
            outcome.sizes.extend(self.keep(job, run, output));
            outcome.spent += job.effort.spent();
            if run.until != NEVER && !matches!(job.work, Work::Fill(_)) {
                outcome.due = job.pause();
            }
        }
        outcome
    }

    /// Keeps what a job has made, and gives what it did to each member.
    fn keep(&self, job: &Job, run: &Run, output: Vec<Block>) -> Vec<Size> {
        if job.first || matches!(job.work, Work::Fill(_)) {
            job.indexes.iter().flatten().for_each(|index| index.settle(job.interval.to));
        }
        if let (Task::Fill(index), Work::Fill(filled)) = (&run.task, &job.work) {
            self.keep_index(index, filled, run);
            return Vec::new();
        }
        let loaded = |LinkedMember { table, .. }: &LinkedMember| {
            let shards = table.primary.shards.iter().filter(|_| job.first);
            Size { gained: shards.map(|shard| shard.read().present).sum(), ..Size::default() }
        };
        let mut sizes: Vec<_> = job.plan.members.iter().map(loaded).collect();
        keep_changes(job, output, &mut sizes);
        sizes
    }

    fn keep_index(&self, index: &Index, filled: &Arc<Arrangement>, run: &Run) {
        let Some(branch) = run.timing.branch.filter(|&branch| index.table < branch) else {
            return self.table(index.table).indexes.write().push(Arc::clone(filled));
        };
        filled
            .histories
            .iter()
            .for_each(|history| _ = history.lock().trim(run.timing.interval.from));
        if let Some(branch) = self.branches.lock().get_mut(&branch) {
            branch.indexes.insert(index.clone(), Arc::clone(filled));
        }
    }
}

/// Keeps a dataflow's output until it is settled, as one batch for each member and shard, and counts it.
fn keep_changes(job: &Job, mut output: Vec<Block>, sizes: &mut [Size]) {
    output.sort_by_key(|block| (block.port, block.shard));
    for blocks in output.chunk_by(|a, b| (a.port, a.shard) == (b.port, b.shard)) {
        let Port::Output(member) = blocks[0].port else { unreachable!("only output leaves") };
        let (table, batches) =
            (&job.plan.members[member].table, blocks.iter().map(|block| &block.words));
        let changes = Changes::consolidate(table.primary.shape, batches, job.plan.plan.recursive);
        sizes[member].gained += changes.gained;
        sizes[member].lost += changes.lost;
        table.keep_changes(blocks[0].shard, job.interval, changes);
    }
}
