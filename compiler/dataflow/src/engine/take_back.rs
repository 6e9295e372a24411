//! Takes a transaction back, whether it was evaluated whole or stopped half-way.
//!
//! What was evaluated whole is undone by the inverse transaction. A component that was stopped has counts
//! that fit no state. Its rows are put back from their history, which keeps readers right, and its counts
//! come from evaluating it afresh.

use std::sync::Arc;

use super::catalog::Catalog;
use super::propagate::Touched;
use super::snapshot::{Delta, Snapshot};
use super::table::TableInfo;
use crate::Error;
use crate::job::{Assignment, Control, Interval, Setting};
use crate::node::Edit;

impl Catalog {
    /// `assigned` are the tables of stored facts that the transaction has changed. `before` is a snapshot
    /// from before it, or before its series. The inverse takes the next stamp, and is left settled.
    pub(super) fn take_back(
        &mut self,
        touched: &mut Touched,
        assigned: &[Arc<TableInfo>],
        before: &Snapshot,
    ) -> Result<(), Error> {
        let (control, stopped) = (Arc::new(Control::unlimited()), touched.stopped.take());
        let interval = Interval { from: before.stamp(), to: self.stamp };
        let half_done = stopped.iter().flat_map(|stopped| &stopped.tables);
        self.common
            .nodes
            .edit(half_done.clone().map(|table| Edit::Revert(table.id, interval)).collect())?;
        half_done.clone().for_each(|table| table.forget_steps(interval.from));
        touched.tables.extend(half_done.cloned());

        let now = Snapshot { hold: self.common.stamps.hold(self.stamp, 0), ..before.clone() };
        let inverse = |table: &Arc<TableInfo>| {
            let Delta { inserted, retracted } = now.changes(table, interval.from)?;
            let sides = [(inserted, false), (retracted, true)];
            let list = sides.map(|(rows, present)| Assignment { rows: rows.into_flat(), present });
            Ok((Arc::clone(table), vec![(interval.to + 1, list.into())]))
        };
        let lists = assigned.iter().map(inverse).collect::<Result<_, Error>>()?;
        self.settle(touched)?;
        self.stamp += 1;
        self.assign((interval.to, lists), touched, &mut Vec::new(), &control)?;
        let Some(stopped) = stopped else {
            self.propagate(interval.to, touched, None, &control)?;
            return self.settle(touched);
        };
        // No component has run unless one was stopped, and none after that one.
        let Some((position, index)) = stopped.component else { return self.settle(touched) };
        self.propagate(interval.to, touched, Some((position, index)), &control)?;
        self.settle(touched)?;

        let unit = &self.units[position];
        let setting = (self.stamp, Setting::Current);
        self.recount((unit, &unit.components[index]), setting, &control, |_| Ok(()))?;
        self.sweep()
    }
}
