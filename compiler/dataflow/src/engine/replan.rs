//! Plans components again once their tables have grown or shrunk, or their joins cost far more than was
//! expected. Joins keep no state, so only indexes
//! are built: at once for small tables, and otherwise in a branch, while the old plan serves.

use std::sync::Arc;
use std::thread::JoinHandle;

use tidelog_lang::plan::{Planning, TableId};

use super::branch::Branch;
use super::catalog::{Catalog, Planned, Running};
use super::reader::Reader;
use crate::arrangement::NEVER;
use crate::{Cancel, Error, STACK_BYTES};

/// From this many rows in its tables, a component is planned beside the transactions.
const LARGE: u64 = 1 << 14;
/// A transaction waits for a new plan if that component's tables have at most this many times its rows.
const PATIENCE: u64 = 64;

#[derive(Default)]
pub(super) struct Replanner(Vec<Replan>);

struct Replan {
    /// The component's first member.
    plan: TableId,
    rows: u64,
    cancel: Cancel,
    thread: JoinHandle<Result<(Branch, Planned, Planning), Error>>,
}

impl Replanner {
    pub(super) fn is_busy(&self) -> bool {
        !self.0.is_empty()
    }

    /// Starts on those of `outgrown`, by their first members, that still are. `now` sees `catalog`'s stamp.
    pub(super) fn start(
        &mut self,
        catalog: &mut Catalog,
        now: &Reader,
        outgrown: &[TableId],
    ) -> Result<(), Error> {
        for &plan in outgrown {
            let Some(running) = catalog.component(plan) else { continue };
            if !running.costs.borrow().needs_plan()
                || self.0.iter().any(|replan| replan.plan == plan)
            {
                continue;
            }
            running.planning.borrow_mut().observe(&catalog.common.nodes.counts(plan)?);
            if running.costs.borrow().is_misjudged() {
                running.tables().for_each(|table| _ = table.sample.lock().take());
            }
            running.costs.borrow_mut().note_plan(running.sizes().collect());
            let (rows, mut planning) = (running.sizes().sum(), running.planning.borrow().clone());
            if rows >= LARGE {
                self.0.extend(unless_too_large(spawn((running, planning), now, rows))?.flatten());
            } else {
                let planned = catalog.set_plan(planning.maintain(catalog), &catalog.control(None));
                adopt(catalog, plan, planned.map(|planned| (planned, planning)))?;
            }
        }
        Ok(())
    }

    /// Takes the plans that are ready, or worth waiting for before a transaction of `rows` rows.
    pub(super) fn finish(
        &mut self,
        catalog: &mut Catalog,
        now: &Reader,
        rows: u64,
    ) -> Result<(), Error> {
        let is_due =
            |replan: &mut Replan| replan.thread.is_finished() || rows * PATIENCE >= replan.rows;
        for Replan { plan, thread, .. } in self.0.extract_if(.., is_due) {
            let made = thread.join().unwrap_or(Err(Error::Cancelled));
            if catalog.component(plan).is_none() {
                continue;
            }
            let planned = made.and_then(|(branch, planned, planning)| {
                branch.attach(now)?;
                Ok((catalog.set_plan(planned.plan, &catalog.control(None))?, planning))
            });
            adopt(catalog, plan, planned)?;
        }
        Ok(())
    }
}

impl Drop for Replanner {
    fn drop(&mut self) {
        self.0.iter().for_each(|replan| replan.cancel.cancel());
    }
}

fn adopt(
    catalog: &mut Catalog,
    plan: TableId,
    made: Result<(Planned, Planning), Error>,
) -> Result<(), Error> {
    if let (Some((planned, planning)), Some(running)) =
        (unless_too_large(made)?, catalog.component_mut(plan))
    {
        (running.plan, running.planning) = (planned, planning.into());
    }
    Ok(())
}

/// `None` if no thread is to be had.
fn spawn(
    (running, mut planning): (&Running, Planning),
    now: &Reader,
    rows: u64,
) -> Result<Option<Replan>, Error> {
    let (mut branch, cancel) = (Branch::new(now, &[])?, Cancel::default());
    branch.catalog.tables.extend(running.tables().map(|table| (table.id, Arc::clone(table))));
    let stop = cancel.clone();
    let work = move || {
        let planned = branch.work(&stop, |catalog, control| {
            catalog.index_plan(planning.maintain(catalog), NEVER, control)
        })?;
        // The second time, few transactions have come between.
        for _ in 0..2 {
            branch.advance(&Reader::latest(&branch.catalog.common), &stop)?;
        }
        Ok((branch, planned, planning))
    };
    let thread =
        std::thread::Builder::new().name("replan".into()).stack_size(STACK_BYTES).spawn(work);
    Ok(thread.ok().map(|thread| Replan { plan: running.members[0].id, rows, cancel, thread }))
}

fn unless_too_large<T>(planned: Result<T, Error>) -> Result<Option<T>, Error> {
    match planned {
        Err(error @ (Error::Limit(_) | Error::Cancelled)) => {
            tracing::warn!("keeping an old plan: {error}");
            Ok(None)
        }
        other => other.map(Some),
    }
}
