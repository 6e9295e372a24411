//! Evaluates one component from nothing, and plans it as it goes.
//!
//! A recursion pauses between rounds, so that its [`Planning`] can see what is due and what the joins have
//! cost. While rounds are cheap and every chain is planned, it pauses ever more seldom. A job that far outruns
//! its estimate is stopped, and the component starts again with what that has shown.

use std::sync::Arc;

use tidelog_lang::plan::{Plan, Planning, Policy};

use super::catalog::{Catalog, Installed};
use super::table::TableInfo;
use crate::arrangement::{NEVER, Round};
use crate::job::{Budget, Control, Limit};
use crate::node::{Edit, Outcome, Run, Task};
use crate::{Error, Upkeep};

/// A job may handle this many times the rows that were expected of it.
const TOLERANCE: u64 = 8;
/// And so many more for each row that it derives.
pub(super) const PER_RESULT: u64 = 16;
/// Starting again is dearer than a transaction's change of course, so it takes this much more patience.
const RESTART: u64 = 8;
/// A job that handles fewer rows than this is cheap.
const CHEAP: u64 = if cfg!(debug_assertions) { 8 } else { 4096 };
/// After this many cheap rounds in a row, the pauses cost more than the chains that may never be needed.
const LONGEST_WAIT: u32 = if cfg!(debug_assertions) { 4 } else { 1000 };

/// The first evaluation of a component.
pub(super) struct Evaluation<'a> {
    pub catalog: &'a Catalog,
    pub unit: &'a Installed,
    pub planning: &'a mut Planning,
    pub inputs: &'a [Arc<TableInfo>],
    pub members: &'a [Arc<TableInfo>],
    pub upkeep: Upkeep,
    pub control: &'a Arc<Control>,
}

/// How an attempt ended.
enum End {
    /// With the rows that it handled.
    Done(u64),
    Overrun,
    /// It went on past the stage that begins with this round, which reached a `.limitsize`.
    Overshot(Round),
}

impl Evaluation<'_> {
    /// Gives the rows that it handled.
    pub(super) fn run(&mut self) -> Result<u64, Error> {
        let (mut patience, mut last) =
            (self.catalog.common.patience.saturating_mul(RESTART), NEVER);
        loop {
            match self.attempt(patience, last)? {
                End::Done(work) => return Ok(work),
                End::Overrun => patience = patience.saturating_mul(4).max(1),
                End::Overshot(round) => last = round,
            }
            self.catalog.clear(self.members, self.upkeep)?;
        }
    }

    /// No rule is applied to the rows of round `last`, or of a later one.
    fn attempt(&mut self, patience: u64, last: Round) -> Result<End, Error> {
        let (catalog, control, id) = (self.catalog, self.control, self.members[0].id);
        let plan = self.planning.begin(self.upkeep, catalog);
        let Some(mut run) = self.first_run(&plan) else { return Ok(End::Done(0)) };
        let (levels, mut expected) = (plan.levels, plan.first_cost);
        let mut planned = catalog.set_plan(plan, control)?;
        let has_limit = self.members.iter().any(|member| member.limit.is_some());
        let (mut work, mut unobserved, mut cheap_jobs) = (0, 0, 0u32);
        loop {
            let rows = expected.saturating_mul(TOLERANCE).saturating_add(patience.max(work));
            run.budget = Budget { rows, per_result: PER_RESULT };
            let outcome =
                catalog.common.nodes.run(std::slice::from_ref(&run), Vec::new(), control)?;
            if let Some(stop) = outcome.stop {
                return match stop.limit {
                    Limit::Work => self.observe().map(|()| control.resume()).map(|()| End::Overrun),
                    _ => Err(catalog.blame(stop, self.unit)),
                };
            }
            self.members
                .iter()
                .zip(&outcome.sizes)
                .for_each(|(member, size)| member.set_rows(size.gained));
            (work, unobserved) = (work + outcome.spent.actual, unobserved + outcome.spent.actual);
            let full = self
                .members
                .iter()
                .filter(|_| has_limit && run.until != NEVER)
                .find(|member| member.is_full());
            if let Some(member) =
                full.filter(|_| self.upkeep == Upkeep::Maintained && control.is_limited)
            {
                return Err(self.unit.limit_reached(member));
            }
            let is_last = full.is_some() && self.upkeep == Upkeep::Once;
            // A choice is made only as its round is decided, and by then its rows have joined.
            if is_last && full.is_some_and(|member| member.spec.policy != Policy::All) {
                return Ok(End::Overshot(run.until / levels * levels));
            }
            let Some((round, due)) = self.due(&outcome) else { return Ok(End::Done(work)) };
            catalog.note_round(round / levels, self.members);
            if round >= last || is_last && round % levels == 0 {
                let idle = Plan { seeds: Vec::new(), steps: Vec::new(), ..planned.plan.clone() };
                planned = catalog.set_plan(idle, control)?;
                run = catalog.run_of((id, Task::Resume), None, due.iter().sum(), control);
                continue;
            }

            if unobserved >= CHEAP {
                self.observe()?;
                unobserved = 0;
            }
            cheap_jobs =
                if outcome.spent.actual < CHEAP || run.until > round { cheap_jobs + 1 } else { 0 };
            let completely = cheap_jobs >= LONGEST_WAIT && !self.planning.is_complete();
            if let Some(plan) = self.planning.revise(&due, completely, catalog) {
                planned = catalog.set_plan_until(plan, round - 1, control)?;
                catalog.drop_unused_indexes(self.members.iter())?;
            }
            expected = self.planning.work(&due);
            let is_quiet = expected < CHEAP && !has_limit && self.planning.is_complete();
            let further =
                if is_quiet { 1u32.checked_shl(cheap_jobs / 4).unwrap_or(NEVER) - 1 } else { 0 };
            run = catalog.run_of(
                (id, Task::Resume),
                None,
                (expected / 4).max(due.iter().sum()),
                control,
            );
            run.until = round.saturating_add(further).min(NEVER - 1);
        }
    }

    /// `None` if `plan` can derive nothing.
    fn first_run(&self, plan: &Plan) -> Option<Run> {
        let catalog = self.catalog;
        let (seeds, rows) = catalog.seeds(plan, None);
        if seeds.chosen.is_empty() && plan.members.iter().all(|member| member.facts.is_empty()) {
            return None;
        }
        let inputs =
            self.inputs.iter().map(|input| input.rows_at(catalog.stamp)).max().unwrap_or(0);
        // A goal that only looks a few rows up is not worth waking the workers for.
        let joined = if catalog.goal.is_some() {
            inputs.min(plan.first_cost)
        } else {
            inputs.max(plan.first_cost / 4)
        };
        let run = catalog.run_of(
            (self.members[0].id, Task::Derive(seeds)),
            None,
            rows.max(joined),
            self.control,
        );
        Some(Run { until: if plan.recursive { 0 } else { NEVER }, ..run })
    }

    /// The next round, if there is one, and the rows that are due in it for each member.
    fn due(&self, outcome: &Outcome) -> Option<(Round, Vec<u64>)> {
        let round = outcome.due.iter().map(|due| due.round).min()?;
        let mut rows = vec![0; self.members.len()];
        outcome
            .due
            .iter()
            .filter(|due| due.round == round)
            .for_each(|due| rows[due.member] += due.rows);
        Some((round, rows))
    }

    fn observe(&mut self) -> Result<(), Error> {
        self.planning.observe(&self.catalog.common.nodes.counts(self.members[0].id)?);
        Ok(())
    }
}

impl Catalog {
    /// Empties tables that nothing reads, and drops their indexes.
    pub(super) fn clear(&self, tables: &[Arc<TableInfo>], upkeep: Upkeep) -> Result<(), Error> {
        for table in tables {
            table.set_rows(0);
            table.indexes.write().clear();
            table.sample.lock().take();
        }
        let edits =
            tables.iter().flat_map(|table| [Edit::DropPlan(table.id), table.addition(upkeep)]);
        self.common.nodes.edit(edits.collect())
    }
}
