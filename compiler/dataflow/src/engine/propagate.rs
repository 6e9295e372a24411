//! Carries a change of stored facts up through the components that it reaches.

use std::sync::Arc;

use tidelog_lang::plan::{Chain, Plan, Source, View};

use super::catalog::{Catalog, Installed, Running};
use super::views::TableInfo;
use crate::Error;
use crate::job::{Assignment, Control, Seeds};
use crate::node::{Edit, Run, Size, Task};

/// A plan is made again once one of its tables has grown or shrunk by this factor.
const DRIFT: u64 = 8;
/// Tables below this size are all alike to the planner.
const SMALL: u64 = 128;

/// What a transaction has touched so far.
#[derive(Default)]
pub(super) struct Touched {
    pub tables: Vec<Arc<TableInfo>>,
    /// Units and components, by position, whose plans no longer fit their tables.
    pub outgrown: Vec<(usize, usize)>,
}

impl Running {
    fn is_outgrown(&self) -> bool {
        let drifted = |(now, &then): (u64, &u64)| now.max(then) > DRIFT * now.min(then).max(SMALL);
        self.sizes().zip(&self.planned_for).any(drifted)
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
        let outcome = self.nodes.run(
            &Run { plan: table.id, task: Task::Assign, first, version: self.version, rows },
            assignments,
            control,
        )?;
        table.set_size(outcome.sizes[0]);
        outcome.stop.map_or(Ok(()), |stop| Err(self.explain(stop, "storing facts")))
    }

    pub(super) fn derive(
        &self,
        unit: &Installed,
        running: &Running,
        run: &Run,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let outcome = self.nodes.run(run, Vec::new(), control)?;
        running.members.iter().zip(outcome.sizes).for_each(|(table, size)| table.set_size(size));
        outcome.stop.map_or(Ok(()), |stop| Err(self.blame(stop, unit)))
    }

    /// The chains of `plan` that can derive something, by seed, and the rows that they start from.
    pub(super) fn seeds(&self, plan: &Plan, rows_of: impl Fn(Source) -> u64) -> (Seeds, u64) {
        let can_derive = |chain: &Chain| {
            chain.needs.iter().all(|(table, view)| {
                let Size { rows, gained, lost } = self.tables[table].size();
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
            && tables
                .all(|table| self.tables[&table].size().rows < most[0].saturating_mul(most[1]));
        (Seeds { chosen, may_exchange }, total)
    }

    /// Runs each component that reads a changed table, lowest first.
    pub(super) fn propagate(
        &self,
        touched: &mut Touched,
        control: &Arc<Control>,
    ) -> Result<(), Error> {
        let changes = |table: &TableInfo| table.size().changes();
        for (position, unit) in self.units.iter().enumerate().filter(|(_, unit)| !unit.frozen) {
            for (index, running) in unit.components.iter().enumerate() {
                if running.inputs.iter().all(|input| changes(input) == 0) {
                    continue;
                }
                let (seeds, rows) = self.seeds(&running.plan, |source| match source {
                    Source::Changes(table) => changes(&self.tables[&table]),
                    _ => 0,
                });
                if !seeds.chosen.is_empty() {
                    let run = Run {
                        plan: running.members[0].id,
                        task: Task::Derive(seeds),
                        first: false,
                        version: self.version,
                        rows,
                    };
                    self.derive(unit, running, &run, control)?;
                    // In a recursion, rows may have changed their rounds alone.
                    let moved = running
                        .members
                        .iter()
                        .filter(|member| running.plan.recursive || changes(member) > 0);
                    touched.tables.extend(moved.cloned());
                }
                if running.is_outgrown() && !touched.outgrown.contains(&(position, index)) {
                    touched.outgrown.push((position, index));
                }
            }
        }
        Ok(())
    }

    /// Forgets the transaction.
    pub(super) fn settle(&self, touched: &mut Touched) -> Result<(), Error> {
        if touched.tables.is_empty() {
            return Ok(());
        }
        let settle = |table: Arc<TableInfo>| {
            table.set_size(Size { rows: table.size().rows, ..Size::default() });
            Edit::Settle(table.id)
        };
        self.nodes.edit(
            touched.tables.drain(..).map(settle).chain([Edit::Collect, Edit::Release]).collect(),
        )
    }

    /// Plans the outgrown components again. Joins keep no state, so only indexes are built.
    pub(super) fn refit(&mut self, outgrown: &[(usize, usize)]) -> Result<(), Error> {
        for &(position, index) in outgrown {
            let unit = &self.units[position];
            if unit.frozen || !unit.components[index].is_outgrown() {
                continue;
            }
            let plan = self.replan(
                unit,
                &unit.components[index],
                &Arc::new(Control::new(&self.limits, None)),
            );
            let running = &mut self.units[position].components[index];
            running.planned_for = running.sizes().collect();
            match plan {
                Ok(plan) => running.plan = plan,
                Err(Error::Limit(reason)) => tracing::warn!("keeping an old plan: {reason}"),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
