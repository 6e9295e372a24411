//! Everything that the nodes hold, why they hold it, and when they may let it go.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hashbrown::{HashMap, HashSet};
use tidelog_lang::plan::{Component, Index, Origin, Plan, Statistics, TableId, TableSpec, Unit};
use tidelog_lang::{Program, Value};

use super::nodes::Nodes;
use super::views::{TableInfo, Tables};
use crate::job::{Control, Limit, Stop};
use crate::node::{Edit, Run, Task};
use crate::{Error, Limits, Upkeep};

/// Fewer rows than this are scanned, and get no index for a reader's sake.
pub const FEWEST_INDEXED: u64 = 1024;

pub(super) struct Catalog {
    pub nodes: Arc<Nodes>,
    pub limits: Limits,
    /// The number that the next transaction is to get.
    pub version: u64,
    pub next_table: TableId,
    pub tables: HashMap<TableId, Arc<TableInfo>>,
    /// The tables of stored facts, by name and arity.
    pub bases: HashMap<(String, usize), Arc<Tables>>,
    /// Each after those it reads.
    pub units: Vec<Installed>,
    /// The first table of each maintained unit, by the unit as it was lowered.
    pub shared: HashMap<Unit, TableId>,
    /// Indexes that readers asked for.
    pinned: RefCell<HashSet<Index>>,
    /// While a goal is evaluated, its first table, and how many more indexes of earlier ones may be kept.
    pub spare_indexes: Cell<(TableId, usize)>,
    pub samples: RefCell<HashMap<TableId, Sample>>,
    /// Set when tables or indexes may have fallen out of use.
    pub needs_sweep: Arc<AtomicBool>,
}

/// What is known of a table's values. It is forgotten when the table doubles or halves.
#[derive(Default)]
pub(super) struct Sample {
    pub rows: u64,
    /// By column.
    pub distinct: Vec<u64>,
    pub crowding: HashMap<usize, f64>,
}

pub(super) struct Installed {
    pub tables: Arc<Tables>,
    pub unit: Unit,
    /// Empty unless the unit is maintained.
    pub components: Vec<Running>,
    /// Whether an install left it behind. It then misses changes, and is only waiting to be dropped.
    pub frozen: bool,
    /// The last program to use the unit, for naming its rules.
    pub source: (Arc<Program>, Arc<[Origin]>),
}

pub(super) struct Running {
    pub component: Component,
    pub plan: Plan,
    pub inputs: Vec<Arc<TableInfo>>,
    pub members: Vec<Arc<TableInfo>>,
    /// The rows of the inputs, then of the members, when the plan was made.
    pub planned_for: Vec<u64>,
}

impl Running {
    pub(super) fn sizes(&self) -> impl Iterator<Item = u64> {
        self.inputs.iter().chain(&self.members).map(|table| table.size().rows)
    }
}

impl Catalog {
    pub(super) fn new(nodes: Arc<Nodes>, limits: Limits) -> Self {
        let (tables, bases, units, shared, pinned, samples, needs_sweep) = Default::default();
        Self {
            nodes,
            limits,
            version: 1,
            next_table: 0,
            tables,
            bases,
            units,
            shared,
            pinned,
            spare_indexes: Cell::default(),
            samples,
            needs_sweep,
        }
    }

    /// Adds the tables of a unit, or of a base relation, to every process.
    pub(super) fn add_tables(
        &mut self,
        tables: Vec<(TableSpec, Option<u32>)>,
        labels: Vec<(String, Option<usize>)>,
        upkeep: Upkeep,
    ) -> Result<Arc<Tables>, Error> {
        let first = self.next_table;
        self.next_table += tables.len() as TableId;
        let infos: Vec<_> = tables
            .into_iter()
            .zip(first..)
            .map(|((spec, levels), id)| TableInfo::new(id, spec, levels))
            .collect();
        self.tables.extend(infos.iter().map(|info| (info.id, Arc::clone(info))));
        let add = |info: &Arc<TableInfo>| Edit::AddTable {
            table: info.id,
            spec: info.spec.clone(),
            upkeep,
            recursive: info.levels.is_some(),
        };
        self.nodes.edit(infos.iter().map(add).collect())?;
        Ok(Arc::new(Tables { first, infos, labels }))
    }

    /// Builds the indexes that `plan` needs, and has every process link it. Gives it back without its facts.
    pub(super) fn set_plan(&self, mut plan: Plan, control: &Arc<Control>) -> Result<Plan, Error> {
        for probe in plan.steps.iter_mut().filter_map(|step| step.probe.as_mut()) {
            let swapped = probe.range.as_mut().and_then(|range| range.swapped.as_mut());
            for index in swapped.into_iter().chain([&mut probe.index]) {
                *index = self.build_index(index.clone(), control)?;
            }
        }
        let facts: Vec<_> =
            plan.members.iter_mut().map(|member| std::mem::take(&mut member.facts)).collect();
        let mut linked = plan.clone();
        linked.members.iter_mut().zip(facts).for_each(|(member, facts)| member.facts = facts);
        self.nodes.edit(vec![Edit::SetPlan(linked)])?;
        self.needs_sweep.store(true, SeqCst);
        Ok(plan)
    }

    /// An index that serves as `index`, built if there is none.
    fn build_index(&self, index: Index, control: &Arc<Control>) -> Result<Index, Error> {
        let table = &self.tables[&index.table];
        if index.is_primary(&table.spec) {
            return Ok(index);
        }
        if let Some(built) = table.indexes.read().iter().find(|built| built.serves_as(&index)) {
            return Ok(built.clone());
        }
        let run = Run {
            plan: table.id,
            task: Task::Fill(index.clone()),
            first: true,
            version: self.version,
            rows: table.size().rows,
        };
        if let Some(stop) = self.nodes.run(&run, Vec::new(), control)?.stop {
            self.nodes.edit(vec![Edit::DropIndex(index)])?;
            return Err(self.explain(stop, "building an index"));
        }
        table.indexes.write().push(index.clone());
        if self.keeps_indexes(table.id) && (index.order.is_some() || !index.key.is_empty()) {
            self.pinned.borrow_mut().insert(index.clone());
            self.spare_indexes.update(|(first, spare)| (first, spare - 1));
        }
        Ok(index)
    }

    pub(super) fn pin(&mut self, index: Index) -> Result<(), Error> {
        let built = self.build_index(index, &Arc::new(Control::new(&self.limits, None)))?;
        self.pinned.get_mut().insert(built);
        Ok(())
    }

    /// The error for a job of `unit` that was stopped.
    pub(super) fn blame(&self, stop: Stop, unit: &Installed) -> Error {
        let (program, origins) = &unit.source;
        let origin = &origins
            [stop.origin.filter(|&origin| origin < origins.len()).unwrap_or(origins.len() - 1)];
        self.explain(stop, &format!("evaluating {}", origin.describe(program)))
    }

    pub(super) fn explain(&self, stop: Stop, activity: &str) -> Error {
        let limit = match stop.limit {
            Limit::Cancelled | Limit::Peer => return Error::Cancelled,
            Limit::Rounds => {
                let rounds = self.limits.rounds.unwrap_or(u32::MAX / 2);
                format!("no fixpoint after {rounds} rounds; --max-rounds raises the limit")
            }
            Limit::Memory(bytes) => {
                format!("memory grew past {} MiB; --max-memory raises the limit", bytes >> 20)
            }
            Limit::Time => {
                let time = self.limits.time.unwrap_or_default();
                format!("no result after {time:?}; --max-time raises the limit")
            }
            Limit::Value => {
                let (size, depth) = (Value::MAX_BYTES >> 20, Value::MAX_DEPTH);
                format!(
                    "a value grew past {size} MiB or {depth} levels of nesting, the most that Tidelog holds"
                )
            }
        };
        Error::Limit(format!("evaluation stopped: {limit}\n  while {activity}"))
    }

    /// Frees the tables that no [`Views`](super::Views) hold, and the indexes that nothing reads.
    pub(super) fn sweep(&mut self) -> Result<(), Error> {
        if !self.needs_sweep.swap(false, SeqCst) {
            return Ok(());
        }
        // Views that another thread is dropping let go of a table before the units that read it.
        let unheld = |tables: &Arc<Tables>| Arc::strong_count(tables) == 1;
        let bases: Vec<_> =
            self.bases.extract_if(|_, tables| unheld(tables)).map(|(_, tables)| tables).collect();
        let mut dead: HashSet<_> = bases.iter().map(|tables| tables.first).collect();
        let reads_dead = |unit: &Installed, dead: &HashSet<_>| {
            unit.components
                .iter()
                .flat_map(|running| &running.inputs)
                .any(|input| dead.contains(&input.id))
        };
        self.units.retain(|unit| {
            let live = !unheld(&unit.tables) && !reads_dead(unit, &dead);
            dead.extend(unit.tables.infos.iter().map(|table| table.id).filter(|_| !live));
            live
        });
        self.shared.retain(|_, first| !dead.contains(first));
        self.tables.retain(|id, _| !dead.contains(id));
        self.samples.get_mut().retain(|id, _| !dead.contains(id));
        self.pinned.get_mut().retain(|index| !dead.contains(&index.table));
        let mut edits: Vec<_> =
            dead.iter().flat_map(|&id| [Edit::DropPlan(id), Edit::DropTable(id)]).collect();

        let plans =
            self.units.iter().flat_map(|unit| &unit.components).map(|running| &running.plan);
        let read: HashSet<_> =
            plans.flat_map(Plan::indexes).chain(&*self.pinned.get_mut()).collect();
        for table in self
            .tables
            .values()
            .filter(|table| table.indexes.read().iter().any(|index| !read.contains(index)))
        {
            edits.extend(
                table
                    .indexes
                    .write()
                    .extract_if(.., |index| !read.contains(index))
                    .map(Edit::DropIndex),
            );
        }
        edits.extend((!dead.is_empty()).then_some(Edit::Collect));
        edits.push(Edit::Release);
        self.nodes.edit(edits)
    }
}
