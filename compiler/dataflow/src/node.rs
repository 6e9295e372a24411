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
use crate::arrangement::{Arrangement, Changes};
use crate::job::{Assignment, Control, Job, Linked, LinkedMember, Router, Table, Work};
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
                self.tables.write().insert(table, Arc::new(added));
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
            Edit::Revert(table, stamp) => self.table(table).revert(stamp, &self.router),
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

    /// Takes this process's part in a job. `assignments` are those that enter here. In a cluster, every
    /// process is given the same `pool`.
    pub(crate) fn run(
        &self,
        run: &Run,
        assignments: Vec<Assignment>,
        (control, pool): (&Arc<Control>, usize),
    ) -> Outcome {
        let (timing, planned) = (run.timing, || Arc::clone(&self.plans.read()[&run.plan]));
        let branch = timing.interval.map(|interval| interval.branch);
        let (plan, work) = match &run.task {
            Task::Derive(seeds) => (planned(), Work::Derive(seeds.clone())),
            Task::Assign => (planned(), Work::Assign(assignments)),
            Task::Fill(index) => {
                let new = || self.table(run.plan).new_index(index, &self.router);
                let filled = self.branch_index(branch, index).unwrap_or_else(new);
                (self.link(Plan::of_table(run.plan), None), Work::Fill(filled))
            }
        };
        control.absolve();
        let job =
            Arc::new(Job::new(plan, Arc::clone(&self.router), Arc::clone(control), work, timing));
        // Only a first evaluation can make something of nothing.
        if run.rows > 0 || matches!(run.task, Task::Derive(_)) {
            let started = Instant::now();
            let output = self.lanes.run(&job, run, pool, &self.fault);
            if !control.is_stopped() {
                keep_changes(&job.plan, output);
            }
            if started.elapsed() >= LONG_JOB {
                self.housekeeping.note_churn();
            }
        }
        let stop = control.stopped();
        if stop.is_none() && (timing.first || matches!(run.task, Task::Fill(_))) {
            job.indexes.iter().flatten().for_each(|index| index.settle(timing.stamp));
        }
        if let (Task::Fill(index), Work::Fill(filled), None) = (&run.task, &job.work, stop) {
            self.keep_index(index, filled, &job);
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
        Outcome { sizes: job.plan.members.iter().map(size).collect(), stop }
    }

    fn keep_index(&self, index: &Index, filled: &Arc<Arrangement>, job: &Job) {
        let Some(interval) = job.interval_of(filled) else {
            return job.plan.members[0].table.indexes.write().push(Arc::clone(filled));
        };
        filled.histories.iter().for_each(|history| _ = history.lock().trim(interval.from));
        if let Some(branch) = self.branches.lock().get_mut(&interval.branch) {
            branch.indexes.insert(index.clone(), Arc::clone(filled));
        }
    }
}

/// Keeps a dataflow's output until the version is over, as one batch for each member and shard.
fn keep_changes(plan: &Linked, mut output: Vec<Block>) {
    output.sort_by_key(|block| (block.port, block.shard));
    for blocks in output.chunk_by(|a, b| (a.port, a.shard) == (b.port, b.shard)) {
        let Port::Output(member) = blocks[0].port else { unreachable!("only output leaves") };
        let (table, batches) =
            (&plan.members[member].table, blocks.iter().map(|block| &block.words));
        let changes = Changes::consolidate(table.primary.shape, batches, plan.plan.recursive);
        table.set_changes(blocks[0].shard, changes);
    }
}
