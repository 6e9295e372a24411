//! Tables with the plans that derive them: all that transactions keep up, or else those of a branch.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tidelog_lang::Value;
use tidelog_lang::plan::{Index, Plan, Planning, TableId, Unit};

use super::common::Common;
use super::costs::Costs;
use super::table::{BuiltIndex, NewTable, TableInfo};
use super::views::{Identity, Tables};
use crate::arrangement::{NEVER, Round, Stamp};
use crate::config::history_exceeded;
use crate::job::{Background, Budget, Control, Interval, Limit, Setting, Stop, Timing};
use crate::node::{BranchId, Edit, Run, Task};
use crate::{Cancel, Error, Upkeep};

/// Fewer rows than this are scanned, and get no index for a reader's sake.
pub const FEWEST_INDEXED: u64 = 1024;

pub(super) struct Catalog {
    pub common: Arc<Common>,
    /// The number that the next transaction is to get.
    pub version: u64,
    /// The state that its tables are in, or are being brought to.
    pub stamp: Stamp,
    /// The tables before this one are another catalog's, which it only reads.
    pub first_own: TableId,
    /// Whether it works beside the transactions, and not in step with them.
    pub is_branch: bool,
    /// If set, how its jobs read the lower tables. It is then a branch that another catalog's job waits for.
    pub setting: Option<Setting>,
    pub tables: HashMap<TableId, Arc<TableInfo>>,
    /// Its own tables of stored facts.
    pub bases: Vec<Arc<Tables>>,
    /// Its own, each after those it reads.
    pub units: Vec<Installed>,
    /// What a program that is prepared can share.
    pub known_bases: HashMap<(String, usize), Weak<Tables>>,
    pub known_units: HashMap<Arc<Unit>, Weak<Tables>>,
    /// While it works beside transactions, its indexes of tables that are not its own.
    pub loose: RefCell<Vec<Arc<BuiltIndex>>>,
    /// Set while a goal is evaluated once.
    pub goal: Option<Goal>,
}

/// See [`Branch::ask`](super::Branch::ask).
pub(super) struct Goal {
    pub may_request: bool,
    pub request: Cell<Option<Index>>,
}

pub(super) struct Installed {
    pub tables: Arc<Tables>,
    /// Empty unless the unit is maintained.
    pub components: Vec<Running>,
}

pub(super) struct Running {
    pub planning: RefCell<Planning>,
    pub plan: Planned,
    pub inputs: Vec<Arc<TableInfo>>,
    pub members: Vec<Arc<TableInfo>>,
    pub costs: RefCell<Costs>,
}

/// A plan, and what keeps its indexes.
pub(super) struct Planned {
    pub plan: Plan,
    _indexes: Vec<Arc<BuiltIndex>>,
}

impl Running {
    pub(super) fn tables(&self) -> impl Iterator<Item = &Arc<TableInfo>> {
        self.inputs.iter().chain(&self.members)
    }

    pub(super) fn sizes(&self) -> impl Iterator<Item = u64> {
        self.tables().map(|table| table.rows())
    }
}

impl Installed {
    /// The error for one of its tables, which has reached its `.limitsize`.
    pub(super) fn limit_reached(&self, table: &TableInfo) -> Error {
        let (name, limit) = (&self.tables.label(table).0, table.limit.unwrap_or(0));
        Error::Limit(format!(
            "evaluation stopped: `{name}` reached its `.limitsize` of {limit} rows\n  \
             only `run` can cut a recursion short; raise the limit, or bound the recursion with a comparison"
        ))
    }
}

impl Catalog {
    pub(super) fn new(common: Arc<Common>) -> Self {
        let (tables, bases, units, known_bases, known_units, loose) = Default::default();
        Self {
            common,
            version: 1,
            stamp: 0,
            first_own: 0,
            is_branch: false,
            setting: None,
            tables,
            bases,
            units,
            known_bases,
            known_units,
            loose,
            goal: None,
        }
    }

    fn branch(&self) -> Option<BranchId> {
        self.is_branch.then_some(self.first_own)
    }

    /// The branch that it is, if transactions change `table` beside that.
    pub(super) fn beside(&self, table: TableId) -> Option<BranchId> {
        self.branch().filter(|&branch| table < branch)
    }

    pub(super) fn control(&self, cancel: Option<&Cancel>) -> Arc<Control> {
        let changed = || Some(Arc::clone(&self.common.stamps.changed));
        let background = self.is_branch.then(|| Background::new(changed()));
        Arc::new(Control::new(&self.common.limits, cancel, background))
    }

    /// A job that joins the changes of `interval`, or with none a first evaluation. It starts from about
    /// `rows` rows.
    pub(super) fn run_of(
        &self,
        (plan, task): (TableId, Task),
        interval: Option<Interval>,
        rows: u64,
        control: &Control,
    ) -> Run {
        let (first, interval) =
            (interval.is_none(), interval.unwrap_or(Interval { from: self.stamp, to: self.stamp }));
        let branch = self.branch();
        let setting =
            self.setting.clone().unwrap_or(branch.map_or(Setting::Current, Setting::Branch));
        let timing = Timing { version: self.version, interval, first, setting, branch };
        Run {
            plan,
            task,
            timing,
            is_limited: control.is_limited,
            rows,
            until: NEVER,
            budget: Budget::NONE,
        }
    }

    /// Lets programs that are prepared from now on share `tables`.
    pub(super) fn know(&mut self, tables: &Arc<Tables>) {
        self.tables.extend(tables.infos.iter().map(|info| (info.id, Arc::clone(info))));
        match &tables.identity {
            Identity::Base(key) => _ = self.known_bases.insert(key.clone(), Arc::downgrade(tables)),
            Identity::Unit(unit) => {
                _ = self.known_units.insert(Arc::clone(unit), Arc::downgrade(tables))
            }
            Identity::None => {}
        }
    }

    /// Adds tables to every process.
    pub(super) fn add_tables(
        &mut self,
        tables: Vec<NewTable>,
        upkeep: Upkeep,
    ) -> Result<Vec<Arc<TableInfo>>, Error> {
        let first = self.common.nodes.new_tables(tables.len());
        let info = |(table, id)| TableInfo::new(id, table, &self.common);
        let infos: Vec<_> = tables.into_iter().zip(first..).map(info).collect();
        self.tables.extend(infos.iter().map(|info| (info.id, Arc::clone(info))));
        self.common.nodes.edit(infos.iter().map(|info| info.addition(upkeep)).collect())?;
        Ok(infos)
    }

    /// Builds the indexes that `plan` needs. Those of its members get the rows of the rounds up to `until`.
    pub(super) fn index_plan(
        &self,
        mut plan: Plan,
        until: Round,
        control: &Arc<Control>,
    ) -> Result<Planned, Error> {
        let mut indexes = Vec::new();
        for probe in plan.steps.iter_mut().filter_map(|step| step.probe.as_mut()) {
            let swapped = probe.range.as_mut().and_then(|range| range.swapped.as_mut());
            for index in swapped.into_iter().chain([&mut probe.index]) {
                if let Some(built) =
                    self.build_index(index, if index.rounds { until } else { NEVER }, control)?
                {
                    *index = built.index.clone();
                    indexes.push(built);
                }
            }
        }
        Ok(Planned { plan, _indexes: indexes })
    }

    /// Builds the indexes that `plan` needs, and has every process link it. Gives it back without its facts.
    pub(super) fn set_plan(&self, plan: Plan, control: &Arc<Control>) -> Result<Planned, Error> {
        self.set_plan_until(plan, NEVER, control)
    }

    /// As [`Self::set_plan`], for a recursion that has paused after the round `until`.
    pub(super) fn set_plan_until(
        &self,
        plan: Plan,
        until: Round,
        control: &Arc<Control>,
    ) -> Result<Planned, Error> {
        let mut planned = self.index_plan(plan, until, control)?;
        let members = planned.plan.members.iter_mut();
        let facts: Vec<_> = members.map(|member| std::mem::take(&mut member.facts)).collect();
        let mut linked = planned.plan.clone();
        linked.members.iter_mut().zip(facts).for_each(|(member, facts)| member.facts = facts);
        self.common.nodes.edit(vec![Edit::SetPlan(linked, self.branch())])?;
        self.common.needs_sweep.store(true, SeqCst);
        Ok(planned)
    }

    /// Links every plan again, to the indexes that the tables have now.
    pub(super) fn relink(&mut self) -> Result<(), Error> {
        let (mut units, control) =
            (std::mem::take(&mut self.units), Arc::new(Control::unlimited()));
        for running in units.iter_mut().flat_map(|unit| &mut unit.components) {
            running.plan = self.set_plan(running.plan.plan.clone(), &control)?;
        }
        self.units = units;
        Ok(())
    }

    /// The component with this first member, unless it is no longer kept up.
    pub(super) fn component(&self, plan: TableId) -> Option<&Running> {
        let units = self.units.iter().filter(|unit| !unit.tables.is_frozen());
        units.flat_map(|unit| &unit.components).find(|running| running.members[0].id == plan)
    }

    pub(super) fn component_mut(&mut self, plan: TableId) -> Option<&mut Running> {
        let mut all = self.units.iter_mut().flat_map(|unit| &mut unit.components);
        all.find(|running| running.members[0].id == plan)
    }

    /// The secondary arrangements of a table that it can read.
    pub(super) fn indexes_of(&self, table: TableId) -> Vec<Arc<BuiltIndex>> {
        let loose = self.loose.borrow();
        let own = loose.iter().filter(|built| built.index.table == table).cloned();
        own.chain(self.tables[&table].indexes_at(self.stamp)).collect()
    }

    /// Whether a new index of the table would outlast the goal that is being evaluated.
    pub(super) fn would_keep_index(&self, table: &TableInfo) -> bool {
        table.id < self.first_own
            && self.goal.as_ref().is_some_and(|goal| goal.may_request)
            && table.rows_at(self.stamp) >= FEWEST_INDEXED
    }

    /// A secondary arrangement that serves as `index`, built if there is none. `None` if the primary does.
    fn build_index(
        &self,
        index: &Index,
        until: Round,
        control: &Arc<Control>,
    ) -> Result<Option<Arc<BuiltIndex>>, Error> {
        let table = &self.tables[&index.table];
        if index.is_primary(&table.spec) {
            return Ok(None);
        }
        let mut existing = self.indexes_of(table.id).into_iter();
        if let Some(built) = existing.find(|built| built.index.serves_as(index)) {
            return Ok(Some(built));
        }
        let is_kept =
            self.would_keep_index(table) && (index.order.is_some() || !index.key.is_empty());
        if let Some(goal) = self.goal.as_ref().filter(|_| is_kept) {
            goal.request.set(Some(index.clone()));
            return Err(Error::Cancelled);
        }
        self.fill(index, (None, until), table.rows_at(self.stamp), control)?;
        let (since, is_pinned) = (self.stamp.into(), false.into());
        let built = Arc::new(BuiltIndex { index: index.clone(), since, is_pinned });
        match self.beside(table.id) {
            Some(_) => self.loose.borrow_mut().push(Arc::clone(&built)),
            None => table.indexes.write().push(Arc::clone(&built)),
        }
        Ok(Some(built))
    }

    /// Copies `rows` rows of its table into an index: those up to a round, or later the changes of `interval`.
    pub(super) fn fill(
        &self,
        index: &Index,
        (interval, until): (Option<Interval>, Round),
        rows: u64,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let run = self.run_of((index.table, Task::Fill(index.clone())), interval, rows, control);
        let Some(stop) = self.common.nodes.run(&[Run { until, ..run }], Vec::new(), control)?.stop
        else {
            return Ok(());
        };
        self.common.nodes.edit(vec![Edit::DropIndex(index.clone(), self.beside(index.table))])?;
        Err(self.explain(stop, "building an index"))
    }

    /// Builds an index for readers, and keeps it for as long as its table.
    pub(super) fn pin(&self, index: &Index, control: &Arc<Control>) -> Result<(), Error> {
        self.build_index(index, NEVER, control)?
            .inspect(|built| built.is_pinned.store(true, Relaxed));
        Ok(())
    }

    /// The error for a job of `unit` that was stopped.
    pub(super) fn blame(&self, stop: Stop, unit: &Installed) -> Error {
        let Some((program, origins)) = unit.tables.source.lock().clone() else {
            return self.explain(stop, "evaluating");
        };
        let origin = &origins
            [stop.origin.filter(|&origin| origin < origins.len()).unwrap_or(origins.len() - 1)];
        self.explain(stop, &format!("evaluating {}", origin.describe(&program)))
    }

    pub(super) fn explain(&self, stop: Stop, activity: &str) -> Error {
        let limits = &self.common.limits;
        let limit = match stop.limit {
            Limit::Cancelled | Limit::Peer => return Error::Cancelled,
            Limit::Rounds => {
                let rounds = limits.rounds.unwrap_or(u32::MAX / 2);
                format!("no fixpoint after {rounds} rounds; --max-rounds raises the limit")
            }
            Limit::Memory(bytes) => {
                format!("memory grew past {} MiB; --max-memory raises the limit", bytes >> 20)
            }
            Limit::Work => "a job ran past its budget".into(),
            Limit::Functor(name) => format!(
                "a process has no library with the functor `@{name}`; give each its own -l and -L"
            ),
            Limit::Join(cause) => cause,
            Limit::History(bytes) => history_exceeded(bytes),
            Limit::Time => {
                let time = limits.time.unwrap_or_default();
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

    /// Frees its tables that no [`Views`](super::Views) hold, and its indexes that nothing reads.
    pub(super) fn sweep(&mut self) -> Result<(), Error> {
        let is_unheld = |tables: &Arc<Tables>| Arc::strong_count(tables) == 1;
        let units =
            self.units.extract_if(.., |unit| is_unheld(&unit.tables)).map(|unit| unit.tables);
        let dead: Vec<_> =
            self.bases.extract_if(.., |tables| is_unheld(tables)).chain(units).collect();
        if !dead.is_empty() {
            dead.iter()
                .flat_map(|tables| &tables.infos)
                .for_each(|info| _ = self.tables.remove(&info.id));
            drop(dead);
            self.known_bases.retain(|_, tables| tables.strong_count() > 0);
            self.known_units.retain(|_, tables| tables.strong_count() > 0);
        }
        let unused =
            self.loose.get_mut().extract_if(.., |built| !built.is_used()).collect::<Vec<_>>();
        let drop_loose =
            |built: &Arc<BuiltIndex>| Edit::DropIndex(built.index.clone(), self.branch());
        self.common.nodes.edit(unused.iter().map(drop_loose).collect())?;
        self.drop_unused_indexes(self.tables.values().filter(|table| table.id >= self.first_own))
    }

    /// Of tables that are its own.
    pub(super) fn drop_unused_indexes<'a>(
        &self,
        tables: impl Iterator<Item = &'a Arc<TableInfo>>,
    ) -> Result<(), Error> {
        let mut edits = Vec::new();
        for table in tables {
            let mut indexes = table.indexes.write();
            let unused = indexes.extract_if(.., |built| !built.is_used());
            edits.extend(unused.map(|built| Edit::DropIndex(built.index.clone(), None)));
        }
        self.common.nodes.edit(edits)
    }
}
