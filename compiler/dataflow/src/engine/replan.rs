//! Plans components again once their tables have grown or shrunk. Joins keep no state, so only indexes
//! are built: at once for small tables, and otherwise in a branch, while the old plan serves.

use std::sync::Arc;
use std::thread::JoinHandle;

use tidelog_lang::plan::TableId;

use super::branch::Branch;
use super::catalog::{Catalog, Installed, Planned, Running};
use super::reader::Reader;
use crate::{Cancel, Error, STACK_BYTES, Upkeep};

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
    thread: JoinHandle<Result<(Branch, Planned), Error>>,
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
            let Some((unit, running)) = catalog.component(plan) else { continue };
            if !running.is_outgrown() || self.0.iter().any(|replan| replan.plan == plan) {
                continue;
            }
            let sizes: Vec<_> = running.tables().map(|table| table.rows()).collect();
            let rows = sizes.iter().sum();
            let planned = match rows {
                ..LARGE => catalog.replan(unit, running, &catalog.control(None)).map(Some),
                _ => spawn(unit, running, now, rows)
                    .map(|replan| self.0.extend(replan))
                    .map(|()| None),
            };
            let Some(running) = catalog.component_mut(plan) else { continue };
            running.planned_for = sizes;
            if let Some(planned) = unless_too_large(planned)?.flatten() {
                running.plan = planned;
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
            let planned = made.and_then(|(branch, planned)| {
                branch.attach(now)?;
                catalog.set_plan(planned.plan, &catalog.control(None))
            });
            if let (Some(planned), Some(running)) =
                (unless_too_large(planned)?, catalog.component_mut(plan))
            {
                running.plan = planned;
            }
        }
        Ok(())
    }
}

impl Drop for Replanner {
    fn drop(&mut self) {
        self.0.iter().for_each(|replan| replan.cancel.cancel());
    }
}

/// `None` if no thread is to be had.
fn spawn(
    unit: &Installed,
    running: &Running,
    now: &Reader,
    rows: u64,
) -> Result<Option<Replan>, Error> {
    let (mut branch, cancel) = (Branch::new(now, &[])?, Cancel::default());
    branch.catalog.tables.extend(running.tables().map(|table| (table.id, Arc::clone(table))));
    let (first, unit, component) =
        (unit.tables.first, Arc::clone(&unit.unit), running.component.clone());
    let stop = cancel.clone();
    let work = move || {
        let planned = branch.work(&stop, |catalog, control| {
            catalog.index_plan(
                unit.plan(&component, first, Upkeep::Maintained, false, catalog),
                control,
            )
        })?;
        // The second time, few transactions have come between.
        for _ in 0..2 {
            branch.advance(&Reader::latest(&branch.catalog.common), &stop)?;
        }
        Ok((branch, planned))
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
