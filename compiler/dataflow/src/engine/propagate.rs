//! Carries changes of stored facts up through the components that they reach.
//!
//! A *series* of transactions goes component by component: each takes all of them, one stamp after another,
//! before the next above it takes any. It reads a lower table that is ahead of it through the history.

use std::sync::Arc;

use tidelog_lang::plan::{Chain, Plan, Source, TableId, View};

use super::catalog::{Catalog, Installed, Running};
use super::table::TableInfo;
use crate::Error;
use crate::arrangement::Stamp;
use crate::job::{Assignment, Control, Interval, Limit, Seeds, Setting, Spent, Stop};
use crate::node::{Edit, Outcome, Run, Size, Task};

/// About what a batch takes beside its rows.
const BATCH_BYTES: u64 = 128;

/// What a transaction has touched so far.
#[derive(Default)]
pub(super) struct Touched {
    pub tables: Vec<Arc<TableInfo>>,
    /// The components, by their first members, whose plans no longer fit their tables.
    pub outgrown: Vec<TableId>,
    pub stopped: Option<Stopped>,
}

/// A job that was stopped half-way.
pub(super) struct Stopped {
    pub tables: Vec<Arc<TableInfo>>,
    /// The positions of its unit and of its component, unless it was storing facts.
    pub component: Option<(usize, usize)>,
}

/// For each table of stored facts, what each stamp is to do to it.
pub(super) type Assignments = Vec<(Arc<TableInfo>, Vec<(Stamp, Vec<Assignment>)>)>;

impl Touched {
    /// About the bytes that the changes of `interval` take in the histories.
    pub(super) fn bytes(&self, Interval { from, to }: Interval) -> u64 {
        let bytes = |table: &Arc<TableInfo>| {
            let (copies, changes) =
                (1 + table.indexes.read().len() as u64, table.size_between(from, to)?.changes());
            Some(copies * (BATCH_BYTES * (to - from) + changes * 4 * (table.spec.arity as u64 + 2)))
        };
        self.tables.iter().filter_map(bytes).sum()
    }

    /// The edits that have the nodes forget the transactions up to `stamp`.
    pub(super) fn settle(&self, stamp: Stamp) -> Vec<Edit> {
        self.tables.iter().map(|table| Edit::Settle(table.id, stamp)).collect()
    }
}

/// What some jobs of one component did.
pub(super) struct Ran<'a> {
    /// The members that may have changed.
    moved: Vec<&'a Arc<TableInfo>>,
    /// How many jobs were completed. The next was stopped, if there is one.
    done: usize,
    pub stop: Option<Stop>,
    spent: Spent,
}

fn rows_of(assignments: &[Assignment]) -> u64 {
    assignments.iter().map(|assignment| assignment.rows.len as u64).sum()
}

impl Catalog {
    /// A job for one of the stamps after `since`. `inputs` are the tables that it reads.
    fn step(
        &self,
        job: (TableId, Task),
        (since, interval): (Stamp, Interval),
        inputs: &[Arc<TableInfo>],
        rows: u64,
        control: &Control,
    ) -> Run {
        let mut run = self.run_of(job, Some(interval), rows, control);
        if interval.to < self.stamp {
            let ahead = inputs.iter().filter(|input| input.has_run_after(interval.from));
            run.timing.setting =
                Setting::Series { since, ahead: ahead.map(|input| input.id).collect() };
        }
        if !self.is_branch {
            run.timing.version += interval.from - since;
        }
        run
    }

    /// Runs jobs of the component that has `members`, and notes their sizes.
    pub(super) fn run<'a>(
        &self,
        (members, is_recursive): (&'a [Arc<TableInfo>], bool),
        runs: &[Run],
        assignments: Vec<Vec<Assignment>>,
        control: &Arc<Control>,
    ) -> Result<Ran<'a>, Error> {
        let Outcome { sizes, stop, spent, .. } =
            self.common.nodes.run(runs, assignments, control)?;
        let (mut moved, horizon) = (Vec::new(), self.common.stamps.horizon());
        for (position, table) in members.iter().enumerate() {
            let mut has_moved = false;
            for (run, &size) in runs.iter().zip(sizes.iter().skip(position).step_by(members.len()))
            {
                if run.timing.first {
                    table.set_rows(size.gained);
                // In a recursion, rows may have changed their rounds alone.
                } else if is_recursive || size.changes() > 0 {
                    table.add_step(size, run.timing.interval.to, horizon);
                    has_moved = true;
                }
            }
            moved.extend(has_moved.then_some(table));
        }
        Ok(Ran { moved, done: sizes.len() / members.len(), stop, spent })
    }

    /// Gives a new table of stored facts its first rows.
    pub(super) fn load(
        &self,
        table: &Arc<TableInfo>,
        insertions: Vec<Assignment>,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let run = self.run_of((table.id, Task::Assign), None, rows_of(&insertions), control);
        let loaded =
            self.run((std::slice::from_ref(table), false), &[run], vec![insertions], control)?;
        loaded.stop.map_or(Ok(()), |stop| Err(self.explain(stop, "storing facts")))
    }

    /// Inserts and retracts stored facts, for the stamps after `since`. Adds each table that this changes to
    /// `assigned` once it is done.
    pub(super) fn assign(
        &self,
        (since, lists): (Stamp, Assignments),
        touched: &mut Touched,
        assigned: &mut Vec<Arc<TableInfo>>,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        for (table, steps) in lists {
            let run = |(to, list): &(Stamp, Vec<Assignment>)| {
                self.step(
                    (table.id, Task::Assign),
                    (since, Interval { from: to - 1, to: *to }),
                    &[],
                    rows_of(list),
                    control,
                )
            };
            let runs: Vec<_> = steps.iter().map(run).collect();
            let assignments = steps.into_iter().map(|(_, list)| list).collect();
            let members = std::slice::from_ref(&table);
            let Ran { moved, stop, .. } =
                self.run((members, false), &runs, assignments, control)?;
            if let Some(stop) = stop {
                touched.stopped = Some(Stopped { tables: members.to_vec(), component: None });
                return Err(self.explain(stop, "storing facts"));
            }
            touched.tables.extend(moved.iter().copied().cloned());
            assigned.extend(moved.into_iter().cloned());
        }
        Ok(())
    }

    /// Runs a component's jobs, and adds the members that may have changed to `touched`. Where one overruns its
    /// budget, the component is evaluated afresh.
    fn derive(
        &self,
        (unit, running): (&Installed, &Running),
        mut runs: &[Run],
        touched: &mut Touched,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let members = (&running.members[..], running.plan.plan.recursive);
        let mut followed = Spent::default();
        while !runs.is_empty() {
            let Ran { moved, done, stop, spent } = self.run(members, runs, Vec::new(), control)?;
            touched.tables.extend(moved.into_iter().cloned());
            match stop {
                None => (runs, followed) = (&[], spent),
                Some(Stop { limit: Limit::Work, .. }) => {
                    control.resume();
                    self.renew((unit, running), &runs[done], control)?;
                    touched.tables.extend(running.members.iter().cloned());
                    runs = &runs[done + 1..];
                }
                Some(stop) => return Err(self.blame(stop, unit)),
            }
        }
        // Its inputs may have outgrown the plan, though no job had anything to derive.
        running.costs.borrow_mut().note_transactions(
            followed,
            running.sizes(),
            self.common.patience,
        );
        Ok(())
    }

    /// The chains of `plan` that can derive something, by seed, and the rows that they start from: from the
    /// changes of `interval`, or else at a first evaluation.
    pub(super) fn seeds(&self, plan: &Plan, interval: Option<Interval>) -> (Seeds, u64) {
        let Interval { from, to } =
            interval.unwrap_or(Interval { from: self.stamp, to: self.stamp });
        let rows_of = |source| match (source, interval) {
            (Source::Unit, None) => 1,
            (Source::Rows(table), None) => self.tables[&table].rows_at(to),
            (Source::Changes(table), Some(_)) => {
                self.tables[&table].size_between(from, to).map_or(0, Size::changes)
            }
            _ => 0,
        };
        let can_derive = |chain: &Chain| {
            let stamp = |view: &View| if *view == View::Before { from } else { to };
            chain.needs.iter().all(|(table, view)| self.tables[table].rows_at(stamp(view)) > 0)
        };
        let (mut chosen, mut total, mut most) = (Vec::new(), 0, [0; 2]);
        for (index, seed) in plan.seeds.iter().enumerate() {
            let rows = rows_of(seed.source);
            let chains: Vec<_> = (0..seed.chains.len())
                .filter(|&chain| rows > 0 && can_derive(&seed.chains[chain]))
                .collect();
            if !chains.is_empty() {
                total += rows;
                chains
                    .iter()
                    .for_each(|_| most = [most[0].max(rows), most[1].max(most[0].min(rows))]);
                chosen.push((index, chains));
            }
        }
        let mut tables = plan.seeds.iter().filter_map(|seed| seed.source.table());
        let may_exchange = most[1] > 1
            && tables
                .all(|table| self.tables[&table].rows_at(to) < most[0].saturating_mul(most[1]));
        (Seeds { chosen, may_exchange }, total)
    }

    /// Runs each component that reads a table which has changed after `since`, lowest first, up to the one
    /// at `end`. A branch joins all those changes at once, and any other catalog stamp by stamp.
    pub(super) fn propagate(
        &self,
        since: Stamp,
        touched: &mut Touched,
        end: Option<(usize, usize)>,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let (stride, mut full) = (if self.is_branch { self.stamp - since } else { 1 }, None);
        for (position, unit) in self.units.iter().enumerate() {
            for (index, running) in unit.components.iter().enumerate() {
                if end == Some((position, index)) {
                    return Ok(());
                }
                if !running.inputs.iter().any(|input| input.has_run_after(since))
                    || unit.tables.is_frozen()
                {
                    continue;
                }
                let (plan, mut budget) =
                    (running.members[0].id, running.costs.borrow().budget(self.common.patience));
                let limited = || running.members.iter().filter(|member| member.limit.is_some());
                // A fresh evaluation ends at the limit, and a recursion that has one may not end otherwise.
                if limited().next().is_some() {
                    budget.per_result = 0;
                }
                let run = |from| {
                    let interval = Interval { from, to: from + stride };
                    let (seeds, rows) = self.seeds(&running.plan.plan, Some(interval));
                    let job = (!seeds.chosen.is_empty()).then_some((plan, Task::Derive(seeds)))?;
                    Some(Run {
                        budget,
                        ..self.step(job, (since, interval), &running.inputs, rows, control)
                    })
                };
                let runs: Vec<_> =
                    (since..self.stamp).step_by(stride as usize).filter_map(run).collect();
                self.derive((unit, running), &runs, touched, control).inspect_err(|_| {
                    let (tables, component) = (running.members.clone(), Some((position, index)));
                    touched.stopped = Some(Stopped { tables, component });
                })?;
                let is_full = |member: &&Arc<TableInfo>| {
                    (since + 1..=self.stamp)
                        .step_by(stride as usize)
                        .any(|stamp| member.limit <= Some(member.rows_at(stamp + stride - 1)))
                };
                full = full.or_else(|| Some(unit.limit_reached(limited().find(is_full)?)));
                if running.costs.borrow().needs_plan() && !touched.outgrown.contains(&plan) {
                    touched.outgrown.push(plan);
                }
            }
        }
        // Only a transaction that every component has taken can be undone by its inverse.
        full.filter(|_| control.is_limited).map_or(Ok(()), Err)
    }

    /// Forgets the transaction, and frees what no snapshot needs.
    pub(super) fn settle(&self, touched: &mut Touched) -> Result<(), Error> {
        if touched.tables.is_empty() {
            return Ok(());
        }
        let mut edits = touched.settle(self.stamp);
        edits.push(Edit::Tidy { horizon: self.common.stamps.advance_horizon() });
        self.common.nodes.edit(edits)?;
        touched.tables.clear();
        Ok(())
    }
}
