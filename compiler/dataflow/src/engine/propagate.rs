//! Carries a change of stored facts up through the components that it reaches.

use std::sync::Arc;

use tidelog_lang::plan::{Chain, Plan, Source, TableId, View};

use super::catalog::{Catalog, Installed, Running};
use super::table::TableInfo;
use crate::Error;
use crate::arrangement::Stamp;
use crate::job::{Assignment, Control, Seeds};
use crate::node::{Edit, Run, Size, Task};

/// A plan is made again once one of its tables has grown or shrunk by this factor.
const DRIFT: u64 = 8;
/// Tables below this size are all alike to the planner.
const SMALL: u64 = 128;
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

/// For each table of stored facts, what to do to it.
pub(super) type Assignments = Vec<(Arc<TableInfo>, Vec<Assignment>)>;

impl Touched {
    /// About the bytes that its changes take in the histories.
    pub(super) fn bytes(&self) -> u64 {
        let bytes = |table: &Arc<TableInfo>| {
            let copies = 1 + table.indexes.read().len() as u64;
            copies * (BATCH_BYTES + table.size().changes() * 4 * (table.spec.arity as u64 + 2))
        };
        self.tables.iter().map(bytes).sum()
    }

    /// Forgets the transaction with this stamp, and gives the edits that have the nodes forget it.
    pub(super) fn settle(&mut self, stamp: Stamp) -> Vec<Edit> {
        let settle = |table: &Arc<TableInfo>| {
            table.set_rows(table.size().rows);
            Edit::Settle(table.id, stamp)
        };
        self.tables.iter().map(settle).collect()
    }
}

impl Running {
    /// Whether a run that left a member with `size` may have changed it. In a recursion, rows may have
    /// changed their rounds alone.
    fn has_moved(&self, size: Size) -> bool {
        self.plan.plan.recursive || size.changes() > 0
    }

    pub(super) fn is_outgrown(&self) -> bool {
        let drifted = |(now, &then): (u64, &u64)| now.max(then) > DRIFT * now.min(then).max(SMALL);
        self.tables().map(|table| table.size().rows).zip(&self.planned_for).any(drifted)
    }
}

impl Catalog {
    /// Inserts and retracts stored facts.
    pub(super) fn assign(
        &self,
        table: &TableInfo,
        assignments: Vec<Assignment>,
        first: bool,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let rows = assignments.iter().map(|assignment| assignment.rows.len as u64).sum();
        let run = self.run_of((table.id, Task::Assign), first, rows, control);
        let outcome = self.common.nodes.run(&run, assignments, control)?;
        outcome.stop.map_or(Ok(()), |stop| Err(self.explain(stop, "storing facts")))?;
        self.set_size(table, outcome.sizes[0], first);
        Ok(())
    }

    /// Adds each table to `assigned` once it is done.
    pub(super) fn assign_all(
        &self,
        lists: Assignments,
        touched: &mut Touched,
        assigned: &mut Vec<Arc<TableInfo>>,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        for (table, list) in lists {
            self.assign(&table, list, false, control).inspect_err(|_| {
                touched.stopped =
                    Some(Stopped { tables: vec![Arc::clone(&table)], component: None });
            })?;
            touched.tables.push(Arc::clone(&table));
            assigned.push(table);
        }
        Ok(())
    }

    fn set_size(&self, table: &TableInfo, size: Size, first: bool) {
        match first {
            true => table.set_rows(size.rows),
            false => table.set_size(size, self.stamp, self.common.stamps.horizon()),
        }
    }

    pub(super) fn derive(
        &self,
        unit: &Installed,
        running: &Running,
        run: &Run,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let outcome = self.common.nodes.run(run, Vec::new(), control)?;
        outcome.stop.map_or(Ok(()), |stop| Err(self.blame(stop, unit)))?;
        let sizes = running.members.iter().zip(outcome.sizes);
        let sizes = sizes.filter(|(_, size)| run.timing.first || running.has_moved(*size));
        sizes.for_each(|(table, size)| self.set_size(table, size, run.timing.first));
        Ok(())
    }

    /// The chains of `plan` that can derive something, by seed, and the rows that they start from.
    pub(super) fn seeds(&self, plan: &Plan, rows_of: impl Fn(Source) -> u64) -> (Seeds, u64) {
        let can_derive = |chain: &Chain| {
            chain.needs.iter().all(|(table, view)| {
                let Size { rows, gained, lost } = self.size(&self.tables[table]);
                if *view == View::Before { rows + lost > gained } else { rows > 0 }
            })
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
            && tables.all(|table| {
                self.size(&self.tables[&table]).rows < most[0].saturating_mul(most[1])
            });
        (Seeds { chosen, may_exchange }, total)
    }

    /// Runs each component that reads a changed table, lowest first, up to the one at `end`.
    pub(super) fn propagate(
        &self,
        touched: &mut Touched,
        end: Option<(usize, usize)>,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let changes = |table: &TableInfo| self.size(table).changes();
        for (position, unit) in self.units.iter().enumerate() {
            for (index, running) in unit.components.iter().enumerate() {
                if end == Some((position, index)) {
                    return Ok(());
                }
                if running.inputs.iter().all(|input| changes(input) == 0) || unit.tables.is_frozen()
                {
                    continue;
                }
                let (seeds, rows) = self.seeds(&running.plan.plan, |source| match source {
                    Source::Changes(table) => changes(&self.tables[&table]),
                    _ => 0,
                });
                let plan = running.members[0].id;
                if !seeds.chosen.is_empty() {
                    let run = self.run_of((plan, Task::Derive(seeds)), false, rows, control);
                    self.derive(unit, running, &run, control).inspect_err(|_| {
                        let (tables, component) =
                            (running.members.clone(), Some((position, index)));
                        touched.stopped = Some(Stopped { tables, component });
                    })?;
                    let moved =
                        running.members.iter().filter(|member| running.has_moved(member.size()));
                    touched.tables.extend(moved.cloned());
                }
                if running.is_outgrown() && !touched.outgrown.contains(&plan) {
                    touched.outgrown.push(plan);
                }
            }
        }
        Ok(())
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
